"""The vertices of one rank's block, laid out as an array over the corners of its voxels. No mesh is built for that."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Indices, Values
from driftcell.mesh.image.block import VoxelBlock
from driftcell.simplicial.numbering import flat_numbers
from driftcell.simplicial.voxels import corner_codes, corner_masses, voxel_groups


class Corners:
    """The array holds the first vertex of each point. Any further ones, which are few, are called split.

    It covers the block, and the far faces of the cell where the block has any.
    """

    def __init__(self, block: VoxelBlock) -> None:
        n, self._subdomain = len(block.resolution), block.subdomain
        self._repeats = [  # by axis, whether the array ends in a copy of the cell's first layer
            not block.fixed_ends and side - 1 in indices
            for side, indices in zip(block.resolution, block.subdomain.indices, strict=True)
        ]
        codes = corner_codes(~block.solid[block.padded[(slice(-2),) * n]])
        codes = np.pad(codes, [(0, int(repeats)) for repeats in reversed(self._repeats)])
        self.shape = codes.shape
        groups = voxel_groups()
        places = np.flatnonzero(codes)
        codes = codes.take(places)

        # Vertices are numbered by their points, and then by their groups.
        with_several = np.flatnonzero(groups[-1][codes] > 1)
        split = np.repeat(with_several, groups[-1][codes[with_several]] - 1)
        group = 1 + np.arange(len(split)) - np.searchsorted(split, split)
        self._split_places = places[split]
        self._places = np.insert(places, split + 1, self._size + np.arange(len(split)))

        is_member = (np.arange(256) >> np.arange(2**n)[:, None]) & 1  # (corner, code)
        masses = np.array([corner_masses(n) @ (is_member * (groups[: 2**n] == k)) for k in range(4)], np.uint8)
        self.masses = np.insert(masses[0][codes], split + 1, masses[group, codes[split]])  # in proportion to ∫φ

    @property
    def _size(self) -> int:
        return int(np.prod(self.shape))

    def split_counts(self) -> Indices:
        """How many split vertices sit at each point of the array."""
        counts = np.zeros(self._size, np.uint8)
        np.add.at(counts, self._split_places, 1)
        return counts.reshape(self.shape)

    def split_points(self, shape: list[int]) -> Indices:
        """For each split vertex, the number of its point in the whole grid, which has that shape."""
        within = np.unravel_index(self._split_places, np.maximum(self.shape, 1))[::-1]
        return flat_numbers([index + start for index, start in zip(within, self._subdomain.start, strict=True)], shape)

    def laid_out(self, values: Values) -> tuple[Values, Values]:
        """Collective. The array, with NaN inside the solid, and the values of the split vertices."""
        both = np.full(self._size + len(self._split_places), np.nan, values.dtype)
        both[self._places] = values
        array = both[: self._size].reshape(self.shape)
        for axis, repeats in enumerate(self._repeats):
            layers = np.moveaxis(array, -1 - axis, 0)
            following = self._subdomain.passed(layers[:1], axis, -1)
            if repeats:
                layers[-1:] = following
        return array, both[self._size :]

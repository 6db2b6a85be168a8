"""The mesh of the voxels that are not solid.

A grid point has one vertex for each group of its voxels that faces connect, so that nothing passes
between voxels which share only an edge or a corner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.image.block import OnVoxels, VoxelBlock
from driftcell.mesh.image.coarsening import VertexGraph
from driftcell.mesh.image.subdomain import positions, spread
from driftcell.mesh.mesh import BLOCK_POINTS, Block, Mesh, Unwrapped
from driftcell.mesh.plex import Plex
from driftcell.simplicial.simplices import KuhnBox, box_corners
from driftcell.simplicial.voxels import corner_codes, voxel_groups


class VoxelMesh(OnVoxels, Mesh):
    """Each rank has a block of voxels, and owns the vertices at their first corners."""

    def __init__(self, block: VoxelBlock) -> None:
        """Collective."""
        super().__init__(block)
        n, subdomain = self.dimension, block.subdomain
        self._kuhn = KuhnBox(block.grid.spacing)
        self.simplices = self._kuhn.simplices
        self._materials = block.padded[(slice(1, -1),) * n].copy()  # of the block's voxels, and a far layer
        self._inner = (slice(-1),) * n
        is_open = ~block.solid[block.padded[self._inner]]
        self._is_open = is_open[(slice(1, None),) * n]

        self._codes = corner_codes(is_open)
        self._counts = voxel_groups()[-1][self._codes]

        # Cells are sorted by material, and known by the place of their first corner among the block's points.
        listed = np.zeros_like(self._is_open)
        listed[self._inner] = self._is_open[self._inner]
        places = np.flatnonzero(listed)
        self._places = places[np.argsort(self._materials.take(places), kind="stable")]
        self._starts = np.searchsorted(self.cell_materials, np.arange(len(block.solid)))
        within = np.unravel_index(self._places, listed.shape)[::-1]
        self._positions = [
            (index + start).astype(np.int32) for index, start in zip(within, subdomain.start, strict=True)
        ]

        self._first, owned, owners, remote = subdomain.local_numbers(self.counts())
        ghosts = owned + np.arange(len(owners))
        self.plex = Plex(self.comm, n, self._corners(self._first), owned + len(ghosts), ghosts, owners, remote)

    def blocks(self) -> Iterator[Block]:
        kuhn, spacing = self._kuhn, self.block.grid.spacing
        volume = np.array(1 / (math.prod(self.block.resolution) * len(self.simplices)))
        size = BLOCK_POINTS // kuhn.simplices.size
        for material in np.flatnonzero(np.diff(self._starts)):
            first, last = self._starts[material : material + 2]
            for start in range(first, last, size):
                chosen = slice(start, min(start + size, last))
                points = _Points([index[chosen] for index in self._positions], kuhn.offsets, spacing)
                yield Block(self.plex.cells[None, chosen], points, kuhn.gradients, volume, int(material))

    @property
    def cell_materials(self) -> Indices:
        return self._materials.take(self._places)

    def in_cells(self, padded: Indices) -> Indices:
        """For each cell, its entry in an array that is laid out like the block's `padded`."""
        return padded[(slice(1, -1),) * self.dimension].take(self._places)

    def on_grid(self, values: Reals) -> Reals:
        """Collective. A value for each cell, laid out on the block and its far layers."""
        grid = np.zeros(self._materials.shape)
        grid.put(self._places, values)
        return self.block.subdomain.with_far_layers(grid[self._inner])

    def seam(self) -> tuple[Indices, Indices, Indices]:
        last = np.stack(
            [index == side - 1 for index, side in zip(self._positions, self.block.grid.shape, strict=True)], 1
        )
        crossing = last.any(axis=1)
        shifts = last[crossing, None, :] * box_corners(self.dimension).astype(np.int8)
        return self.plex.cells.compress(~crossing, axis=0), self.plex.cells[crossing], shifts

    def counts(self) -> Indices:
        return self._counts[self._inner]

    def coordinates(self) -> Reals:
        return self.block.subdomain.coordinates(self.counts())

    def unwrapped(self) -> Unwrapped:
        subdomain, shape = self.block.subdomain, self.block.grid.shape
        # Each point once: the far layer of a block is the next rank's, unless it is the box's own face.
        # With fixed ends that face lies within the grid, and the layer beyond it only fills up the array.
        ends = [
            not self.fixed_ends and side - 1 in indices[-1:]
            for side, indices in zip(shape, subdomain.indices, strict=True)
        ]
        kept = tuple(slice(None if end else -1) for end in reversed(ends))
        counts = np.ascontiguousarray(self._counts[kept])
        first, point_count = subdomain.natural_numbers(counts, [side + 1 for side in self.block.resolution])
        numbers, cell_count = subdomain.natural_numbers(self._is_open[self._inner].astype(np.uint8), shape)
        order = np.argsort(self._places, kind="stable")  # the grid's own, which is the cheapest to store
        return Unwrapped(
            point_ids=spread(first, counts),
            point_count=point_count,
            points=subdomain.coordinates(counts),
            vertices=spread(self._first[kept], counts),
            cell_ids=numbers[self._is_open[self._inner]],
            cell_count=cell_count,
            cells=self._corners(subdomain.with_far_layers(first, wrap=self.fixed_ends), self._places[order]),
            materials=self._materials.take(self._places[order]),
        )

    def vertex_graph(self) -> VertexGraph:
        """The graph has one edge from each vertex along each axis; the rare second one adds little."""
        corners, ends = np.ascontiguousarray(self.plex.cells.T), []
        for axis, offsets in enumerate(box_corners(self.dimension).T):
            following = np.full(self.plex.vertex_count, -1, np.int32)
            for corner in np.flatnonzero(offsets == 0):
                following[corners[corner]] = corners[corner + 2**axis]
            tails = np.flatnonzero(following >= 0).astype(np.int32)
            ends.append((tails, following.take(tails)))
        tails, heads = map(np.concatenate, zip(*ends, strict=True))
        owned = len(self.plex.owned)  # they come first
        inside = (tails < owned) & (heads < owned)
        marks = (np.arange(self.plex.vertex_count) >= owned).astype(float)
        marks[tails[~inside]] = marks[heads[~inside]] = 1
        return VertexGraph(positions(self.counts()), tails[inside], heads[inside], self.plex.to_owners(marks) > 0)

    def _corners(self, first: Indices, places: Indices | None = None) -> Indices:
        """The vertices of each cell, given the number of the first vertex at each point."""
        places = self._places if places is None else places
        groups, strides = voxel_groups(), np.cumprod([1, *self._codes.shape[:0:-1]])
        cells = np.empty((len(places), 2**self.dimension), first.dtype)
        for start in range(0, len(places), BLOCK_POINTS // 4):  # few enough to stay in cache
            chosen = slice(start, start + BLOCK_POINTS // 4)
            for corner, step in enumerate(box_corners(self.dimension) @ strides):
                at = places[chosen] + step
                cells[chosen, corner] = first.take(at) + groups[corner].take(self._codes.take(at))
        return cells


class _Points(Sequence[Reals]):
    """The quadrature points of some voxels, made on demand: most materials are constant and need none."""

    def __init__(self, indices: list[Indices], offsets: Reals, spacing: Reals) -> None:
        self._indices, self._offsets, self._spacing = indices, offsets, spacing
        self._made: dict[int, Reals] = {}

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, axis: Any) -> Any:
        if axis not in self._made:
            self._made[axis] = self._indices[axis] * self._spacing[axis] + self._offsets[axis] * self._spacing[axis]
        return self._made[axis]

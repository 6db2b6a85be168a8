"""A large scan as the datasets of fields.h5: its materials and its correctors, from which the rest follows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from driftcell.base.arrays import Values
from driftcell.discrete.voxels.generator import VoxelGenerator
from driftcell.mesh.image.subdomain import Subdomain
from driftcell.parallel.ordering import Ordering
from driftcell.store.hdf5 import Dataset


def scan_datasets(generator: VoxelGenerator) -> dict[str, Dataset]:
    """Collective. See `StoredScan`, which reads them."""
    block, corners, precision = generator.block, generator.corners, generator.precision
    points = [side + 1 for side in block.resolution]
    split_ids = block.subdomain.ids(corners.split_counts(), points)
    split = Ordering(split_ids, block.comm.allreduce(len(split_ids)), block.comm)
    index_type = np.uint32 if math.prod(points) < 2**32 else np.int64

    @lru_cache(maxsize=1)  # its two datasets follow each other
    def corrector(axis: int) -> tuple[Values, Values]:
        return corners.laid_out(generator.corrector(axis))

    def part(axis: int, which: int) -> Values:
        return corrector(axis)[which]

    labels = np.where(block.solid, -1, np.arange(len(block.solid))).astype(np.min_scalar_type(-len(block.solid)))
    within = tuple(
        slice(np.searchsorted(*pair)) for pair in zip(block.subdomain.indices, block.resolution, strict=True)
    )
    materials = block.materials[within[::-1]]  # without the layer that closes fixed ends
    on_voxels = block_datasets(block.subdomain, materials.shape, block.resolution)
    on_corners = block_datasets(block.subdomain, corners.shape, points)
    datasets = {
        "voxels/material": on_voxels(labels.dtype, lambda: labels[materials]),
        "split/points": Dataset(split, (), index_type, lambda: corners.split_points(points)),
    }
    for j in range(generator.dimension):
        datasets[f"split/corrector_{j + 1}"] = Dataset(split, (), precision, partial(part, j, 1))
        datasets[f"corners/corrector_{j + 1}"] = on_corners(precision, partial(part, j, 0))
    return datasets


def block_datasets(
    subdomain: Subdomain, own_shape: Sequence[int], counts: Sequence[int]
) -> Callable[[DTypeLike, Callable[[], NDArray[Any]]], Dataset]:
    """Collective. Makes datasets with `counts` values along x, y and z, of which this rank has its block."""
    ids = subdomain.ids(np.broadcast_to(np.uint8(1), own_shape), counts)
    ordering, shape = Ordering(ids, math.prod(counts), subdomain.comm), tuple(reversed(counts))
    return lambda dtype, values: Dataset(ordering, (), dtype, lambda: values().ravel(), shape)

"""The diffusion of each voxel as a label and a table of matrices, which is how the lower bound takes it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals, distinct
from driftcell.formulas.expression import entries, evaluate
from driftcell.mesh.image.block import VoxelBlock
from driftcell.model.data_points import is_constant_in_cells
from driftcell.model.model import Model
from driftcell.parallel.collective import extremes, together

_MOST_LABELS = 2**16 - 2  # beside those of the solid
_LEVELS = 2**14  # of the size of a matrix, where there are too many matrices


class VoxelDiffusions(NamedTuple):
    block: VoxelBlock
    matrices: Reals  # by the labels of the block, and 0 in solid


def voxel_diffusions(block: VoxelBlock, model: Model) -> VoxelDiffusions | str:
    """Collective. No matrix is above the medium's, so a lower bound for them holds for it. Or why there are none."""
    if (constants := model.constant_diffusions()) is not None:
        return VoxelDiffusions(block, constants)
    for fluid in model.fluids:
        if not is_constant_in_cells(entries(fluid.diffusion), block.resolution):
            return f"{fluid.diffusion_key} is not constant within its voxels"
    n, is_open = len(block.resolution), ~block.solid[block.padded]
    with together(block.comm):
        matrices = _at_centres(block, model, np.nonzero(is_open))
    found = _labelled(matrices, block.comm) or _labelled(_rounded_down(matrices, block.comm), block.comm)
    if found is None:
        return f"the voxels have more than {_MOST_LABELS:,} different anisotropies"
    labels, table = found
    padded = np.full(is_open.shape, len(table), np.uint16)
    padded[is_open] = labels
    table = np.concatenate([table.reshape(-1, n, n), np.zeros((1, n, n))])
    return VoxelDiffusions(block.relabelled(padded, np.arange(len(table)) == len(table) - 1), table)


def _at_centres(block: VoxelBlock, model: Model, places: tuple[Indices, ...]) -> Reals:
    """A row of entries for each of these places in the padded block."""
    voxels = (np.column_stack(places[::-1]) + block.subdomain.start - 1) % block.grid.shape
    centres, materials = (voxels + 0.5) * block.grid.spacing, block.padded[places]
    matrices = np.empty((len(centres), centres.shape[1] ** 2))
    for index in np.unique(materials):
        chosen = materials == index
        matrices[chosen] = evaluate(entries(model.material(index).diffusion), centres[chosen])
    return matrices


def _labelled(rows: Reals, comm: MPI.Comm) -> tuple[Indices, Reals] | None:
    """Collective. The place of each row among the distinct ones of all ranks, and those. None if they are too many."""
    own, places = distinct(rows)
    if comm.allreduce(len(own), MPI.MAX) > _MOST_LABELS:
        return None
    parts = comm.allgather(own)
    table, in_table = distinct(np.concatenate(parts))
    first = sum(map(len, parts[: comm.rank]))
    return (in_table[first + places], table) if len(table) <= _MOST_LABELS else None


def _rounded_down(matrices: Reals, comm: MPI.Comm) -> Reals:
    """Collective. Each scaled down until its first entry is on one of a few levels, which have equal ratios."""
    logarithms = np.log(matrices[:, 0])
    least, most = extremes(comm, logarithms)
    step = (most - least) / _LEVELS or 1.0
    sizes = np.exp(least + step * np.floor((logarithms - least) / step))
    return sizes[:, None] * (matrices / matrices[:, :1]).round(13)

"""Multigrid interpolations for any grid of vertices, whatever its resolution."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices
from driftcell.mesh.partition import Partition
from driftcell.simplicial.numbering import open_grid

_COARSEST = {1: 2000, 2: 1100, 3: 600, 4: 300}  # vertices that one rank factorises in milliseconds
ALIKE_SPACING = 1.5  # axes whose cells differ by less are halved together; a smoother needs them about equal
_LEAST_SHARE = 400  # vertices per rank below which a level moves to fewer ranks


def grid_interpolations(grid: Partition, comm: MPI.Comm, coarsest: int | None) -> Iterator[PETSc.Mat]:
    while True:
        coarse, halved = _coarsened(grid, comm.size, coarsest)
        yield _interpolation(grid, coarse, halved, comm)
        if is_coarsest(coarse.shape, coarsest):
            return
        grid = coarse


def is_coarsest(shape: tuple[int, ...], most: int | None = None) -> bool:
    return math.prod(shape) <= (most or _COARSEST[len(shape)])


def halved_grid(grid: Partition) -> tuple[Partition, list[bool]]:
    """Halve the axes with the shortest cells; the others wait until their cells are as short."""
    divisible = np.array(grid.shape) > 2
    halved = list(divisible & (grid.spacing < ALIKE_SPACING * grid.spacing[divisible].min(initial=np.inf)))
    cuts = tuple((cuts + 1) // 2 if halve else cuts.copy() for cuts, halve in zip(grid.cuts, halved, strict=True))
    for axis_cuts, size, halve in zip(cuts, grid.shape, halved, strict=True):
        if halve and not grid.periodic and size % 2 == 0:
            axis_cuts[-1] += 1  # the far face stays a grid line
    return Partition(cuts, grid.spacing * np.where(halved, 2, 1), grid.periodic), halved


def _coarsened(grid: Partition, ranks: int, coarsest: int | None) -> tuple[Partition, list[bool]]:
    coarse, halved = halved_grid(grid)
    total = math.prod(coarse.shape)
    if is_coarsest(coarse.shape, coarsest) or total < _LEAST_SHARE * math.prod(coarse.parts):
        fewer = 1 if is_coarsest(coarse.shape, coarsest) else max(1, min(ranks, total // (4 * _LEAST_SHARE)))
        cells = [size if grid.periodic else size - 1 for size in coarse.shape]
        coarse = Partition.balanced(cells, coarse.spacing, fewer, grid.periodic)
    return coarse, halved


def _interpolation(fine: Partition, coarse: Partition, halved: list[bool], comm: MPI.Comm) -> PETSc.Mat:
    """A fine vertex is the midpoint of a coarse Kuhn edge. An odd axis ends in one narrow coarse cell."""
    lowers: list[Indices] = []  # by axis, the coarse index of one end of that edge
    uppers: list[Indices] = []
    for axis, indices in enumerate(fine.owned(comm.rank)):
        upper = (indices + 1) // 2 % coarse.shape[axis] if halved[axis] else indices
        lower = indices // 2 if halved[axis] else indices
        lowers.append(lower if fine.periodic else np.where(indices == fine.shape[axis] - 1, upper, lower))
        uppers.append(upper)
    ends = [coarse.global_numbers(open_grid(end)).ravel().astype(PETSc.IntType) for end in (lowers, uppers)]
    return mean_of_ends(ends, math.prod(map(len, coarse.owned(comm.rank))), comm)


def mean_of_ends(ends: list[Indices], count: int, comm: MPI.Comm) -> PETSc.Mat:
    """The interpolation that gives each vertex the mean of two coarse ones, of which this rank has `count`.

    An end of −1 has been dropped.
    """
    least, greatest = np.minimum(*ends), np.maximum(*ends)
    present = np.column_stack([(least >= 0) & (least < greatest), greatest >= 0])
    lengths = present[:, 0].astype(PETSc.IntType) + present[:, 1]
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
    columns = np.column_stack([least, greatest])[present].astype(PETSc.IntType)
    csr = offsets, columns, np.repeat(1 / lengths.clip(1), lengths)
    return PETSc.Mat().createAIJ(((len(least), None), (count, None)), csr=csr, comm=comm)

"""Galerkin multigrid levels from the interpolations of a mesh."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable

from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Adjustable, unit_diagonal
from driftcell.linalg.storage import Storage


def build_levels(
    pc: PETSc.PC, finest: Adjustable, constants: Reals, interpolations: list[PETSc.Mat], storage: Storage
) -> None:
    """Give `pc`, which has its operators, a coarser level for each of `interpolations`.

    `constants` is the function 1 in the scaled unknowns of `finest`.
    """
    operators = [finest]
    interpolations = [*interpolations[:-1], *map(_columns_on_first_rank, interpolations[-1:])]
    for interpolation in interpolations:
        coarse, fine = interpolation.createVecs()
        fine.setArray(constants)
        interpolation.diagonalScale(fine, None)
        operators.append(operators[-1].coarsened(interpolation))
        coarse.setArray(unit_diagonal(operators[-1]))
        interpolation.diagonalScale(None, coarse)
        coarse.reciprocal()
        constants = coarse.array_r.copy()
    if interpolations and finest.mat.getTransposeNullSpace().handle:
        # Krylov vectors drift out of the range as they converge, and the factorisation would magnify that.
        coarse.normalize()
        operators[-1].mat.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[coarse], comm=finest.comm))
    matrices = [(storage.for_products(each.mat), storage.for_preconditioner(each.mat)) for each in operators[1:]]
    pc.setMGLevels(len(operators))
    for level, pair in enumerate([*reversed(matrices), pc.getOperators()]):
        pc.getMGSmoother(level).setOperators(*pair)
        if level:
            pc.setMGInterpolation(level, storage.for_preconditioner(interpolations[-level]))


def chosen_levels(
    levels: Iterable[PETSc.Mat], count: int | None, is_last: Callable[[int, int], bool] | None = None
) -> list[PETSc.Mat]:
    """The interpolations of `count` levels, or of all if there are fewer.

    Without a count, `is_last`, of a coarse level's depth and size, may end the hierarchy early.
    """
    if count is not None:
        return list(itertools.islice(levels, min(count - 1, sys.maxsize)))
    chosen: list[PETSc.Mat] = []
    for interpolation in levels:
        chosen.append(interpolation)
        if is_last and is_last(len(chosen), interpolation.size[1]):
            break
    return chosen


def _columns_on_first_rank(interpolation: PETSc.Mat) -> PETSc.Mat:
    """The interpolation with its coarse level on the first rank, which then factorises that alone."""
    comm, total = interpolation.comm, interpolation.size[1]
    if interpolation.getOwnershipRangesColumn()[1] == total:
        return interpolation
    first, last = interpolation.getOwnershipRange()
    rows = PETSc.IS().createStride(last - first, first, 1, comm=comm)
    return interpolation.createSubMatrix(rows, PETSc.IS().createStride(0 if comm.rank else total, 0, 1, comm=comm))

"""Galerkin multigrid levels from the interpolations of a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Adjustable, unit_diagonal


def build_levels(
    pc: PETSc.PC, finest: Adjustable, constants: Reals, levels: Iterable[PETSc.Mat], is_last: Callable[[int, int], bool]
) -> None:
    """Give `pc` its levels. `constants` is the function 1 in the scaled unknowns of `finest`.

    `is_last`, of a coarse level's depth and size, may end the hierarchy early.
    """
    operators, interpolations = [finest], []
    for interpolation in levels:
        interpolations.append(interpolation)
        if is_last(len(interpolations), interpolation.size[1]):
            break
    interpolations[-1] = _columns_on_first_rank(interpolations[-1])
    for interpolation in interpolations:
        coarse, fine = interpolation.createVecs()
        fine.setArray(constants)
        interpolation.diagonalScale(fine, None)
        operators.append(operators[-1].coarsened(interpolation))
        coarse.setArray(unit_diagonal(operators[-1]))
        interpolation.diagonalScale(None, coarse)
        coarse.reciprocal()
        constants = coarse.array_r.copy()
    if finest.mat.getTransposeNullSpace().handle:
        # Krylov vectors drift out of the range as they converge, and the factorisation would magnify that.
        coarse.normalize()
        operators[-1].mat.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[coarse], comm=finest.comm))
    pc.setMGLevels(len(operators))
    for level, operator in enumerate(reversed(operators)):
        pc.getMGSmoother(level).setOperators(operator.mat, operator.assembled())
        if level:
            pc.setMGInterpolation(level, interpolations[-level])


def _columns_on_first_rank(interpolation: PETSc.Mat) -> PETSc.Mat:
    """So that one rank alone factorises the coarsest level."""
    comm, total = interpolation.comm, interpolation.size[1]
    if interpolation.getOwnershipRangesColumn()[1] == total:
        return interpolation
    first, last = interpolation.getOwnershipRange()
    rows = PETSc.IS().createStride(last - first, first, 1, comm=comm)
    return interpolation.createSubMatrix(rows, PETSc.IS().createStride(0 if comm.rank else total, 0, 1, comm=comm))

"""Galerkin multigrid levels from the interpolations of a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc


def unit_diagonal(matrix: PETSc.Mat) -> PETSc.Vec:
    """Scale rows and columns alike so that the diagonal is ±1, and return the factors."""
    # PETSc would smooth alike rows as one block, which for a whole tiny system or pore is singular.
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    scale = matrix.getDiagonal()
    size = np.abs(scale.array)
    scale.array[:] = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    matrix.diagonalScale(scale, scale)
    return scale


def build_levels(
    pc: PETSc.PC,
    matrix: PETSc.Mat,
    constants: PETSc.Vec,
    levels: Iterable[PETSc.Mat],
    is_last: Callable[[int, int], bool],
) -> None:
    """Give `pc` its levels. `constants` is the function 1 in the scaled unknowns of `matrix`.

    `is_last`, of a coarse level's depth and size, may end the hierarchy early.
    """
    operators, interpolations = [matrix], []
    for interpolation in levels:
        interpolations.append(interpolation)
        if is_last(len(interpolations), interpolation.size[1]):
            break
    interpolations[-1] = _columns_on_first_rank(interpolations[-1])
    for interpolation in interpolations:
        interpolation.diagonalScale(constants, None)
        operators.append(operators[-1].ptap(interpolation, fill=2.0))
        constants = unit_diagonal(operators[-1])
        interpolation.diagonalScale(None, constants)
        constants.reciprocal()
    if matrix.getTransposeNullSpace().handle:
        # Krylov vectors drift out of the range as they converge, and the factorisation would magnify that.
        constants.normalize()
        operators[-1].setTransposeNullSpace(PETSc.NullSpace().create(vectors=[constants], comm=matrix.comm))
    pc.setMGLevels(len(operators))
    for level, operator in enumerate(reversed(operators)):
        pc.getMGSmoother(level).setOperators(operator)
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

"""A matrix product that conserves probability exactly, for regions that a barrier almost separates.

Across a barrier of 30 kT the flux is 1e-13 of a matrix entry in the wells, which is the round-off of an
ordinary product summed over a well. Written as a flux for each edge, that round-off cancels in the sum.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Adjustable, shell


def conservative_product(operator: Adjustable, scale: Reals) -> PETSc.Mat:
    """A matrix equal to `operator` = SKS, for a K whose columns sum to zero. `scale` is S."""
    return shell(operator, _EdgeFluxes(operator.assembled(), scale).apply)


class _EdgeFluxes:
    """(Kx)_i = Σ_j (K_ij x_j − K_ji x_i); the term of the edge (j, i) is its exact negative."""

    def __init__(self, matrix: PETSc.Mat, scale: Reals) -> None:
        unscaled, self._values = matrix.copy(), matrix.createVecRight()
        self._values.setArray(1 / scale)
        unscaled.diagonalScale(self._values, self._values)
        # Adding zero times the other gives both the same pattern.
        forward, backward = unscaled.copy(), unscaled.transpose(PETSc.Mat())
        for target, other in ((forward, backward), (backward, unscaled)):
            weightless = other.copy()
            weightless.zeroEntries()
            target.axpy(1.0, weightless, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        offsets, columns, self._inward = forward.getValuesCSR()
        self._outward = backward.getValuesCSR()[2]
        self._scale, self._starts, self._lengths = scale, offsets[:-1], np.diff(offsets)
        neighbours, self._columns = np.unique(columns, return_inverse=True)
        self._neighbours = PETSc.Vec().createSeq(len(neighbours), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(neighbours, comm=PETSc.COMM_SELF)
        self._gather = PETSc.Scatter().create(self._values, wanted, self._neighbours, None)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self._scale * x.array_r
        self._values.setArray(values)
        self._gather.scatter(self._values, self._neighbours)
        fluxes = self._inward * self._neighbours.array_r[self._columns] - self._outward * values.repeat(self._lengths)
        y.setArray(self._scale * np.add.reduceat(fluxes, self._starts) if len(values) else values)

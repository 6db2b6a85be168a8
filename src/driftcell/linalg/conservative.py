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
    """A matrix equal to `operator` = SKS, for a K whose columns sum to zero. `scale` is S.

    (Kx)_i = Σ_j (K_ij x_j − K_ji x_i); the term of the edge (j, i) is its exact negative.
    """
    unscaled = operator.assembled().copy()
    own = unscaled.createVecRight()
    own.setArray(1 / scale)
    unscaled.diagonalScale(own, own)
    # Adding zero times the other gives both the same pattern.
    forward, backward = unscaled.copy(), unscaled.transpose(PETSc.Mat())
    for target, other in ((forward, backward), (backward, unscaled)):
        weightless = other.copy()
        weightless.zeroEntries()
        target.axpy(1.0, weightless, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    offsets, columns, inward = forward.getValuesCSR()
    outward, lengths = backward.getValuesCSR()[2], np.diff(offsets)
    numbers, places = np.unique(columns, return_inverse=True)
    neighbours = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    gather = PETSc.Scatter().create(own, PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF), neighbours, None)

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = scale * x.array_r
        own.setArray(values)
        gather.scatter(own, neighbours)
        fluxes = inward * neighbours.array_r[places] - outward * values.repeat(lengths)
        y.setArray(scale * np.add.reduceat(fluxes, offsets[:-1]) if len(values) else values)

    return shell(operator, apply)

"""A scaling for LSQR under a strong flow that changes in time.

The matrix is scaled by its diagonal, which is the diffusion for a steady mode and the frequency for the others. The
flow couples the two kinds, and dwarfs the first. Weighing each mode by the rate at which the flow carries it evens
them out.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.linalg.operator import Operator, Product, shell


def flow_balance(modes: Modes, terms: Terms, sizes: Reals) -> Reals:
    """Collective. A factor of at most 1 for each mode, whose diagonal entry has these `sizes`. `terms` are the rest."""
    squares = np.zeros(())
    for pair, factor in terms.items():
        axes = [axis for axis in pair if isinstance(axis, int)]
        if len(axes) == 1:  # a drift
            squares = squares + modes.mean(factor**2) * np.abs(modes.derivatives[axes[0]]) ** 2
    return np.broadcast_to((1 + squares / sizes**2) ** -0.25, modes.shape).reshape(-1, 1)


def balanced(operator: Operator, sparse: PETSc.Mat | None, balance: Reals) -> PETSc.Mat:
    """Collective. With its rows and columns times `balance`. Uses up `sparse`, which is the same matrix, if known."""
    factors, scaled = operator.mat.createVecs()
    factors.setArray(balance.repeat(2))
    if sparse:
        sparse.diagonalScale(factors, factors)
        return sparse

    def between_factors(product: Product) -> Product:
        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            scaled.pointwiseMult(factors, x)
            product(scaled, y)
            y.pointwiseMult(factors, y)

        return apply

    return shell(operator, between_factors(operator.mat.mult), between_factors(operator.mat.multTranspose))

"""The homogenized and the oscillating equation on one mesh, and the distances between their solutions."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.formulas.expression import ONE, ZERO, constant
from driftcell.linalg.context import SolverContext
from driftcell.linalg.recipes import Regime
from driftcell.macroscopic.assembly import assemble
from driftcell.macroscopic.domain import Domain
from driftcell.macroscopic.transformation import Transformation
from driftcell.mesh.mesh import BLOCK_POINTS
from driftcell.parallel.collective import extremes, reduced, together


def solve_homogenized(domain: Domain, effective: Reals, name: str, context: SolverContext) -> Reals:
    """∫Ā∇ū·∇ψ = ∫fψ."""
    space, n = domain.space, len(effective)
    diffusion = tuple(tuple(map(constant, row)) for row in (effective + effective.T) / 2)
    operator = space.advection_diffusion(lambda _: (diffusion, (ZERO,) * n, ONE))
    low, high = extremes(domain.comm, domain.boundary_values)
    guess = np.full(len(domain.points), (low + high) / 2)
    guess[domain.on_boundary] = domain.boundary_values
    stiffness = (effective.diagonal() / np.square(domain.setting.box.sides)).sum()
    size = max(-low, high) + float(reduced(space.comm, np.abs(domain.load).sum())) / (8 * stiffness)
    regime = Regime(contrast=float(np.linalg.cond(effective)))
    return domain.solve(name, operator, regime, domain.load, guess, size, context)


def solve_oscillating(
    domain: Domain, cell: Transformation, epsilon: float, homogenized: Reals, name: str, context: SolverContext
) -> Reals:
    """∫Q(x/ε)∇u·∇ψ = ∫r(x/ε) fψ."""
    context.observer.step(f"assembling for epsilon = {epsilon:g}")
    space, load = domain.space, domain.space.local_zeros()

    def add_load(cells: Any, r: Reals, _: list[Reals], f: Reals) -> None:
        _kernels.load(cells, r * f, [np.zeros(())] * space.dimension, load)

    steps = domain.mesh.grid.spacing / epsilon / cell.model.unit_cell.sides
    operator, regime = assemble(space, cell, epsilon, steps, domain.setting.load, add_load)
    size = max(map(abs, extremes(domain.comm, homogenized)))
    return domain.solve(name, operator, regime, space.plex.to_owners(load), homogenized, size, context)


def reconstruct(domain: Domain, cell: Transformation, epsilon: float, homogenized: Reals, gradient: Reals) -> Reals:
    """ū + ε Σ χ_j(x/ε) ∂_jū at the vertices."""
    values = homogenized.copy()
    with together(domain.comm):
        for first in range(0, len(values), BLOCK_POINTS):
            part = slice(first, first + BLOCK_POINTS)
            values[part] += epsilon * (cell.corrector(domain.points[part] / epsilon) * gradient[part]).sum(axis=1)
    return values

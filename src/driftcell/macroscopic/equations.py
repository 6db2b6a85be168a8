"""The homogenized and the oscillating equation on one mesh. The latter has the matrix of −∇·(Q(x/ε)∇u)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.errors import SolveError
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE, ZERO, Expression, constant
from driftcell.linalg.context import SolverContext
from driftcell.linalg.operator import Adjustable
from driftcell.linalg.recipes import Regime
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


def assemble(
    space: Space,
    cell: Transformation,
    epsilon: float,
    steps: Reals,
    f: Expression,
    add_loads: Callable[[Any, Reals, list[Reals], Reals], None],
) -> tuple[Adjustable, Regime]:
    """Collective. The matrix, and what the coefficients make of it.

    `steps` are the sides of the mesh's cells, in periods. `add_loads(cells, r, Q, f)` is called on every block.
    """
    n, matrix, greatest = space.dimension, space.local_matrix(), np.full(3, -np.inf)
    repeats = _repeats(steps, space.mesh.grid_lines)
    with together(space.comm):
        for block, cells, (load,) in space.blocks(lambda _: [f]):
            points, tiled = _one_repeat(block.points, repeats)
            r, Q = cell(points / epsilon)
            greatest = np.maximum(greatest, _hardness(Q))
            components = [tiled(entry) for entry in Q.reshape(-1, n * n).T]
            _kernels.advection_diffusion(cells, components, [np.zeros(())] * n, np.ones(()), matrix.target)
            add_loads(cells, tiled(r), components, load)
    least, largest, skew = reduced(space.comm, greatest, MPI.MAX) * [-1, 1, 1]
    peclet = 2 * math.pi * skew  # the drift is the derivative of S
    return space.assemble(matrix), Regime(
        cell.slopes is None, peclet, peclet * min(steps.max(), 1) / 2, largest / least
    )


def _hardness(Q: Reals) -> list[float]:
    """The least size of rA, negated, its greatest, and the greatest of S beside it."""
    size = Q.trace(axis1=1, axis2=2) / Q.shape[1]
    if not (np.isfinite(Q).all() and (size > 0).all()):
        raise SolveError(
            "the oscillating problem needs a positive, finite density and diffusion, and the cell does not have "
            "them at every point. Leave out macro.epsilon to solve the homogenized problem alone."
        )
    return [-size.min(), size.max(), (np.abs(Q - Q.swapaxes(1, 2)).max(axis=(1, 2)) / (2 * size)).max()]


def _repeats(periods_per_cell: Reals, grid_lines: Sequence[int]) -> list[int]:
    """For each axis, after how many cells the mesh meets the medium in the same way again."""
    repeats = []
    for step, count in zip(periods_per_cell, grid_lines, strict=False):
        periods = step * np.arange(1, count + 1)
        whole = np.abs(periods - np.rint(periods)) < 1e-14 * periods
        repeats.append(int(whole.argmax()) + 1 if whole.any() else count)
    return repeats


def _one_repeat(axes: Sequence[Reals], repeats: Sequence[int]) -> tuple[Reals, Callable[[Reals], Reals]]:
    """The points of a block without those that repeat, and a function that spreads values there over it."""
    items, rows, columns = np.broadcast_shapes(*(array.shape for array in axes))
    height, width = min([rows, *repeats[1:2]]), min([columns, *repeats[:1]])
    points = np.stack(np.broadcast_arrays(*(array[:, :height, :width] for array in axes)), axis=-1)

    def tiled(values: Reals) -> Reals:
        values = values.reshape(items, height, width)
        return values.take(np.arange(rows) % height, axis=1).take(np.arange(columns) % width, axis=2)

    return points.reshape(-1, len(axes)), tiled

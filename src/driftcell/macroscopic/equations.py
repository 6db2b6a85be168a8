"""The homogenized and the oscillating equation on one mesh, and the distances between their solutions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.arrays import Reals
from driftcell.case.expression import ONE, ZERO, constant
from driftcell.errors import SolveError
from driftcell.macroscopic.domain import Domain
from driftcell.macroscopic.transformation import Transformation
from driftcell.mesh.mesh import BLOCK_POINTS
from driftcell.parallel.collective import reduced, together
from driftcell.solvers.context import SolverContext


def solve_homogenized(domain: Domain, effective: Reals, name: str, context: SolverContext) -> Reals:
    """∫Ā∇ū·∇ψ = ∫fψ."""
    space, n = domain.space, len(effective)
    diffusion = tuple(tuple(map(constant, row)) for row in (effective + effective.T) / 2)
    matrix = space.advection_diffusion(lambda _: (diffusion, (ZERO,) * n, ONE))
    low, high = domain.extremes(domain.boundary_values)
    guess = np.full(len(domain.points), (low + high) / 2)
    guess[domain.on_boundary] = domain.boundary_values
    stiffness = (effective.diagonal() / np.square(domain.setting.box.sides)).sum()
    size = max(-low, high) + float(reduced(space.comm, np.abs(domain.load).sum())) / (8 * stiffness)
    contrast = float(np.linalg.cond(effective))
    return domain.solve(name, matrix, domain.load, guess, size, context, symmetric=True, contrast=contrast)


def solve_oscillating(
    domain: Domain, cell: Transformation, epsilon: float, homogenized: Reals, name: str, context: SolverContext
) -> Reals:
    """∫Q(x/ε)∇u·∇ψ = ∫r(x/ε) fψ."""
    space, n = domain.space, domain.space.dimension
    context.observer.step(f"assembling for epsilon = {epsilon:g}")
    matrix, load, nothing = space.local_matrix(), space.local_zeros(), [np.zeros(())] * n
    repeats = _repeats(domain.mesh.grid.spacing / epsilon / cell.medium.box.sides, domain.setting.resolution)
    greatest = np.full(3, -np.inf)
    with together(space.comm):
        for block, cells, (f,) in space.sweep(lambda _: [domain.setting.load]):
            points, tiled = _one_repeat(block.points, repeats)
            r, Q = cell(points / epsilon)
            greatest = np.maximum(greatest, _hardness(r, Q))
            components = [tiled(entry) for entry in Q.reshape(-1, n * n).T]
            _kernels.advection_diffusion(cells, components, nothing, np.ones(()), matrix.target)
            _kernels.load(cells, tiled(r) * f, nothing, load)
    least, largest, skew = reduced(space.comm, greatest, MPI.MAX) * [-1, 1, 1]
    size = max(map(abs, domain.extremes(homogenized)))
    traits = {"symmetric": cell.potentials is None, "contrast": largest / least, "cell_peclet": 2 * math.pi * skew}
    return domain.solve(name, space.assemble(matrix), space.plex.to_owners(load), homogenized, size, context, **traits)


def reconstruct(domain: Domain, cell: Transformation, epsilon: float, homogenized: Reals, gradient: Reals) -> Reals:
    """ū + ε Σ χ_j(x/ε) ∂_jū at the vertices."""
    values = homogenized.copy()
    with together(domain.comm):
        for first in range(0, len(values), BLOCK_POINTS):
            part = slice(first, first + BLOCK_POINTS)
            values[part] += epsilon * (cell.fields.corrector(domain.points[part] / epsilon) * gradient[part]).sum(
                axis=1
            )
    return values


def _hardness(r: Reals, Q: Reals) -> list[float]:
    """The least size of rA, negated, its greatest, and the greatest of S beside it."""
    if not (np.isfinite(Q).all() and (r > 0).all()):
        raise SolveError(
            "the oscillating problem needs a positive invariant measure and a finite diffusion, and the cell run "
            "does not give them everywhere. Refine the cell's mesh, or leave out macro.epsilon."
        )
    size = Q.trace(axis1=1, axis2=2) / Q.shape[1]
    return [-size.min(), size.max(), (np.abs(Q - Q.swapaxes(1, 2)).max(axis=(1, 2)) / (2 * size)).max()]


def _repeats(periods_per_cell: Reals, resolution: Sequence[int]) -> list[int]:
    """For each axis, after how many cells the mesh meets the medium in the same way again."""
    repeats = []
    for step, count in zip(periods_per_cell, resolution, strict=True):
        periods = step * np.arange(1, count + 1)
        whole = np.abs(periods - np.rint(periods)) < 1e-14 * periods
        repeats.append(int(whole.argmax()) + 1 if whole.any() else count)
    return repeats


def _one_repeat(axes: Sequence[Reals], repeats: Sequence[int]) -> tuple[Reals, Callable[[Reals], Reals]]:
    """The points of a block without those that repeat, and a function that spreads values there over it."""
    items, rows, columns = np.broadcast_shapes(*(array.shape for array in axes))
    height, width = min([rows, *repeats[1:2]]), min(columns, repeats[0])
    points = np.stack(np.broadcast_arrays(*(array[:, :height, :width] for array in axes)), axis=-1)

    def tiled(values: Reals) -> Reals:
        values = values.reshape(items, height, width)
        return values.take(np.arange(rows) % height, axis=1).take(np.arange(columns) % width, axis=2)

    return points.reshape(-1, len(axes)), tiled

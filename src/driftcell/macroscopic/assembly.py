"""The matrix of −∇·(Q(x/ε)∇u), with Q sampled at the quadrature points of any mesh."""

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
from driftcell.formulas.expression import Expression
from driftcell.linalg.operator import Adjustable
from driftcell.linalg.recipes import Regime
from driftcell.macroscopic.transformation import Transformation
from driftcell.parallel.collective import reduced, together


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

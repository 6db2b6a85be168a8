"""Telling a jump from a slope or a cusp by sampling, and finding one between opposite faces of the cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Evaluator, Expression
from driftcell.medium.unit_cell import UnitCell, grid_axis, grid_lines, grid_points, point_text

NEAR = 1e-9  # how far from a jump, in sides, its one-sided limits are taken
FLANK = 16  # a jump outweighs the change over this many times that distance; a cusp does not
JUMP = 1e-5  # of the coefficient's size at that place


@dataclass(frozen=True)
class Break:
    """A reason not to differentiate a coefficient. `certain` is False for mere doubt."""

    description: str
    certain: bool = True


def seam_jump(expression: Expression, scale: Expression, unit_cell: UnitCell) -> Break | None:
    """A difference between opposite faces of the cell, judged beside `scale`."""
    for axis in sorted(expression.axes):
        gaps, grid = seam_gaps(expression, scale, unit_cell, axis)
        if largest := np.abs(gaps).max():
            point = grid_points(grid, np.unravel_index([np.abs(gaps).argmax()], gaps.shape))[0]
            point[axis] = unit_cell.origin[axis]
            return Break(f"jumps by {largest:.3g} across the cell's faces in y{axis + 1}, at {point_text(point)}")
    return None


def seam_gaps(expression: Expression, scale: Expression, unit_cell: UnitCell, axis: int) -> tuple[Reals, list[Reals]]:
    """The jumps from the upper face to the lower one, and the grid of their points."""
    count = min(1024, round(2 ** (12 / max(1, len(expression.axes) - 1))))
    grid = grid_lines(expression.axes, unit_cell, [count] * unit_cell.dimension)
    grid[axis] = grid_axis(unit_cell, axis, np.array([1 - FLANK * NEAR, 1 - NEAR, NEAR, FLANK * NEAR]))
    sampled = np.broadcast_arrays(*map(finite, Evaluator([expression, scale])(grid)), grid[axis])[:2]
    return np.expand_dims(jumps_in(*(np.moveaxis(values, axis, 0) for values in sampled)), axis), grid


def jumps_in(values: Reals, scales: Reals) -> Reals:
    """From values at four points in a row, the rise between the middle two if it is a jump, or else zero."""
    with np.errstate(all="ignore"):
        before, rise, after = np.diff(values, axis=0)
        return np.where(np.abs(rise) > np.abs(before) + np.abs(after) + JUMP * scales[1:3].max(axis=0), rise, 0.0)


def finite(values: Reals) -> Reals:
    return np.where(np.isfinite(values), values, np.nan)

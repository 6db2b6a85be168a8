"""How a formula meets the faces of the cell, and how it goes on beyond them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Evaluator, Expression, constant
from driftcell.model.sampling import FLANK, NEAR, finite, greatest_sizes, jumps_in, sample_anywhere
from driftcell.model.unit_cell import UnitCell, grid_axis, grid_lines, grid_points, scattered_places

_POINTS = 2**12  # at which two faces, or two stretches of a formula, are compared
_ALIKE = 1e-7  # of its range


class FaceJump(NamedTuple):
    gaps: Reals  # from the upper face to the lower one, on a grid; 0 where there is no jump
    description: str  # of the largest


def face_jump(expression: Expression, domain: UnitCell, axis: int, scale: Expression | None = None) -> FaceJump | None:
    """The jump between the two faces across `axis`, if it has one beside `scale`, by default its own size."""
    if axis not in expression.axes:
        return None
    scale = scale or constant(greatest_sizes([expression], domain)[0])
    count = min(1024, round(_POINTS ** (1 / max(1, len(expression.axes) - 1))))
    grid = grid_lines(expression.axes, domain, [count] * domain.dimension)
    grid[axis] = grid_axis(domain, axis, np.array([1 - FLANK * NEAR, 1 - NEAR, NEAR, FLANK * NEAR]))
    values, scales, _ = np.broadcast_arrays(*map(finite, Evaluator([expression, scale])(grid)), grid[axis])
    gaps = np.expand_dims(jumps_in(np.moveaxis(values, axis, 0), np.moveaxis(scales, axis, 0)), axis)
    if not gaps.any():
        return None
    point = grid_points(grid, np.unravel_index([np.abs(gaps).argmax()], gaps.shape))[0]
    point[axis] = domain.origin[axis]
    where = f"across the cell's faces {domain.axis_text(axis)}, at {domain.point_text(point)}"
    return FaceJump(gaps, f"jumps by {np.abs(gaps).max():.3g} {where}")


def repeats(
    expression: Expression, domain: UnitCell, axis: int, shift: float = 1, start: float = 0, length: float = 1
) -> bool:
    """Whether `shift` along `axis` leaves it as it is, over a `length` from `start` on. All three count sides."""
    places = scattered_places(domain, _POINTS)
    places[:, axis] = start + length * places[:, axis]
    here = sample_anywhere(expression, domain, places)
    places[:, axis] += shift
    there, known = sample_anywhere(expression, domain, places), here[~np.isnan(here)]
    return bool(known.size) and np.allclose(there, here, rtol=1e-12, atol=_ALIKE * np.ptp(known), equal_nan=True)

"""Finding where the coefficients jump: inside the cell, and between its opposite faces.

The choice of a scheme, the error estimate and the choice of meshes all rest on these searches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Evaluator, Expression, evaluate, nodes
from driftcell.formulas.operations import may_jump
from driftcell.model.data_points import fitting_resolution, step_points, stepped_tables
from driftcell.model.features import Features, is_rough
from driftcell.model.unit_cell import UnitCell, grid_axis, grid_lines, grid_points

NEAR = 1e-9  # how far from a jump, in sides, its one-sided limits are taken
FLANK = 16  # a jump outweighs the change over this many times that distance; a cusp does not
JUMP = 1e-5  # of the coefficient's size at that place
_SEGMENTS = 2**13  # searched along each axis
_MOST_FOLLOWED = 768  # segments of one axis
_SUSPECT = 1e-3  # the roughness of a segment that is worth following
_SMALLEST_JUMP = 1e-6  # in a feature, which is of order 1
_INSIDE = 1e-7  # the cell's own faces are mesh faces, so a jump there is left out
_PARTS, _ROUNDS = 8, 9  # of closing in, which leaves 1e-8 of a segment


@dataclass(frozen=True)
class Break:
    """A reason not to differentiate a coefficient. `certain` is False for mere doubt."""

    description: str
    certain: bool = True


@dataclass(frozen=True)
class Jumps:
    """Points at which lines along the axes cross a jump."""

    points: Reals  # (m, n), as fractions of the sides
    axes: Indices  # of the line through each
    sizes: Reals  # (m, columns): the jump times the share of the cell's cross-section that the line stands for
    fitting: tuple[int, ...] | None = None  # the fewest cells along each side that put faces on the steps of data

    def __len__(self) -> int:
        return len(self.points)

    def where(self, chosen: NDArray[np.bool_]) -> Jumps:
        return Jumps(self.points[chosen], self.axes[chosen], self.sizes[chosen], self.fitting)


def find_jumps(features: Features) -> Jumps:
    """Inside the cell."""
    operations = {node.operation for node in nodes(feature.expression for feature in features.columns)}
    possible = any(name == "opaque" or may_jump(name) for name in operations)
    found = [(np.empty((0, features.unit_cell.dimension)), np.empty(0, int), np.empty((0, len(features.columns))))]
    found += [_along(features, axis) for axis in features.axes if possible]
    n, tables = features.unit_cell.dimension, stepped_tables(feature.expression for feature in features.columns)
    for node, table in tables.items():
        # Its own list is complete, so it replaces whatever was found on its steps.
        found = [_off_steps(node, features.unit_cell, *part) for part in found]
        for axis in table.axes:
            points, shares = step_points(table, axis, n)
            before, after = (features(points + side * NEAR * np.eye(n)[axis]) for side in (-1, 1))
            sizes = np.nan_to_num(np.abs(after - before))
            real = sizes.max(axis=1) > _SMALLEST_JUMP
            found.append((points[real], np.full(real.sum(), axis), (shares[:, None] * sizes)[real]))
    points, axes, sizes = map(np.concatenate, zip(*found, strict=True))
    return Jumps(points, axes, sizes, fitting_resolution(tables.values(), n) if tables else None)


def _off_steps(
    data: Expression, unit_cell: UnitCell, points: Reals, axes: Indices, sizes: Reals
) -> tuple[Reals, Indices, Reals]:
    """The jumps across which `data` stays the same."""
    shifts = _INSIDE / 2 * np.eye(unit_cell.dimension)[axes]
    before, after = (evaluate([data], unit_cell.origin + (points + s) * unit_cell.sides) for s in (-shifts, shifts))
    kept = (before == after)[:, 0]
    return points[kept], axes[kept], sizes[kept]


def _along(features: Features, axis: int) -> tuple[Reals, Indices, Reals]:
    lines = {1: 2, 2: 64}.get(len(features.axes), 256)
    steps = _SEGMENTS // lines
    starts = features.fractions(lines)
    # Each line has its own offset, so that what one steps over another meets.
    places = np.clip((np.arange(4 * steps + 5) / 4 - starts[:, axis, None]) / steps, _INSIDE, 1 - _INSIDE)
    points = np.repeat(starts[:, None], places.shape[1], axis=1)
    points[..., axis] = places
    values = features(points)
    segments = np.stack([values[:, k : k + 4 * steps + 1 : 4] for k in range(5)])
    line, segment = np.nonzero(is_rough(segments, _SUSPECT).any(axis=-1))
    kept = np.argsort(np.arange(len(line)) * np.sqrt(2) % 1)[:_MOST_FOLLOWED]
    share = len(line) / max(1, len(kept)) / lines
    line, segment = line[kept], segment[kept]
    left = points[line, 4 * segment]
    left, sizes = close_in(features, left, places[line, 4 * segment + 4] - left[:, axis], axis, _SMALLEST_JUMP)
    # A derivative that is infinite at a cusp is no larger a jump than the values around it.
    sizes = np.minimum(sizes, 2 * np.nan_to_num(features.high - features.low))
    real = sizes.max(axis=1, initial=0.0) > _SMALLEST_JUMP
    return left[real], np.full(real.sum(), axis), share * sizes[real]


def close_in(
    function: Callable[[Reals], Reals], starts: Reals, widths: Reals, axis: int, least: float | None = None
) -> tuple[Reals, Reals]:
    """In each segment along `axis`, follow the part whose rise stands out, until only a jump would leave a rise.

    `function` maps points (..., n) to values (..., columns). Returns the places, and the rises by column.
    With `least`, a segment is given up once no rise exceeds it. Without, a place where the function is not
    a number is followed too, since it may be 0/0 on the jump.
    """
    for _ in range(_ROUNDS):
        widths = widths / _PARTS
        points = np.tile(starts, (_PARTS + 1, 1, 1))
        points[..., axis] += np.outer(np.arange(_PARTS + 1), widths)
        with np.errstate(all="ignore"):
            rises = np.diff(function(points), axis=0)
            rises = rises if least is None else np.nan_to_num(rises)
            excess = np.abs(rises - np.sort(rises, axis=0)[_PARTS // 2 - 1])
        chosen = excess.max(axis=-1).argmax(axis=0), np.arange(len(starts))
        alive = slice(None) if least is None else excess[chosen].max(axis=-1) > least
        starts, widths, sizes = points[chosen][alive], widths[alive], excess[chosen][alive]
        if not len(starts):
            break
    return starts, sizes


def as_column(expression: Expression, points: Reals) -> Reals:
    """From points (..., n) to values (..., 1), as `close_in` takes them."""
    return evaluate([expression], points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], 1)


def seam_jump(expression: Expression, scale: Expression, unit_cell: UnitCell, axes: Iterable[int]) -> Break | None:
    """A difference between the opposite faces across one of `axes`, judged beside `scale`."""
    for axis in sorted(expression.axes.intersection(axes)):
        gaps, grid = seam_gaps(expression, scale, unit_cell, axis)
        if largest := np.abs(gaps).max():
            point = grid_points(grid, np.unravel_index([np.abs(gaps).argmax()], gaps.shape))[0]
            point[axis] = unit_cell.origin[axis]
            place = unit_cell.point_text(point)
            return Break(f"jumps by {largest:.3g} across the cell's faces {unit_cell.axis_text(axis)}, at {place}")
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


def greatest_sizes(expressions: Sequence[Expression], points: Reals) -> Reals:
    """Of each expression, among the `points` at which it is finite."""
    return np.nan_to_num(np.abs(finite(evaluate(expressions, points)))).max(axis=0)

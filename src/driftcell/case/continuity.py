"""Looking for jumps in a coefficient, which its symbolic derivative would miss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.derivative import derivative
from driftcell.case.expression import Evaluator, Expression, evaluate, nodes
from driftcell.case.medium import Box, point_text
from driftcell.case.operations import OPERATIONS

_INSIDE = 1e-13  # how far from a face, in sides, a one-sided limit is taken
_JUMP = 1e-5  # of the coefficient's size; a square-root cusp stays below it
_UNRESOLVED = 0.02  # of the coefficient's size, missed by quadrature of its derivative along one line
_PROBES = {False: 2**16, True: 2**21}  # points per axis, for a formula and for a Python function


@dataclass(frozen=True)
class Break:
    """A reason not to differentiate a coefficient. `certain` is False for mere doubt."""

    description: str
    certain: bool = True


def seam_jump(expression: Expression, box: Box, size: float = 0.0) -> Break | None:
    """A difference between opposite faces of the cell. `size` is the least scale to judge it by."""
    for axis in sorted(expression.axes):
        grid = _lines(expression, box, axis, [48] * box.dimension)
        grid[axis] = _along(box, axis, np.array([_INSIDE, *(np.arange(1, 8) / 8 - 0.01), 1 - _INSIDE]))
        values = _finite(Evaluator([expression])(grid)[0])
        gap = np.abs(values.take([0], axis) - values.take([-1], axis))
        if _largest(gap) > _JUMP * max(size, _largest(np.abs(values))):
            point = _point(grid, np.unravel_index(np.nanargmax(gap), gap.shape))
            point[axis] = box.origin[axis]
            return Break(f"jumps by {_largest(gap):.3g} across the cell's faces in y{axis + 1}, at {point_text(point)}")
    return None


def find_break(expressions: Sequence[Expression], box: Box, resolution: Sequence[int]) -> Break | None:
    """The clearest evidence that one of `expressions`, the entries of one coefficient, is not continuous.

    A front so steep that a mesh of `resolution` steps over it counts as a jump.
    """
    varying = [expression for expression in dict.fromkeys(expressions) if expression.axes]
    if not varying:
        return None
    size = _largest(np.abs(_finite(evaluate(expressions, scattered_points(box, 256)))))
    operations = {node.operation for node in nodes(varying)}
    opaque = "opaque" in operations
    for expression in varying:
        if found := seam_jump(expression, box, size):
            return found
    for expression in varying:
        for axis in sorted(expression.axes):
            if found := _inner_break(expression, box, axis, resolution, size, _PROBES[opaque]):
                return found
    # Probes can miss a small inclusion, so they prove nothing where a jump is possible.
    if any(name in OPERATIONS and OPERATIONS[name].may_jump for name in operations):
        return Break("may jump, as its formula switches between cases", certain=False)
    if opaque and math.prod(resolution) > _PROBES[opaque]:
        return Break("is a Python function on a mesh too large to search for jumps", certain=False)
    return None


def scattered_points(box: Box, count: int) -> Reals:
    """Points that fill the cell evenly and lie on no simple fraction of it."""
    steps = np.sqrt([2.0, 3.0, 5.0, 7.0][: box.dimension])
    return box.origin + np.outer(np.arange(1, count + 1), steps) % 1 * box.sides


def _inner_break(
    expression: Expression, box: Box, axis: int, resolution: Sequence[int], size: float, probes: int
) -> Break | None:
    """Compare differences along lines with the integral of the derivative; they differ by the jumps."""
    steps = min(max(resolution[axis], 64), probes)
    spare = max(1, round((probes / steps) ** (1 / max(1, len(expression.axes) - 1))))
    grid = _lines(expression, box, axis, [min(max(count, 32), spare) for count in resolution])
    slope = derivative(expression, axis, box.sides[axis])

    def along(function: Expression, fractions: Reals) -> Reals:
        grid[axis] = _along(box, axis, fractions)
        shape = np.broadcast_shapes(*(array.shape for array in grid))
        return np.broadcast_to(_finite(Evaluator([function])(grid)[0]), shape)

    # Ends a little off the mesh lines, where a formula may be 0/0.
    ends = np.clip((np.arange(steps + 1) + 1e-4) / steps, 0, 1 - 1e-4 / steps)
    widths = np.diff(ends)
    gauss = [along(slope, ends[:-1] + widths * (0.5 + side / math.sqrt(12))) for side in (-1, 1)]
    integral = (gauss[0] + gauss[1]) / 2 * (_along(box, axis, widths) - box.origin[axis])
    defect = np.nan_to_num(np.abs(np.diff(along(expression, ends), axis=axis) - integral))
    if defect.max() <= _JUMP * size:
        return None
    worst = np.unravel_index(np.argsort(defect, axis=None)[:-65:-1], defect.shape)
    left = np.stack(
        [np.broadcast_to(array.ravel()[index], index.shape) for array, index in zip(grid, worst, strict=True)], 1
    )
    jump, point = _bisect(expression, slope, left, axis, widths[worst[axis]] * box.sides[axis])
    if jump > _JUMP * size:
        return Break(f"jumps by {jump:.3g} at {point_text(point)}")
    if defect.sum(axis=axis).max() > _UNRESOLVED * size:
        return Break(f"changes more sharply than the mesh can follow near {point_text(left[0])}")
    return None


def _bisect(
    expression: Expression, slope: Expression, left: Reals, axis: int, widths: Reals
) -> tuple[float, list[float]]:
    """Close in on the worst defect of each interval; return the largest difference that persists."""
    points = np.tile(left, (5, 1, 1))
    for _ in range(18):
        points[..., axis] = left[:, axis] + np.outer(np.linspace(0, 1, 5), widths)
        sampled = _finite(evaluate([expression, slope], points.reshape(-1, left.shape[1]))).reshape(5, -1, 2)
        rises = np.diff(sampled[..., 0], axis=0)
        widths = widths / 4
        # The median slope ignores the one point that may sit on the jump itself.
        defects = np.nan_to_num(np.abs(rises - np.median(np.nan_to_num(sampled[..., 1]), axis=0) * widths))
        left = points[defects.argmax(axis=0), np.arange(len(left))]
    jumps = np.nan_to_num(np.abs(rises)).max(axis=0)
    return float(jumps.max()), left[jumps.argmax()].tolist()


def _lines(expression: Expression, box: Box, axis: int, counts: Sequence[int]) -> list[Reals]:
    """Open coordinate arrays of lines along `axis`, on only the axes that matter."""
    counts = [count if k in expression.axes and k != axis else 1 for k, count in enumerate(counts)]
    return [_along(box, k, (np.arange(count) + 0.41 + 0.057 * k) / count) for k, count in enumerate(counts)]


def _along(box: Box, axis: int, fractions: Reals) -> Reals:
    shape = [-1 if k == axis else 1 for k in range(box.dimension)]
    return (box.origin[axis] + fractions * box.sides[axis]).reshape(shape)


def _point(grid: Sequence[Reals], index: Sequence[np.intp]) -> list[float]:
    return [float(array.ravel()[k]) for array, k in zip(grid, index, strict=True)]


def _finite(values: Reals) -> Reals:
    return np.where(np.isfinite(values), values, np.nan)


def _largest(values: Reals) -> float:
    return float(np.nan_to_num(values).max())

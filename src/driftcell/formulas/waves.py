"""The periods of the waves and steps in a formula, read off its graph."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from driftcell.base.text import denominator
from driftcell.formulas.expression import Expression, nodes
from driftcell.formulas.linear import slopes

_WAVES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}  # their periods
_STAIRS = ("floor", "ceil", "round")
_MOST_WAVES = 64  # of the longest in a common period


class _Course(NamedTuple):
    """A node that is a ramp plus something periodic, along one axis."""

    slope: float
    period: float | None = None  # that the node itself brings in


def wave_periods(expression: Expression, axis: int, side: float) -> set[float] | None:
    """The periods of its waves along `axis`. None unless that coordinate appears only inside periodic functions.

    `side` is the period of gridded data.
    """
    courses: dict[Expression, _Course] = {}
    for node in nodes([expression]):
        course = _course(node, [courses[argument].slope for argument in node.arguments], axis, side)
        if course is None:
            return None
        courses[node] = course
    if courses[expression].slope:
        return None
    return {course.period for course in courses.values() if course.period}


def step_of(node: Expression) -> float | None:
    """The change of its first argument after which a wave or a staircase repeats. None for any other node."""
    if node.operation == "mod" and node.arguments[1].is_constant:
        return abs(node.arguments[1].value) or None
    return 1.0 if node.operation in _STAIRS else _WAVES.get(node.operation)


def common_period(periods: Iterable[float]) -> float | None:
    """The least common multiple, if it holds only a few of the longest."""
    *shorter, longest = sorted(periods)
    count = 1
    for period in shorter:
        factor = denominator(count * longest / period, _MOST_WAVES // count, 1e-12)
        if factor is None:
            return None
        count *= factor
    return count * longest


def _course(node: Expression, rises: Sequence[float], axis: int, side: float) -> _Course | None:
    """`rises` are the slopes of its arguments."""
    if node.operation == "coordinate":
        return _Course(float(node.value == axis))
    if not any(rises):
        return _Course(0.0)
    if node.operation == "table":
        return _Course(0.0, side)
    if factors := slopes(node):
        terms = [factor * rise for factor, rise in zip(factors, rises, strict=True)]
        cancels = abs(sum(terms)) < 1e-12 * max(map(abs, terms))  # as in x - floor(x)
        return _Course(0.0 if cancels else sum(terms))
    if (step := step_of(node)) and 0 < (period := step / abs(rises[0])) < math.inf:
        return _Course(rises[0] if node.operation in _STAIRS else 0.0, period)
    return None

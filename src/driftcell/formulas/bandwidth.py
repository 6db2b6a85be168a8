"""A proof that formulas are smooth and periodic, with the shortest scale on which they can change.

It is made for many values of their parameters at once. The parameters are the coordinates after those of the cell.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Evaluator, Expression
from driftcell.formulas.intervals import Bound

_WAVES = ("sin", "cos")
_GENTLE = ("exp", "expm1", "sinh", "cosh", "tanh", "arctan", "arcsinh", "erf")  # they have no feature narrower than 1
_OF_POSITIVES = ("sqrt", "cbrt", "log", "log2", "log10")
_WHOLE = 1e-13  # how close to a whole number the count of a wave's periods in the cell must be


class _Course(NamedTuple):
    """A node that is a ramp plus something smooth and periodic. Both are by axis and member."""

    rise: Any  # of the ramp across the cell
    band: Any  # the wavenumber of the rest. Infinite or NaN if it may not be smooth and periodic

    @property
    def as_periodic(self) -> Any:
        return np.where(self.rise == 0, self.band, math.inf)


def bandwidths(found: Mapping[Expression, Bound], roots: Sequence[Expression], sides: Reals, values: Reals) -> Reals:
    """By member and axis, a wavenumber beyond which the spectra of the `roots` fall steadily. Infinite if unknown.

    `found` has the bounds of all their nodes over the cell, arguments first. `values` is by member and parameter.
    For sums and products of waves this is the highest wavenumber that they have.
    """
    axes = range(len(sides))
    uniform = [node for node in found if node.axes.isdisjoint(axes)]
    numbers = dict(zip(uniform, Evaluator(uniform)([*np.zeros(len(sides)), *values.T]), strict=True))
    courses: dict[Expression, _Course] = {}
    widest = np.zeros((len(sides), len(values)))
    with np.errstate(all="ignore"):
        for node, bound in found.items():
            if node in numbers:
                courses[node] = _Course(0.0, 0.0)
            elif node.operation == "coordinate":
                courses[node] = _Course(np.diag(sides)[:, [node.value]], 0.0)
            else:
                courses[node] = _course(node, courses, found, numbers)
            widest[:, ~np.isfinite(numbers.get(node, bound.size) + widest[0])] = math.inf
        for root in roots:
            widest = np.maximum(widest, courses[root].as_periodic)
    return np.where(np.isnan(widest), math.inf, np.ceil(widest)).T


def _course(
    node: Expression,
    courses: Mapping[Expression, _Course],
    found: Mapping[Expression, Bound],
    numbers: Mapping[Expression, Reals],
) -> _Course:
    operation, first, last = node.operation, node.arguments[0], node.arguments[-1]
    a, b = courses[first], courses[last]

    def through(argument: Expression, scale: Any) -> Any:
        """The band of a function of `argument`, whose narrowest feature is `scale` wide."""
        swing = (found[argument].high - found[argument].low) / 2
        return np.where(scale > 0, courses[argument].as_periodic * np.maximum(1, swing / scale), math.inf)

    if operation == "negative":
        return _Course(-a.rise, a.band)
    if operation in ("add", "subtract"):
        return _Course(a.rise + (b.rise if operation == "add" else -b.rise), np.maximum(a.band, b.band))
    if operation in ("multiply", "divide") and last in numbers:
        return _Course(a.rise * numbers[last] if operation == "multiply" else a.rise / numbers[last], a.band)
    if operation == "multiply" and first in numbers:
        return _Course(numbers[first] * b.rise, b.band)
    if operation in ("multiply", "chain"):
        return _Course(0.0, a.as_periodic + b.as_periodic)
    if operation == "divide":
        return _Course(0.0, a.as_periodic + through(last, np.maximum(found[last].low, -found[last].high)))
    if operation == "power" and last in numbers:
        exponent = numbers[last]
        is_product = (exponent >= 0) & (exponent % 1 == 0)
        band = np.where(is_product, a.as_periodic, through(first, found[first].low))
        return _Course(0.0, band * np.maximum(1, np.abs(exponent)))
    if operation in _WAVES:
        turns, swing = np.abs(np.atleast_2d(a.rise)) / math.tau, (found[first].high - found[first].low) / 2
        wave = np.where(np.abs(turns - np.rint(turns)) <= _WHOLE * turns.max(axis=0), np.rint(turns), math.inf)
        return _Course(0.0, wave + a.band * np.maximum(1, swing))
    if operation in _GENTLE:
        return _Course(0.0, through(first, 1.0))
    if operation in _OF_POSITIVES:
        return _Course(0.0, through(first, found[first].low))
    return _Course(0.0, math.inf)

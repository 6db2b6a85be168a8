"""Bounds of expressions on boxes, by interval arithmetic.

Round-off is ignored: the bounds guide a search, and evaluation confirms what it finds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression, Matrix
from driftcell.formulas.operations import OPERATIONS

_DOMAINS = {
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), (0, math.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1, 1)),
    "arccosh": (1, math.inf),
    "log1p": (-1, math.inf),
}


class Bound(NamedTuple):
    low: Any
    high: Any
    broken: Any = False  # it may jump, or have a pole, in the box

    @property
    def size(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def holds_zero(self) -> Any:
        return (self.low <= 0) & (self.high >= 0)


def bounds(
    graph: Sequence[Expression], low: Reals, high: Reals, across: Collection[int] | None = None
) -> dict[Expression, Bound]:
    """The bounds of each node of `graph`, which lists arguments first, on boxes with corners of shape (m, n).

    With `across`, a step that depends on none of these axes does not count as a break.
    """
    found: dict[Expression, Bound] = {}
    across = range(low.shape[1]) if across is None else across
    with np.errstate(all="ignore"):
        for node in graph:
            if node.is_constant:
                found[node] = Bound(np.float64(node.value), np.float64(node.value))
            elif node.operation == "coordinate":
                found[node] = Bound(low[:, node.value], high[:, node.value])
            elif node.operation == "opaque":
                found[node] = Bound(np.float64(-math.inf), np.float64(math.inf))
            else:
                arguments = [found[argument] for argument in node.arguments]
                if node.operation == "table":
                    least, most, broken = Bound(*node.value.bound(*zip(*(each[:2] for each in arguments), strict=True)))
                else:
                    least, most, broken = _bound(node.operation, *arguments)
                if node.operation != "where":
                    broken = reduce(np.logical_or, (argument.broken for argument in arguments), broken)
                elif node.arguments[0].axes.isdisjoint(across):
                    broken = np.logical_or(arguments[1].broken, arguments[2].broken)
                broken = broken & (not node.axes.isdisjoint(across))
                least, most = np.fmax(least, -math.inf), np.fmin(most, math.inf)  # NaN bounds nothing
                found[node] = Bound(least, most, broken & (least != most))
    return found


def is_dominant(matrix: Matrix, found: Mapping[Expression, Bound]) -> Any:
    """By box, whether the bounds show, by Gershgorin's discs, that a symmetric matrix is positive definite."""
    rows = (
        found[row[i]].low
        > 1.001 * sum(found[entry].size for j, entry in enumerate(row) if j != i) + 1e-9 * found[row[i]].high
        for i, row in enumerate(matrix)
    )
    return reduce(np.logical_and, rows)


def _bound(operation: str, a: Bound, *others: Bound) -> Bound:
    function = OPERATIONS[operation].function
    b = others[0] if others else a
    match operation:
        case "add" | "min" | "max":
            return Bound(function(a.low, b.low), function(a.high, b.high))
        case "subtract":
            return Bound(a.low - b.high, a.high - b.low)
        case "multiply" if a is b:
            return Bound(_absolute(a).low ** 2, a.size**2)
        case "multiply" | "chain":
            return _corners(lambda x, y: np.where((x == 0) | (y == 0), 0.0, x * y), a, b)
        case "divide":
            return _unless(b.holds_zero, _corners(function, a, b))
        case "power":
            whole = (b.low == b.high) & (b.low % 1 == 0)
            even = whole & (b.low % 2 == 0)
            base = _either(even, _absolute(a), _either(whole, a, Bound(a.low.clip(0), a.high.clip(0))))
            return _unless(
                (base.holds_zero & (b.low <= 0)) | ((a.low < 0) & (b.low < b.high)), _corners(function, base, b)
            )
        case "abs" | "cosh" | "hypot":
            return _corners(function, *map(_absolute, (a, *others)))
        case "sin" | "cos":
            crest = math.pi / 2 if operation == "sin" else 0
            ends = _corners(function, a)
            low = np.where(_passes(a, crest + math.pi, 2 * math.pi), -1.0, ends.low)
            return Bound(low, np.where(_passes(a, crest, 2 * math.pi), 1.0, ends.high))
        case "tan":
            return _unless(_passes(a, math.pi / 2, math.pi), _corners(function, a))
        case "arctan2":
            cut = a.holds_zero & (b.low <= 0)
            return _either(cut, Bound(-math.pi, math.pi, True), _corners(function, a, b))
        case "mod":
            turns = _bound("floor", _bound("divide", a, b))
            rest = _bound("subtract", a, _bound("multiply", turns, b))
            return _either(turns.low != turns.high, Bound(np.minimum(b.low, 0), np.maximum(b.high, 0), True), rest)
        case "where":
            no = others[1]
            both = Bound(np.minimum(b.low, no.low), np.maximum(b.high, no.high), True)
            return _either(~a.holds_zero, b, _either(a.size == 0, no, both))
        case "equal" | "not_equal":
            undecided = _bound("subtract", a, b).holds_zero
            return _either(undecided, Bound(0.0, 1.0, True), _corners(function, a, b))
        case "and" | "or" | "not":
            found = _corners(function, *map(_absolute, (a, *others)))
        case _:  # the rest are monotone in each argument
            domain = _DOMAINS.get(operation)
            found = _corners(function, Bound(a.low.clip(*domain), a.high.clip(*domain)) if domain else a, *others)
    return Bound(found.low, found.high, OPERATIONS[operation].may_jump)


def _corners(function: Callable[..., Any], *arguments: Bound) -> Bound:
    values = [function(*corner) for corner in itertools.product(*(argument[:2] for argument in arguments))]
    return Bound(reduce(np.minimum, values), reduce(np.maximum, values))


def _absolute(a: Bound) -> Bound:
    return Bound(np.maximum(np.maximum(a.low, -a.high), 0), a.size)


def _either(test: Any, yes: Bound, no: Bound) -> Bound:
    return Bound(*(np.where(test, first, second) for first, second in zip(yes, no, strict=True)))


def _unless(pole: Any, bound: Bound) -> Bound:
    return _either(pole, Bound(-math.inf, math.inf, True), bound)


def _passes(a: Bound, phase: float, period: float) -> Any:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)

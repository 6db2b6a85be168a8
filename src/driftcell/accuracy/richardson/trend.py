"""What a few values on different meshes say about their limit. Lists run from the finest mesh to the coarsest.

Changes and errors are lengths, as the first value measures them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.quantities.value import Value

_SLOWEST = 0.15  # an order below it is not told from no convergence
_FASTEST = 2.6  # an order above it is chance, for a scheme of order 2
_ALIKE = 0.9  # the cosine between two changes that one term of the error explains
_ROUND_OFF = 100  # times the solver's error: changes that grow are round-off if they stay below it
_NEAR_TWO, _NEAR_TWO_AT_CORNERS = 0.4, 0.05  # an order that close to 2 shows that no slower term hides


@dataclass(frozen=True)
class Trend:
    error: float  # of the first value, on the large side; infinite if the values do not settle
    order: float | None = None  # observed
    steady: bool = False  # the values follow one power of the spacing, or agree


def observed_order(values: Sequence[Value], spacings: Sequence[float]) -> float | None:
    """The p, within ±20, for which three values change as the spacing to the power p."""
    near, far = map(values[0].length, _changes(values))
    if not near or not far:
        return None
    inner, outer = math.log(spacings[1] / spacings[0]), math.log(spacings[2] / spacings[1])
    low, high = -20.0, 20.1  # so that no midpoint is 0
    for _ in range(45):
        order = (low + high) / 2
        too_low = math.expm1(order * outer) / -math.expm1(-order * inner) < far / near
        low, high = (order, high) if too_low else (low, order)
    return order


def error_at_order(values: Sequence[Value], spacings: Sequence[float], order: float) -> float:
    """The largest error of the first value that any other implies, as one may agree with it by chance."""
    return max(
        values[0].distance(value) / ((spacing / spacings[0]) ** order - 1)
        for value, spacing in zip(values[1:], spacings[1:], strict=True)
    )


def heading(values: Sequence[Value]) -> float:
    """The cosine between the two changes of three values."""
    near, far = (np.ravel(values[0].scaled(change)) for change in _changes(values))
    if not (near.any() and far.any()):
        return 0.0
    return float(np.dot(near / math.hypot(*near), far / math.hypot(*far)))


def _changes(values: Sequence[Value]) -> tuple[Reals, Reals]:
    return values[0].array - values[1].array, values[1].array - values[2].array


@dataclass(frozen=True)
class _Evidence:
    """What the table of regimes is read with."""

    change: float  # the largest distance from the first value
    noise: float
    scatter: float
    corners: bool
    order: float | None = None  # from three values on, if no two are equal
    cosine: float = 0.0
    stalls: bool = False  # the changes do not shrink

    @property
    def is_scatter(self) -> bool:
        return self.change <= self.scatter

    @property
    def is_second_order(self) -> bool:
        return abs((self.order or 0) - 2) < (_NEAR_TWO_AT_CORNERS if self.corners else _NEAR_TWO)


class _Regime(NamedTuple):
    applies: Callable[[_Evidence], bool]
    safety: float
    orders: tuple[float, float] | None  # the least and the greatest that are believed; None if there is no order
    steady: bool


_AGREEMENT = _Regime(lambda seen: seen.change <= seen.noise, 3, None, True)
_PAIR = _Regime(lambda seen: True, 3, (1, 1), False)
# For three values, the first that applies. Changes that reverse bracket the limit, so their order counts as ½ at least.
_REGIMES = (
    # Where jumps cut cells the observed order is chance, and the true one is 1 at best.
    _Regime(lambda seen: seen.is_scatter and seen.corners and seen.cosine > _ALIKE, 2, (0.5, 1), True),
    _Regime(lambda seen: seen.is_scatter and seen.corners, 2, (1, 1), True),
    _Regime(lambda seen: seen.is_scatter, 1.5, (1, 1), True),
    # Changes that do not shrink are round-off if they are tiny, and otherwise promise more to come.
    _Regime(lambda seen: seen.stalls and seen.change < _ROUND_OFF * seen.noise, 10, None, False),
    _Regime(lambda seen: seen.stalls, math.inf, None, False),
    # Cut cells, but more change than they explain.
    _Regime(lambda seen: seen.scatter > 0 and seen.cosine <= 0, 3, (0.5, 1), True),
    _Regime(lambda seen: seen.scatter > 0, 3, (0, 1), True),
    # Several terms of the error compete.
    _Regime(lambda seen: seen.cosine <= 0, 3, (0.5, 1), False),
    _Regime(lambda seen: seen.cosine < _ALIKE or (seen.order or 0) > _FASTEST, 3, (0, 1), False),
    # One power of the spacing.
    _Regime(lambda seen: seen.is_second_order, 2.5, (0, 2), True),
    _Regime(lambda seen: True, 3, (0, 2), True),
)


def find_trend(
    values: Sequence[Value], spacings: Sequence[float], noise: float, corners: bool, scatter: float = 0.0
) -> Trend:
    """From two or three values of a second-order scheme: a safety factor times the error at the order believed.

    Changes below `noise` are the solver's. Up to `scatter` may come from where jumps cut the cells.
    With `corners`, a slow term may hide under a faster one.
    """
    seen = _Evidence(max(values[0].distance(value) for value in values), noise, scatter, corners)
    regimes: Sequence[_Regime] = (_AGREEMENT, _PAIR)
    if len(values) > 2 and not _AGREEMENT.applies(seen):
        order, cosine = observed_order(values, spacings), heading(values)
        stalls = order is None or (order < _SLOWEST and (cosine > 0 or values[1].distance(values[2]) <= noise))
        seen, regimes = replace(seen, order=order, cosine=cosine, stalls=stalls), _REGIMES
    regime = next(regime for regime in regimes if regime.applies(seen))
    error = seen.change
    if regime.orders:
        error = error_at_order(values, spacings, float(np.clip(seen.order or 1, *regime.orders)))
    return Trend(regime.safety * error, seen.order, regime.steady)

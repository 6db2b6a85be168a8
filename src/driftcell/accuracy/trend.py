"""What a few values on different meshes say about their limit. Lists run from the finest mesh to the coarsest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals

_SLOWEST = 0.15  # an order below it is not told from no convergence
_ALIKE = 0.9  # the cosine between two changes that one term of the error explains


@dataclass(frozen=True)
class Trend:
    error: float  # of the first value, on the large side; infinite if the values do not settle
    order: float | None = None  # observed
    steady: bool = False  # the values follow one power of the spacing, or agree


def distance(first: Reals, second: Reals) -> float:
    return math.hypot(*np.subtract(first, second).ravel())


def observed_order(values: Sequence[Reals], spacings: Sequence[float]) -> float | None:
    """The p, within ±20, for which three values change as the spacing to the power p."""
    near, far = distance(values[0], values[1]), distance(values[1], values[2])
    if not near or not far:
        return None
    inner, outer = math.log(spacings[1] / spacings[0]), math.log(spacings[2] / spacings[1])
    low, high = -20.0, 20.1  # so that no midpoint is 0
    for _ in range(45):
        order = (low + high) / 2
        too_low = math.expm1(order * outer) / -math.expm1(-order * inner) < far / near
        low, high = (order, high) if too_low else (low, order)
    return order


def error_at_order(values: Sequence[Reals], spacings: Sequence[float], order: float) -> float:
    """The largest error of the first value that any other implies, as one may agree with it by chance."""
    return max(
        distance(values[0], value) / ((spacing / spacings[0]) ** order - 1)
        for value, spacing in zip(values[1:], spacings[1:], strict=True)
    )


def heading(values: Sequence[Reals]) -> float:
    """The cosine between the two changes of three values."""
    near, far = distance(values[0], values[1]), distance(values[1], values[2])
    return float(np.vdot((values[0] - values[1]) / near, (values[1] - values[2]) / far)) if near and far else 0.0


def find_trend(
    values: Sequence[Reals], spacings: Sequence[float], noise: float, corners: bool, scatter: float = 0.0
) -> Trend:
    """From two or three values of a second-order scheme.

    Changes below `noise` are the solver's. Up to `scatter` may come from where jumps cut the cells:
    then the observed order is chance, and the true one is 1 at best. With `corners`, a slow term may
    hide under a faster one.
    """
    change = max(distance(values[0], value) for value in values)
    if change <= noise:
        return Trend(3 * change, None, True)
    if len(values) == 2:
        return Trend(3 * error_at_order(values, spacings, 1))
    order, cosine = observed_order(values, spacings), heading(values)
    if change <= scatter:
        slowest = min(1.0, max(0.5, order)) if corners and order is not None and cosine > _ALIKE else 1.0
        return Trend((2 if corners else 1.5) * error_at_order(values, spacings, slowest), order, True)
    if order is None or (order < _SLOWEST and (cosine > 0 or distance(values[1], values[2]) <= noise)):
        # Changes that grow are round-off if they are tiny, and otherwise promise more to come.
        return Trend(10 * change if change < 100 * noise else math.inf, order)
    if scatter:
        return Trend(3 * error_at_order(values, spacings, min(1.0, max(0.5 * (cosine < 0), order))), order, True)
    if cosine < _ALIKE or order > 2.6:
        return Trend(3 * error_at_order(values, spacings, min(1.0, max(0.5 * (cosine < 0), order))), order)
    clean = abs(order - 2) < (0.05 if corners else 0.4)
    return Trend((2.5 if clean else 3) * error_at_order(values, spacings, min(order, 2)), order, True)

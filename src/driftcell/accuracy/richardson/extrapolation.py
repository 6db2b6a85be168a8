"""The best value that a sequence of ever finer meshes supports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from driftcell.accuracy.limit import LEAD, Limit, known, settling
from driftcell.accuracy.richardson.chains import (
    diffusion_trend,
    error_beside,
    hidden_error,
    leading,
    missed,
    porosity_error,
    spacings,
    values_of,
)
from driftcell.accuracy.richardson.trend import error_at_order, heading, observed_order
from driftcell.accuracy.samples import Sample
from driftcell.base.arrays import Reals
from driftcell.discrete.unresolved import Unresolved
from driftcell.quantities.value import Value

_Rule = Callable[[Sequence[Sample]], "Reals | None"]  # weights for the first samples, which are the finest

_SAFETY = 2.0  # leaves the error below 0.8 of the estimate on the media of tests/accuracy/families.py
_IN_LINE = 0.95  # the cosine between two changes above which they have one order
_ORDERS = (0.3, 4.5)  # outside these an observed order is chance
_NEAR_TWO, _NEAR_TWO_AT_CORNERS = 0.5, 0.1  # an order that close to 2 admits an expansion in even powers
_DEGREES = (2, 3, 4)  # of the polynomials in h²
_CLOSE = 1.6  # between meshes whose spacings are closer, a change can be small by chance
_THIRD_ORDER = 4.0  # the credit for the third value back, which a healthy extrapolation easily earns
_BETWEEN = 3.0  # the safety factor for the meshes between those of a trend
_ONE_CHANGE = 3.0  # and for an extrapolation that has only one other to compare with
_LEFT_AT_CORNERS = 0.6  # of the observed order, which drifts there: the order of what an extrapolation leaves
_SLOWEST = 0.5  # extrapolated values that hardly settle are taken to do so at this order


def best_limit(unresolved: Unresolved, samples: Sequence[Sample]) -> Limit:
    """Collective. `samples` run from the finest to the coarsest."""
    limits = [finest_limit(unresolved, samples), *_extrapolations(unresolved, samples)]
    return min(limits, key=lambda limit: (limit.worst_error, limit.error or math.inf))


def reference_limit(unresolved: Unresolved, samples: Sequence[Sample]) -> Limit:
    """As `best_limit`, but extrapolated wherever the order is steady, even if that cannot be shown to help."""
    best, weights, first = best_limit(unresolved, samples), _at_observed_order(samples), samples[0]
    if best.extrapolated or weights is None:
        return best
    values = _extrapolated(weights, samples)
    diffusion = values[LEAD]
    error = None if best.error is None else best.error + diffusion.distance(best.values[LEAD])
    # At corners there is no other rule, and four meshes are all that a study usually has.
    at_corners = unresolved.may_have_corners and unresolved.family.is_regular(first.geometry)
    if error is not None and at_corners and (earlier := _at_observed_order(samples[1:])) is not None:
        pair = [diffusion, _extrapolated(earlier, samples[1:])[LEAD]]
        change = _ONE_CHANGE * error_at_order(pair, spacings(samples[:2]), min(1.0, best.order or 1.0))
        error = min(error, change + missed(unresolved, first) + 10 * first.solver_error)
    return Limit(values, error, order=best.order, extrapolated=True)


def finest_limit(unresolved: Unresolved, samples: Sequence[Sample]) -> Limit:
    """The values of the first sample as they are."""
    first = samples[0]
    if unresolved.is_homogeneous and not settling(first.values):
        return Limit.exact(first.values, first.solver_error)
    if len(samples) < 3:
        return Limit(first.values)
    # Meshes far apart, so that the changes between them stand out from chance.
    close = [sample for sample in samples if sample.spacing < _CLOSE * first.spacing]
    stride = min((len(samples) - 1) // 2, len(close))
    spanned = samples[: 2 * stride + 1]
    trend = diffusion_trend(unresolved, spanned[::stride])
    error, chains = trend.error, [spanned[::stride]]
    if stride > 1 and not unresolved.family.cuts(first.geometry):
        # Three values can line up by chance. The meshes between them must then have changed as little.
        error = max(error, _BETWEEN * error_at_order(values_of(spanned), spacings(spanned), 2))
        chains.append(spanned)
    errors = {
        name: max(error_beside(unresolved, first, chain, trend, name) for chain in chains)
        for name in settling(first.values)
    }
    return Limit(first.values, known(first.values[LEAD].relative(error)), errors, trend.order, noise=first.solver_error)


def _extrapolations(unresolved: Unresolved, samples: Sequence[Sample]) -> Iterator[Limit]:
    first = samples[0]
    if len(samples) < 4 or not unresolved.family.is_regular(first.geometry):
        return
    if (order := _steady_order(samples)) is None:
        return
    # Without corners, an order near 2 only drifts towards it, and the values at that order can agree by chance.
    has_corners = unresolved.may_have_corners
    is_even = abs(order - 2) < (_NEAR_TWO_AT_CORNERS if has_corners else _NEAR_TWO)
    rules: list[_Rule] = [_at_observed_order] if has_corners or not is_even else []
    if is_even:
        rules += [_even_powers(degree + 1) for degree in _DEGREES]
    for rule in rules:
        if limit := _by_rule(unresolved, samples, rule, order):
            yield limit


def _by_rule(unresolved: Unresolved, samples: Sequence[Sample], rule: _Rule, order: float) -> Limit | None:
    """The rule is applied again without the finest mesh, without the two finest, and without three if it can be.

    Its value changes by as much as the coarser meshes fail to predict the next, so that change judges it.
    """
    weights: list[Reals] = []
    while len(weights) < 4 and (found := rule(samples[len(weights) :])) is not None:
        weights.append(found)
    if len(weights) < 3:
        return None
    first, slowest = samples[0], _LEFT_AT_CORNERS * min(1.0, order) if unresolved.may_have_corners else 1.0
    results = [_extrapolated(each, samples[k:]) for k, each in enumerate(weights)]

    def remaining(name: str) -> float:
        return _remaining([values[name] for values in results], spacings(samples[: len(results)]), slowest)

    noise = float(np.abs(weights[0]).sum()) * max(sample.solver_error for sample in samples[: len(weights[0])])
    unseen = noise + 2 * missed(unresolved, first)
    values, errors = results[0], {}
    for name in settling(values):
        errors[name] = remaining(name) + unseen * values[name].norm + hidden_error(unresolved, first, name)
    error = values[LEAD].relative(remaining(LEAD) + unseen + porosity_error(samples[:3]))
    return Limit(values, known(error), errors, order, extrapolated=True, noise=noise)


def _extrapolated(weights: Reals, samples: Sequence[Sample]) -> dict[str, Value]:
    return {name: _combined(weights, values_of(samples, name)) for name in samples[0].values}


def _remaining(values: Sequence[Value], sizes: Sequence[float], slowest: float) -> float:
    """The error of the first of three or four extrapolated values. A term of the order `slowest` may be left in it.

    Before the asymptotic range the values swing about the limit, and neighbours can agree by chance. So each
    earlier one must predict the first as well as the error claims, with little credit for fast convergence.
    """
    second = float(np.clip(observed_order(values, sizes) or 0.0, _SLOWEST, 1.0))
    orders = (slowest, second, _THIRD_ORDER)[: len(values) - 1]
    return _SAFETY * max(
        error_at_order([values[0], values[k]], [sizes[0], sizes[k]], order) for k, order in enumerate(orders, 1)
    )


def _steady_order(samples: Sequence[Sample]) -> float | None:
    values = values_of(samples[:3], leading(samples[:3]))
    if len(values) < 3 or heading(values) < _IN_LINE:
        return None
    order = observed_order(values, spacings(samples[:3]))
    return order if order is not None and _ORDERS[0] < order < _ORDERS[1] else None


def _at_observed_order(samples: Sequence[Sample]) -> Reals | None:
    if (order := _steady_order(samples)) is None:
        return None
    excess = 1 / ((samples[1].spacing / samples[0].spacing) ** order - 1)
    return np.array([1 + excess, -excess])


def _even_powers(most: int) -> _Rule:
    """The value at 0 of the polynomial in h² through up to `most` samples."""

    def weights(samples: Sequence[Sample]) -> Reals:
        squares = [sample.spacing**2 for sample in samples[:most]]
        return np.array([math.prod(other / (other - own) for other in squares if other != own) for own in squares])

    return weights


def _combined(weights: Reals, values: Sequence[Value]) -> Value:
    if values[0].proven_error is not None:  # which is that of the value as it stands
        return values[0]
    # In this form a value that all meshes share is kept to the last digit.
    first = values[0].array
    change = sum(weight * (value.array - first) for weight, value in zip(weights, values, strict=False))
    return replace(values[0], array=first + change)

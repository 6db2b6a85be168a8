"""The best value that a sequence of ever finer meshes supports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.accuracy.estimate import drift_error, relative
from driftcell.accuracy.sampler import Sample, Sampler
from driftcell.accuracy.trend import distance, error_at_order, heading, observed_order
from driftcell.base.arrays import Reals

_Rule = Callable[[Sequence[Sample]], "Reals | None"]  # weights for the first samples, which are the finest

_SAFETY = 2.0  # leaves the error below 0.8 of the estimate on the media of tests/accuracy/families.py
_IN_LINE = 0.95  # the cosine between two changes above which they have one order
_ORDERS = (0.3, 4.5)  # outside these an observed order is chance
_NEAR_TWO, _NEAR_TWO_AT_CORNERS = 0.5, 0.1  # an order that close to 2 admits an expansion in even powers
_DEGREES = (2, 3, 4)  # of the polynomials in h²
_CLOSE = 1.6  # meshes whose spacings are closer can share an error by chance
_SLOWEST = 0.5  # extrapolated values that hardly settle are taken to do so at this order


@dataclass(frozen=True)
class Limit:
    diffusion: Reals
    drift: Reals
    error: float | None  # relative
    order: float | None = None  # observed on the meshes themselves
    extrapolated: bool = False
    drift_error: float | None = None
    noise: float = 0.0  # the part of the error that is the solver's


def best_limit(sampler: Sampler, samples: Sequence[Sample]) -> Limit:
    """`samples` run from the finest to the coarsest."""
    limits = [_finest(sampler, samples), *_extrapolations(sampler, samples)]
    return min(limits, key=lambda limit: math.inf if limit.error is None else limit.error)


def reference_limit(sampler: Sampler, samples: Sequence[Sample]) -> Limit:
    """As `best_limit`, but extrapolated wherever the order is steady, even if that cannot be shown to help."""
    best, weights, first = best_limit(sampler, samples), _at_observed_order(samples), samples[0]
    if best.extrapolated or weights is None:
        return best
    values = [sample.diffusion for sample in samples]
    diffusion = _combined(weights, values)
    error = None if best.error is None else best.error + distance(diffusion, best.diffusion) / first.size
    earlier = _at_observed_order(samples[1:])
    if error is not None and earlier is not None and not sampler.family.cuts(first.geometry):
        pair, spacings = [diffusion, _combined(earlier, values[1:])], [first.spacing, samples[1].spacing]
        change = 3 * error_at_order(pair, spacings, min(1.0, best.order or 1.0)) / first.size
        error = min(error, change + sampler.unresolved.missed(first.geometry, first.size) + 10 * first.solver_error)
    return Limit(diffusion, _combined(weights, [sample.drift for sample in samples]), error, best.order, True)


def _finest(sampler: Sampler, samples: Sequence[Sample]) -> Limit:
    first = samples[0]
    if sampler.unresolved.is_homogeneous:
        return Limit(first.diffusion, first.drift, first.solver_error, drift_error=0.0, noise=first.solver_error)
    if len(samples) < 3:
        return Limit(first.diffusion, first.drift, None)
    # Meshes far apart, so that the changes between them stand out from chance.
    stride = min((len(samples) - 1) // 2, sum(sample.spacing < _CLOSE * first.spacing for sample in samples))
    chain = samples[: 2 * stride + 1 : stride]
    trend = sampler.trend(chain)
    error = relative(trend.error, first.size, trend.error)
    return Limit(
        first.diffusion, first.drift, error, trend.order, False, drift_error(first, chain, trend), first.solver_error
    )


def _extrapolations(sampler: Sampler, samples: Sequence[Sample]) -> Iterator[Limit]:
    """Each rule is applied without the finest mesh and without the two finest too.

    Its value changes by as much as the coarser meshes fail to predict the next, so that change judges it.
    """
    unresolved, first = sampler.unresolved, samples[0]
    if len(samples) < 4 or sampler.family.cuts(first.geometry) or (order := _steady_order(samples)) is None:
        return
    corners = unresolved.may_have_corners
    rules: list[_Rule] = [_at_observed_order]
    if abs(order - 2) < (_NEAR_TWO_AT_CORNERS if corners else _NEAR_TWO):
        rules += [_even_powers(degree + 1) for degree in _DEGREES]
    for rule in rules:
        found = [rule(samples[skipped:]) for skipped in range(3)]
        weights = [each for each in found if each is not None]
        if len(weights) < 3:
            continue
        values = [_combined(each, [s.diffusion for s in samples[k:]]) for k, each in enumerate(weights)]
        drifts = [_combined(each, [s.drift for s in samples[k:]]) for k, each in enumerate(weights)]
        spacings = [sample.spacing for sample in samples[:3]]
        noise = float(np.abs(weights[0]).sum()) * max(sample.solver_error for sample in samples[: len(weights[0])])
        missed = unresolved.missed(first.geometry, first.size)
        slowest = min(1.0, order) if corners else 1.0
        error = _remaining(values, spacings, slowest) + first.size * (noise + 2 * missed)
        error_of_drift = _remaining(drifts, spacings, slowest) + (noise + 2 * missed) * math.hypot(*drifts[0])
        yield Limit(values[0], drifts[0], relative(error, first.size, error), order, True, error_of_drift, noise)


def _remaining(values: Sequence[Reals], spacings: Sequence[float], slowest: float) -> float:
    """The error of the first of three extrapolated values. A term of the order `slowest` may be left in it.

    Before the asymptotic range, values from close meshes swing about the limit and can agree by chance. So the
    fast convergence that they show earns no credit: both must predict the finest mesh as well as the error claims.
    """
    fastest = 1.0 if spacings[1] < _CLOSE * spacings[0] else 2.0
    order = float(np.clip(observed_order(values, spacings) or 0.0, _SLOWEST, fastest))
    # The last change may be all that shows of a slow term.
    return _SAFETY * max(error_at_order(values[:2], spacings[:2], slowest), error_at_order(values, spacings, order))


def _steady_order(samples: Sequence[Sample]) -> float | None:
    values = [sample.diffusion for sample in samples[:3]]
    if len(values) < 3 or heading(values) < _IN_LINE:
        return None
    order = observed_order(values, [sample.spacing for sample in samples[:3]])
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


def _combined(weights: Reals, values: Sequence[Reals]) -> Reals:
    # In this form a value that all meshes share is kept to the last digit.
    return values[0] + sum(weight * (value - values[0]) for weight, value in zip(weights, values, strict=False))

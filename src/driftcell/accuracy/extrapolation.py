"""The best value that a sequence of ever finer meshes supports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.accuracy.estimate import drift_error, if_finite, relative
from driftcell.accuracy.sampler import Sample, Sampler, porosity_error
from driftcell.accuracy.trend import distance, error_at_order, heading, observed_order
from driftcell.base.arrays import Reals
from driftcell.model.model import Model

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
_SLOWEST = 0.5  # extrapolated values that hardly settle are taken to do so at this order
_FAINT_DRIFT, _NO_DRIFT, _DRIFT_ROUND_OFF = 1e-4, 0.1, 1e-11  # times Ā over the longest side


@dataclass(frozen=True)
class Limit:
    diffusion: Reals
    drift: Reals
    error: float | None  # relative
    order: float | None = None  # observed on the meshes themselves
    extrapolated: bool = False
    drift_error: float | None = None
    noise: float = 0.0  # the part of the error that is the solver's

    def worst_error(self, model: Model) -> float:
        """What a tolerance applies to: the relative error of Ā, and with a period in time that of the drift too.

        A drift that cannot be told from zero has no relative error. It is judged beside the speed of diffusion.
        """
        if self.error is not None and not model.period:
            return self.error
        if self.error is None or self.drift_error is None:
            return math.inf
        drift, speed = math.hypot(*self.drift), float(np.linalg.norm(self.diffusion)) / model.unit_cell.length
        scale = max(drift, _FAINT_DRIFT * speed) if drift > self.drift_error else _NO_DRIFT * speed
        is_round_off = self.drift_error <= _DRIFT_ROUND_OFF * speed
        return max(self.error, 0.0 if is_round_off else self.drift_error / scale)


def best_limit(sampler: Sampler, samples: Sequence[Sample]) -> Limit:
    """`samples` run from the finest to the coarsest."""
    limits = [_finest(sampler, samples), *_extrapolations(sampler, samples)]
    return min(limits, key=lambda limit: (limit.worst_error(sampler.problem.model), limit.error or math.inf))


def reference_limit(sampler: Sampler, samples: Sequence[Sample]) -> Limit:
    """As `best_limit`, but extrapolated wherever the order is steady, even if that cannot be shown to help."""
    best, weights, first = best_limit(sampler, samples), _at_observed_order(samples), samples[0]
    if best.extrapolated or weights is None:
        return best
    values = [sample.diffusion for sample in samples]
    diffusion = _combined(weights, values)
    error = None if best.error is None else best.error + distance(diffusion, best.diffusion) / first.size
    # At corners there is no other rule, and four meshes are all that a study usually has.
    at_corners = sampler.unresolved.may_have_corners and sampler.family.is_regular(first.geometry)
    if error is not None and at_corners and (earlier := _at_observed_order(samples[1:])) is not None:
        pair, spacings = [diffusion, _combined(earlier, values[1:])], [first.spacing, samples[1].spacing]
        change = _ONE_CHANGE * error_at_order(pair, spacings, min(1.0, best.order or 1.0)) / first.size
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
    spanned = samples[: 2 * stride + 1]
    trend = sampler.trend(spanned[::stride])
    error, error_of_drift = trend.error, drift_error(sampler, first, spanned[::stride], trend)
    if stride > 1 and not sampler.family.cuts(first.geometry):
        # Three values can line up by chance. The meshes between them must then have changed as little.
        between = _BETWEEN * error_at_order([s.diffusion for s in spanned], [s.spacing for s in spanned], 2)
        error, error_of_drift = max(error, between), max(error_of_drift, drift_error(sampler, first, spanned, trend))
    errors = relative(error, first.size, error), if_finite(error_of_drift)
    return Limit(first.diffusion, first.drift, errors[0], trend.order, False, errors[1], first.solver_error)


def _extrapolations(sampler: Sampler, samples: Sequence[Sample]) -> Iterator[Limit]:
    """Each rule is applied again without the finest mesh, without the two finest, and without three if it can be.

    Its value changes by as much as the coarser meshes fail to predict the next, so that change judges it.
    """
    unresolved, first = sampler.unresolved, samples[0]
    if len(samples) < 4 or not sampler.family.is_regular(first.geometry) or (order := _steady_order(samples)) is None:
        return
    corners = unresolved.may_have_corners
    rules: list[_Rule] = [_at_observed_order]
    if abs(order - 2) < (_NEAR_TWO_AT_CORNERS if corners else _NEAR_TWO):
        rules += [_even_powers(degree + 1) for degree in _DEGREES]
    for rule in rules:
        weights: list[Reals] = []
        while len(weights) < 4 and (found := rule(samples[len(weights) :])) is not None:
            weights.append(found)
        if len(weights) < 3:
            continue
        values = [_combined(each, [s.diffusion for s in samples[k:]]) for k, each in enumerate(weights)]
        drifts = [_combined(each, [s.drift for s in samples[k:]]) for k, each in enumerate(weights)]
        spacings = [sample.spacing for sample in samples[: len(weights)]]
        noise = float(np.abs(weights[0]).sum()) * max(sample.solver_error for sample in samples[: len(weights[0])])
        missed = unresolved.missed(first.geometry, first.size)
        slowest = min(1.0, order) if corners else 1.0
        error = _remaining(values, spacings, slowest) + first.size * (noise + 2 * missed + porosity_error(samples[:3]))
        error_of_drift = _remaining(drifts, spacings, slowest) + (noise + 2 * missed) * math.hypot(*drifts[0])
        error_of_drift += sampler.hidden_drift(first) if first.geometry.steps else 0.0
        yield Limit(values[0], drifts[0], relative(error, first.size, error), order, True, error_of_drift, noise)


def _remaining(values: Sequence[Reals], spacings: Sequence[float], slowest: float) -> float:
    """The error of the first of three or four extrapolated values. A term of the order `slowest` may be left in it.

    Before the asymptotic range the values swing about the limit, and neighbours can agree by chance. So each
    earlier one must predict the first as well as the error claims, with little credit for fast convergence.
    """
    second = float(np.clip(observed_order(values, spacings) or 0.0, _SLOWEST, 1.0))
    orders = (slowest, second, _THIRD_ORDER)[: len(values) - 1]
    return _SAFETY * max(
        error_at_order([values[0], values[k]], [spacings[0], spacings[k]], order) for k, order in enumerate(orders, 1)
    )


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

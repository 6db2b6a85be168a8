"""What a chain says of its first sample. A chain is two or three samples, the finest first. All is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from driftcell.accuracy.limit import LEAD, MARGIN, settling
from driftcell.accuracy.richardson.trend import Trend, error_at_order, find_trend
from driftcell.accuracy.samples import Sample
from driftcell.discrete.generator import LEAST_ERROR
from driftcell.discrete.unresolved import Unresolved
from driftcell.quantities.value import Value

_POROSITY_SAFETY = 1.5  # its order is 2, also at corners
_FOLLOWER_SAFETY = 3  # on the error of a value that is taken to fall at the order that Ā shows
_SLIGHT, _STALLED = 0.01, 10  # of a value's scale, a change that need not shrink; and the factor on it


def values_of(samples: Sequence[Sample], name: str = LEAD) -> list[Value]:
    return [sample.values[name] for sample in samples]


def spacings(samples: Sequence[Sample]) -> list[float]:
    return [sample.spacing for sample in samples]


def leading(samples: Sequence[Sample]) -> str:
    """The value that shows the order: Ā, or where every mesh has that exactly, the one that changes most."""

    def change(name: str) -> float:
        first, *others = values_of(samples, name)
        return max(map(first.distance, others), default=0.0) / (first.scale or 1.0)

    noise = _STALLED * max((sample.solver_error for sample in samples), default=0.0)
    if not samples or change(LEAD) > noise:
        return LEAD
    return max([LEAD, *settling(samples[0].values)], key=lambda name: change(name) * (change(name) > noise))


def diffusion_trend(unresolved: Unresolved, chain: Sequence[Sample]) -> Trend:
    """That of Ā, with what the first mesh misses of the coefficients."""
    if len(chain) < 2:
        return Trend(math.inf)
    trend, hidden = _trend(unresolved, chain, LEAD), missed(unresolved, chain[0]) + porosity_error(chain)
    if hidden == math.inf:
        return Trend(math.inf)
    is_cut = any(unresolved.family.cuts(sample.geometry) for sample in chain)
    if is_cut or unresolved.has_loose_corners or len(chain) < 3:
        hidden += chain[0].bottleneck_error
    return replace(trend, error=trend.error + hidden + chain[0].solver_error)


def own_error(unresolved: Unresolved, chain: Sequence[Sample], name: str) -> float:
    """Of another value, by its own trend. Absolute, and infinite if it does not settle."""
    if len(chain) < 2:
        return math.inf
    return _trend(unresolved, chain, name).error + hidden_error(unresolved, chain[0], name)


def error_beside(unresolved: Unresolved, sample: Sample, chain: Sequence[Sample], trend: Trend, name: str) -> float:
    """Of another value of `sample`, which need not be in the chain. Absolute. `trend` is that of Ā."""
    value, values = sample.values[name], values_of(chain, name)
    if (leader := leading(chain)) != LEAD:
        trend = _trend(unresolved, chain, leader)
    order = min(2.0, max(1.0, trend.order or 1.0)) if trend.steady else 1.0
    remaining = _FOLLOWER_SAFETY * error_at_order(values, spacings(chain), order)
    own, change = own_error(unresolved, chain, name), max(map(values[0].distance, values))
    # The changes need not shrink where errors cancel, as in space and time. That is harmless if they are slight.
    if own == math.inf and change < _SLIGHT * value.scale:
        own = _STALLED * change + hidden_error(unresolved, chain[0], name)
    return MARGIN * values[0].distance(value) + max(remaining, own)


def hidden_error(unresolved: Unresolved, sample: Sample, name: str) -> float:
    """The error of another value that no mesh shows: from what they all miss, and from round-off."""
    return sample.values[name].scale * (missed(unresolved, sample) + LEAST_ERROR)


def missed(unresolved: Unresolved, sample: Sample) -> float:
    """The relative effect on Ā of what its mesh misses of the coefficients."""
    of_flow = sample.at_worst(lambda size: sample.unseen_diffusion / size) if sample.unseen_diffusion else 0.0
    return sample.at_worst(partial(unresolved.missed, sample.geometry)) + of_flow


def porosity_error(chain: Sequence[Sample]) -> float:
    """Relative. It is added to the error of Ā, so that the estimate covers the conductivity too."""
    porosities = [Value(np.array(sample.porosity)) for sample in chain]
    return _POROSITY_SAFETY * error_at_order(porosities, spacings(chain), 2) / chain[0].porosity


def _trend(unresolved: Unresolved, chain: Sequence[Sample], name: str) -> Trend:
    scale = chain[0].values[name].scale
    cut = [sample.geometry for sample in chain if unresolved.family.cuts(sample.geometry)]
    scatter = scale * chain[0].at_worst(partial(unresolved.cutting_noise, cut[-1])) if cut else 0.0
    noise = scale * max(sample.solver_error for sample in chain)
    if unresolved.has_loose_corners:  # they scatter the values as cut cells do, by an amount that is not known
        scatter = max(scatter, noise)
    return find_trend(values_of(chain, name), spacings(chain), noise, unresolved.may_have_corners, scatter)

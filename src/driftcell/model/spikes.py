"""Peaks in the formulas of a model with variables that are too narrow for any sample, and so for any basis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, evaluate, nodes
from driftcell.formulas.intervals import bounds
from driftcell.model.axes import Unbounded, Walled
from driftcell.model.boxes import narrow
from driftcell.model.breaks import Breaks
from driftcell.model.model import Model
from driftcell.model.sections import in_state, joint_states
from driftcell.model.unit_cell import scattered_points

_SAMPLES, _LUCKY = 2**12, 2  # and how many of them may hit a peak by chance
_STANDS_OUT = 100  # times the range of the others
_FLAT = 1e-9  # of a value: the least change that is not round-off
_FINEST, _AT_AN_END = 1e-8, 1e-3  # of an axis
_AROUND = 4  # spacings of the samples
_SHARP = 0.9  # of its fall over that distance, within half of it. A kink or a wave falls less


def refuse_spikes(model: Model) -> None:
    """Raises CaseError. Each part of a formula is searched alone, so a peak need not leave the range of the whole."""
    domain = model.domain
    formulas = [*dict.fromkeys(in_state(each, state) for state in joint_states(model) for each in model.formulas)]
    for axes, points in _beyond_samples(model, formulas):
        steps, ends = np.zeros(domain.dimension), Breaks(model).ends
        for k in axes:
            axis = domain.axes[k]
            steps[k] = _AROUND * _SAMPLES ** (-1 / len(axes)) * axis.length
            # The nodes of a basis crowd towards the ends of its pieces.
            own = ends.get(k, axis.points(np.arange(2.0)) if isinstance(axis, Walled) else ())
            points = points[(np.abs(points[:, k, None] - own) > _AT_AN_END * axis.length).all(axis=1)]
        here, *around = (evaluate(formulas, points + side * steps) for side in (0, -0.5, 0.5, -1, 1))
        with np.errstate(all="ignore"):
            falls = here - np.array(around)
            is_peak = (falls[2] * falls[3] > (_FLAT * here) ** 2) & (falls[:2] / falls[2:] > _SHARP).all(axis=0)
        if is_peak.any():
            raise CaseError(
                "variables",
                f"a formula has a peak at {domain.point_text(points[is_peak.any(axis=1)][0])} that is too narrow for "
                "the spectral basis. Widen it, or write it with steps across single axes, such as "
                "abs(x - 0.3) < 1e-5, which the basis follows.",
            )


def _beyond_samples(model: Model, formulas: Sequence[Expression]) -> Iterator[tuple[frozenset[int], Reals]]:
    """For each part that lies far outside the range of its samples somewhere, its axes and points at which it does."""
    domain, samples = model.domain, scattered_points(model.domain, _SAMPLES)
    unbounded = {k for k, axis in model.variables.items() if isinstance(axis, Unbounded)}
    parts = [part for part in nodes(formulas) if part.arguments and not (part.is_opaque or part.axes & unbounded)]
    if not parts:
        return
    lows, highs = np.sort(evaluate(parts, samples), axis=0)[[_LUCKY, -1 - _LUCKY]].tolist()
    whole = bounds(nodes(parts), *(domain.points(end)[None] for end in (0, 1)))
    for part, low, high in zip(parts, lows, highs, strict=True):
        reach = _STANDS_OUT * max(high - low, _FLAT * abs(low), 1e-200)
        if not math.isfinite(reach) or np.all(whole[part].high - whole[part].low < reach):
            continue
        scaled = (part - low) / reach
        places = narrow([scaled], domain, lambda bound: bound.size > 1, _FINEST).centres
        is_own = np.isin(np.arange(domain.dimension), [*part.axes])
        points = np.where(is_own, domain.points(places), np.resize(samples, places.shape))
        if len(points := points[np.abs(evaluate([scaled], points)[:, 0]) > 1]):
            yield part.axes, points

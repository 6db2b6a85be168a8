"""Reaching a tolerance for the members of a family, of which those on the same grid are solved as one.

The grids of a member depend on that member alone, so its numbers are the same in any company.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from driftcell.accuracy.limit import LEAD, MARGIN, Limit
from driftcell.base.arrays import Reals
from driftcell.discrete.generator import LEAST_ERROR
from driftcell.discrete.spectral.stacked import Stack
from driftcell.model.family import Family
from driftcell.model.features import WEAKEST_PECLET
from driftcell.model.model import Model
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.value import Tensor, Value

_MOST_UNKNOWNS = 750  # beyond them, dense factors take as long as a run of its own
_FEWEST_WAVES, _GROWTH = 4, 1.25
_TAIL_SAFETY = 3
_SETTLED = 1e-3  # of the tolerance: an axis with no more error gets no more points

Counts = tuple[int, ...]  # of points, along the axes of the family


class Rung(NamedTuple):
    counts: Counts
    diffusion: Reals
    drift: Reals


class Reached(NamedTuple):
    """A member that meets the tolerance."""

    model: Model
    limit: Limit
    rungs: list[Rung]  # the coarsest first


def refine_members(family: Family, values: Reals, tolerance: float) -> Iterator[tuple[int, Reached]]:
    """By their rows in `values`, the members that are surely sound and reach the tolerance on a small grid."""
    waiting: dict[tuple[Counts, Counts], list[int]] = defaultdict(list)  # by their next grid and their bands
    for member, widths in enumerate(family.bands(values)[:, family.axes].tolist()):
        if max(widths) < _MOST_UNKNOWNS:
            bands = tuple(map(int, widths))
            waiting[tuple(2 * max(_FEWEST_WAVES, 2 * band) + 1 for band in bands), bands].append(member)
    rungs: dict[int, list[Rung]] = defaultdict(list)
    while waiting:
        counts, bands = key = min(waiting)
        members = waiting.pop(key)
        if math.prod(counts) > _MOST_UNKNOWNS:
            continue
        try:
            found = Stack(family, counts, bands).solve(values[members])
        except np.linalg.LinAlgError:
            continue
        tails = (_TAIL_SAFETY * np.nan_to_num(found.tails, nan=math.inf, posinf=math.inf)).tolist()
        for row, (member, round_off) in enumerate(zip(members, found.round_off.tolist(), strict=True)):
            own = rungs[member]
            own.append(Rung(counts, found.diffusion[row], found.drift[row]))
            if (rest := sum(tails[row]) + round_off + LEAST_ERROR) <= tolerance and len(own) > 1:
                model = family.member(values[member].tolist())
                if model.further and model.time_axis not in model.axes:  # its own run says that it is steady
                    continue
                limit = _limit(model, own, rest, float(found.peclet[row]), float(found.forcing[row]))
                if limit.worst_error <= tolerance:
                    yield member, Reached(model, limit, own)
                    continue
            if not sum(tails[row]) < tolerance < round_off:  # which more points would only raise
                waiting[_finer(counts, bands, tails[row], tolerance), bands].append(member)


def _finer(counts: Counts, bands: Counts, tails: Sequence[float], tolerance: float) -> Counts:
    """A solution may skip as many waves as the band is wide, so the grid grows by no less."""
    least = _SETTLED * min(tolerance, max(tails))
    return tuple(
        count + 2 * max(2, band, math.ceil((_GROWTH - 1) * (count // 2))) if tail >= least else count
        for count, band, tail in zip(counts, bands, tails, strict=True)
    )


def _limit(model: Model, rungs: Sequence[Rung], rest: float, peclet: float, forcing: float) -> Limit:
    """The values of the last rung. `rest` is the relative error that its change from the one before may not show."""
    coarse, fine = rungs[-2:]
    diffusion, size = Tensor(fine.diffusion), float(fine.diffusion.max())
    error = MARGIN * diffusion.length(fine.diffusion - coarse.diffusion) + rest
    drive, push = (1.0 if model.further else min(max(each, WEAKEST_PECLET), 1.0) for each in (peclet, forcing or 1))
    # A run keeps the digits of b̄ under a weak force, so here it may pass for zero only beside that force.
    drift = Value(fine.drift, push * size / model.unit_cell.length, drive * size / min(model.unit_cell.sides))
    drift_error = MARGIN * drift.length(fine.drift - coarse.drift) + error * drift.scale
    if model.is_martingale or (drift.norm <= drift_error and model.is_reversible):
        drift = Value(np.zeros_like(fine.drift), drift.unit, proven_error=0.0)
    values = {LEAD: diffusion, EffectiveDrift.name: drift}
    return Limit(values, diffusion.relative(error), {EffectiveDrift.name: drift_error})

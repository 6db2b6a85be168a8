"""Where an unbounded variable may stay for long, as the formulas show it.

A basis that is centred on one such place converges on a solution that never leaves it. Nothing in that solution
shows another place, however much of its time the particle spends there. So the basis must reach all from the start.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import ONE, Evaluator, Expression, total
from driftcell.model.axes import Unbounded
from driftcell.model.bases import Hermite
from driftcell.model.model import Model

_SAMPLES, _MULTIPLIER = 509, 153  # of a lattice, which gives the means of long waves exactly
_DISTANCES = np.logspace(-15, 15, 121)  # from 0, or from a stable value. The units may be any
_SCANNED, _ZOOMED, _ZOOMS = 200, 17, 13  # values in a scan and in each closer look, and how many looks
_FAR = 30  # widths beyond the stable values, within which the particle may be locked
_PEAK = 2.8  # half the extent of a peak, in its widths
_FARTHEST_PEAK = 3.5  # in widths of the basis. Its coefficients rise to the exponential of half the square of that
_NARROWEST = 0.8  # of the widest Gaussian in a density; below 0.71 its series diverges
_FOR_TOP, _MOST_FOR_TAIL = 0.7, 4.0  # of the variance
_WIDER = 1.5  # times the greatest variance that peaks of the basis's own width can have
_OFF_CENTRE, _OFF_WIDTH = 0.5, 0.15  # in widths, and as a logarithm: what is not worth a move
_MOST_CHANGE, _STEPS = 16, 8  # of the width in one move; and the steps of a move, for each width or doubling
_DIP = 0.999  # of the values on both sides of a minimum; a shallower one is round-off


class Range(NamedTuple):
    low: float  # the least of those values
    high: float
    width: float  # the standard deviation about them
    least_width: float = 0.0  # of a basis in which the series of the density may converge

    def covered_by(self, basis: Hermite) -> Hermite:
        """That basis, moved and with at least its own functions, so that it holds a peak at each of those values."""
        half = (self.high - self.low) / 2
        width = max(self.width, self.least_width, half / _FARTHEST_PEAK)
        count = max(half / width + _PEAK * self.width / width, _PEAK * width / self.width) ** 2
        centre = width * round(_STEPS * (self.low + half) / width) / _STEPS  # which keeps a symmetry about 0
        return replace(basis, count=max(basis.count, math.ceil(count)), centre=centre, width=width)

    def followed_by(self, basis: Hermite, marginal: Reals) -> Hermite:
        """A basis that suits the density better, whose `marginal` has these coefficients. The same, if it will do."""
        _, first, second, third, fourth = np.pad(marginal, (0, 4))[:5] * np.sqrt([1, 1, 2, 6, 24])
        variance = 1 + second - first**2  # in widths, as are the cumulants
        if not 0 < variance < math.inf:
            return basis
        cumulant = fourth - 4 * third * first - 3 * second**2 + 12 * second * first**2 - 6 * first**4
        excess = cumulant / variance**2
        # A flat top is that of a narrower peak which moves. A long tail is that of a wider one, which is rare.
        factor = min(1 + excess / 3, _MOST_FOR_TAIL) if excess > 0 else 1 - _FOR_TOP * math.sqrt(min(-excess / 2, 1))
        half = (self.high - self.low) / 2 / basis.width
        if half > _PEAK / 2 and variance < _WIDER * (half**2 + 1):  # the moments then say little of each peak
            return basis
        ratio = np.clip(
            math.sqrt(factor * variance), max(self.least_width / basis.width, 1 / _MOST_CHANGE), _MOST_CHANGE
        )
        # Round numbers do not depend on the ranks, so a resumed run finds its checkpoints.
        ratio = 2 ** (round(_STEPS * math.log2(ratio)) / _STEPS) if abs(math.log(ratio)) > _OFF_WIDTH else 1.0
        shift = round(_STEPS * first) / _STEPS if abs(first) > _OFF_CENTRE * ratio else 0.0
        centre, width = basis.centre + shift * basis.width, ratio * basis.width
        peaks = Range(min(self.low, centre), max(self.high, centre), width)
        if peaks.high - peaks.low > _PEAK * width:
            return peaks.covered_by(basis)
        return replace(basis, centre=centre, width=width)


def find_ranges(model: Model) -> dict[int, Range]:
    """For each unbounded variable. One may drive another, so each is looked at with the latest ranges of the others."""
    ranges = {k: Range(0.0, 0.0, 1.0) for k, axis in model.variables.items() if isinstance(axis, Unbounded)}
    with np.errstate(all="ignore"):
        for k in [*ranges] * len(ranges):
            ranges[k] = _Scan(model, k, ranges).range() or ranges[k]
    return ranges


class _Scan:
    """The coefficients along one axis, at samples of all the others."""

    def __init__(self, model: Model, index: int, ranges: Mapping[int, Range]) -> None:
        self._model, self._index, self._drift = model, index, model.drift_along(index)
        self._noise = model.continuous_variables[index].diffusion
        self._samples = []
        for k, axis in enumerate(model.domain.axes):
            fractions = (np.arange(_SAMPLES) * pow(_MULTIPLIER, k, _SAMPLES) % _SAMPLES + 0.5) / _SAMPLES
            if k in ranges:
                low, high, width, _ = ranges[k]
                self._samples.append((low + high) / 2 + (high - low + math.sqrt(12) * width) * (fractions - 0.5))
            else:
                self._samples.append(axis.sample(fractions))

    def range(self) -> Range | None:
        """None if the mean drift has no stable zero."""
        stable = self._stable(np.concatenate([-_DISTANCES[::-1], _DISTANCES]))
        if not stable:
            return None
        reach = max(stable[-1] - stable[0], *map(abs, stable)) + _FAR * self._width(stable[0])
        values = np.linspace(stable[0] - reach, stable[-1] + reach, _SCANNED)
        stable += self._stable(values)
        width = max(map(self._width, dict.fromkeys(stable)))
        places = [*stable, *self._locked(values)]
        noises = self._at(self._noise, np.array(stable))
        hottest = math.sqrt(noises.max() / noises.mean()) if noises.any() else 0.0
        return Range(min(places), max(places), width, _NARROWEST * hottest * width) if 0 < width < math.inf else None

    def _at(self, formula: Expression, values: Reals) -> Reals:
        """(value, sample)."""
        coordinates = [values[:, None] if k == self._index else each for k, each in enumerate(self._samples)]
        (found,) = Evaluator([formula])(coordinates)
        return np.broadcast_to(found, np.broadcast_shapes(found.shape, (len(values), 1)))

    def _stable(self, values: Reals, zooms: int = _ZOOMS) -> list[float]:
        """The zeros at which the mean drift falls."""
        means = self._at(self._drift, values).mean(axis=1)
        found = np.flatnonzero((means[:-1] > 0) & (means[1:] <= 0))
        if not zooms or not len(found):
            return ((values[found] + values[found + 1]) / 2).tolist()
        ends = dict.fromkeys(found[[0, -1]].tolist())
        return [
            each for k in ends for each in self._stable(np.linspace(values[k], values[k + 1], _ZOOMED), zooms - 1)[:1]
        ]

    def _width(self, centre: float) -> float:
        """Where the density has fallen as a Gaussian's has at one deviation.

        Without a noise of its own, it is where the mean drift outweighs what the other axes add to it.
        """
        widths = []
        for sign in (-1, 1):
            values = centre + sign * _DISTANCES
            pulls = np.abs(self._at(self._drift, values).mean(axis=1))
            if (diffusions := self._at(self._noise, values).mean(axis=1)).any():
                rates = np.nan_to_num(pulls / diffusions)
                falls = np.cumsum(np.diff(_DISTANCES, prepend=0) * (rates + np.append(0, rates[:-1])) / 2)
            else:
                falls = (np.maximum.accumulate(pulls) / self._at(self._drift, np.array([centre])).std()) ** 2 / 2
            widths.append(math.sqrt(np.interp(0.5, falls, _DISTANCES**2)))
        return sum(widths) / 2

    def _locked(self, values: Reals) -> list[float]:
        """The values at which the particle keeps pace with the forces on it, if these can hold it there.

        That is at rest in a washboard, and at the speed of a travelling wave.
        """
        model, domain = self._model, self._model.domain
        speeds = dict(enumerate(domain.along_edges(model.material(0).full_drift)))
        speeds |= {k: model.drift_along(k) for k, axis in model.continuous_variables.items() if axis.is_periodic}
        if model.time_axis is not None:
            speeds[model.time_axis] = ONE
        change = total(speed * derivative(self._drift, k, domain.sides[k]) for k, speed in speeds.items())
        squares = (self._at(change, values) ** 2).mean(axis=1)
        dips = (squares[1:-1] <= squares[:-2]) & (squares[1:-1] < squares[2:])
        found = []
        for k in np.flatnonzero(dips & (squares[1:-1] < _DIP * np.maximum(squares[:-2], squares[2:]))):
            left, middle, right = squares[k : k + 3]
            value = values[k + 1] + (values[1] - values[0]) * (left - right) / (2 * (left + right) - 4 * middle)
            forces = self._at(self._drift, np.array([value]))
            if forces.min() < 0 < forces.max():
                found.append(float(value))
        return found

"""Where an unbounded variable may stay for long, as the formulas show it.

A basis that is centred on one such place converges on a solution that never leaves it. Nothing in that solution
shows another place, however much of its time the particle spends there. So the basis must reach all from the start.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import (
    ONE,
    Evaluator,
    Expression,
    apply,
    axes_of,
    coordinate,
    nodes,
    substituted,
    total,
)
from driftcell.formulas.operations import may_jump
from driftcell.model.axes import Unbounded, Walled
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
_WINDOW = np.logspace(-1, 4, 300)  # in widths: the distances at which a window may end
_RIM, _GROWTH = (
    16.0,
    5.0,
)  # the fall of the logarithm of the density at its last piece, times this power of the distance
_GRADING, _BEYOND_RIM = 3.0, 1.4  # of the distance, from one end of a piece to the next
_MOST_WELLS = 2
_LONGER = 2.0  # times the variance of the Gaussian, in the tails
_STEP = 1 / 97  # of an axis, for differences
_NEVER = 40.0  # the logarithm of a rarity that nothing makes up for
_DIP = 0.999  # of the values on both sides of a minimum; a shallower one is round-off


class Range(NamedTuple):
    low: float  # the least of those values
    high: float
    width: float  # the standard deviation about them
    least_width: float = 0.0  # of a basis in which the series of the density may converge

    window: tuple[float, ...] = ()  # if it has one, the ends of pieces that reach to where nothing counts any more
    suits_hermite: bool = True  # it has few peaks, and tails no longer than a Gaussian's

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
        if len(ranges) > 1 and (linear := _linear_ranges(model, ranges)):
            return linear
        are_coupled = any(model.drift_along(k).axes & (ranges.keys() - {k}) for k in ranges)
        for k in [*ranges] * (len(ranges) if are_coupled else 1):
            ranges[k] = _Scan(model, k, ranges).range() or ranges[k]
    return ranges


def _linear_ranges(model: Model, ranges: Mapping[int, Range]) -> dict[int, Range] | None:
    """Where the drifts mix the variables linearly, as a magnetic field or a memory does, and all feel the noise."""
    axes, unit = [*ranges], np.eye(len(ranges))
    drifts = [model.drift_along(k) for k in axes]
    slopes = [[derivative(drift, k, 1.0) for k in axes] for drift in drifts]
    if axes_of(itertools.chain(*slopes)) & {*axes}:
        return None
    scan = _Scan(model, axes[0], dict.fromkeys(axes, Range(0.0, 0.0, 0.0)))
    J = np.array([[scan.mean(slope) for slope in row] for row in slopes])
    if not (np.isfinite(J).all() and J[unit == 0].any() and np.linalg.eigvals(J).real.max() < 0):
        return None
    forces = np.array([*map(scan.mean, drifts)])
    noises = np.diag([scan.mean(model.continuous_variables[k].diffusion) for k in axes])
    variances = np.linalg.solve(np.kron(J, unit) + np.kron(unit, J), -2 * noises.ravel())[:: len(axes) + 1]  # Lyapunov
    if not variances.min() > 0:
        return None
    centres, widths = np.linalg.solve(J, -forces), np.sqrt(variances)
    found, places = {k: Range(c, c, width) for k, c, width in zip(axes, centres, widths, strict=True)}, [centres]
    for i, k in enumerate(axes):
        values = centres[i] + (abs(centres[i]) + _FAR * widths[i]) * np.linspace(-1, 1, _SCANNED)
        for value in _Scan(model, k, found).in_step(values):  # the others follow a variable that is locked
            held = np.where(unit[i, :, None], unit, J)
            places.append(np.linalg.lstsq(held, np.where(unit[i], value, -forces), rcond=None)[0])
    bounds = zip(axes, np.min(places, axis=0), np.max(places, axis=0), widths, strict=True)
    return {k: Range(float(low), float(high), float(width)) for k, low, high, width in bounds}


def windowed(model: Model, ranges: Mapping[int, Range]) -> tuple[Model, dict[int, tuple[float, ...]]]:
    """With walls far out for each unbounded variable that Hermite's functions do not suit, and its `window`.

    Their series converges slowly for formulas with steps or kinks, and not at all for long tails.
    """
    axes, windows = list(model.domain.axes), {}
    for k, found in ranges.items():
        formulas = [*model.formulas, *(derivative(formula, k, found.width) for formula in model.formulas)]
        has_breaks = any(
            k in node.axes and may_jump(node.operation) and node.operation != "where" for node in nodes(formulas)
        )
        if found.window and (has_breaks or not found.suits_hermite):
            windows[k] = found.window
            axes[k] = Walled(
                **{**vars(axes[k]), "origin": found.window[0], "length": found.window[-1] - found.window[0]}
            )
    return model.with_further(tuple(axes[model.unit_cell.dimension :])), windows


class _Scan:
    """The coefficients along one axis, at samples of all the others."""

    def __init__(self, model: Model, index: int, ranges: Mapping[int, Range]) -> None:
        self._model, self._index, self._drift = model, index, model.drift_along(index)
        self._noise = model.continuous_variables[index].diffusion
        self._velocity = model.domain.along_edges(model.material(0).full_drift)
        self._samples = []
        for k, axis in enumerate(model.domain.axes):
            fractions = (np.arange(_SAMPLES) * pow(_MULTIPLIER, k, _SAMPLES) % _SAMPLES + 0.5) / _SAMPLES
            if k in ranges:
                low, high, width, *_ = ranges[k]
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
        locked = self.in_step(values)
        places = [*stable, *(v for v in locked if not all(self._is_out_of_reach(v, each, width) for each in stable))]
        noises = self._at(self._noise, np.array(stable))
        hottest = math.sqrt(noises.max() / noises.mean()) if noises.any() else 0.0
        if not 0 < width < math.inf:
            return None
        found = Range(min(places), max(places), width, _NARROWEST * hottest * width)
        return self._with_window(found, min(stable), max(stable), hottest**2) if hottest else found

    def _with_window(self, found: Range, low: float, high: float, contrast: float) -> Range:
        """`low` and `high` are the outermost stable values, and `contrast` the greatest noise over its mean."""
        ends, width, longest = list[float](), found.width, 0.0
        for sign, start, first in ((-1, low, found.low), (1, high, found.high)):
            falls = self._falls(start, sign, _WINDOW * width, may_rise=True)
            counted = falls / contrast - _GROWTH * np.log1p(_WINDOW)
            if not counted[-1] > _RIM:
                return found
            longest = max(longest, _WINDOW[np.argmax(falls > _RIM)])
            rim = max(_WINDOW[np.argmax(counted > _RIM)] * width - abs(first - start), 2 * _PEAK * width)
            count = math.ceil(math.log(rim / (_PEAK * width), _GRADING))
            ends += [first + sign * each for each in (*np.geomspace(_PEAK * width, rim, count + 1), _BEYOND_RIM * rim)]
        means = self._at(self._drift, np.linspace(low - width, high + width, _SCANNED)).mean(axis=1)
        wells = np.count_nonzero((means[:-1] > 0) & (means[1:] <= 0))
        is_one_peak = found.high - found.low < width
        ends += [(found.low + found.high) / 2] if is_one_peak else [*np.linspace(found.low, found.high, max(wells, 2))]
        # Hermite's series takes in one well after another, and seems to have settled between two.
        suits_hermite = longest**2 < 2 * _RIM * _LONGER and wells <= _MOST_WELLS
        return found._replace(window=tuple(sorted(map(float, ends))), suits_hermite=suits_hermite)

    def mean(self, formula: Expression) -> float:
        """Where this variable is 0."""
        return float(self._at(formula, np.zeros(1)).mean())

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
        """Where the density has fallen as a Gaussian's has at one deviation."""
        return (
            sum(math.sqrt(np.interp(0.5, self._falls(centre, sign, _DISTANCES), _DISTANCES**2)) for sign in (-1, 1)) / 2
        )

    def _falls(self, centre: float, sign: float, distances: Reals, may_rise: bool = False) -> Reals:
        """Of the logarithm of the density, at the distances to one side. Unless it `may_rise`, a rise counts as a fall.

        Without a noise of its own, the variable is taken to spread until the mean drift outweighs the rest of it.
        """
        values = centre + sign * distances
        pulls = -sign * self._at(self._drift, values).mean(axis=1)
        pulls = pulls if may_rise else np.abs(pulls)
        if not (diffusions := self._at(self._noise, values).mean(axis=1)).any():
            return (np.maximum.accumulate(pulls) / self._at(self._drift, np.array([centre])).std()) ** 2 / 2
        rates = np.nan_to_num(pulls / diffusions)
        falls = np.cumsum(np.diff(distances, prepend=0) * (rates + np.append(0, rates[:-1])) / 2)
        return np.maximum.accumulate(falls)

    def in_step(self, values: Reals) -> Iterator[float]:
        """The values at which the particle keeps pace with the forces on it, if these can hold it there.

        That is at rest in a washboard, and at the speed of a travelling wave.
        """
        model = self._model
        speeds = dict(enumerate(self._velocity))
        speeds |= {k: model.drift_along(k) for k, axis in model.continuous_variables.items() if axis.is_periodic}
        if model.time_axis is not None:
            speeds[model.time_axis] = ONE
        squares = (self._at(total(speed * self._slope(k) for k, speed in speeds.items()), values) ** 2).mean(axis=1)
        dips = (squares[1:-1] <= squares[:-2]) & (squares[1:-1] < squares[2:])
        for k in np.flatnonzero(dips & (squares[1:-1] < _DIP * np.maximum(squares[:-2], squares[2:]))):
            left, middle, right = squares[k : k + 3]
            value = values[k + 1] + (values[1] - values[0]) * (left - right) / (2 * (left + right) - 4 * middle)
            forces = self._at(self._drift, np.array([value]))
            if forces.min() < 0 < forces.max():
                yield float(value)

    def _slope(self, index: int) -> Expression:
        """Of the drift along a periodic axis. Unlike a derivative, a difference sees its steps too."""
        axis, own = self._model.domain.axes[index], coordinate(index)
        moved = (
            apply("mod", own + (step * axis.length - axis.origin), axis.length) + axis.origin
            for step in (_STEP, -_STEP)
        )
        ahead, behind = (substituted(self._drift, {own: each}) for each in moved)
        return (ahead - behind) / (2 * _STEP * axis.length)

    def _is_out_of_reach(self, locked: float, running: float, width: float) -> bool:
        """Whether the running particle comes too seldom to the wells for even the longest stay in them to count.

        That can be told where the forces depend on its position alone.
        """
        cell, at = self._model.unit_cell, np.array([locked])
        if not axes_of([self._drift, self._noise, *self._velocity]) <= {self._index, *cell.space_axes}:
            return False
        forces, noises = self._at(self._drift, at), self._at(self._noise, np.array([locked, running]))
        mobility = min(
            filter(None, (np.abs(self._at(derivative(v, self._index, width), at)).min() for v in self._velocity)),
            default=0,
        )
        if not (mobility > 0 and noises.min() > 0):
            return False
        # A faster particle has more energy than the deepest well that such forces could make.
        edge = math.sqrt(np.abs(forces - forces.mean()).mean() * sum(cell.sides) / mobility)
        distance, contrast = abs(running - locked) - edge, noises.max() / noises.min()
        fall = np.interp(
            max(distance, 0) ** 2,
            _DISTANCES**2,
            self._falls(running, math.copysign(1, locked - running), _DISTANCES, may_rise=True),
        )
        return bool(fall / contrast > contrast * (edge / width) ** 2 + _NEVER)

"""How the coefficients fall off with the wavenumber along each axis, measured apart from any grid.

A short wave can look like a long one on several grids in a row. So lines through the cell are sampled twice, with
other counts of points and at other places, and ever more finely until the two spectra agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Evaluator, Vector, apply, axes_of, evaluate
from driftcell.model.axes import Walled
from driftcell.model.bases import Basis, Hermite
from driftcell.model.features import Features, paths_to_gates
from driftcell.model.model import Model
from driftcell.model.sampling import Sampler, moved_to, sample
from driftcell.model.terms import form_of
from driftcell.model.unit_cell import scattered_places, scattered_points

_MOST_LINES = 128
_MOST_SAMPLES = (2**16, 2**13, 2**11, 2**9)  # along a line, if one, two, three or more axes matter
_WAVE_LINES, _FEWEST_SAMPLES = 4, 64  # for sums and products of waves, which have no narrow features
_EVERYWHERE = 2**15  # samples of any other formula along all the lines of an axis, at least
_GATE_LINES = 64
_SECOND_COUNT, _SECOND_OFFSET = 75 / 64, (math.sqrt(5) - 1) / 2  # beside the first; in spacings
_ROUND_OFF = 1e-13  # of the largest value
_NODES, _WIDTHS = 4100, 2.5  # along a line in any basis; and how far the lines lie along an unbounded axis
_FIRST_LEVELS, _MOST_FUNCTIONS = 8, 1024
_BASIS_ROUND_OFF, _NUDGE = 1e-12, 1e-14  # of the values; and of a node, for other digits in them
_STANDS_OUT, _NEGLIGIBLE = 0.05, 1e-7  # of the amplitudes beyond it; and as an amplitude


@dataclass(frozen=True)
class AxisSpectrum:
    """Arrays are by wavenumber and column. The columns are those of `Features`, the shears and the source."""

    amplitudes: Reals  # root mean squares over the lines
    tails: Reals  # likewise, of all shorter waves together, those that the samples could not resolve included

    def missed(self, points: int) -> Reals:
        """Each column's error in means and in products if there are so many points along the axis.

        A wave that is left out acts with its square. A much shorter one aliases to a long wave, which acts directly.
        """
        left_out, aliased = (self.tails[min(k, len(self.tails) - 1)] for k in ((points - 1) // 2, 3 * points // 4))
        return np.minimum(left_out, left_out**2) + aliased

    @property
    def reach(self) -> int:
        """The highest wavenumber that there is."""
        return int(self.tails.any(axis=1).sum())

    def gap(self, highest: int) -> int:
        """The longest step between the wavenumbers that stand out, up to `highest`. A solution may skip as many."""
        sizes = self.amplitudes[1 : highest + 1].max(axis=1, initial=0)
        beyond = np.maximum.accumulate(sizes[::-1])[::-1]
        standing_out = np.flatnonzero(sizes > np.maximum(_STANDS_OUT * beyond, _NEGLIGIBLE)) + 1
        return int(np.diff(standing_out, prepend=0).max(initial=1))


def axis_spectra(features: Features, model: Model, axes: list[int]) -> dict[int, AxisSpectrum]:
    cell, smooth = features.unit_cell, features.band_limited and not model.source
    lines = min(32 ** (len(axes) - 1), _WAVE_LINES if smooth else _MOST_LINES)
    starts = features.fractions(lines)
    count = max(_FEWEST_SAMPLES, 0 if smooth else _EVERYWHERE // len(starts))
    if len(axes) > 1 and (paths := paths_to_gates(features)):  # other lines would miss a narrow peak
        ends = np.stack([path[-1] for path in paths], axis=1).reshape(-1, cell.dimension)
        starts = np.concatenate([starts, ends[: max(_GATE_LINES, 2 * len(paths))]])
    if len(axes) > 1 and len(rough := features.rough.centres):
        starts = np.concatenate([starts, rough[:: math.ceil(len(rough) / _GATE_LINES)]])

    def columns(others: Vector, fractions: Reals) -> Reals:
        found = [features(fractions)] if features.columns else []
        return np.concatenate([*found, sample(others, cell, fractions)], axis=-1)

    most, source = _MOST_SAMPLES[min(len(axes), len(_MOST_SAMPLES)) - 1], model.source or ()
    size = np.nan_to_num(np.abs(evaluate(source, scattered_points(cell, 2**10)))).max() if source else 0
    scaled = tuple(entry / float(size or 1) for entry in source)
    return {
        axis: _along(partial(columns, _shears(model, axis) + scaled), starts, axis, min(count, most), most)
        for axis in axes
    }


def spectrum_in(model: Model, bases: Sequence[Basis], axis: int) -> AxisSpectrum:
    """For a model with variables, by the level in the basis of that axis. Each factor is over its own variation."""
    weight = model.boltzmann_weight(0.0)
    factors = [*form_of(model)[0].values(), weight, *(formula for _, formula in model.others)]
    own = form_of(model)[0].get((axis, axis))
    if (
        own
        and model.domain.axes[axis].is_periodic
        and evaluate([own], scattered_points(model.domain, _NODES)).min() > 0
    ):
        factors.append(own**-1)  # a narrow dip of the diffusion is a barrier
    if isinstance(model.domain.axes[axis], Walled) and axis in weight.axes:
        # Where the weight vanishes at a wall, as on the axis of polar coordinates, a factor may have a double pole.
        factors = [factor * weight * weight for factor in factors]
    if not (factors := [factor for factor in dict.fromkeys(factors) if axis in factor.axes]):
        return AxisSpectrum(np.zeros((1, 1)), np.zeros((1, 1)))
    places = scattered_places(model.domain, min(_MOST_LINES, 24 ** (len(axes_of(factors)) - 1)))
    starts = list(model.domain.samples(places).T)
    for k, other in enumerate(bases):
        if isinstance(other, Hermite):
            starts[k] = other.centre + other.width * _WIDTHS * (2 * places[:, k] - 1)
    levels = _FIRST_LEVELS
    while True:
        basis = replace(bases[axis], count=levels * bases[axis].stride, least_nodes=_NODES).with_jumps()
        values, beside = (
            Evaluator(factors)([nodes[:, None] if k == axis else each for k, each in enumerate(starts)])
            for nodes in (basis.nodes, basis.nodes * (1 + _NUDGE))
        )
        powers, tails = zip(*map(partial(_powers, basis), values, beside), strict=True)
        if not np.transpose(tails)[-1].any() or 4 * basis.count > _MOST_FUNCTIONS:
            return AxisSpectrum(np.sqrt(powers).T, np.sqrt(tails).T)
        levels *= 4


def _powers(basis: Basis, values: Reals, beside: Reals) -> tuple[Reals, Reals]:
    """By level, the mean square of the values in that level, and in all beyond. Those `beside` show their round-off."""
    values, beside = (basis.table[:, :1] * np.nan_to_num(each).clip(-1e100, 1e100) for each in (values, beside))
    coefficients = basis.table.T @ values
    powers = np.bincount(basis.levels, (coefficients**2).sum(axis=1))
    beyond = ((values - basis.table @ coefficients) ** 2).sum()
    tails = np.cumsum(np.append(beyond, powers[:0:-1]))[::-1]
    tails = np.where(
        tails > _BASIS_ROUND_OFF**2 * (powers[0] + tails[0]) + 4 * ((values - beside) ** 2).sum(), tails, 0
    )
    return powers / (tails[0] or math.inf), tails / (tails[0] or 1)


def _shears(model: Model, axis: int) -> Vector:
    """The drift, so scaled that the square of a wave along `axis` is at least its Taylor dispersion, relative to A."""
    if axis not in model.domain.space_axes:  # a wave in time disperses only by those in space
        axis = int(np.argmax(model.unit_cell.sides))
    fluid, side = model.fluids[0], model.unit_cell.sides[axis]
    roots = [apply("sqrt", row[i]) for i, row in enumerate(fluid.diffusion_along_edges)]
    velocity = fluid.domain.along_edges(fluid.velocity)
    return tuple(v * (side / math.tau) / (root * roots[axis]) for v, root in zip(velocity, roots, strict=True))


def _along(columns: Sampler, starts: Reals, axis: int, count: int, most: int) -> AxisSpectrum:
    def coefficients(samples: int, offset: float) -> tuple[Reals, Reals]:
        places = moved_to(starts[:, None], axis, (starts[:, axis, None] + (np.arange(samples) + offset) / samples) % 1)
        values = np.nan_to_num(columns(places), nan=1e30).clip(-1e30, 1e30)
        turns = np.exp(-2j * math.pi * offset / samples * np.arange(samples // 2 + 1))[:, None]
        return np.fft.rfft(values, axis=1, norm="forward") * turns, np.abs(values).max(axis=(0, 1))

    while True:
        first, sizes = coefficients(count, 0.0)
        first = first[:, : count // 2]
        # All that the second sample holds and the first does not explain, also among the waves too short for that.
        unexplained, _ = coefficients(round(_SECOND_COUNT * count), _SECOND_OFFSET)
        unexplained[:, : count // 2] -= first
        # Twice for the negative wavenumbers, and twice more since the difference may show only a part of a wave.
        unresolved, noise = 4 * (np.abs(unexplained) ** 2).mean(axis=0).sum(axis=0), (_ROUND_OFF * sizes) ** 2
        if count >= most or (unresolved <= noise).all():
            break
        count = min(4 * count, most)
    powers = 2 * (np.abs(first) ** 2).mean(axis=0)
    tails = np.cumsum(np.vstack([unresolved, powers[:0:-1]]), axis=0)[::-1]
    return AxisSpectrum(np.sqrt(powers), np.sqrt(np.where(tails > noise, tails, 0)))

"""Moving the wells that a drift makes into the weight of the regular scheme.

For any function U, a drift b with a potential V is the same problem as b + A∇U with V + U. So U need only be roughly
right: what it misses stays in the drift. Two functions are looked for, one after the other.

1. If the force A⁻¹v is a gradient plus a tilt, its potential. A tilt then gets the treatment of reweighting.py.
2. Along an axis whose force depends on no other coordinate, the density is known by quadrature. Its logarithm is the
   best weight that there is, whatever the tilt.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import (
    ZERO,
    Expression,
    apply,
    axes_of,
    constant,
    coordinate,
    dot,
    entries,
    evaluate,
    total,
)
from driftcell.formulas.tables import Table
from driftcell.model.analysis import Analysis
from driftcell.model.model import Model
from driftcell.model.reweighting import CEILING, Reweighting, as_drift, find_reweighting
from driftcell.model.sampling import moved_to
from driftcell.model.unit_cell import UnitCell, scattered_places

_SHALLOW = 8.0  # kT; the elements follow a smaller range well
_DEEP = 13.0  # kT; below it the Fourier basis does better without a spline in its weight
_LEVEL = 3.0  # kT; a range that is not worth following
_LATTICE = {1: 1024, 2: 128, 3: 24, 4: 12}  # points along each axis, by the number of axes that matter
_LINE, _KNOTS = 2**14, 512  # points of a quadrature, and of its spline
_OFFSET = 0.41  # of a spacing, so that no point lies on a jump
_CUTOFFS = (4, 6, 9, 14, 20)  # wavenumbers
_MOST_WAVES = 24  # a spline is evaluated sooner than more
_ROUND_OFF = 1e-13
_LEFT_OVER = 0.2  # of the force, beyond which it is no gradient
_CHECKS = 1024  # points
_WALL = 1e5  # kT


@dataclass(frozen=True)
class Wells:
    """It holds none of the case's Python functions, so that one rank can find it for all."""

    gradient: Expression = ZERO
    tilt: Sequence[float] | None = None  # the force that the gradient leaves, if it leaves nothing else
    reweighting: Reweighting | None = None
    profiles: Expression = ZERO

    def applied_to(self, model: Model) -> Model:
        model = as_drift(model, model.potential + self.gradient, -self.gradient)
        if self.tilt is not None:
            (material,), force = model.fluids, [*map(constant, self.tilt)]
            drift = tuple(dot(row, force) for row in material.diffusion)
            model = replace(model, materials=[replace(material, drift=drift)])
        if self.reweighting:
            model = self.reweighting.applied_to(model)
        if self.profiles is ZERO:
            return model
        return replace(as_drift(model, model.potential + self.profiles, -self.profiles), ceiling=CEILING)


def find_wells(model: Model, resolution: Sequence[int]) -> Wells | None:
    """For a model that fills its cell. None if there are none to move."""
    if len(model.materials) > 1 or model.solid is not ZERO or model.is_reversible or model.variables:
        return None
    with np.errstate(all="ignore"):
        axes = [] if model.further else [axis for axis in sorted(model.axes) if _is_independent(model, axis)]
        wells = _gradient(model, needs_spline=len(axes) < len(model.axes))
        wells = replace(wells, reweighting=find_reweighting(wells.applied_to(model), resolution))
        wells = replace(wells, profiles=_profiles(wells.applied_to(model), axes))
    return None if wells.gradient is ZERO and wells.profiles is ZERO else wells


def _slopes(model: Model, places: Reals) -> Reals:
    """The work of the force A⁻¹v along each side of the cell, in kT, as (place, axis). NaN if A is unsound."""
    (material,), cell, points = model.fluids, model.unit_cell, model.domain.points(places)
    try:
        forces = np.linalg.solve(material.diffusion_at(points), evaluate(material.velocity, points)[..., None])
    except np.linalg.LinAlgError:  # the survey will say where
        return np.full((len(places), cell.dimension), np.nan)
    return forces[..., 0] @ cell.directions.T * cell.sides


def _gradient(model: Model, needs_spline: bool) -> Wells:
    """The potential of the force, as a few waves if it is that simple."""
    (material,), cell = model.fluids, model.unit_cell
    axes = sorted(axes_of([*entries(material.diffusion), *material.velocity]).intersection(cell.space_axes))
    # Each row has its own instant, if there is a period, since the tilt may depend on that.
    places = scattered_places(model.domain, _CHECKS).reshape(8, -1, model.domain.dimension)
    places[..., cell.dimension :] = places[:, :1, cell.dimension :]

    def slopes_in(of: Model) -> Reals:
        return _slopes(of, places.reshape(_CHECKS, -1)).reshape(*places.shape[:2], -1)

    if not (axes and (variation := np.ptp(slopes_in(model), axis=1).max()) > 2 * _SHALLOW):
        return Wells()
    count = _LATTICE[len(axes)]
    shape = [count if axis in axes else 1 for axis in range(model.domain.dimension)]
    lattice = (np.indices(shape).reshape(len(shape), -1).T + _OFFSET) / shape
    shape = shape[: cell.dimension]
    numbers = np.meshgrid(*(np.fft.fftfreq(count, 1 / count) for count in shape), indexing="ij")
    divergence = sum(
        k * np.fft.fftn(slope.reshape(shape)) for k, slope in zip(numbers, _slopes(model, lattice).T, strict=True)
    )
    series = 1j * divergence / (math.tau * np.maximum(sum(k * k for k in numbers), 1))
    values = np.fft.ifftn(series).real
    if not np.ptp(values) > _SHALLOW:
        return Wells()

    # Of each pair of conjugate waves, the first.
    flat = np.stack([k.ravel() for k in numbers], axis=1)
    is_first = flat @ (2.0 * count) ** np.arange(cell.dimension) > 0
    waves = np.flatnonzero(is_first & (np.abs(series).ravel() > _ROUND_OFF * np.abs(series).max()))
    if len(waves) <= _MOST_WAVES:
        potential = total(_wave(cell, flat[k], 2 * series.flat[k] / series.size, count) for k in waves)
    elif needs_spline and np.ptp(values) > _DEEP:
        potential = Table(values.T, _OFFSET, stepped=False).expression(_fractions(cell))
    else:
        return Wells()

    left = slopes_in(Wells(potential).applied_to(model))
    if not np.ptp(left, axis=1).max() < _LEFT_OVER * variation:
        return Wells()
    # Points show that nothing is left only if the formulas can hide no narrow feature.
    noise, tilt = 10 * _ROUND_OFF * variation, left.mean(axis=(0, 1))
    is_exact = np.abs(left - tilt).max() < noise and material.velocity == material.drift
    if not (is_exact and not model.further and Analysis(model).features.band_limited):
        return Wells(potential)
    return Wells(potential, cell.cartesian_gradients(np.where(np.abs(tilt) > noise, tilt, 0) / cell.sides, 0).tolist())


def _fractions(cell: UnitCell) -> list[Expression]:
    return [(coordinate(axis) - cell.origin[axis]) / cell.sides[axis] for axis in cell.space_axes]


def _wave(cell: UnitCell, numbers: Reals, amplitude: complex, count: int) -> Expression:
    """A term of the Fourier series of values on a lattice with `count` points along each axis."""
    phase = dot([constant(math.tau * k) for k in numbers], _fractions(cell))
    return apply("cos", phase + (np.angle(amplitude) - math.tau * numbers.sum() * _OFFSET / count)) * abs(amplitude)


def _potential(model: Model, places: Reals) -> Reals:
    values = evaluate([model.potential], model.unit_cell.points(places))[:, 0]
    return np.nan_to_num(values, nan=_WALL).clip(-_WALL, _WALL)


def _on_line(model: Model, axis: int, fractions: Reals) -> Reals:
    """Places on the line along `axis` that stands for all such lines."""
    return moved_to(np.full((len(fractions), model.unit_cell.dimension), _OFFSET), axis, fractions)


def _is_independent(model: Model, axis: int) -> bool:
    """Whether the force along it, with that of the potential, depends on no other coordinate."""
    places = scattered_places(model.unit_cell, _CHECKS)
    both = places, _on_line(model, axis, places[:, axis])
    forces = [_slopes(model, each)[:, axis] for each in both]
    heights = [_potential(model, each) - _potential(model, moved_to(each, axis, _OFFSET)) for each in both]
    return bool(np.abs(np.subtract(*forces)).max() + np.abs(np.subtract(*heights)).max() < _LEVEL)


def _profiles(model: Model, axes: Sequence[int]) -> Expression:
    """−log ρ, as a sum over these independent axes."""
    if model.is_reversible:
        return ZERO
    found, depth = [], 0.0
    for axis in axes:
        places = _on_line(model, axis, (np.arange(_LINE) + 0.5) / _LINE)
        potential, log_rho = _potential(model, places), _log_rho(model, axis, places)
        knots = _smoothed(log_rho)
        depth += float(np.ptp(potential) + np.ptp(log_rho))
        if _LEVEL < np.ptp(knots) < math.inf:
            found.append((axis, knots))
    if not depth > _DEEP:
        return ZERO
    fractions = _fractions(model.unit_cell)
    return total(
        Table(knots.max() - knots, _KNOTS / _LINE / 2, stepped=False).expression([fractions[axis]])
        for axis, knots in found
    )


def _smoothed(values: Reals) -> Reals:
    """At the knots, the smoothest profile that follows them well. A sharper one would only need a finer mesh."""
    series = np.fft.rfft(values)[: _KNOTS // 2 + 1] * (_KNOTS / _LINE)
    for cutoff in _CUTOFFS:
        knots = np.fft.irfft(series * np.exp(-((np.arange(len(series)) / cutoff) ** 4)))
        if np.ptp(knots - values[:: _LINE // _KNOTS]) < _LEVEL:
            break
    return knots


def _log_rho(model: Model, axis: int, places: Reals) -> Reals:
    """With the work W of the force, ρ = exp(W) ∫exp(V − W)/A over the period ahead. Logarithms keep its digits."""
    (material,), steps = model.fluids, _slopes(model, places)[:, axis] / len(places)
    diffusion = evaluate([material.differentiated[axis][axis]], model.unit_cell.points(places))[:, 0]
    work = steps.cumsum() - steps / 2
    terms = _potential(model, places) - work - np.log(diffusion)
    ahead, behind = np.logaddexp.accumulate(terms[::-1])[::-1], np.logaddexp.accumulate(terms)
    return work + np.logaddexp(ahead, np.append(-np.inf, behind[:-1]) - steps.sum())

"""Keeping in the potential only the barriers that a tilt has left standing.

The regular scheme writes the density as exp(−V) times a P1 function. Where a tilt has removed a barrier, that
function must undo the weight, and spans more orders than a mesh or a solver can follow. Any part of V may be
written as the drift −A∇V instead, without changing the problem. So each term of V keeps the share that best fits
the quasi-potential: the height, in kT, that a particle must climb to get to a place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import ONE, ZERO, Evaluator, Expression, dot, evaluate, total
from driftcell.formulas.linear import linear_parts
from driftcell.model.axes import Axis, Continuous
from driftcell.model.continuity import FINEST, find_break
from driftcell.model.model import Material, Model
from driftcell.model.sampling import moved_to
from driftcell.model.sections import in_state, joint_states, sections
from driftcell.model.unit_cell import grid_lines, scattered_places, scattered_points

_LEAST_REMOVED = 8.0  # kT; the P1 function follows a smaller range well
_WHOLE = 0.9  # a larger share counts as 1, so that a repulsive core never becomes a drift
_REACHED = 55.0  # kT; places above it carry less than round-off
CEILING = 60.0  # kT; higher up, ρ would be left to round-off. The scheme checks that no particle gets there
_HIGHEST_TERM = 1e5  # kT; a term that spans more is a wall
_LATTICE = 2**14  # points
_INSTANTS = 16  # of a period, at which the tilt is measured
_SWEEPS = 200  # of the fit, a term at a time


@dataclass(frozen=True)
class Reweighting:
    """Plain numbers, so that one rank can find them for all."""

    shares: list[float]  # of each term, that stay in the potential

    def applied_to(self, model: Model) -> Model:
        """The same problem, with the rest of the potential in its drift."""
        terms = list(zip(_terms(model.potential), self.shares, strict=True))
        kept, moved = total(term * share for term, share in terms), total(term * (1 - share) for term, share in terms)
        return replace(as_drift(model, kept, moved), ceiling=CEILING)


def with_steady_potential(model: Model) -> Model:
    """The same problem, with the terms of its potential that depend on time in its drift. Raises CaseError."""
    terms, time = _terms(model.potential), model.time_axis
    if (moving := total(term for term in terms if time in term.axes)) is ZERO:
        return model
    steady = total(term for term in terms if time not in term.axes)
    model = replace(as_drift(model, steady, moving), moving_potential=moving)
    for part in sections(model):
        fine = [FINEST] * part.unit_cell.dimension
        found = find_break([part.in_pores(part.moving_potential)], part.domain, fine, [ONE])
        if found and found.certain:
            raise CaseError(
                "potential",
                f"a term that depends on t {found.description}. Such a term acts through its force, so it must be "
                "continuous in space. Write a rocking force as a drift, smooth a step with tanh, and check that the "
                "cell's sides are whole periods.",
            )
    return model


def as_drift(model: Model, kept: Expression, moved: Expression) -> Model:
    """The same problem, for a potential that is the sum of `kept` and `moved`."""
    force = [-slope for slope in model.unit_cell.gradient(moved)]

    def pushed(material: Material) -> Material:
        drift = tuple(b + dot(row, force) for b, row in zip(material.drift, material.diffusion, strict=True))
        return replace(material, drift=drift, potential=kept)

    def pushed_along(index: int, axis: Axis) -> Axis:
        if not isinstance(axis, Continuous):
            return axis
        return replace(axis, drift=axis.drift - axis.diffusion * derivative(moved, index, axis.length))

    model = model.with_further(tuple(pushed_along(*each) for each in enumerate(model.further, len(force))))
    return replace(model, materials=[material and pushed(material) for material in model.materials], potential=kept)


def find_reweighting(model: Model, resolution: Sequence[int]) -> Reweighting | None:
    """The shares that fit the tilt, or None if the whole potential should stay."""
    if model.variables:
        return _without_own_terms(model, resolution)
    if not (model.has_drift and model.potential.axes):
        return None
    unit_cell, axes, terms = model.unit_cell, sorted(model.potential.axes), _terms(model.potential)
    count = min(2048, round(_LATTICE ** (1 / len(axes))))
    grid = grid_lines(model.potential.axes, unit_cell, [count] * unit_cell.dimension)
    shape = np.broadcast_shapes(*(line.shape for line in grid))
    values = np.stack([np.broadcast_to(each, shape).ravel() for each in Evaluator(terms)(grid)], axis=1)
    with np.errstate(all="ignore"):
        spans, tilt = np.ptp(values, axis=0), (unit_cell.directions @ _tilt(model) * unit_cell.sides)[axes]
    if not (np.isfinite(tilt).all() and np.abs(tilt).max() > 1 and np.nansum(spans) > _LEAST_REMOVED):
        return None

    numbers = np.arange(len(values)).reshape(shape)
    tails = np.tile(numbers.ravel(), len(axes))
    heads = np.concatenate([np.roll(numbers, -1, axis).ravel() for axis in axes])
    values = np.nan_to_num(values, nan=_HIGHEST_TERM).clip(-_HIGHEST_TERM, _HIGHEST_TERM)
    rises = values[heads] - values[tails]
    heights = _quasi_potential(len(values), tails, heads, rises.sum(axis=1) - np.repeat(tilt / count, len(values)))
    reached = np.minimum(heights[tails], heights[heads]) < _REACHED
    free = [k for k, span in enumerate(spans) if span < _HIGHEST_TERM]
    shares = _fit(rises[reached], (heights[heads] - heights[tails])[reached], free)
    for k in np.flatnonzero(shares < 1):
        if shares[k] > _WHOLE or _has_step(terms[k], model, resolution):
            shares[k] = 1
    shares = shares.round(2)
    return Reweighting(shares.tolist()) if np.ptp(values @ (1 - shares)) > _LEAST_REMOVED else None


def without_weight(model: Model, resolution: Sequence[int]) -> Reweighting | None:
    """All of the potential as a drift, but for its steps. None where the weight can do no harm.

    This is the last resort for a drift that crosses barriers without a mean tilt, as a shear flow does.
    """
    if model.variables or not model.has_drift:
        return None
    values = evaluate([model.potential], scattered_points(model.unit_cell, _LATTICE))
    if not (np.isfinite(values).all() and _LEAST_REMOVED < np.ptp(values) < _HIGHEST_TERM):
        return None
    return Reweighting([float(_has_step(term, model, resolution)) for term in _terms(model.potential)])


def _without_own_terms(model: Model, resolution: Sequence[int]) -> Reweighting | None:
    """The terms that differ between states as a drift, but for their steps: jumps fill their barriers."""
    if model.continuous_variables or model.potential.axes.isdisjoint(model.variables):
        return None

    def stays(term: Expression) -> bool:
        in_states = (in_state(term, state) for state in joint_states(model))
        return term.axes.isdisjoint(model.variables) or any(_has_step(each, model, resolution) for each in in_states)

    return Reweighting([float(stays(term)) for term in _terms(model.potential)])


def _has_step(term: Expression, model: Model, resolution: Sequence[int]) -> bool:
    """Whether the term jumps, so that no drift can stand for it."""
    found = find_break([term], model.unit_cell, resolution)
    return found is not None and found.certain


def _terms(potential: Expression) -> list[Expression]:
    """Expressions that add up to `potential`, but for a constant."""
    return [node * factor for node, factor in linear_parts(potential).items() if node.axes]


def _tilt(model: Model) -> Reals:
    """The mean of the force A⁻¹b, in kT per length, at the time when it is largest. A flow that only stirs has none."""
    places, time = scattered_places(model.domain, 4096), model.time_axis
    instants = [places]
    if time is not None:
        instants = [moved_to(places, time, (k + 0.37) / _INSTANTS) for k in range(_INSTANTS)]
    forces = (_mean_force(model, model.domain.points(each)) for each in instants)
    return max(forces, key=lambda force: float(force @ force))


def _mean_force(model: Model, points: Reals) -> Reals:
    forces = []
    for fluid in model.fluids:
        A, b = fluid.diffusion_at(points), evaluate(fluid.drift, points)
        sound = np.isfinite(b).all(axis=1) & (np.linalg.slogdet(np.nan_to_num(A))[0] > 0)
        forces.append(np.linalg.solve(np.nan_to_num(A[sound]), b[sound, :, None])[..., 0])
    return np.concatenate(forces).sum(axis=0) / sum(map(len, forces))


def _quasi_potential(count: int, tails: Indices, heads: Indices, rises: Reals) -> Reals:
    """The least total climb to each point from where a particle without noise ends up: a well, or a running orbit."""
    from scipy.sparse import csgraph, csr_matrix

    tails, heads, climbs = np.append(tails, heads), np.append(heads, tails), np.append(rises, -rises).clip(0)
    downhill = climbs == 0
    slides = csr_matrix((np.ones(downhill.sum()), (tails[downhill], heads[downhill])), (count, count))
    _, classes = csgraph.connected_components(slides, connection="strong")
    transient = classes[tails[downhill & (classes[tails] != classes[heads])]]
    # A tiny cost keeps a free step from being taken for no edge.
    costs = csr_matrix((climbs + 1e-12, (tails, heads)), (count, count))
    return csgraph.dijkstra(costs, indices=np.flatnonzero(~np.isin(classes, transient)), min_only=True)


def _fit(columns: Reals, target: Reals, free: Sequence[int]) -> Reals:
    """Least squares, with factors from 0 to 1. Those that are not `free` are 1."""
    gram, moments, factors = columns.T @ columns, columns.T @ target, np.ones(columns.shape[1])
    for _ in range(_SWEEPS):
        for k in free:
            if gram[k, k] > 0:
                factors[k] = min(1.0, max(0.0, factors[k] + (moments[k] - gram[k] @ factors) / gram[k, k]))
    return factors

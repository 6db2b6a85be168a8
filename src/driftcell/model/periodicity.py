"""Refusing formulas that were not written for the cell, or for the period in time.

A formula is read inside the cell and repeated from there. That is what its author meant if it repeats by itself, or if
its steps say where it jumps. Otherwise the cell may be forgotten or misplaced, and only the user can tell.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.base.text import denominator, length_text, listed
from driftcell.formulas.expression import Expression, entries, evaluate, has_function, nodes
from driftcell.formulas.waves import common_period, step_of, wave_periods
from driftcell.model.cut_shapes import find_cut_shape
from driftcell.model.faces import face_jump, has_steps, repeats, values_anywhere
from driftcell.model.jumps import NEAR
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell, scattered_points

_NOTICEABLE = 1e-3  # of a coefficient's size; a smaller jump is the tail of a bump
_SIMPLE_RATIO = 12  # the largest denominator of the part of a wave that a side may be
_TYPED, _FROM_FILE = 1e-9, 1e-5  # how closely a side must be a period; files often have six digits
_LIKELY_PERIODS = (1, 2, math.pi, 2 * math.pi, 4 * math.pi)  # of a Python function, beside a few sides of the cell
_SHORT = 1e-6  # of a side: the length over which a slope is taken


class _Formula(NamedTuple):
    key: str
    expression: Expression
    material: int | None = None  # None if it holds in all of them
    is_diffusion: bool = False


def refuse_misfits(model: Model, materials_at_seam: Callable[[int], Collection[int]]) -> None:
    """Raises CaseError. `materials_at_seam` gives those that lie on the two joined faces across an axis of space."""

    def reaches_seam(formula: _Formula, axis: int) -> bool:
        if axis not in model.domain.space_axes or formula.key == "solid":
            return True
        present = materials_at_seam(axis)
        is_present = bool(present) if formula.material is None else formula.material in present
        return is_present and _pores_cross(model, axis)

    for formula in _formulas(model):
        for axis in sorted(formula.expression.axes):
            if (cause := _misfit(formula, model, axis)) and reaches_seam(formula, axis):
                raise CaseError(formula.key, cause)


def period_advice(model: Model, axes: Iterable[int]) -> str | None:
    """The periods of the formulas along those of `axes` where they do not repeat with the cell, and the cure."""
    domain, misfits = model.domain, {}
    for axis in axes:
        found = {each.expression: _periods(each.expression, domain, axis) for each in _formulas(model)}
        waves = {expression: periods for expression, periods in found.items() if periods}
        if all(_fits(expression, periods, model, axis) for expression, periods in waves.items()):
            continue
        periods = set().union(*waves.values())
        if (common := common_period(periods)) is None:
            lengths = listed([length_text(period) for period in sorted(periods, reverse=True)], 4)
            return f"The formulas have the periods {lengths} {domain.axis_text(axis)}, which share no multiple."
        misfits[axis] = common
    return _cure(misfits, model) if misfits else None


def with_mod(domain: UnitCell, axis: int) -> str:
    """How to say that a formula is to be cut off at the faces across `axis`, as a clause."""
    if axis not in domain.space_axes:
        return f"write mod(t, {length_text(domain.sides[axis])}) in place of t"
    if domain.lattice:
        return "write the coordinates with mod, so that they repeat with the lattice"
    name, side, start = "xyzw"[axis], length_text(domain.sides[axis]), domain.origin[axis]
    wrapped = f"mod({name} {-start:+.12g}, {side}) {start:+.12g}" if start else f"mod({name}, {side})"
    return f"write {wrapped} in place of {name}"


def _formulas(model: Model) -> list[_Formula]:
    """The potential comes before the drift, which holds the force of its moving terms."""
    found = [_Formula("solid", model.solid)]
    found += [_Formula("potential", part) for part in (model.potential, model.moving_potential)]
    found += [_Formula("source", entry) for entry in model.source or ()]
    for index, material in enumerate(model.materials):
        if material:
            found += [_Formula(material.diffusion_key, entry, index, True) for entry in entries(material.diffusion)]
            found += [_Formula(f"{material.key}drift", entry, index) for entry in material.drift]
    return [formula for formula in dict.fromkeys(found) if formula.expression.axes]


def _misfit(formula: _Formula, model: Model, axis: int) -> str | None:
    """Why the formula does not go with the cell along `axis`, if it does not."""
    domain, in_space = model.domain, axis in model.domain.space_axes
    if periods := _periods(formula.expression, domain, axis):
        if _fits(formula.expression, periods, model, axis):
            return None
        advice = period_advice(model, domain.space_axes if in_space else [axis])
        return (
            f"it does not repeat with the {'cell' if in_space else 'period'}. {advice} "
            f"If only a part of the wave is meant, {with_mod(domain, axis)}."
        )
    expression = formula.expression if formula.key == "solid" else model.in_pores(formula.expression)
    if in_space and (point := find_cut_shape(expression, domain, axis)) is not None:
        return (
            f"a curved shape ends at a face of the cell, at {domain.point_text(point)}, and nothing continues it at "
            "the opposite face. Move its centre into the cell, or let it come back there with mod(x - a + L/2, L) - "
            f"L/2 in place of x - a, where L is the side. If the cut shape is meant, {with_mod(domain, axis)}."
        )
    if in_space and formula.key == "potential":  # whose jumps `refuse_tilt` has judged
        return None
    if face_jump(expression, domain, axis) <= _NOTICEABLE or has_steps(formula.expression, domain, axis):
        return None
    # A drift that rises across the cell may be meant between walls, or in open space. A diffusion is a graded layer.
    if (formula.is_diffusion or not in_space) and _is_ramp(formula.expression, domain, axis):
        return None
    if in_space:
        return (
            f"it jumps across the cell's faces {domain.axis_text(axis)}, although it has no step inside the cell. "
            "Check that the sides are whole periods, and that the formula is written for a cell that starts at "
            f"{domain.origin[axis]:g}. If the jump is meant, {with_mod(domain, axis)}."
        )
    return (
        "it jumps from the end of the period to its start, although it has no switch inside the period. "
        f"Check the period. If the jump is meant, {with_mod(domain, axis)}."
    )


def _periods(expression: Expression, domain: UnitCell, axis: int) -> set[float] | None:
    """Those of its waves along `axis`, if it is periodic there."""
    side = domain.sides[axis]
    if not has_function([expression]):
        return wave_periods(expression, axis, side)
    # A Python function need not exist beyond the cell, so it is tried there only if it does not join smoothly.
    if _joins_smoothly(expression, domain, axis):
        return None
    for length in (side, *sorted([2 * side, 3 * side, 4 * side, *_LIKELY_PERIODS])):
        if repeats(expression, domain, axis, length, 0, max(length, side)):
            return {length}
    return None


def _fits(expression: Expression, periods: Collection[float], model: Model, axis: int) -> bool:
    """Whether a formula with waves of these `periods` repeats with the side along `axis`."""
    domain, longest = model.domain, max(periods)
    side = domain.sides[axis]
    precision = _FROM_FILE if axis in domain.space_axes and not _is_grid(model) else _TYPED
    if all(denominator(side / period, 1, precision) for period in periods):
        return True
    # A side can be a part of the period and still fit, as with abs(sin(x)).
    parts = denominator(side / longest, _SIMPLE_RATIO, precision)
    if parts is None:
        return False
    return repeats(expression, domain, axis, round(parts * side / longest) * longest / parts, 0, max(side, longest))


def _cure(periods: Mapping[int, float], model: Model) -> str:
    domain = model.domain
    found = " and ".join(f"{length_text(length)} {domain.axis_text(axis)}" for axis, length in periods.items())
    if (time := model.unit_cell.dimension) in periods:
        return f"The formulas have the period {found}, so 'period: {length_text(periods[time])}' would fit."
    if domain.lattice or not _is_grid(model):
        misfit = "lattice" if domain.lattice else "mesh"
        return f"The formulas have the period {found}, which does not fit the {misfit}."
    sides = model.unit_cell.sides
    if not all(denominator(sides[axis] / period, 1, _NOTICEABLE) for axis, period in periods.items()):
        fitting = ", ".join(length_text(periods.get(axis, side)) for axis, side in enumerate(sides))
        return f"The formulas have the period {found}, so 'cell: [{fitting}]' would fit."
    exact = {sides[axis]: round(sides[axis] / period) * period for axis, period in periods.items()}
    given, cell = min(exact), f"'cell: [{', '.join(length_text(exact.get(side, side)) for side in sides)}]'"
    if "pi" in length_text(exact[given]):
        return f"The side {given:.12g} is only close to the period {length_text(exact[given])}. Write {cell}."
    cure = f"If a formula has a rounded number such as 6.28, write 2*pi there. Otherwise write {cell}."
    return f"The formulas have the period {found}. {cure}"


def _is_grid(model: Model) -> bool:
    """Whether the case gives the cell. Otherwise a file does."""
    return model.fluids[0].fills_cell or bool(model.solid.axes)


def _pores_cross(model: Model, axis: int) -> bool:
    solid = _across(model.solid, model.domain, axis, [NEAR, 1 - NEAR], 2**12)
    return bool((solid == 0).all(axis=0).any())


def _joins_smoothly(expression: Expression, domain: UnitCell, axis: int) -> bool:
    """Whether its values and its slopes are alike on the two faces across `axis`."""
    heights = [NEAR, NEAR + _SHORT, 1 - NEAR - _SHORT, 1 - NEAR]
    start, after, before, end = _across(expression, domain, axis, heights, 64)
    values = evaluate([expression], scattered_points(domain, 256))
    span = np.ptp(np.nan_to_num(values, posinf=0, neginf=0))
    return not (np.abs([end - start, (end - before - after + start) / _SHORT]) > 10 * _NOTICEABLE * span).any()


def _is_ramp(expression: Expression, domain: UnitCell, axis: int) -> bool:
    """Whether it rises or falls all the way across the cell, without a wave, and is not level at a face."""
    if any(step_of(node) for node in nodes([expression]) if axis in node.axes):
        return False
    heights = np.array([NEAR, _SHORT, *np.linspace(0, 1, 33)[1:-1], 1 - _SHORT, 1 - NEAR])
    values = _across(expression, domain, axis, heights, 64)
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(heights)[:, None] / (values[-1] - values[0])
    return not (slopes < _NOTICEABLE).any()


def _across(expression: Expression, domain: UnitCell, axis: int, heights: Iterable[float], lines: int) -> Reals:
    """Its values at fractions of the side along `axis`, as (height, line)."""
    places = domain.origin[axis] + np.array([*heights]) * domain.sides[axis]
    points = np.tile(scattered_points(domain, lines), (len(places), 1, 1))
    points[..., axis] = places[:, None]
    return values_anywhere(expression, points)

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
from driftcell.formulas.expression import Expression, entries, nodes
from driftcell.formulas.waves import common_period, step_of, wave_periods
from driftcell.model.cut_shapes import find_cut_shape
from driftcell.model.faces import face_jump, repeats
from driftcell.model.model import Model
from driftcell.model.sampling import NEAR, greatest_sizes, moved_to, sample
from driftcell.model.unit_cell import UnitCell, scattered_places
from driftcell.model.written_steps import has_steps, split_terms

_NOTICEABLE = 1e-3  # of a coefficient's size; a smaller jump is the tail of a bump
_SIMPLE_RATIO = 12  # the largest denominator of the part of a wave that a side may be
_TYPED, _FROM_FILE = 1e-9, 1e-5  # how closely a side must be a period; files often have six digits
_MULTIPLE = 60  # the period of a Python function is found if it divides this multiple of the side, of 1 or of pi
_SHORT = 1e-6  # of a side: the length over which a slope is taken
_GRADED = ("diffusion", "noise", "rates")  # the keys of variables that may rise across the cell, as a diffusion may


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
    in_space = axis in domain.space_axes
    if in_space and domain.lattice:
        return _wrapped_obliquely(domain, axis)
    name = "xyzw"[axis] if in_space else domain.axes[axis].name
    side, start = length_text(domain.sides[axis]), domain.origin[axis]
    wrapped = f"mod({name} {-start:+.12g}, {side}) {start:+.12g}" if start else f"mod({name}, {side})"
    return f"write {wrapped} in place of {name}"


def _wrapped_obliquely(domain: UnitCell, axis: int) -> str:
    """A point goes back by as many lattice vectors as it lies beyond the cell."""
    side, names = domain.sides[axis], "xyzw"[: len(domain.space_axes)]
    slopes, edge = domain.duals[:, axis] / side, domain.directions[axis] * side
    position = " ".join(f"{slope:+.15g}*{name}" for name, slope in zip(names, slopes, strict=False) if slope)
    if domain.origin[axis]:
        position += f" {-domain.origin[axis] / side:+.15g}"
    k = f"k{axis + 1}"
    shifts = [f"({name} {-step:+.15g}*{k}) in place of {name}" for name, step in zip(names, edge, strict=False) if step]
    return f"add the parameter '{k}: floor({position.lstrip('+')})' and write {' and '.join(shifts)}"


def _formulas(model: Model) -> list[_Formula]:
    """The potential comes before the drift, which holds the force of its moving terms."""
    found = [_Formula("solid", model.solid)]
    found += [_Formula("potential", part) for part in (model.potential, model.moving_potential)]
    found += [_Formula("source", entry) for entry in model.source or ()]
    found += [_Formula(key, formula, is_diffusion=key.endswith(_GRADED)) for key, formula in model.others]
    for index, material in enumerate(model.materials):
        if material:
            found += [_Formula(material.diffusion_key, entry, index, True) for entry in entries(material.diffusion)]
            found += [_Formula(material.drift_key, entry, index) for entry in material.drift]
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

    def where_it_holds(part: Expression) -> Expression:
        return part if formula.key == "solid" else model.in_pores(part)

    expression = where_it_holds(formula.expression)
    if in_space and (point := find_cut_shape(expression, domain, axis)) is not None:
        return _cut_shape_cause(domain, point, axis)
    if in_space and formula.key == "potential":  # whose jumps `refuse_tilt` has judged
        return None
    least = _NOTICEABLE * greatest_sizes([expression], domain)[0]
    if not _jumps_at_faces(expression, domain, axis, least):
        return None
    steps, rest = split_terms(formula.expression, lambda term: has_steps(term, domain, axis))
    cuts_a_wave = _periods(rest, domain, axis) and _jumps_at_faces(where_it_holds(rest), domain, axis, least)
    if _jumps_at_faces(where_it_holds(steps), domain, axis, least) and not cuts_a_wave:
        return None
    # A drift that rises across the cell may be meant between walls, or in open space. A diffusion is a graded layer.
    if (formula.is_diffusion or axis == model.time_axis) and _is_ramp(rest, domain, axis):
        return None
    if in_space:
        return (
            f"it jumps across the cell's faces {domain.axis_text(axis)}, and no step written there explains it. "
            "Check that the sides are whole periods, and that the formula is written for a cell that starts at "
            f"{domain.origin[axis]:g}. If the jump is meant, {with_mod(domain, axis)}."
        )
    of_angle = "" if axis == model.time_axis else f" of {domain.axes[axis].name}"
    return (
        f"it jumps from the end of the period{of_angle} to its start, and no switch written there explains it. "
        f"Check the period. If the jump is meant, {with_mod(domain, axis)}."
    )


def _cut_shape_cause(domain: UnitCell, point: Reals, axis: int) -> str:
    middle = ", ".join(f"{each:.6g}" for each in domain.to_cartesian(domain.points(0.5))[domain.space_axes])
    again = "let it come back there with mod(x - a + L/2, L) - L/2 in place of x - a, where L is the side"
    if domain.lattice:
        again = "add the copies of it that are shifted by the lattice vectors"
    return (
        f"a curved shape ends at a face of the cell, at {domain.point_text(point)}, and nothing continues it at the "
        f"opposite face. Move its centre to that of the cell, ({middle}), or {again}. "
        f"If the cut shape is meant, {with_mod(domain, axis)}, and likewise for any other face that cuts it."
    )


def _jumps_at_faces(expression: Expression, domain: UnitCell, axis: int, least: float) -> bool:
    jump = face_jump(expression, domain, axis)
    return jump is not None and bool(np.abs(jump.gaps).max() > least)


def _periods(expression: Expression, domain: UnitCell, axis: int) -> set[float] | None:
    """The periods of its waves along `axis`, if it is periodic there."""
    side = domain.sides[axis]
    if not expression.is_opaque:
        return wave_periods(expression, axis, side)
    period = None if repeats(expression, domain, axis) else _sampled_period(expression, domain, axis)
    return {period} if period else None


def _sampled_period(function: Expression, domain: UnitCell, axis: int) -> float | None:
    """The period of a Python function that does not repeat with the side, if it has a likely one."""
    side = domain.sides[axis]

    def is_period(length: float) -> bool:
        """A small feature shows only in the sample of the cell, and a long wave only in that of the period."""
        shift = length / side
        return repeats(function, domain, axis, shift) and repeats(function, domain, axis, shift, length=shift)

    likely = (length for length in (_MULTIPLE * side, _MULTIPLE, _MULTIPLE * math.pi) if length > side)
    if (period := next(filter(is_period, likely), None)) is None:
        return None
    for prime in (2, 3, 5, 7, 11, 13):
        while period > side / _MULTIPLE and is_period(period / prime):
            period /= prime
    return period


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
    exact_side = round(parts * side / longest) * longest / parts
    return repeats(expression, domain, axis, exact_side / side, length=max(1, longest / side))


def _cure(periods: Mapping[int, float], model: Model) -> str:
    domain = model.domain
    found = " and ".join(f"{length_text(length)} {domain.axis_text(axis)}" for axis, length in periods.items())
    if (further := max(periods)) not in domain.space_axes:
        return f"The formulas have the period {found}, so 'period: {length_text(periods[further])}' would fit."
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
    places = moved_to(scattered_places(model.domain, 2**12), axis, [[NEAR], [1 - NEAR]])
    solid = sample([model.solid], model.domain, places)
    return bool((solid == 0).all(axis=0).any())


def _is_ramp(expression: Expression, domain: UnitCell, axis: int) -> bool:
    """Whether it rises or falls all the way across the cell, without a wave, and is not level at a face."""
    if any(step_of(node) for node in nodes([expression]) if axis in node.axes):
        return False
    heights = np.array([NEAR, _SHORT, *np.linspace(0, 1, 33)[1:-1], 1 - _SHORT, 1 - NEAR])
    values = sample([expression], domain, moved_to(scattered_places(domain, 64), axis, heights[:, None]))[..., 0]
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(heights)[:, None] / (values[-1] - values[0])
    return not (slopes < _NOTICEABLE).any()

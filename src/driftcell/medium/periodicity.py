"""Formulas that do not repeat with the cell: a tilt written as a potential, or a cell that is not a period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.text import denominator, length_text
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import (
    ZERO,
    Expression,
    constant,
    dot,
    entries,
    evaluate,
    has_function,
    nodes,
    substituted,
)
from driftcell.formulas.operations import may_jump
from driftcell.medium.continuity import find_break
from driftcell.medium.data_points import stepped_tables
from driftcell.medium.jumps import greatest_sizes, seam_gaps, seam_jump
from driftcell.medium.medium import Material, Medium
from driftcell.medium.unit_cell import UnitCell, scattered_points

_NOTICEABLE = 1e-3  # of a coefficient's size; a smaller jump is the tail of a bump, unless a period explains it
_SIMPLE_RATIO = 12  # the largest denominator of a part of a wave that a user would choose
_WAVES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}  # their periods
_MOST_WAVES = 64  # of the longest in a common period


def refuse_tilt(medium: Medium) -> None:
    # Data repeat by their nature, also where one of their steps lies on the faces.
    levels = {node: constant(table.mean) for node, table in stepped_tables([medium.potential]).items()}
    potential, unit_cell = medium.in_pores(substituted(medium.potential, levels)), medium.unit_cell
    if not potential.axes:
        return
    values = evaluate([potential], scattered_points(unit_cell, 256))
    values = values[np.isfinite(values)]
    if not values.size:
        return  # the survey says where it is not finite
    # Only differences of V matter, and quartiles ignore a repulsive core.
    spread = max(float(np.subtract(*np.sort(values)[[3 * values.size // 4, values.size // 4]])), 1e-7 * abs(values[0]))
    scale = constant(min(spread, 10.0) / 10)
    if (found := seam_jump(potential, scale, unit_cell)) is None:
        return
    cause = f"it {found.description}, so repeated from cell to cell it is a sawtooth."
    if periods := _periods([medium.potential], unit_cell, medium.potential.axes):
        advice = rounded_side(medium) or _period_advice(periods, medium)
        raise CaseError("potential", f"{cause} {advice} A tilt is written as a drift.")
    if all(slope is ZERO for slope in unit_cell.gradient(potential)):
        raise CaseError("potential", f"it {found.description}. Shift it, so that its steps lie inside the cell.")
    slopes = []
    for axis, side in enumerate(unit_cell.sides):
        gaps = seam_gaps(potential, scale, unit_cell, axis)[0]
        gaps = gaps[gaps != 0] if medium.solid.axes and gaps.any() else gaps  # there are none in the solid
        if not np.ptp(gaps) <= 1e-4 * np.abs(gaps).max():
            raise CaseError("potential", f"{cause} Make it periodic, or leave it out and give the drift −A∇V instead.")
        slopes.append(gaps.mean() / side)
    cartesian = unit_cell.cartesian_gradients(np.array(slopes), 0)
    forces = [float(f"{force:.7g}") if abs(force) > 1e-7 * np.abs(cartesian).max() else 0.0 for force in cartesian]
    terms = " ".join(f"{-force:+.7g}*y{axis + 1}" for axis, force in enumerate(forces) if force)
    drifts = {tuple(dot(row, [*map(constant, forces)]) for row in fluid.diffusion) for fluid in medium.fluids}
    drift = f"the diffusion times the force {_listed(forces)} to the drift"
    if len(drifts) == 1 and all(entry.is_constant for entry in min(drifts)):
        drift = f"'drift: {_listed([entry.value for entry in min(drifts)])}', which is the diffusion times the force"
    raise CaseError(
        "potential",
        f"{cause} Write a tilt as a drift: take '{terms}' out of the potential, and add {drift}. "
        "If no tilt is meant, check that the cell's sides are whole periods.",
    )


def misfit_of_cell(medium: Medium, resolution: Sequence[int]) -> list[Diagnostic]:
    """A warning if a coefficient does not seem made for the cell. A mesh file must have no holes."""
    unit_cell, varying = medium.domain, _reaching_the_faces(medium)
    periods = _periods_in_space(medium)
    advice = _period_advice(periods, medium) if periods else "Check that the cell's sides are whole periods."
    if rounding := _rounding_advice(periods, medium):
        return [Diagnostic(Code.CELL_NOT_A_PERIOD, f"The formulas do not quite repeat with the cell. {rounding}")]
    for entry, key in () if medium.solid.axes else varying.items():  # which may jump in the solid
        for axis in sorted(entry.axes.intersection(unit_cell.space_axes)):
            gap, size = (0.0, 0.0) if _has_steps(entry, axis) else _gap(entry, unit_cell, axis)
            if gap > (0 if axis in periods else _NOTICEABLE * size) and not _hides_steps(entry, unit_cell, resolution):
                text = (
                    f"The {key} jumps by {gap:.3g} across the cell's faces {unit_cell.axis_text(axis)}, although it "
                    f"has no step inside the cell. {advice} If the jump is meant, write it with mod, where or "
                    "another step."
                )
                return [Diagnostic(Code.CELL_NOT_A_PERIOD, text)]
    # Steps explain a jump, and half a wave may be meant. A side that has no simple ratio to the period is not.
    for axis, period in periods.items():
        if denominator(unit_cell.sides[axis] / period, _SIMPLE_RATIO, _NOTICEABLE) is None:
            across = unit_cell.axis_text(axis)
            text = f"The formulas do not repeat from one of the cell's faces {across} to the other. {advice}"
            return [Diagnostic(Code.CELL_NOT_A_PERIOD, text)]
    return []


def misfit_of_period(medium: Medium, switches: Sequence[float]) -> list[Diagnostic]:
    """The same warning for the period in time, in which the coefficients jump at `switches`."""
    domain, time = medium.domain, medium.unit_cell.dimension
    named = {medium.moving_potential: "potential"}
    for fluid in medium.fluids:
        named |= {entry: key for entry, key in _named_entries(fluid).items() if entry not in named}
    varying = {entry: key for entry, key in named.items() if time in entry.axes}
    period = _periods(list(varying), domain, [time]).get(time)
    advice = "Check that the period is a whole period of the formulas."
    if period:
        advice = (
            f"The formulas have the period {length_text(period)} in t, so 'period: {length_text(period)}' would fit."
        )
    for entry, key in varying.items():
        has_steps = _has_steps(entry, time) or (has_function([entry]) and any(switches))
        gap, size = (0.0, 0.0) if has_steps else _gap(entry, domain, time)
        if gap > (0 if period else _NOTICEABLE * size):
            text = (
                f"The {key} jumps by {gap:.3g} from the end of the period to its start, although it has no switch "
                f"inside the period. {advice} If the jump is meant, write it with mod, where or another step."
            )
            return [Diagnostic(Code.CELL_NOT_A_PERIOD, text)]
    if period:
        return [Diagnostic(Code.CELL_NOT_A_PERIOD, f"The formulas do not repeat with the period. {advice}")]
    return []


def _named_entries(fluid: Material) -> dict[Expression, str]:
    drift = dict.fromkeys(fluid.drift, f"{fluid.key}drift")
    return drift | dict.fromkeys(entries(fluid.diffusion), fluid.diffusion_key)


def _reaching_the_faces(medium: Medium) -> dict[Expression, str]:
    """The varying entries that hold in the whole cell, with their keys. That of one material may lie inside."""
    by_material = [_named_entries(fluid) if fluid else {} for fluid in medium.materials]
    shared = {entry: key for entry, key in by_material[0].items() if all(entry in other for other in by_material)}
    shared |= dict.fromkeys(() if medium.has_solid else medium.source or (), "source")
    return {entry: key for entry, key in shared.items() if entry.axes}


def _gap(expression: Expression, unit_cell: UnitCell, axis: int) -> tuple[float, float]:
    """The largest jump between the faces across `axis`, or 0, and the size of the expression."""
    size = float(greatest_sizes([expression], scattered_points(unit_cell, 256))[0])
    gap = float(np.abs(seam_gaps(expression, constant(size), unit_cell, axis)[0]).max())
    return gap, size


def _has_steps(expression: Expression, axis: int) -> bool:
    return any(
        axis in (node.arguments[0] if node.operation == "where" else node).axes
        for node in nodes([expression])
        if may_jump(node.operation)
    )


def _hides_steps(expression: Expression, unit_cell: UnitCell, resolution: Sequence[int]) -> bool:
    """A Python function shows its steps only to sampling."""
    return has_function([expression]) and find_break([expression], unit_cell, resolution, faces=False) is not None


def _periods(expressions: Sequence[Expression], unit_cell: UnitCell, axes: Iterable[int]) -> dict[int, float]:
    """By axis, the common period of the waves in the formulas, where they repeat with it and not with the cell."""
    if has_function(expressions):  # which need not exist outside the cell
        return {}
    graph, periods = nodes(expressions), {}

    def repeat(axis: int, length: float, period: float) -> bool:
        """Judged over a whole period, since a step may be constant on less."""
        sides = tuple(period if k == axis else side for k, side in enumerate(unit_cell.sides))
        points = scattered_points(replace(unit_cell, sides=sides), 64)
        here, there = (evaluate(expressions, points + k * length * np.eye(unit_cell.dimension)[axis]) for k in (0, 1))
        return bool((np.abs(there - here) <= 1e-9 * np.abs(here).max(axis=0)).all())

    for axis in sorted(axes):
        waves = {node: _WAVES[node.operation] for node in graph if node.operation in _WAVES and axis in node.axes}
        if axis not in unit_cell.space_axes:  # in space, mod is the way to say that a jump is meant
            teeth = (node for node in graph if node.operation == "mod" and node.arguments[1].is_constant)
            waves |= {node: abs(node.arguments[1].value) for node in teeth if axis in node.axes}
        rates = ((node, derivative(node.arguments[0], axis, unit_cell.sides[axis])) for node in waves)
        lengths = [waves[node] / abs(rate.value) for node, rate in rates if rate.is_constant and rate.value]
        if lengths and np.isfinite(lengths).all() and min(lengths) > 0:
            counts = (denominator(max(lengths) / length, _MOST_WAVES, 1e-12) or 1 for length in lengths)
            period = max(lengths) * math.lcm(*counts)
            with np.errstate(all="ignore"):
                side = unit_cell.sides[axis]  # if it is rounded, a step leaves a sliver that the points may miss
                if (_is_rounded(side, period) or not repeat(axis, side, period)) and repeat(axis, period, period):
                    periods[axis] = period
    return periods


def rounded_side(medium: Medium) -> str | None:
    """The cure, if the sides that the case gives miss whole periods only as rounded numbers would, such as 6.2832."""
    return _rounding_advice(_periods_in_space(medium), medium)


def _rounding_advice(periods: Mapping[int, float], medium: Medium) -> str | None:
    sides = medium.unit_cell.sides
    if not (periods and _gives_sides(medium) and all(_is_rounded(sides[k], period) for k, period in periods.items())):
        return None
    exact = {sides[k]: round(sides[k] / period) * period for k, period in periods.items()}
    given, meant = min(exact), ", ".join(length_text(exact.get(side, side)) for side in sides)
    if "pi" not in length_text(exact[given]):  # as with sin(6.28*x)
        return f"If a formula has a rounded number such as 6.28, write 2*pi there. Otherwise write 'cell: [{meant}]'."
    return f"The side {given:.12g} is only close to {length_text(exact[given])}. Write 'cell: [{meant}]'."


def _is_rounded(side: float, period: float) -> bool:
    return 1e-9 * side < abs(math.remainder(side, period)) < min(_NOTICEABLE * side, period / _SIMPLE_RATIO**2)


def _periods_in_space(medium: Medium) -> dict[int, float]:
    formulas = [medium.potential, medium.solid, *_reaching_the_faces(medium)]
    return _periods(formulas, medium.domain, medium.domain.space_axes)


def _gives_sides(medium: Medium) -> bool:
    """Whether the key cell lists them. Otherwise they come from lattice vectors or from a file."""
    return not medium.unit_cell.lattice and (medium.fluids[0].fills_cell or bool(medium.solid.axes))


def _period_advice(periods: Mapping[int, float], medium: Medium) -> str:
    found = " and ".join(f"{length_text(length)} {medium.unit_cell.axis_text(k)}" for k, length in periods.items())
    if medium.unit_cell.lattice:
        return f"The formulas have the period {found}, which does not fit the lattice."
    if not _gives_sides(medium):
        return f"The formulas have the period {found}, which does not fit the mesh."
    sides = (length_text(periods.get(axis, side)) for axis, side in enumerate(medium.unit_cell.sides))
    return f"The formulas have the period {found}, so 'cell: [{', '.join(sides)}]' would fit."


def _listed(numbers: list[float]) -> str:
    return f"[{', '.join(f'{number:.7g}' for number in numbers)}]"

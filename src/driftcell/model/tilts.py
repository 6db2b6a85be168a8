"""Refusing a tilt that is written as a potential. Repeated from cell to cell, it would be a sawtooth with no force."""

from __future__ import annotations

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.formulas.expression import ZERO, Expression, constant, dot, evaluate
from driftcell.model.faces import face_jump, repeats
from driftcell.model.model import Model
from driftcell.model.periodicity import period_advice, with_mod
from driftcell.model.unit_cell import UnitCell, scattered_points
from driftcell.model.written_steps import has_steps, jumps_inside, split_terms


def refuse_tilt(model: Model) -> None:
    """Raises CaseError if the potential jumps at the faces of the cell, but for the steps that are written in it."""
    potential, unit_cell = model.in_pores(model.potential), model.domain
    if not potential.axes:
        return
    values = evaluate([potential], scattered_points(unit_cell, 256))
    values = values[np.isfinite(values)]
    if not values.size:
        return  # the survey says where it is not finite
    # Only differences of V matter, and quartiles ignore a repulsive core.
    spread = max(float(np.subtract(*np.sort(values)[[3 * values.size // 4, values.size // 4]])), 1e-7 * abs(values[0]))
    scale = constant(min(spread, 10.0) / 10)
    if not any(face_jump(potential, unit_cell, axis, scale) for axis in unit_cell.space_axes):
        return
    by_axis = [model.in_pores(_without_steps(model.potential, unit_cell, axis)) for axis in unit_cell.space_axes]
    jumps = [face_jump(rest, unit_cell, axis, scale) for axis, rest in enumerate(by_axis)]
    if (found := next(filter(None, jumps), None)) is None:
        return
    cause = f"it {found.description}, so repeated from cell to cell it is a sawtooth."
    if advice := period_advice(model, sorted(model.potential.axes)):
        raise CaseError("potential", f"{cause} {advice} A tilt is written as a drift.")
    slopes = np.zeros(model.unit_cell.dimension)
    for axis, jump in enumerate(jumps):
        if jump is None:
            continue
        gaps = jump.gaps[jump.gaps != 0] if model.solid.axes else jump.gaps  # there are none in the solid
        if has_steps(by_axis[axis], unit_cell, axis) or not np.ptp(gaps) <= 1e-4 * np.abs(gaps).max():
            raise CaseError(
                "potential",
                f"{cause} Make it periodic, or leave it out and give the drift −A∇V instead. "
                f"If the jump is meant, {with_mod(unit_cell, axis)}.",
            )
        slopes[axis] = gaps.mean() / unit_cell.sides[axis]
    cartesian = model.unit_cell.cartesian_gradients(slopes, 0)
    forces = [float(f"{force:.7g}") if abs(force) > 1e-7 * np.abs(cartesian).max() else 0.0 for force in cartesian]
    terms = " ".join(f"{-force:+.7g}*y{axis + 1}" for axis, force in enumerate(forces) if force)
    drifts = {tuple(dot(row, [*map(constant, forces)]) for row in fluid.diffusion) for fluid in model.fluids}
    drift = f"the diffusion times the force {_listed(forces)} to the drift"
    if len(drifts) == 1 and all(entry.is_constant for entry in min(drifts)):
        drift = f"'drift: {_listed([entry.value for entry in min(drifts)])}', which is the diffusion times the force"
    raise CaseError(
        "potential",
        f"{cause} Write a tilt as a drift: take '{terms}' out of the potential, and add {drift}. "
        "If no tilt is meant, check that the cell's sides are whole periods.",
    )


def _without_steps(potential: Expression, unit_cell: UnitCell, axis: int) -> Expression:
    """The terms that may not jump at the faces across `axis`."""

    def is_step(term: Expression) -> bool:
        """A tilt goes on rising on both sides of the cell, also where it is written as a staircase."""
        if not has_steps(term, unit_cell, axis):
            return False
        is_level = [repeats(term, unit_cell, axis, start=start) for start in (-3, 2)]
        return all(is_level) or (any(is_level) and jumps_inside(term, unit_cell))

    _, rest = split_terms(potential, is_step)
    return ZERO if is_step(potential) else rest


def _listed(numbers: list[float]) -> str:
    return f"[{', '.join(f'{number:.7g}' for number in numbers)}]"

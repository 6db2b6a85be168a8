"""Refusing a potential that is not periodic, and showing how to write its tilt as a drift."""

from __future__ import annotations

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import ZERO, constant, dot, evaluate
from driftcell.medium.jumps import seam_gaps, seam_jump
from driftcell.medium.medium import Medium
from driftcell.medium.unit_cell import scattered_points


def refuse_tilt(medium: Medium) -> None:
    potential, unit_cell = medium.potential, medium.unit_cell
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
    if all(derivative(potential, axis, side) is ZERO for axis, side in enumerate(unit_cell.sides)):
        raise CaseError("potential", f"it {found.description}. Shift it, so that its steps lie inside the cell.")
    forces = []
    for axis, side in enumerate(unit_cell.sides):
        gaps = seam_gaps(potential, scale, unit_cell, axis)[0]
        if not np.ptp(gaps) <= 1e-4 * np.abs(gaps).max():
            raise CaseError("potential", f"{cause} Make it periodic, or leave it out and give the drift −A∇V instead.")
        forces.append(float(f"{gaps.mean() / side:.7g}"))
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


def _listed(numbers: list[float]) -> str:
    return f"[{', '.join(f'{number:.7g}' for number in numbers)}]"

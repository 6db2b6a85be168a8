"""Refusing coefficients that make no sense for a particle with variables. Its diffusion may be singular."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import ZERO, Expression, axes_of, entries, evaluate
from driftcell.model.axes import Continuous, States, Unbounded
from driftcell.model.boxes import narrow
from driftcell.model.model import Material, Model
from driftcell.model.sections import sections
from driftcell.model.unit_cell import UnitCell, scattered_points
from driftcell.model.validity import check_poles, check_symmetry

_POINTS = 2048
_DECADES = 8  # on either side of 1, over which an unbounded variable is sampled, since its units are not known
_ROUND_OFF = 1e-12  # of a typical value


def check_coefficients(model: Model) -> None:
    """Raises CaseError. Those of materials are left to the elements, which know where each lies."""
    _refuse_idle_potential(model)
    material = model.fluids[0]
    if not material.fills_cell:
        return
    check_values(model, material, varied_points(model, _POINTS))
    for section in sections(model):
        check_poles(section.fluids[0], section.others)
        for key, formula in dict.fromkeys(section.others):
            is_signed = key.endswith("drift") or not key.startswith("variables.")
            if formula.axes and not (formula.is_opaque or is_signed):
                suspects = narrow([formula], section.domain, lambda bound: bound.low < 0, 1e-4).centres
                points = np.vstack([scattered_points(section.domain, 64), section.domain.points(suspects)])
                _refuse_negative(key, formula, section.domain, points)


def check_values(model: Model, material: Material, points: Reals) -> None:
    """Raises CaseError for the first fault at these points of the domain."""
    domain, unbounded = model.domain, {k for k, axis in model.variables.items() if isinstance(axis, Unbounded)}
    formulas = [(material.diffusion_key, entry) for entry in entries(material.diffusion)]
    formulas += [("potential", model.potential), ("potential", model.moving_potential)]
    formulas += [*((material.drift_key, entry) for entry in material.drift), *model.other_coefficients]
    # Far out, a sound formula may overflow.
    near = points[(np.abs(points[:, sorted(unbounded)]) <= Unbounded.length / 2).all(axis=1)]
    for (key, formula), values in zip(formulas, evaluate([each for _, each in formulas], near).T, strict=True):
        if (faulty := np.isnan(values) if formula.axes & unbounded else ~np.isfinite(values)).any():
            raise CaseError(key, f"is not finite at {domain.point_text(near[faulty.argmax()])}.")
    A = np.nan_to_num(material.diffusion_at(points), posinf=0, neginf=0)
    check_symmetry(material, A, points)
    units = np.sqrt(np.abs(A.diagonal(axis1=1, axis2=2)).max(axis=0)).clip(1e-150)
    least = np.linalg.eigvalsh((A / units[:, None] / units).clip(-1e100, 1e100))[:, 0]
    if least.min() < -_ROUND_OFF:
        k = least.argmin()
        raise CaseError(
            material.diffusion_key,
            f"has the negative eigenvalue {np.linalg.eigvalsh(A[k])[0]:.3g} at {domain.point_text(points[k])}. "
            "With variables it may be singular, but not negative.",
        )
    for axis in model.variables.values():
        if isinstance(axis, Continuous):
            _refuse_negative(axis.diffusion_key, axis.diffusion, domain, points)
        elif isinstance(axis, States):
            for key, rate in dict.fromkeys(axis.coefficients):
                _refuse_negative(key, rate, domain, points)


def varied_points(model: Model, count: int) -> Reals:
    """Points of the domain. In every other one, the unbounded variables have sizes from many decades."""
    points, random = scattered_points(model.domain, count), np.random.default_rng(0)
    for index, axis in model.variables.items():
        if isinstance(axis, Unbounded):
            points[1::2, index] *= 10 ** random.uniform(-_DECADES, _DECADES, count // 2)
    return points


def _refuse_negative(key: str, formula: Expression, domain: UnitCell, points: Reals) -> None:
    values = np.nan_to_num(evaluate([formula], points)[:, 0])
    if (negative := values < -_ROUND_OFF * np.median(np.abs(values))).any():
        k = negative.argmax()
        subject = "a rate" if key.endswith("rates") else "a diffusion"
        raise CaseError(
            key,
            f"{subject} cannot be negative, but this is {values[k]:.3g} at {domain.point_text(points[k])}. "
            "If it should be 0 there, write max(…, 0).",
        )


def _refuse_idle_potential(model: Model) -> None:
    """A potential acts through the diffusion. Along an axis without one, whoever expects a force would get none."""
    potential = axes_of([model.potential, model.moving_potential]) - {model.time_axis}
    diffusing = {k for k, axis in model.continuous_variables.items() if axis.diffusion is not ZERO}
    if any(entry is not ZERO for material in model.fluids for entry in entries(material.diffusion)):
        diffusing |= set(model.unit_cell.space_axes)
    # A total energy may hold terms whose force is written in a drift.
    forces = [entry for material in model.fluids for entry in material.drift]
    forces += [model.drift_along(k) for k in model.continuous_variables]
    states = {k for k, axis in model.variables.items() if isinstance(axis, States)}
    idle = potential - diffusing - states - axes_of(forces) if potential & diffusing else potential
    if idle:
        raise CaseError(
            "potential",
            f"its change {model.domain.axis_text(min(idle))} would have no effect. A potential adds the drift −A∇V, "
            "which is 0 along an axis without diffusion, and it does not change the rates of jumps. "
            "Write its force in the drift, which for a particle with mass is that of the velocity.",
        )

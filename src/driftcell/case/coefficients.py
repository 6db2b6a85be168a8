"""Reading `parameters`, the coefficients and `materials`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.arrays import stands_in
from driftcell.case.ends import check_fixed_ends
from driftcell.case.flow import with_flow
from driftcell.case.keys import canonical, has_fixed_ends, mesh_kind
from driftcell.case.source_map import TOP
from driftcell.case.values import Scope, mapping
from driftcell.case.variables import read_axes, read_variables, refuse_unsuited_keys, variable_names
from driftcell.formulas.expression import ZERO, Expression, coordinate, nodes, opaque, parameter
from driftcell.formulas.lexer import plain_name
from driftcell.formulas.operations import may_jump
from driftcell.formulas.parser import FUNCTION_NAMES, builtin_names
from driftcell.formulas.size import excess
from driftcell.model.axes import Time
from driftcell.model.data_points import stepped_tables
from driftcell.model.interfaces import holds_only_on_a_surface
from driftcell.model.model import Material, Model
from driftcell.model.reweighting import with_steady_potential
from driftcell.model.sections import sections
from driftcell.model.tilts import refuse_tilt
from driftcell.model.unit_cell import UnitCell, scattered_points


def constants_scope(keys: Mapping[str, Any], dimension: int | None) -> Scope:
    """The scope of values that do not depend on position. Without a `dimension`, only the first axis is sure."""
    time = "period" in keys
    names = builtin_names(dimension or 4, time)
    # A Python function cannot be called before the cell is known, and is no constant.
    parameters = {
        name: names["x"] if callable(value) or stands_in(value) else value for name, value in _parameters(keys).items()
    }
    data = {name: opaque(partial(str, name), names["x"]) for name in keys.get("data", {})}  # nor are data
    if dimension is None:
        own = (*data, *parameters, *keys.get("variables", {}))
        for name in set(map(plain_name, own)).difference(builtin_names(1, time)):
            names.pop(name or "", None)
    names |= dict.fromkeys(variable_names(keys, names), names["x"])  # nor are variables
    return _with_parameters(Scope(dimension or 4, names), data, parameters)


def parameter_values(keys: Mapping[str, Any], constants: Scope) -> dict[str, Any]:
    """The parameters as numbers. One that depends on position or time stays as it is written."""
    found = {name: constants.names[plain_name(name) or name] for name in _parameters(keys)}
    return {
        name: float(value.value) if value.is_constant else keys["parameters"][name] for name, value in found.items()
    }


def formula_scope(
    keys: Mapping[str, Any],
    unit_cell: UnitCell,
    period: float | None,
    data: Mapping[str, Expression],
    fold: bool = True,
) -> Scope:
    """The scope of functions of position, of the variables and of any time. Without `fold`, parameters stay nodes."""
    n = unit_cell.dimension
    variables = read_axes(keys, constants_scope(keys, n)) if keys.get("variables") else []
    domain = unit_cell.extended([*variables, *([Time("t", period)] if period else [])])
    cartesian = {coordinate(axis): position for axis, position in enumerate(domain.cartesian_coordinates())}
    names = {name: cartesian.get(value, value) for name, value in builtin_names(n).items()}
    names |= {axis.name: coordinate(index) for index, axis in enumerate(domain.further, n)}
    return _with_parameters(Scope(n, names, domain=domain), data, _parameters(keys), fold)


def check_materials(keys: Mapping[str, Any]) -> None:
    """Raises CaseError for those faults of `materials` that show before the cell is known."""
    if not keys.get("materials"):
        return
    if mesh_kind(keys) == "resolution":
        raise CaseError("materials", "they need labels, from mesh: {file: ...} or mesh: {image: ...}.")
    for key in ("diffusion", "noise"):
        if key in keys:
            raise CaseError(key, "with materials, give it for each material instead.")
    for label, own in keys["materials"].items():
        if "drift" in keys and isinstance(own, dict) and "drift" in own:
            cause = "there is a drift at the top level too, which this one could replace or add to."
            raise CaseError(f"materials.{label}.drift", f"{cause} Give it either there or for each material.")


def is_solid(material: Any, scope: Scope) -> bool:
    """Whether it says so, or nothing moves in it: a diffusion of 0 is how other programs write solid."""

    def vanishes(value: Any) -> bool:
        if isinstance(value, list):
            return bool(value) and all(map(vanishes, value))
        try:
            return not callable(value) and scope.number(value, TOP) == 0
        except CaseError:  # it varies, or has a fault that is named when the material is read
            return False

    return material in ("solid", "outside") or (
        ("diffusion" in material) != ("noise" in material) and all(map(vanishes, material.values()))
    )


def read_model(keys: Mapping[str, Any], unit_cell: UnitCell, period: float | None, scope: Scope) -> Model:
    """The model as the schemes take it. Raises CaseError."""
    model = read_terms(keys, unit_cell, period, scope)
    refuse_unsuited_keys(keys, model)
    _check_solid(model)
    if cause := excess([*model.formulas, model.solid], scattered_points(model.domain, 64)):
        raise CaseError(TOP, cause)
    if has_fixed_ends(keys):
        check_fixed_ends(keys, model)
    model = with_steady_potential(model)
    for section in sections(model):
        refuse_tilt(section)
    return model


def read_terms(keys: Mapping[str, Any], unit_cell: UnitCell, period: float | None, scope: Scope) -> Model:
    """The model as it is written, with no look at the values of its formulas."""
    solid = scope.scalar(keys.get("solid", 0), "solid")
    is_sample = "solid" in keys or bool(keys.get("materials")) or has_fixed_ends(keys)
    divergence = keys.get("form", "divergence" if is_sample else "nondivergence") == "divergence"
    fills_cell = mesh_kind(keys) == "resolution" and solid is ZERO
    potential = scope.scalar(keys.get("potential", 0), "potential")
    common_drift = scope.vector_or_zero(keys.get("drift", 0), "drift")
    variables = read_variables(keys, scope)

    def material(own: Mapping[str, Any], prefix: str) -> Material:
        if "diffusion" in own and "noise" in own:
            raise CaseError(f"{prefix}noise", "give it or the diffusion, not both: the diffusion is σσᵀ/2.")
        name, read = ("noise", scope.noise) if "noise" in own else ("diffusion", scope.matrix)
        if name not in own and not variables:
            raise CaseError(f"{prefix}diffusion", "is missing. Give it, or the noise σ of an SDE.")
        diffusion = read(own.get(name, 0), prefix + name)
        drift = scope.vector_or_zero(own["drift"], f"{prefix}drift") if prefix and "drift" in own else common_drift
        shares_drift = "drift" in keys
        return Material(prefix, unit_cell, divergence, diffusion, drift, potential, name, fills_cell, shares_drift)

    materials = [
        None if is_solid(own, scope) else material(own, f"materials.{label}.")
        for label, own in keys.get("materials", {}).items()
    ]
    source = scope.vector_or_zero(keys["source"], "source") if "source" in keys else None
    model = Model(unit_cell, divergence, materials or [material(keys, "")], potential, source, solid=solid)
    model = with_flow(model, keys, scope).with_further(tuple(variables))
    if period and model.domain.dimension in model.axes:
        return model.extended(Time("t", period))
    return model


def _check_solid(model: Model) -> None:
    solid = model.solid
    if model.time_axis in solid.axes:
        raise CaseError("solid", "it may not depend on t: there is no theory here for walls that move.")
    if stepped_tables([solid]):
        raise CaseError("solid", "data with steps are voxels. Give them as mesh.image, or use interpolation: cubic.")
    if solid.axes and not solid.is_opaque and not any(may_jump(node.operation) for node in nodes([solid])):
        raise CaseError("solid", "must be a test that is true inside the solid, such as abs(x - 0.5) < 0.1.")
    if holds_only_on_a_surface(solid):
        raise CaseError("solid", "a wall needs a thickness. Write abs(x - 0.5) < 1e-4, say, and not x == 0.5.")


def stored_model(case: Mapping[str, Any], unit_cell: UnitCell, period: float | None) -> Model:
    """The model of a stored result's case. Its other keys are not read: a later release may be stricter with them."""
    keys = canonical(case)
    return read_model(keys, unit_cell, period, formula_scope(keys, unit_cell, period, {}))


def _parameters(keys: Mapping[str, Any]) -> Mapping[str, Any]:
    return mapping(keys.get("parameters", {}), "parameters")


def _with_parameters(
    builtin: Scope, data: Mapping[str, Expression], parameters: Mapping[str, Any], fold: bool = True
) -> Scope:
    """The scope with the data and the parameters, each of which may use the data and the parameters above it."""
    names = dict(builtin.names)
    later: OrderedDict[str, str] = OrderedDict()  # as each is written
    for key, written in [*(("data", name) for name in data), *(("parameters", name) for name in parameters)]:
        name, refusal = plain_name(written), f"cannot define {quoted(written)}"
        if name is None:
            raise CaseError(key, f"{refusal}: it is not a name.", written)
        if name in names:
            raise CaseError(key, f"{refusal}: it already names a coordinate or pi.", written)
        if key == "data" and name.lower() in FUNCTION_NAMES:
            raise CaseError(key, f"{refusal}: it already names a function.", written)
        if name in later:
            place = " under data" if later[name] in data else ""
            raise CaseError(key, f"{refusal}: it is the same name as '{later[name]}'{place}.", written)
        later[name] = written
    scope = replace(builtin, names=names, later=later)
    for name, written in list(later.items()):
        names[name] = data[written] if written in data else scope.scalar(parameters[written], f"parameters.{written}")
        if not fold and not names[name].axes:
            names[name] = parameter(written, names[name])
        del later[name]
    return scope

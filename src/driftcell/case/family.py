"""A case as a family over some of its parameters, where these change nothing but the coefficients."""

from __future__ import annotations

from collections.abc import Sequence

from driftcell.base.errors import CaseError
from driftcell.case.coefficients import constants_scope, formula_scope
from driftcell.case.keys import LABEL_KEYS, MATERIAL_KEYS, leaves
from driftcell.case.spec import Spec
from driftcell.formulas.expression import ZERO
from driftcell.formulas.lexer import plain_name
from driftcell.model.family import Family
from driftcell.readers.sources import Grid

_NUMBERS = ("cell", "period", "tolerance", "mesh")
_KNOWN = {*LABEL_KEYS, *MATERIAL_KEYS, *_NUMBERS, "dimension", "potential", "form", "method", "basis", "parameters"}


def family_of(spec: Spec, varied: Sequence[str]) -> Family | None:
    """None unless the case has only formulas on a uniform cell, and its form is clear whatever the values."""
    keys = spec.to_mapping()
    is_plain = _KNOWN.issuperset(keys) and set(keys.get("mesh", ())) <= {"resolution"} and not spec.functions
    if not (is_plain and isinstance(spec.mesh, Grid) and set(varied) <= set(keys.get("parameters", ()))):
        return None
    unit_cell = spec.mesh.unit_cell
    try:  # as functions of position, they are refused wherever a number depends on them
        varying = keys["parameters"] | dict.fromkeys(varied, "x")
        scope = constants_scope(keys | {"parameters": varying}, unit_cell.dimension)
        for key in set(_NUMBERS).intersection(keys):
            for _, number in leaves(keys[key], key):
                scope.number(number, key)
    except CaseError:
        return None
    model = spec.parametric_model(unit_cell)
    (material,) = model.fluids
    if not (spec.states_form or "noise" in keys or all(entry is ZERO for entry in material.diffusion_divergence)):
        return None
    names = formula_scope(keys, unit_cell, spec.period, {}, fold=False).names
    parameters = {name: names[plain_name(name) or name] for name in keys["parameters"]}
    return Family(model, list(parameters.values()), [parameters[name] for name in varied])

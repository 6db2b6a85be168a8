"""Reading `compute`: the further quantities that a case asks for."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted, suggestion
from driftcell.case.keys import leaves
from driftcell.case.ranges import read_values
from driftcell.case.values import Scope, mapping, split_entries
from driftcell.formulas.expression import Expression, apply, coordinate, entries, nodes
from driftcell.formulas.lexer import plain_name
from driftcell.formulas.parameters import parameter_derivative
from driftcell.model.axes import Time
from driftcell.model.model import Model
from driftcell.model.slow_waves import slowest_waves

OBSERVABLES = "compute.observables."  # before a name, as its key in `Model.others`
_MOST_RATES, _MOST_TIMES = 50, 1000
_LONGEST_SPAN = 1e30  # of the times


class Front(NamedTuple):
    growth: float
    direction: tuple[float, ...]  # of length 1


@dataclass(frozen=True)
class Compute:
    observables: tuple[str, ...] = ()  # their names
    entropy_production: bool = False
    relaxation: int = 0
    times: tuple[float, ...] = ()
    front: Front | None = None
    derivatives: tuple[str, ...] = ()  # the parameters, as the case writes them


def read_compute(keys: Mapping[str, Any], scope: Scope) -> Compute:
    """Raises CaseError. `scope` is that of the formulas."""
    given = keys.get("compute", {})
    if given.get("entropy_production", "false") not in ("true", "false", True, False):
        found = quoted(given["entropy_production"])
        raise CaseError("compute.entropy_production", f"expected true or false, but found {found}.")
    if (rates := scope.integer(given.get("relaxation", 0), "compute.relaxation", 0)) > _MOST_RATES:
        raise CaseError("compute.relaxation", f"at most {_MOST_RATES} rates can be computed, not {rates}.")
    return Compute(
        _observables(given.get("observables", {})),
        given.get("entropy_production") in ("true", True),
        rates,
        _times(given["times"], scope) if "times" in given else (),
        _front(given["front"], scope) if "front" in given else None,
        _parameters(given["derivatives"], keys.get("parameters", {}), scope) if "derivatives" in given else (),
    )


def with_observables(model: Model, keys: Mapping[str, Any], scope: Scope, period: float | None) -> Model:
    """The model, with the observables among the formulas that its meshes must resolve."""
    written = keys.get("compute", {}).get("observables", {})
    formulas = [(OBSERVABLES + name, scope.scalar(f, OBSERVABLES + name)) for name, f in written.items()]
    return _resolving(model, formulas, period)


def with_disturbances(model: Model, rates: int) -> Model:
    """The same for waves along every axis, which relax whether or not a coefficient depends on that axis."""
    cell = model.unit_cell
    waves = math.ceil((rates * math.prod(cell.length / side for side in cell.sides)) ** (1 / cell.dimension) / 2)
    counts = [max(1, min(rates, round(waves * side / cell.length))) for side in cell.sides]
    # A mesh that is too coarse for a wave along an axis has longer ones that show it. Nothing shows a slanted wave.
    slanted = [np.abs(wave) for wave in slowest_waves(model, rates) if np.count_nonzero(wave) > 1]
    counts = np.vstack([counts, *slanted]).max(axis=0).tolist()
    phases = (coordinate(axis) * (math.tau * counts[axis] / side) for axis, side in enumerate(cell.sides))
    return _resolving(model, [("compute.relaxation", apply("cos", phase)) for phase in phases], None)


def with_changes(model: Model, parametric: Model, names: list[str], period: float | None) -> Model:
    """The same for the derivatives of the coefficients. At U = 0, that of U*sin(y) is all that depends on y."""
    coefficients = [("potential", parametric.potential), *parametric.other_coefficients]
    for material in parametric.fluids:
        coefficients += [(material.diffusion_key, entry) for entry in entries(material.diffusion)]
        coefficients += [(f"{material.key}drift", entry) for entry in material.drift]
    changes = [
        (f"compute.derivatives: the derivative by {name} of {key}", change)
        for name in names
        for key, formula in coefficients
        if (change := parameter_derivative(formula, name)) and change.axes
    ]
    return _resolving(model, [*dict.fromkeys(changes)], period)


def sets_domain(keys: Mapping[str, Any], name: str, scope: Scope) -> bool:
    """Whether the parameter enters a size of the cell, of the mesh or of an axis. `scope` has parameters as nodes."""
    sizes = {key: keys.get(key) for key in ("cell", "period")}
    sizes |= {key: value for key, value in keys.get("mesh", {}).items() if key not in ("file", "image", "dataset")}
    sizes["variables"] = [[each.get("range"), each.get("period")] for each in keys.get("variables", {}).values()]
    words = (word for _, leaf in leaves(sizes, "") for word in re.findall(r"[^\W\d]\w*", str(leaf)))
    used = (scope.names[word] for word in map(plain_name, words) if word and word in scope.names)
    return any(node.operation == "parameter" and node.value == name for node in nodes(used))


def _resolving(model: Model, formulas: list[tuple[str, Expression]], period: float | None) -> Model:
    model = replace(model, others=(*model.others, *formulas)) if formulas else model
    if period and model.domain.dimension in model.axes:
        return model.extended(Time("t", period))
    return model


def _observables(given: Any) -> tuple[str, ...]:
    for name in mapping(given, "compute.observables"):
        if not name.isidentifier():
            cure = "Write a name and then its formula, as in {f: cos(x)}"
            raise CaseError("compute.observables", f"{quoted(name)} is not a name. {cure}.", name)
    return tuple(given)


def _times(given: Any, scope: Scope) -> tuple[float, ...]:
    times = read_values(given, "compute.times", scope)
    if min(times) <= 0:
        raise CaseError("compute.times", f"they must be positive, and not {min(times):g}.")
    if len(times) > _MOST_TIMES:
        raise CaseError("compute.times", f"there may be at most {_MOST_TIMES}, not {len(times)}.")
    if not 1 / _LONGEST_SPAN <= min(times) <= max(times) <= _LONGEST_SPAN:
        raise CaseError("compute.times", f"they must lie between {1 / _LONGEST_SPAN:g} and {_LONGEST_SPAN:g}.")
    return tuple(times)


def _front(given: Mapping[str, Any], scope: Scope) -> Front:
    if "growth" not in given or ("direction" not in given and scope.dimension > 1):
        raise CaseError(
            "compute.front", "give its growth rate and its direction, as in {growth: 1, direction: [1, 0]}."
        )
    key = "compute.front.direction"
    direction = [scope.number(entry, key) for entry in scope.vector(given.get("direction", 1), key)]
    if not (length := math.hypot(*direction)):
        raise CaseError(key, "it must not be zero.")
    return Front(scope.positive(given["growth"], "compute.front.growth"), tuple(x / length for x in direction))


def _parameters(given: Any, parameters: Mapping[str, Any], scope: Scope) -> tuple[str, ...]:
    key, written = "compute.derivatives", {plain_name(name): name for name in parameters}
    found = []
    for name in given if isinstance(given, list) else split_entries(given) if isinstance(given, str) else [given]:
        if not isinstance(name, str):
            raise CaseError(key, f"expected names of parameters, as in [F, D], but found {quoted(name)}.")
        if (plain := plain_name(name.strip())) is None or plain not in written:
            hint = suggestion(name, parameters) or f" It has: {', '.join(parameters) or 'none'}."
            raise CaseError(key, f"the case has no parameter {quoted(name)}.{hint}")
        if scope.names[plain].axes:
            raise CaseError(key, f"{name} is a function, and not a number. Give it a factor, and name that.")
        found.append(written[plain])
    return tuple(dict.fromkeys(found))

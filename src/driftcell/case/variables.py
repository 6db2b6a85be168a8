"""Reading `variables`, and what they do not go with."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.keys import has_fixed_ends, mesh_kind
from driftcell.case.values import SIDES, Scope
from driftcell.formulas.expression import (
    ZERO,
    Expression,
    Matrix,
    Vector,
    apply,
    constant,
    evaluate,
    inside,
    substituted,
    total,
)
from driftcell.formulas.lexer import plain_name
from driftcell.formulas.parser import FUNCTION_NAMES
from driftcell.model.axes import Angle, Continuous, States, Unbounded, Variable, Walled
from driftcell.model.model import Model
from driftcell.model.unit_cell import scattered_points

_MOST_AXES = 6  # continuous ones
_MOST_VARIABLES, _MOST_STATES = 10, 128  # the states of all discrete variables, multiplied
_KEYWORDS = ("t", "points", "axis", "name", "self")  # a result's fields take the variables as keywords beside these
_REAL = ("real", "reals", "r", "ℝ")
_INFINITE = ("inf", ".inf", "infinity", "∞")


def variable_names(keys: Mapping[str, Any], taken: Iterable[str]) -> list[str]:
    """The names by which formulas know them, in order. Raises CaseError if one is `taken`, or is not free otherwise."""
    meanings = dict.fromkeys(taken, "a coordinate or pi")
    meanings |= dict.fromkeys(_KEYWORDS, "the time, or an argument of the fields of a result")
    for key, meaning in (("parameters", "a parameter"), ("data", "data")):
        if isinstance(keys.get(key), Mapping):
            meanings |= {plain_name(name) or name: meaning for name in keys[key]}
    names: list[str] = []
    for written in keys.get("variables", {}):
        name, refusal = plain_name(written), f"cannot define {quoted(written)}"
        if name is None:
            raise CaseError("variables", f"{refusal}: it is not a name.", written)
        if clash := "a function" if name.lower() in FUNCTION_NAMES else meanings.get(name):
            raise CaseError("variables", f"{refusal}: it already names {clash}. Choose another name.", written)
        meanings[name] = "another variable"
        names.append(name)
    return names


def read_axes(keys: Mapping[str, Any], constants: Scope) -> list[Variable]:
    """The variables with their ranges, and with no coefficients yet."""
    variables = keys.get("variables", {})
    if len(variables) > _MOST_VARIABLES:
        raise CaseError("variables", f"there may be {_MOST_VARIABLES}, and these are {len(variables)}.")
    axes = [_axis(plain_name(name) or name, own, f"variables.{name}", constants) for name, own in variables.items()]
    if (count := math.prod(axis.count for axis in axes if isinstance(axis, States))) > _MOST_STATES:
        raise CaseError("variables", f"there may be {_MOST_STATES} combinations of states, and these are {count}.")
    return axes


def read_variables(keys: Mapping[str, Any], scope: Scope) -> list[Variable]:
    """The variables of the scope's domain, with their coefficients."""
    axes = scope.domain.further if scope.domain else ()
    found: list[Variable] = []
    materials = {f"materials.{label}.": own for label, own in keys.get("materials", {}).items()}
    local = {key: own["rates"] for key, own in materials.items() if isinstance(own, Mapping) and "rates" in own}
    if local and sum(isinstance(axis, States) for axis in axes) != 1:
        raise CaseError(
            f"{next(iter(local))}rates",
            "they replace the rates of the one discrete variable under variables, so there must be exactly one.",
        )
    for (name, own), axis in zip(keys.get("variables", {}).items(), axes, strict=False):
        key = f"variables.{name}"
        if isinstance(axis, States):
            rates = _rates(axis, own["rates"], f"{key}.rates", scope)
            for material, written in local.items():
                rows = zip(_rates(axis, written, f"{material}rates", scope), rates, strict=True)
                rates = tuple(tuple(map(partial(apply, "where", inside(material)), *pair)) for pair in rows)
            found.append(replace(axis, rates=rates))
        elif isinstance(axis, Continuous):
            found.append(_with_motion(axis, own, key, scope))
    return found


def refuse_unsuited_keys(keys: Mapping[str, Any], model: Model) -> None:
    """Raises CaseError for a key that does not go with the model's variables."""
    if not model.variables:
        return
    if model.unit_cell.dimension > 3:
        raise CaseError("variables", "they go with 1 to 3 dimensions of space.")
    if model.solid.axes & model.variables.keys():
        raise CaseError("solid", "it may not depend on a variable: the walls are the same for every particle.")
    continuous = [axis.name for axis in model.further if not isinstance(axis, States)]
    if (count := model.unit_cell.dimension + len(continuous)) > _MOST_AXES:
        raise CaseError(
            "variables",
            f"there may be {_MOST_AXES} continuous axes in all, but space and {', '.join(continuous)} make {count}.",
        )
    reasons = {
        "source": ("source" in keys, "its theory is for a particle that has only a position"),
        "macro": ("macro" in keys, "the oscillating problem would need boundary values for every value of them"),
        "method": (keys.get("method") == "cordes", "the theory of cordes needs a definite diffusion along every axis"),
        "mesh.ends": (has_fixed_ends(keys), "fixed ends are an experiment on pure diffusion"),
    }
    for key, (is_given, reason) in reasons.items():
        if is_given:
            raise CaseError(key, f"does not go with variables, since {reason}. Leave out one of the two keys.")
    needs_elements = {
        "solid": "solid" in keys,
        f"mesh.{mesh_kind(keys)}": mesh_kind(keys) != "resolution",
        "basis": keys.get("basis") == "p1",
    }
    if continuous and (needy := next((key for key, is_given in needs_elements.items() if is_given), None)):
        other = "a period in time" if continuous == ["t"] else f"the continuous variable {continuous[0]}"
        raise CaseError(
            needy,
            f"{'p1 means' if needy == 'basis' else 'it needs'} finite elements, and among variables these take only "
            f"discrete states with steady coefficients. With {other}, the case needs the Fourier basis on a whole "
            "cell. A steep potential can stand for a wall, and a variable with a range for the width of a channel.",
        )


def _axis(name: str, own: Mapping[str, Any], key: str, constants: Scope) -> Variable:
    if "rates" in own:
        return States(name, float(_count_states(own["rates"], f"{key}.rates")))
    if "period" in own:
        return Angle(name, _length(constants.positive(own["period"], f"{key}.period"), f"{key}.period"))
    ends, key = own["range"], f"{key}.range"
    if isinstance(ends, str) and ends.strip().lower() in _REAL:
        return Unbounded(name)
    if not (isinstance(ends, list) and len(ends) == 2):
        raise CaseError(key, f"expected real, or the places of two walls as in [0, 1], but found {quoted(ends)}.")
    if any(str(end).strip("+- ").lower() in _INFINITE for end in ends):
        raise CaseError(key, "a variable has two walls or none. Give a far wall, or write 'range: real'.")
    low, high = (constants.number(end, key) for end in ends)
    if low >= high:
        raise CaseError(key, f"the first wall must lie below the second, but they are at {low:g} and {high:g}.")
    return Walled(name, _length(high - low, key), low)


def _length(length: float, key: str) -> float:
    if not SIDES[0] <= length <= SIDES[1]:
        raise CaseError(key, f"choose units in which its length lies between {SIDES[0]:g} and {SIDES[1]:g}.")
    return length


def _with_motion(axis: Continuous, own: Mapping[str, Any], key: str, scope: Scope) -> Continuous:
    drift = scope.scalar(own.get("drift", 0), f"{key}.drift")
    if "noise" not in own:
        return replace(axis, drift=drift, diffusion=scope.scalar(own.get("diffusion", 0), f"{key}.diffusion"))
    if "diffusion" in own:
        raise CaseError(f"{key}.noise", "give it or the diffusion, not both: the diffusion is σ²/2.")
    noise = scope.scalar(own["noise"], f"{key}.noise")
    return replace(axis, drift=drift, diffusion=noise * noise * 0.5, diffusion_name="noise")


def _count_states(rates: Any, key: str) -> int:
    rows = rates if isinstance(rates, list) else []
    if not (rows and all(isinstance(row, list) and len(row) == len(rows) for row in rows)):
        raise CaseError(
            key,
            "expected a square matrix whose row i holds the rates out of state i, as in [[0, 1], [2, 0]], "
            f"but found {quoted(rates)}.",
        )
    return len(rows)


def _rates(axis: States, written: Any, key: str, scope: Scope) -> Matrix:
    if (count := _count_states(written, key)) != axis.count:
        raise CaseError(key, f"expected a row for each of the {axis.count} states of {axis.name}, but found {count}.")
    return tuple(_rates_from(state, row, scope.names[axis.name], key, scope) for state, row in enumerate(written))


def _rates_from(state: int, row: list[Any], variable: Expression, key: str, scope: Scope) -> Vector:
    """The rates out of one state. The diagonal may also be that of a generator, whose rows add up to 0."""
    assert scope.domain is not None
    written = (scope.scalar(entry, f"{key}[{state + 1}][{j + 1}]") for j, entry in enumerate(row))
    rates = [substituted(rate, {variable: constant(state)}) for rate in written]
    own, rates[state] = rates[state], ZERO
    if own is not ZERO:
        stay, leave = evaluate([own, total(rates)], scattered_points(scope.domain, 64)).T
        if stay.any() and not np.allclose(-stay, leave, rtol=1e-9, atol=0, equal_nan=True):
            raise CaseError(
                key,
                f"state {state} has a rate to itself. Row i holds the rates from state i to each other one, and 0 on "
                "the diagonal. If yours are in the columns, transpose the matrix.",
            )
    return tuple(rates)

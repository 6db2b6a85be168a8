"""What makes two runs the same case: coefficients, mesh and scheme. It is stored with all that a run writes."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import astuple
from typing import Any

import numpy as np

from driftcell.case.compute import Compute
from driftcell.case.keys import LABEL_KEYS
from driftcell.case.macro import MacroSpec
from driftcell.discrete.problem import Problem
from driftcell.formulas.expression import Expression, entries, evaluate, nodes
from driftcell.formulas.tables import tables_in
from driftcell.model.model import Model
from driftcell.model.unit_cell import IRRATIONALS, UnitCell
from driftcell.parallel.collective import on_first_rank
from driftcell.results.same_case import Fingerprint, digest

# These are compared apart, or not at all.
_NOT_COEFFICIENTS = (*LABEL_KEYS, "dimension", "cell", "form", "method", "basis", "tolerance", "mesh", "petsc", "macro")
_COMMUTATIVE = ("add", "multiply", "and", "or", "equal", "not_equal", "min", "max")
_SAMPLES = 2**14


def fingerprint(problem: Problem) -> Fingerprint:
    """Collective. JSON values."""
    return on_first_rank(problem.comm, lambda: json.loads(json.dumps(_describe(problem), default=lambda _: None)))


def macro_fingerprint(setting: MacroSpec) -> Fingerprint:
    """What makes two macroscopic problems of one cell the same, by the keys under `macro`."""
    numbers = {"box": setting.box.sides, "resolution": setting.resolution, "epsilon": setting.epsilons}
    formulas = {"load": setting.load, "boundary": setting.boundary}
    return {
        **{key: " ".join(f"{value:.15g}" for value in values) for key, values in numbers.items()},
        **{key: _meaning([formula], setting.box) for key, formula in formulas.items()},
    }


def coefficient_digests(model: Model) -> dict[str, Any]:
    """The part of a fingerprint that stands for the formulas."""
    parts: dict[str, Iterable[Expression]] = {"potential": [model.potential], "source": model.source or ()}
    parts |= {"solid": [model.solid]} if model.solid.axes else {}
    for material in model.fluids:
        parts |= {f"{material.key}diffusion": entries(material.diffusion), f"{material.key}drift": material.drift}
    for key, formula in (*model.others, *(each for axis in model.variables.values() for each in axis.coefficients)):
        parts[key] = [*parts.get(key, ()), formula]
    coefficients = {name: _meaning(list(expressions), model.domain) for name, expressions in parts.items()}
    if model.has_flow:
        coefficients["flow"] = digest([f"{entry:.15g}" for entry in model.flow_velocity], 16)
    if model.variables:
        ranges = [(axis.name, type(axis).__name__, axis.origin, axis.length) for axis in model.variables.values()]
        coefficients["variables"] = digest(ranges, 16)
    # Sampling, as of a Python function beside them, could miss a change in one value.
    if tables := tables_in(entry for expressions in parts.values() for entry in expressions):
        coefficients["data"] = digest(sorted({table.digest for table in tables.values()}), 16)
    return coefficients


def _describe(problem: Problem) -> dict[str, Any]:
    model, document = problem.model, problem.spec.to_mapping()
    asked = {} if problem.asked == Compute() else {"compute": digest(astuple(problem.asked), 16)}
    if "data" in document:  # equal paths need not be the same case, nor other paths another
        document["data"] = problem.spec.formulas(model.unit_cell).data_digests
    return {
        "scheme": problem.discretisation.method,
        "form": model.form,
        "mesh": problem.geometry.identity(),
        "coefficients": coefficient_digests(model) | asked,
        "spelling": {key: value for key, value in document.items() if key not in _NOT_COEFFICIENTS},
    }


def _meaning(expressions: list[Expression], unit_cell: UnitCell) -> str | list[list[float]]:
    """A digest of formulas, with their parameters put in. Python functions can only be sampled."""
    digests: dict[Expression, str] = {}
    for node in nodes(expressions):
        if node.operation == "opaque":
            return _sampled(expressions, unit_cell)
        below = [digests[argument] for argument in node.arguments]
        value = f"{node.value:.15g}" if node.is_constant else repr(node.value)
        digests[node] = digest([node.operation, value, sorted(below) if node.operation in _COMMUTATIVE else below], 16)
    return digest([digests[expression] for expression in expressions], 16)


def _sampled(expressions: list[Expression], unit_cell: UnitCell) -> list[list[float]]:
    """For each expression, its size and two moments, over points that fill the cell evenly."""
    spread = np.arange(1, _SAMPLES + 1)[:, None] * IRRATIONALS % 1
    values = evaluate(expressions, unit_cell.samples(spread)).astype(float)
    values[~np.isfinite(values)] = 0  # a material's function need only hold where that material is
    moments = (spread[:, 4:6] - 0.25).T @ values / _SAMPLES
    return list(np.vstack([np.abs(values).mean(axis=0), moments]).T.tolist())

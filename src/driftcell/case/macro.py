"""The `macro` key of a case: the box Ω, the load f, the boundary values g, the mesh and the values of ε."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.case.values import Scope
from driftcell.formulas.expression import Expression, coordinate
from driftcell.formulas.tables import tables_in
from driftcell.model.unit_cell import UnitCell

# Of the default mesh, by dimension.
_CELLS_PER_PERIOD = {1: 256, 2: 32, 3: 16, 4: 8}
_LEAST_CELLS = {1: 1024, 2: 128, 3: 32, 4: 12}  # along the longest side
_MOST_CELLS = {1: 2**17, 2: 1024**2, 3: 96**3, 4: 24**4}  # in all


@dataclass(frozen=True)
class MacroSpec:
    box: UnitCell
    load: Expression
    boundary: Expression
    resolution: tuple[int, ...]
    epsilons: tuple[float, ...]


def read_macro(keys: Mapping[str, Any], cell: UnitCell, scope: Scope) -> MacroSpec:
    n = cell.dimension
    scope = replace(scope, names={**{f"x{axis + 1}": coordinate(axis) for axis in range(n)}, **scope.names})
    sides = scope.sides(keys.get("box", 1), "macro.box")
    given = keys.get("epsilon", [])
    epsilons = tuple(
        scope.positive(value, "macro.epsilon") for value in (given if isinstance(given, list) else [given])
    )
    for k, epsilon in enumerate(epsilons):
        if any(math.isclose(epsilon, earlier) for earlier in epsilons[:k]):
            raise CaseError("macro.epsilon", f"{epsilon:g} is listed twice.")
        if max(side / epsilon / period for side, period in zip(sides, cell.sides, strict=True)) > 1e12:
            raise CaseError("macro.epsilon", f"at {epsilon:g} the box holds more periods than can be told apart.")
    if "resolution" in keys:
        resolution = scope.resolution(keys["resolution"], "macro.resolution")
    else:
        resolution = _default_resolution(sides, cell, epsilons)
    box = UnitCell((0.0,) * n, sides)
    load, boundary = (
        replace(scope, domain=box).scalar(keys.get(key, default), f"macro.{key}")
        for key, default in (("load", 1), ("boundary", 0))
    )
    for key, formula in (("load", load), ("boundary", boundary)):
        if tables_in([formula]):
            raise CaseError(f"macro.{key}", "it cannot use data, which lie over the cell and not over the box.")
    return MacroSpec(box, load, boundary, resolution, epsilons)


def _default_resolution(sides: Sequence[float], cell: UnitCell, epsilons: Sequence[float]) -> tuple[int, ...]:
    """Enough for the smallest ε, if a workstation can afford that."""
    n = cell.dimension
    counts = _LEAST_CELLS[n] * np.divide(sides, max(sides)).clip(0.25)
    if epsilons:
        periods = np.divide(sides, cell.sides) / min(epsilons)
        counts = periods * np.maximum(_CELLS_PER_PERIOD[n], np.ceil(counts / periods / 4) * 4)
    counts *= min(1.0, (_MOST_CELLS[n] / counts.prod()) ** (1 / n))
    return tuple(max(3, round(count)) for count in counts)

"""Whether the regular scheme may differentiate a diffusion, as it is or after a change of time.

If A = aÃ with a scalar pace a, then L = aL̃: the particle follows the paths of L̃, and only its clock runs at the rate
a. So a may jump if Ã does not. The density is that of L̃ over a, and the drift of the divergence form is b − a div Ã.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.formulas.expression import Expression, Matrix, apply, constant, entries, evaluate, nodes, substituted
from driftcell.formulas.operations import may_jump
from driftcell.model.continuity import find_break
from driftcell.model.jumps import Break
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell, scattered_points

_SAME = 1e-11  # relative
_POINTS = 1024
_MOST_SWITCHES = 32  # that are tried; the outermost come first, and take those inside them along


def diffusion_break(model: Model, resolution: Sequence[int]) -> Break | None:
    """The evidence that what the regular scheme differentiates is not continuous, as that mesh sees it."""
    matrices, domain = list(dict.fromkeys(material.differentiated for material in model.fluids)), model.domain
    if model.has_solid or not all(model.changes_time and _agree(matrices[0], A, domain) for A in matrices[1:]):
        return Break("jumps between materials")
    for A in matrices:
        found = _break_in(A, domain, resolution)
        if found and not found.certain and model.changes_time:
            found = _break_in(_without_idle_switches(A, domain), domain, resolution)
        if found:
            return found
    return None


def _break_in(A: Matrix, domain: UnitCell, resolution: Sequence[int]) -> Break | None:
    # Each entry beside its own row and column: a strong axis must not hide a jump along a weak one.
    roots = [apply("sqrt", apply("abs", row[i])) for i, row in enumerate(A)]
    return find_break(entries(A), domain, resolution, [first * second for first in roots for second in roots])


def _without_idle_switches(A: Matrix, domain: UnitCell) -> Matrix:
    """The same matrix without the switches that cancel in it, as in 2a/a.

    Each is set to other values in the whole cell, so that even the smallest inclusion shows whether it matters.
    """
    tried: set[Expression] = set()
    for _ in range(_MOST_SWITCHES):
        switches = (node for node in reversed(nodes(entries(A))) if may_jump(node.operation) and node not in tried)
        if (switch := next(switches, None)) is None:
            break
        tried.add(switch)
        settings = [
            tuple(tuple(substituted(entry, {switch: constant(value)}) for entry in row) for row in A)
            for value in (1, -1 if switch.operation == "sign" else 0)
        ]
        if all(_agree(A, setting, domain) for setting in settings):
            A = settings[0]
    return A


def _agree(first: Matrix, second: Matrix, domain: UnitCell) -> bool:
    """Whether they are equal wherever both have a value."""
    points = scattered_points(domain, _POINTS)
    values, others = (evaluate(entries(A), points) for A in (first, second))
    return not (np.abs(values - others) > _SAME * np.abs(values)).any()

"""Whether the regular scheme may differentiate a diffusion, as it is or after a change of time.

If A = aÃ with a scalar pace a, then L = aL̃: the particle follows the paths of L̃, and only its clock runs at the rate
a. So a may jump if Ã does not. The density is that of L̃ over a, and the drift of the divergence form is b − a div Ã.

A separable diffusion such as diag(a₁(y₁), a₂(y₂)) has the pace a₁a₂. Then Ã jumps, but has no divergence.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.formulas.expression import (
    ONE,
    ZERO,
    Expression,
    Matrix,
    apply,
    constant,
    entries,
    evaluate,
    nodes,
    substituted,
)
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
        found = find_break(entries(A), domain, resolution, _scales(A))
        if found and not found.certain and model.changes_time:
            plain = _without_idle_switches(A, domain)
            found = find_break(entries(plain), domain, resolution, _scales(plain), faces=False)
        if found:
            return found
    return None


def _scales(A: Matrix) -> list[Expression]:
    """Each entry is judged beside its own row and column: a strong axis must not hide a jump along a weak one."""
    roots = [apply("sqrt", apply("abs", row[i])) for i, row in enumerate(A)]
    return [first * second for first in roots for second in roots]


def _without_idle_switches(A: Matrix, domain: UnitCell) -> Matrix:
    """A matrix that jumps if A does, without the switches that cancel in it, as in 2a/a.

    Each is set to other values in the whole cell, so that even the smallest inclusion shows whether it matters.
    """
    tried: set[Expression] = set()
    for _ in range(_MOST_SWITCHES):
        switches = (node for node in reversed(nodes(entries(A))) if may_jump(node.operation) and node not in tried)
        if (switch := next(switches, None)) is None:
            break
        tried.add(switch)
        if switch.operation == "mod":  # if its two ends give the same, a wave with its range may stand for it
            phase, top = switch.arguments
            sides, stand_in = (ZERO, top), top * apply("sin", phase / top * math.pi) ** 2
        else:
            sides, stand_in = (ONE, constant(-1) if switch.operation == "sign" else ZERO), ONE
        first, second = (_with(A, switch, side) for side in sides)
        if _agree(first, second, domain) and (switch.operation == "mod" or _agree(A, first, domain)):
            A = _with(A, switch, stand_in)
    return A


def _with(A: Matrix, node: Expression, value: Expression) -> Matrix:
    return tuple(tuple(substituted(entry, {node: value}) for entry in row) for row in A)


def _agree(first: Matrix, second: Matrix, domain: UnitCell) -> bool:
    """Whether they are equal wherever both have a value."""
    points = scattered_points(domain, _POINTS)
    values, others, scales = (evaluate(each, points) for each in (entries(first), entries(second), _scales(first)))
    return not (np.abs(values - others) > _SAME * scales).any()

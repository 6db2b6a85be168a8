"""Telling the steps that an author wrote on purpose, which may lie on a face of the cell, from other jumps there."""

from __future__ import annotations

from collections.abc import Callable

from driftcell.formulas.expression import Expression, nodes, total
from driftcell.formulas.linear import linear_parts
from driftcell.formulas.operations import may_jump
from driftcell.model.continuity import find_break
from driftcell.model.faces import repeats
from driftcell.model.unit_cell import UnitCell


def has_steps(expression: Expression, domain: UnitCell, axis: int) -> bool:
    """Whether it is written with a step along `axis`. A Python function shows its steps only to sampling."""
    for node in nodes([expression]):
        if may_jump(node.operation) and axis in (node.arguments[0] if node.operation == "where" else node).axes:
            return True
    # A function that repeats by itself and jumps at the faces does so as np.mod does.
    return expression.is_opaque and (repeats(expression, domain, axis) or jumps_inside(expression, domain))


def jumps_inside(expression: Expression, domain: UnitCell) -> bool:
    """Whether it is found to jump along any axis, apart from the faces."""
    found = find_break([expression], domain.as_box(), [], faces=False)
    return found is not None and found.certain


def split_terms(expression: Expression, is_chosen: Callable[[Expression], bool]) -> tuple[Expression, Expression]:
    """The sum of its chosen terms, and that of the others."""
    chosen: list[Expression] = []
    others: list[Expression] = []
    for term, factor in linear_parts(expression).items():
        (chosen if is_chosen(term) else others).append(term * factor)
    return total(chosen), total(others)

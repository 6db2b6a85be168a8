"""A formula as a linear combination of its parts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from driftcell.formulas.expression import Expression, nodes


def slopes(node: Expression) -> Sequence[float]:
    """The slope of a node in each argument; nothing unless it is linear."""
    if node.operation in ("multiply", "divide"):
        first, second = node.arguments
        if second.is_constant and second.value:
            return (second.value if node.operation == "multiply" else 1 / second.value), 0
        if first.is_constant and node.operation == "multiply":
            return 0, first.value
    return {"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}.get(node.operation, ())


def linear_parts(expression: Expression) -> dict[Expression, float]:
    """The outermost nodes that are not linear in their arguments, with their factors, unless these cancel."""
    factors, parts = defaultdict(float, {expression: 1.0}), {}
    for node in reversed(nodes([expression])):
        if not (factor := factors[node]):
            continue
        if own := slopes(node):
            for argument, slope in zip(node.arguments, own, strict=True):
                factors[argument] += factor * slope
        else:
            parts[node] = factor
    return parts

"""A formula as a linear combination of its parts."""

from __future__ import annotations

from collections import defaultdict

from driftcell.formulas.expression import Expression, linear_in_arguments, nodes


def linear_parts(expression: Expression) -> dict[Expression, float]:
    """The outermost nodes that are not linear in their arguments, with their factors, unless these cancel."""
    factors, parts = defaultdict(float, {expression: 1.0}), {}
    for node in reversed(nodes([expression])):
        if not (factor := factors[node]):
            continue
        if slopes := linear_in_arguments(node):
            for argument, slope in zip(node.arguments, slopes, strict=True):
                factors[argument] += factor * slope
        else:
            parts[node] = factor
    return parts

"""Refusing formulas that no mesh could follow, or that would take minutes to examine."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base import limits
from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression, evaluate, nodes
from driftcell.formulas.waves import step_of

# Long chains of these are ordinary: they list the terms of a series, or the shapes of a packing.
_JOINING = ("add", "subtract", "negative", "multiply", "divide", "and", "or", "min", "max", "where")
_LEEWAY = 1.2  # for a count that comes from a sample


def excess(formulas: Sequence[Expression], points: Reals) -> str | None:
    """The limit that the formulas exceed, if any. `points` are spread over their domain."""
    graph = nodes(formulas)
    if len(graph) > limits.OPERATIONS:
        return (
            f"with their parameters put in, the formulas may have {limits.OPERATIONS:,} operations, "
            "and these have more."
        )
    depths: dict[Expression, int] = {}
    for node in graph:
        depths[node] = max((depths[argument] for argument in node.arguments), default=-1)
        if node.operation not in _JOINING:
            depths[node] += 1
    if max(depths.values()) > limits.FUNCTION_NESTING:
        return (
            f"with their parameters put in, the formulas may have {limits.FUNCTION_NESTING} functions inside one "
            f"another, and these have {max(depths.values()):,}. Give such a coefficient as an array, under data."
        )
    steps = {node: step for node in graph if (step := step_of(node))}
    if not steps:
        return None
    with np.errstate(all="ignore"):
        phases = np.sort(evaluate([node.arguments[0] for node in steps], points) / [*steps.values()], axis=0)
        # The middle half of the values, since a pole near one point does no harm.
        counts = np.nan_to_num(2 * (phases[3 * len(points) // 4] - phases[len(points) // 4]), posinf=0)
    if counts.max() > _LEEWAY * limits.WAVES:
        return (
            f"a wave or a staircase may repeat {limits.WAVES:,} times within the cell or the period, and one "
            f"{[*steps][counts.argmax()].operation} here does so about {counts.max():.0e} times. "
            "Give a cell that holds one period, and check the units."
        )
    return None

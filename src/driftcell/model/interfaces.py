"""The surfaces on which the formulas switch, as the zeros of level-set functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.formulas.expression import ONE, ZERO, Expression, apply, constant, nodes, substituted
from driftcell.formulas.intervals import bounds
from driftcell.formulas.linear import linear_parts
from driftcell.model.data_points import stepped_tables
from driftcell.model.layers import Layer

# The values on the two sides of the zeros of the argument, or of the difference of the two arguments.
_SWITCHES = {**dict.fromkeys(("less", "less_equal", "heaviside"), (ZERO, ONE)), "sign": (constant(-1), ONE)}
_STAIRS = {"floor": "sin", "ceil": "sin", "round": "cos"}  # waves that vanish on their steps
_ARITHMETIC = ("add", "subtract", "negative", "multiply", "divide")
_MOST_STEPS = 512  # of taking one level set apart; each kink may double its parts


@dataclass(frozen=True)
class Interfaces:
    """No formula jumps between the level sets, but for data, Python functions and jumps that move."""

    level_sets: tuple[Expression, ...]  # those of the solid first; parts of their zeros may be no interface
    switches: tuple[Expression, ...]  # the largest parts of the formulas that are constant between them
    solid: Expression  # not 0 in solid
    has_steps_of_data: bool
    layers: tuple[Layer, ...] = ()  # the thin ones between them


def find_interfaces(formulas: Iterable[Expression], dimension: int, solid: Expression) -> Interfaces:
    """The interfaces that stand still. `dimension` is that of space, and any further coordinate moves them."""
    formulas, space = tuple(formulas), frozenset(range(dimension))
    level_sets: dict[object, Expression] = {}
    flat: set[Expression] = set()  # at any time, constant between the level sets
    graph = dict.fromkeys([*nodes([solid]), *nodes(formulas)])
    of_data = {position for node in stepped_tables(graph) for position in node.arguments}  # too many to follow
    idle = _idle_steps([solid, *formulas])
    for node in graph:
        if not node.axes & space or (node.arguments and flat.issuperset(node.arguments)):
            flat.add(node)
        elif node not in of_data and node not in idle and (gate := _gate(node)):
            for part in _smooth_parts(gate):
                if part.axes and part.axes <= space:  # a − b and b − a are one surface
                    level_sets.setdefault(frozenset(part.arguments) if part.operation == "subtract" else part, part)
            if node.operation != "mod":  # which slopes between its steps
                flat.add(node)
    if solid not in flat:  # as for a Python function, of which only the values are known
        level_sets = {solid: apply("not", solid) - 0.5, **level_sets}
    outermost = dict.fromkeys([*formulas, *(each for node in graph if node not in flat for each in node.arguments)])
    switches = tuple(node for node in outermost if node in flat and node.axes and node.axes <= space)
    return Interfaces(tuple(level_sets.values()), switches, solid, bool(of_data))


def holds_only_on_a_surface(test: Expression) -> bool:
    """Whether a part of it is like x == 0.5 or abs(x − 0.5) <= 0."""
    flat: set[Expression] = set()
    for node in nodes([test]):
        operation, arguments = node.operation, node.arguments
        if not node.axes or (arguments and flat.issuperset(arguments)) or node.is_opaque:
            flat.add(node)
        elif operation in ("equal", "not_equal") or (
            operation == "less_equal" and arguments[0].operation == "abs" and arguments[1] is ZERO
        ):
            return True
        elif operation in _SWITCHES or operation in _STAIRS:
            flat.add(node)
    return False


def _idle_steps(formulas: Sequence[Expression]) -> set[Expression]:
    """The mods that only repeat a shape: they are used in tests alone, and no test can change at their steps."""
    graph, exposed = nodes(formulas), set(nodes(formulas, is_leaf=lambda node: node.operation in _SWITCHES))
    idle = {node for node in graph if node.operation == "mod" and node not in exposed}
    for test in (node for node in graph if idle and node.operation in _SWITCHES):
        everywhere = np.full((1, max(test.axes, default=0) + 1), np.inf)
        for step in idle.intersection(nodes([test])):
            ends = [substituted(test, {step: end}) for end in (ZERO, step.arguments[1])]
            found = bounds(nodes(ends), -everywhere, everywhere)
            if len({float(np.ravel(limit)[0]) for end in ends for limit in found[end][:2]}) > 1:
                idle.remove(step)
    return idle


def _gate(node: Expression) -> Expression | None:
    """A function that changes sign where `node` jumps."""
    if not node.arguments:
        return None
    first, *others = node.arguments
    if node.operation in _SWITCHES:
        return first - others[0] if others else first
    if node.operation == "mod":
        return apply("sin", first / others[0] * math.pi)
    return apply(_STAIRS[node.operation], first * math.pi) if node.operation in _STAIRS else None


def _smooth_parts(level_set: Expression) -> list[Expression]:
    """Functions whose zeros include those of `level_set`. Each side of a corner or a thin wall gets its own."""
    parts, pending = [], [level_set]
    for _ in range(_MOST_STEPS):
        part = pending.pop(0)
        simpler = _factors(part) or _branches(part) or _teeth(part)
        if not simpler:
            parts.append(part)
        if not (pending := list(dict.fromkeys([*simpler, *pending]))):
            return parts
    return [level_set]


def _factors(node: Expression) -> Sequence[Expression]:
    if node.operation in ("negative", "abs", "multiply", "divide"):
        return node.arguments
    if node.operation == "subtract":
        for square, other in (node.arguments, node.arguments[::-1]):
            if _is_square(square) and other.is_constant and other.value > 0:
                return [square.arguments[0] + apply("sqrt", other) * sign for sign in (-1, 1)]
    return ()


def _branches(level_set: Expression) -> list[Expression]:
    """The level set with either case in place of its outermost kink. Inside a function, one might be undefined."""
    reached = set(nodes([level_set], is_leaf=lambda node: node.operation not in _ARITHMETIC or _is_square(node)))
    for node in reversed(nodes([level_set])):
        if node in reached and (cases := _cases(node)):
            return [substituted(level_set, {node: case}) for case in cases]
    return []


def _teeth(level_set: Expression) -> list[Expression]:
    """For a multiple of mod(a, b) − c, a wave that vanishes where that does. Its steps have level sets of their own."""
    slopes = linear_parts(level_set)
    teeth = [node for node in slopes if node.operation == "mod"]
    if len(teeth) != 1 or (rest := substituted(level_set, {teeth[0]: ZERO})).axes & teeth[0].axes:
        return []
    a, b = teeth[0].arguments
    return [apply("sin", (a + rest / slopes[teeth[0]]) / b * math.pi)]


def _cases(node: Expression) -> Sequence[Expression]:
    if node.operation == "abs":
        return node.arguments[0], -node.arguments[0]
    return node.arguments[-2:] if node.operation in ("min", "max", "where") else _SWITCHES.get(node.operation, ())


def _is_square(node: Expression) -> bool:
    return node.operation == "multiply" and node.arguments[0] is node.arguments[1]

"""Formulas as graphs in which equal subexpressions are one node, and their evaluation on arrays."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.operations import OPERATIONS


class Expression:
    """A node: a constant, a coordinate, a parameter, a user's function, a table, or an operation on other nodes.

    Make them with the functions below, which return the existing node where there is one.
    """

    __slots__ = ("__weakref__", "arguments", "axes", "is_opaque", "operation", "value")

    def __init__(self, operation: str, arguments: tuple[Expression, ...], value: Any) -> None:
        self.operation, self.arguments, self.value = operation, arguments, value
        self.axes: frozenset[int] = frozenset([value]) if operation == "coordinate" else axes_of(arguments)
        self.is_opaque: bool = operation == "opaque" or any(argument.is_opaque for argument in arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.operation, self.arguments, self.value)  # so that a copy is the existing node

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def __add__(self, other: Expression | float) -> Expression:
        return apply("add", self, other)

    def __sub__(self, other: Expression | float) -> Expression:
        return apply("subtract", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        return apply("multiply", self, other)

    def __truediv__(self, other: Expression | float) -> Expression:
        return apply("divide", self, other)

    def __pow__(self, other: Expression | float) -> Expression:
        return apply("power", self, other)

    def __neg__(self) -> Expression:
        return apply("negative", self)


Vector = tuple[Expression, ...]
Matrix = tuple[Vector, ...]


def axes_of(expressions: Iterable[Expression]) -> frozenset[int]:
    """The axes on which any of them depends."""
    return frozenset().union(*(expression.axes for expression in expressions))


_nodes: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()
_nodes_lock = threading.RLock()


def _node(operation: str, arguments: tuple[Expression, ...] = (), value: Any = None) -> Expression:
    with _nodes_lock:  # two nodes for one formula would be taken for different ones
        return _nodes.setdefault((operation, tuple(map(id, arguments)), value), Expression(operation, arguments, value))


def constant(value: float) -> Expression:
    return _node("constant", value=float(value) + 0.0)  # the sum turns -0.0 into 0.0


def coordinate(axis: int) -> Expression:
    return _node("coordinate", value=axis)


def parameter(name: str, definition: Expression) -> Expression:
    """A named number that is not folded into the nodes above it: see parameters.py."""
    return _node("parameter", (definition,), name)


def inside(material: str) -> Expression:
    """The test for being in the material with that key. It has no value until `in_material` gives it one."""
    return _node("inside", value=material)


def opaque(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """A Python function of the values of `arguments`. Nothing is known of its smoothness."""
    return _node("opaque", arguments, function)


def lookup(function: Callable[..., Any], *positions: Expression) -> Expression:
    """Gridded data at `positions`. `function` is a `Lookup` of tables.py."""
    return _node("table", positions, function)


ZERO, ONE = constant(0), constant(1)
_MOST_TERMS = 64  # of a sum that is written out; shared parts could make them countless


def apply(operation: str, *operands: Expression | float) -> Expression:
    """The node for an operation, with constants folded and neutral operands dropped."""
    arguments = tuple(x if isinstance(x, Expression) else constant(x) for x in operands)
    if all(argument.is_constant for argument in arguments):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[operation].function(*(np.float64(argument.value) for argument in arguments)))
    first, last = arguments[0], arguments[-1]
    if operation == "multiply" and ZERO in arguments:
        return ZERO
    if (operation, last) in (("add", ZERO), ("subtract", ZERO), ("multiply", ONE), ("divide", ONE), ("power", ONE)):
        return first
    if (operation, first) in (("add", ZERO), ("multiply", ONE)):
        return last
    if operation == "subtract" and first in (ZERO, last):
        return -last if first is ZERO else ZERO
    if operation == "power" and last is constant(2):
        return first * first
    if operation == "where" and (first.is_constant or arguments[1] is last):
        return arguments[1] if first.value else last
    return _node(operation, arguments)


def total(terms: Iterable[Expression]) -> Expression:
    """A sum that adds terms on few axes first, as their arrays are small."""
    return sum(sorted(terms, key=lambda term: (len(term.axes), sorted(term.axes))), ZERO)


def regrouped(expression: Expression) -> Expression:
    """The same sum, with the terms on like axes added first. On a grid, few of its arrays then span all axes."""
    terms: list[tuple[Expression, bool]] = []  # and whether each is subtracted
    pending = [(expression, False)]
    while pending and len(terms) + len(pending) <= _MOST_TERMS:
        node, minus = pending.pop()
        if node.operation in ("add", "subtract", "negative"):
            *first, last = node.arguments
            pending += [*((term, minus) for term in first), (last, minus != (node.operation != "add"))]
        else:
            terms.append((node, minus))
    if pending or len(expression.axes) < 3:
        return expression
    groups: dict[frozenset[int], list[tuple[Expression, bool]]] = {}
    for term in sorted(terms, key=lambda term: (-len(term[0].axes), sorted(term[0].axes))):
        groups.setdefault(next((axes for axes in groups if term[0].axes <= axes), term[0].axes), []).append(term)
    sums = [ZERO] * len(groups)
    for k, group in enumerate(groups.values()):
        for node, minus in reversed(group):
            sums[k] = sums[k] - node if minus else sums[k] + node
    return total(sums)


def dot(first: Sequence[Expression], second: Sequence[Expression]) -> Expression:
    return total(a * b for a, b in zip(first, second, strict=True))


def entries(matrix: Matrix) -> Vector:
    return tuple(entry for row in matrix for entry in row)


def diagonal(vector: Sequence[Expression]) -> Matrix:
    return tuple(tuple(entry if i == j else ZERO for j in range(len(vector))) for i, entry in enumerate(vector))


def nodes(expressions: Iterable[Expression], is_leaf: Callable[[Expression], bool] | None = None) -> list[Expression]:
    """Every node below `expressions` and not behind a leaf, once, arguments first. No recursion: graphs can be deep."""
    ordered: dict[Expression, None] = {}
    stack = list(expressions)
    while stack:
        arguments = () if is_leaf and is_leaf(stack[-1]) else stack[-1].arguments
        if pending := [argument for argument in arguments if argument not in ordered]:
            stack += pending
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def substituted(expression: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    new = dict(replacements)
    for node in nodes([expression]):
        if node not in new and any(argument in new for argument in node.arguments):
            arguments = tuple(new.get(argument, argument) for argument in node.arguments)
            is_listed = node.operation in OPERATIONS
            new[node] = apply(node.operation, *arguments) if is_listed else _node(node.operation, arguments, node.value)
    return new.get(expression, expression)


def in_material(expression: Expression, material: str) -> Expression:
    tests = (node for node in nodes([expression]) if node.operation == "inside")
    return substituted(expression, {test: constant(test.value == material) for test in tests})


def by_material(expressions: Sequence[Expression]) -> dict[str, Vector]:
    """What they are in each material that they test for, and under the key "" in any other."""
    keys = ["", *(node.value for node in nodes(expressions) if node.operation == "inside")]
    return {key: tuple(in_material(each, key) for each in expressions) for key in keys}


def has_function(expressions: Iterable[Expression]) -> bool:
    """Whether a Python function is among their nodes. It can only be sampled."""
    return any(expression.is_opaque for expression in expressions)


class Evaluator:
    """Evaluates expressions on coordinate arrays that broadcast against each other.

    A node's array spans only the axes it depends on. It is kept for the next call, and reused if
    its coordinates are the same array objects, as in a pass through the layers of a grid.
    """

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self._expressions = expressions
        self._nodes = nodes(expressions)
        self._last_reader = {argument: node for node in self._nodes for argument in node.arguments}
        for expression in expressions:
            self._last_reader.pop(expression, None)
        self._axes = axes_of(expressions)  # no other is looked at
        self._values: dict[Expression, Any] = {}
        self._coordinates: Sequence[Reals] = ()

    def __call__(self, coordinates: Sequence[Reals]) -> list[Reals]:
        previous, self._coordinates = self._coordinates, coordinates
        moved = {axis for axis in self._axes if not previous or coordinates[axis] is not previous[axis]}
        values = self._values = {node: value for node, value in self._values.items() if moved.isdisjoint(node.axes)}
        with np.errstate(all="ignore"):  # the callers look for values that are not finite
            for node in self._nodes:
                if node not in values:
                    values[node] = self._compute(node, coordinates)
                    for argument in node.arguments:
                        if self._last_reader.get(argument) is node and not moved.isdisjoint(argument.axes):
                            values.pop(argument, None)
        return [np.asarray(values[expression]) for expression in self._expressions]

    def _compute(self, node: Expression, coordinates: Sequence[Reals]) -> Any:
        if node.is_constant:
            return np.float64(node.value)
        if node.operation == "coordinate":
            return coordinates[node.value]
        if node.operation == "parameter":
            return self._values[node.arguments[0]]
        function = OPERATIONS[node.operation].function if node.value is None else node.value
        return function(*(self._values[argument] for argument in node.arguments))


def evaluate(expressions: Sequence[Expression], points: Reals) -> Reals:
    """Values at points of shape (m, n), as (m, expressions)."""
    values = Evaluator(expressions)(list(points.T))
    return np.stack([np.broadcast_to(value, len(points)) for value in values], axis=1)

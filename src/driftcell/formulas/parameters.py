"""Parameters as nodes of the graph, so that a formula can be differentiated by one, also where its value is 0.

Such a node stands above the formula that defines it. A derivative by T therefore passes through `D: 2*T`, and one by
D holds T fixed, just as setting either parameter does. Fold an expression before it is bounded or analysed.
"""

from __future__ import annotations

from driftcell.formulas.derivative import chain_rule
from driftcell.formulas.expression import ZERO, Evaluator, Expression, constant, nodes, substituted
from driftcell.formulas.operations import may_jump


def folded(expression: Expression) -> Expression:
    """The expression with the values of its parameters put in."""
    parameters = [node for node in nodes([expression]) if node.operation == "parameter"]
    if not parameters:
        return expression
    values = Evaluator(parameters)([])
    return substituted(expression, {node: constant(float(v)) for node, v in zip(parameters, values, strict=True)})


def parameter_derivative(expression: Expression, name: str) -> Expression | None:
    """The derivative by the parameter `name`, folded.

    None if no formula gives it: the parameter enters a step, whose place it may move, or a Python function.
    """
    changing: dict[Expression, None] = {}  # in the order of the graph
    for node in nodes([expression]):
        is_itself = node.operation == "parameter" and node.value == name
        if not is_itself and changing.keys().isdisjoint(node.arguments):
            continue
        changing[node] = None
        deciding = node.arguments[0] if node.operation == "where" else node
        if node.operation == "opaque" or (may_jump(node.operation) and deciding in changing and deciding.axes):
            return None
    return folded(chain_rule(list(changing)).get(expression, ZERO))

"""Derivatives of expressions, wherever they exist. A jump is not seen here: see continuity.py."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from driftcell.formulas.expression import ONE, ZERO, Expression, apply, coordinate, nodes, substituted, total

_Partials = Callable[..., tuple[Expression | float, ...]]

# The partial derivatives of each operation, from its own value f and its arguments.
_PARTIALS: dict[str, _Partials] = {
    "parameter": lambda f, a: (1,),
    "add": lambda f, a, b: (1, 1),
    "subtract": lambda f, a, b: (1, -1),
    "negative": lambda f, a: (-1,),
    "multiply": lambda f, a, b: (b, a),
    "chain": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (ONE / b, -f / b),
    "power": lambda f, a, b: (b * a ** (b - 1), f * apply("log", a)),
    "sin": lambda f, a: (apply("cos", a),),
    "cos": lambda f, a: (-apply("sin", a),),
    "tan": lambda f, a: (f * f + 1,),
    "arcsin": lambda f, a: ((ONE - a * a) ** -0.5,),
    "arccos": lambda f, a: (-((ONE - a * a) ** -0.5),),
    "arctan": lambda f, a: (ONE / (a * a + 1),),
    "sinh": lambda f, a: (apply("cosh", a),),
    "cosh": lambda f, a: (apply("sinh", a),),
    "tanh": lambda f, a: (ONE - f * f,),
    "arcsinh": lambda f, a: ((a * a + 1) ** -0.5,),
    "arccosh": lambda f, a: ((a * a - 1) ** -0.5,),
    "arctanh": lambda f, a: (ONE / (ONE - a * a),),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (ONE / a,),
    "log1p": lambda f, a: (ONE / (a + 1),),
    "log2": lambda f, a: (ONE / (a * math.log(2)),),
    "log10": lambda f, a: (ONE / (a * math.log(10)),),
    "sqrt": lambda f, a: (ONE / (f * 2),),
    "cbrt": lambda f, a: (ONE / (f * f * 3),),
    "erf": lambda f, a: (apply("exp", -a * a) * (2 / math.sqrt(math.pi)),),
    "abs": lambda f, a: (apply("sign", a),),
    "hypot": lambda f, a, b: (a / f, b / f),
    "arctan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "mod": lambda f, a, b: (1, -apply("floor", a / b)),
}
_STEPS = {"sign", "floor", "ceil", "round", "heaviside", "less", "less_equal", "equal", "not_equal", "and", "or", "not"}
_STEEP = {"power", "sqrt", "cbrt", "arcsin", "arccos", "arccosh"}  # finite where their slope is not


def derivative(expression: Expression, axis: int, length: float) -> Expression:
    """∂/∂y along `axis`. A Python function is differenced, with a step in proportion to `length`."""
    if expression.is_opaque:
        step = 1e-6 * length
        ahead, behind = (substituted(expression, {coordinate(axis): coordinate(axis) + s}) for s in (step, -step))
        return (ahead - behind) / (2 * step)
    return chain_rule([node for node in nodes([expression]) if axis in node.axes]).get(expression, ZERO)


def chain_rule(changing: Sequence[Expression]) -> dict[Expression, Expression]:
    """The derivatives of the nodes that depend on one variable. That comes first, and arguments before their users."""
    rates = dict.fromkeys(changing[:1], ONE)
    for node in changing[1:]:
        rates[node] = _rate(node, [rates.get(argument, ZERO) for argument in node.arguments])
    return rates


def _rate(node: Expression, rates: list[Expression]) -> Expression:
    operation, arguments = node.operation, node.arguments
    if operation in _STEPS:
        return ZERO
    if operation == "where":
        return apply("where", arguments[0], *rates[1:])
    if operation in ("min", "max"):
        return apply("where", apply("less_equal", *(arguments if operation == "min" else arguments[::-1])), *rates)
    product = "chain" if operation in _STEEP else "multiply"
    slopes = node.value.partials(*arguments) if operation == "table" else _PARTIALS[operation](node, *arguments)
    return total(apply(product, slope, rate) for slope, rate in zip(slopes, rates, strict=True) if rate is not ZERO)

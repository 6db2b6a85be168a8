"""Reading a formula. Its syntax tree is translated through a whitelist and is never executed."""

from __future__ import annotations

import ast
import math
import warnings
from collections.abc import Mapping
from functools import reduce

from driftcell.case.expression import Expression, apply, constant, coordinate
from driftcell.case.operations import FUNCTIONS, SYNONYMS
from driftcell.errors import InputError, suggestion

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
}
_COMPARISONS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Eq: "equal", ast.NotEq: "not_equal"}
_REVERSED = {ast.Gt: "less", ast.GtE: "less_equal"}


def builtin_names(dimension: int) -> dict[str, Expression]:
    """The coordinates, under both their names, and pi."""
    names = {"pi": constant(math.pi)}
    for axis in range(dimension):
        names[f"y{axis + 1}"] = names["xyzw"[axis]] = coordinate(axis)
    return names


def parse(text: str, names: Mapping[str, Expression], key: str) -> Expression:
    """The expression that `text` spells. `key` says where it stands, for messages."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
        return _translate(tree.body, names)
    except InputError as error:
        raise InputError(f"{key}: in the formula '{text}', {error}") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"{key}: cannot read the formula '{text}': {getattr(error, 'msg', error)}.") from None


def _translate(node: ast.expr, names: Mapping[str, Expression]) -> Expression:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return constant(number)
        case ast.Name(id=name):
            if name not in names:
                raise InputError(f"the name '{name}' is unknown.{suggestion(name, names)}")
            return names[name]
        case ast.UnaryOp(op=ast.UAdd()):
            return _translate(node.operand, names)
        case ast.UnaryOp(op=ast.USub() | ast.Not()):
            return apply("not" if isinstance(node.op, ast.Not) else "negative", _translate(node.operand, names))
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return apply(_ARITHMETIC[type(node.op)], _translate(node.left, names), _translate(node.right, names))
        case ast.BoolOp():
            operation = "and" if isinstance(node.op, ast.And) else "or"
            return _fold(operation, [_translate(value, names) for value in node.values])
        case ast.Compare() if all(type(op) in _COMPARISONS or type(op) in _REVERSED for op in node.ops):
            sides = [_translate(side, names) for side in (node.left, *node.comparators)]
            return _fold("and", [_compare(op, *sides[k : k + 2]) for k, op in enumerate(node.ops)])
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _call(SYNONYMS.get(name, name), [_translate(argument, names) for argument in node.args])
    raise InputError(f"'{ast.unparse(node)}' is not allowed.")


def _compare(op: ast.cmpop, left: Expression, right: Expression) -> Expression:
    if type(op) in _REVERSED:
        return apply(_REVERSED[type(op)], right, left)
    return apply(_COMPARISONS[type(op)], left, right)


def _fold(operation: str, operands: list[Expression]) -> Expression:
    return reduce(lambda left, right: apply(operation, left, right), operands)


def _call(name: str, arguments: list[Expression]) -> Expression:
    if name not in FUNCTIONS:
        raise InputError(f"the function '{name}' is unknown.{suggestion(name, [*FUNCTIONS, *SYNONYMS])}")
    if name in ("min", "max") and len(arguments) > 2:
        return _fold(name, arguments)
    if len(arguments) != FUNCTIONS[name].arity:
        raise InputError(f"{name} takes {FUNCTIONS[name].arity} argument(s), not {len(arguments)}.")
    return apply(name, *arguments)

"""Reading a formula into an expression. Nothing is executed: only the operations of the whitelist are built.

The precedence is Python's. Its own parser is not used, since it reserves `lambda`, refuses 010, overflows on a
long Fourier series, and cannot say how to mend `2pi`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce

from driftcell.base import limits
from driftcell.base.errors import CaseError, InputError
from driftcell.base.text import quoted
from driftcell.formulas.decimal_comma import decimal_comma
from driftcell.formulas.expression import ONE, Expression, apply, constant, coordinate
from driftcell.formulas.lexer import Token, plain, tokens
from driftcell.formulas.operations import FUNCTIONS, SYNONYMS
from driftcell.formulas.parse_errors import ParseErrors

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_BINARY = {
    "or": (_OR, "or"),
    "and": (_AND, "and"),
    "<": (_COMPARISON, "less"),
    ">": (_COMPARISON, "less"),
    "<=": (_COMPARISON, "less_equal"),
    ">=": (_COMPARISON, "less_equal"),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "%": (_PRODUCT, "mod"),
    "^": (_POWER, "power"),
}
_CONSTANTS = {"e": math.e, "Pi": math.pi, "PI": math.pi}  # unless a parameter has the name
_COMPOSITE: dict[str, tuple[int, Callable[..., Expression]]] = {
    "sec": (1, lambda a: ONE / apply("cos", a)),
    "csc": (1, lambda a: ONE / apply("sin", a)),
    "cot": (1, lambda a: ONE / apply("tan", a)),
    "sech": (1, lambda a: ONE / apply("cosh", a)),
    "coth": (1, lambda a: ONE / apply("tanh", a)),
    "clip": (3, lambda a, low, high: apply("min", apply("max", a, low), high)),
}
FUNCTION_NAMES = frozenset((*FUNCTIONS, *_COMPOSITE, *SYNONYMS))


def builtin_names(dimension: int, time: bool = False) -> dict[str, Expression]:
    """The coordinates, under both their names, and pi. With `time`, t is the coordinate after the last."""
    names = {"pi": constant(math.pi), **({"t": coordinate(dimension)} if time else {})}
    for axis in range(dimension):
        names[f"y{axis + 1}"] = names["xyzw"[axis]] = coordinate(axis)
    return names


def parse(text: str, names: Mapping[str, Expression], key: str, later: Collection[str] = ()) -> Expression:
    """The expression that `text` spells. `key` says where it stands, and `later` names parameters yet to come."""
    if len(text) > limits.FORMULA_LENGTH:
        raise CaseError(key, f"a formula may have {limits.FORMULA_LENGTH:,} characters, and this has {len(text):,}.")
    if not text.strip():
        raise CaseError(key, "has no value; give a number or a formula.")
    try:
        expression = _Parser(plain(text), names, later).formula()
        if _is_undefined(expression):
            raise InputError("a number is not finite: it overflows, divides by zero or leaves a function's domain.")
    except InputError as error:
        raise CaseError(key, f"in the formula {quoted(text)}, {error}") from None
    return expression


def _is_undefined(expression: Expression) -> bool:
    return expression.is_constant and not math.isfinite(expression.value)


def _applied(operation: str, *operands: Expression) -> Expression:
    """An undefined number spreads, so that x < 0/0 cannot pass for false. A branch not taken may hold one."""
    needed = operands[:1] if operation == "where" else operands
    return next(filter(_is_undefined, needed), None) or apply(operation, *operands)


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expression], later: Collection[str]) -> None:
        self._text, self._names, self._later = text, names, later
        self._tokens = tokens(text)
        self._position = self._depth = 0

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    @property
    def _errors(self) -> ParseErrors:
        return ParseErrors(self._text, self._tokens, {*self._names, *self._later, *_CONSTANTS}, FUNCTION_NAMES)

    def _take(self, *kinds: str) -> Token:
        """The next token, which must be of one of `kinds` if any are given."""
        if kinds and self._next.kind not in kinds:
            raise InputError(self._errors.unexpected(self._position))
        self._position += 1
        return self._tokens[self._position - 1]

    def formula(self) -> Expression:
        expression = self._expression(_OR)
        self._take("end")
        return expression

    def _expression(self, weakest: int) -> Expression:
        """The longest expression whose operators bind at least as tightly as `weakest`."""
        self._depth += 1
        if self._depth > limits.FORMULA_NESTING:
            raise InputError(f"operations may be nested {limits.FORMULA_NESTING} deep, and these go deeper.")
        left = self._operand(weakest)
        compared = None  # the middle term of a < b < c
        while self._next.kind in _BINARY and _BINARY[self._next.kind][0] >= weakest:
            sign = self._take().kind
            strength, operation = _BINARY[sign]
            right = self._expression(_SIGN if strength == _POWER else strength + 1)
            if strength == _COMPARISON:
                sides = (compared or left, right)
                test = _applied(operation, *(reversed(sides) if ">" in sign else sides))
                left, compared = _applied("and", left, test) if compared else test, right
            else:
                left = _applied(operation, left, right)
        self._depth -= 1
        return left

    def _operand(self, weakest: int) -> Expression:
        token = self._take("number", "name", "(", "+", "-", "√", *(["not"] if weakest <= _NOT else []))
        match token.kind:
            case "number":
                return constant(float(token.text.lower().replace("d", "e")))
            case "name":
                return self._named(token.text)
            case "(":
                inside = self._expression(_OR)
                self._take(")")
                return inside
            case "√":
                return _applied("sqrt", self._expression(_SIGN))
            case "not":
                return _applied("not", self._expression(_NOT))
        operand = self._expression(_SIGN)
        return _applied("negative", operand) if token.kind == "-" else operand

    def _named(self, name: str) -> Expression:
        is_value = name in self._names or name in self._later or name in _CONSTANTS
        if name.lower() in FUNCTION_NAMES and self._next.kind == "(":
            return self._call(name.lower())
        if name in self._names:
            return self._names[name]
        if name in self._later:
            if name == next(iter(self._later)):
                raise InputError(f"the parameter '{name}' refers to itself.")
            raise InputError(f"the parameter '{name}' is defined only later. Move it above this one.")
        if not is_value:
            raise InputError(self._errors.unknown(self._position - 1))
        return constant(_CONSTANTS[name])

    def _call(self, name: str) -> Expression:
        name = SYNONYMS.get(name, name)
        arguments, commas = [], []
        self._take("(")
        while True:
            arguments.append(self._expression(_OR))
            if (token := self._take(",", ")")).kind == ")":
                break
            commas.append(token)
        arity = _COMPOSITE[name][0] if name in _COMPOSITE else FUNCTIONS[name].arity
        fits = len(arguments) == arity
        self._refuse_decimal_comma(commas, fits)
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(lambda left, right: _applied(name, left, right), arguments)
        if not fits:
            wanted = "1 argument" if arity == 1 else f"{arity} arguments"
            raise InputError(f"{name} takes {wanted}, not {len(arguments)}.")
        if name in _COMPOSITE:
            return next(filter(_is_undefined, arguments), None) or _COMPOSITE[name][1](*arguments)
        return _applied(name, *arguments)

    def _refuse_decimal_comma(self, commas: list[Token], fits: bool) -> None:
        """where(x<1,2,3) has one reading, but max(x,0,5) and where(x < 0,5, 1) have two."""
        text = self._text
        spaced = "." not in text and any(text[comma.end] == " " for comma in commas)
        if fits and not spaced:
            return
        for comma in commas:
            if cause := decimal_comma(text[max(0, comma.start - 40) : comma.start], text[comma.end : comma.end + 40]):
                raise InputError(cause)

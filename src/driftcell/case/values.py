"""Turning the values of a case into numbers, vectors and matrices of expressions."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted, suggestion
from driftcell.case.functions import Shape, components
from driftcell.formulas.decimal_comma import decimal_comma_in
from driftcell.formulas.expression import ZERO, Expression, Matrix, Vector, constant, diagonal, dot
from driftcell.formulas.lexer import plain
from driftcell.formulas.parameters import folded
from driftcell.formulas.parser import parse
from driftcell.model.axes import Variable
from driftcell.model.unit_cell import UnitCell
from driftcell.model.validity import NEEDS_NOISE

SIDES = (1e-30, 1e30)  # volumes and squared gradients must stay within double precision


def mapping(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        cause = "expected keys with values, such as {name: value} with a space after the colon"
        raise CaseError(key, f"{cause}, but found {quoted(value)}.")
    return value


def choice(value: Any, key: str, allowed: Collection[str]) -> str:
    """The one of `allowed` that `value` spells, in any letter case and with or without a hyphen."""
    word = plain(value).lower() if isinstance(value, str) else ""
    for spelling in (word, re.sub(r"[-_\s]", "", word)):
        if spelling in allowed:
            return spelling
    raise CaseError(key, f"must be one of {', '.join(allowed)}, not {quoted(value)}.{suggestion(word, allowed)}")


@dataclass(frozen=True)
class Scope:
    """The names that formulas may use, in a space of `dimension` axes. Each `key` is for messages."""

    dimension: int
    names: Mapping[str, Expression]
    later: Collection[str] = ()  # parameters that are not defined yet
    domain: UnitCell | None = None  # where a Python function may be called; by default the unit cube

    def scalar(self, value: Any, key: str) -> Expression:
        if callable(value):
            value = self._called(value, key, [()])
        if isinstance(value, Expression):
            return value
        if isinstance(value, Real) and not isinstance(value, bool):
            if not -1e308 < value < 1e308:  # type: ignore[operator]
                raise CaseError(key, "the number is not finite.")
            return constant(float(value))
        if not isinstance(value, str):
            raise CaseError(key, f"expected a number or a formula, but found {quoted(value)}.")
        return parse(value, self.names, key, self.later)

    def number(self, value: Any, key: str) -> float:
        expression = folded(self.scalar(value, key))
        if not expression.is_constant or not math.isfinite(expression.value):
            raise CaseError(
                key,
                f"must be a finite number that does not depend on position or time, not {quoted(value)}.",
            )
        return float(expression.value)

    def positive(self, value: Any, key: str) -> float:
        number = self.number(value, key)
        if number <= 0:
            raise CaseError(key, f"must be positive, not {number:g}.")
        return number

    def integer(self, value: Any, key: str, least: int) -> int:
        number = self.number(value, key)
        if number > 1e15:
            raise CaseError(key, f"{number:g} is too large for any computer's memory.")
        if number < least or abs(number - round(number)) > 1e-12 * abs(number):
            raise CaseError(key, f"must be a whole number, at least {least}, not {number:.12g}.")
        return round(number)

    def per_axis(self, value: Any, key: str) -> list[Any]:
        """A list with an entry for each axis; a single value stands for all."""
        return self._sized(value, key) if isinstance(value, list) else [value] * self.dimension

    def sides(self, value: Any, key: str) -> tuple[float, ...]:
        sides = tuple(self.positive(side, key) for side in self.per_axis(value, key))
        if not SIDES[0] <= min(sides) <= max(sides) <= SIDES[1]:
            raise CaseError(key, f"choose units in which the sides lie between {SIDES[0]:g} and {SIDES[1]:g}.")
        return sides

    def resolution(self, value: Any, key: str) -> tuple[int, ...]:
        return tuple(self.integer(count, key, 3) for count in self.per_axis(value, key))

    def vector(self, value: Any, key: str) -> Vector:
        n = self.dimension
        if callable(value):
            value = self._called(value, key, [(n,)])
        return self._row([value] if n == 1 and not isinstance(value, list) else self._sized(value, key), key)

    def vector_or_zero(self, value: Any, key: str) -> Vector:
        """A lone 0 is the zero vector in any dimension. No other number says which way it points."""
        if isinstance(value, str | Real) and self.dimension > 1:
            with suppress(CaseError):  # then `vector` says what it expects
                if self.number(value, key) == 0:
                    return (ZERO,) * self.dimension
        return self.vector(value, key)

    def matrix(self, value: Any, key: str) -> Matrix:
        """The matrix of a scalar, a diagonal or a list of rows."""
        n = self.dimension
        if callable(value):
            value = self._called(value, key, [(n, n), (n,), ()])
        if not isinstance(value, list):
            return diagonal([self.scalar(value, key)] * n)
        if not any(isinstance(row, list) for row in value):
            return diagonal(self.vector(value, key))
        return tuple(self.vector(row, f"{key}[{i + 1}]") for i, row in enumerate(self._sized(value, key)))

    def noise(self, value: Any, key: str) -> Matrix:
        """A = σσᵀ/2, from a σ that is a scalar, a diagonal, or n rows with an entry for each Brownian motion."""
        n = self.dimension
        if callable(value):
            value = self._called(value, key, [(n, -1), (n,), ()])
        if isinstance(value, list) and all(isinstance(row, list) for row in value):
            sigma = tuple(self._row(row, f"{key}[{i + 1}]") for i, row in enumerate(self._sized(value, key)))
            lengths = [len(row) for row in sigma]
            if min(lengths) < max(lengths):
                raise CaseError(key, f"its rows must be equally long, but have {lengths} entries.")
            has_variables = self.domain and any(isinstance(axis, Variable) for axis in self.domain.further)
            if lengths[0] < n and not has_variables:
                raise CaseError(
                    key, f"with {lengths[0]} column(s) in {n} dimensions, A = σσᵀ/2 is singular. {NEEDS_NOISE}"
                )
        else:
            sigma = self.matrix(value, key)
        return tuple(tuple(dot(sigma[min(i, j)], sigma[max(i, j)]) * 0.5 for j in range(n)) for i in range(n))

    def _row(self, values: list[Any], key: str) -> Vector:
        return tuple(self.scalar(entry, f"{key}[{i + 1}]") for i, entry in enumerate(values))

    def _sized(self, value: Any, key: str) -> list[Any]:
        if isinstance(value, list) and len(value) == self.dimension:
            return value
        found, hint = quoted(value), ""
        if isinstance(value, list):
            texts = [str(entry) for entry in value]
            found = f"{len(value)} entries: {quoted(value)}"
            if len(value) > self.dimension and decimal_comma_in(",".join(texts)):
                hint = " A decimal comma would split a number: write it with a point."
        elif cause := decimal_comma_in(str(value)):
            hint = f" {cause}"
        raise CaseError(
            key, f"expected a list of {self.dimension} entries in [ ], one per axis, but found {found}.{hint}"
        )

    def _called(self, function: Any, key: str, shapes: list[Shape]) -> Any:
        domain = self.domain or UnitCell((0.0,) * self.dimension, (1.0,) * self.dimension)
        constants = {name: node for name, node in self.names.items() if not node.axes}
        return components(function, key, domain, shapes, constants)


def split_entries(text: str, separators: str = ",") -> list[str]:
    """The formulas of a list on the command line, which a separator inside any brackets does not part."""
    words, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter in separators and not depth:
            words.append("")
        else:
            words[-1] += letter
    return words

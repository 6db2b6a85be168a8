"""Turning the values of a case into numbers, vectors and matrices of expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.expression import Expression, Matrix, Vector, constant, coordinate, diagonal, opaque
from driftcell.case.formula import parse
from driftcell.errors import InputError, suggestion


def mapping(value: Any, key: str, allowed: Collection[str] | None = None) -> Mapping[str, Any]:
    """`value`, if it is a mapping with none but the `allowed` keys."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: expected keys with values, such as {{name: value}}, but found {value!r}.")
    for name in value if allowed is not None else ():
        if allowed is not None and name not in allowed:
            hint = suggestion(name, allowed) or f" The keys are: {', '.join(allowed)}."
            raise InputError(f"{key}: unknown key '{name}'.{hint}")
    return value


def choice(value: Any, key: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{key}: must be one of {', '.join(allowed)}, not {value!r}.{suggestion(str(value), allowed)}")
    return value


@dataclass(frozen=True)
class Scope:
    """The names that formulas may use, in a space of `dimension` axes. Each `key` is for messages."""

    dimension: int
    names: Mapping[str, Expression]

    def scalar(self, value: Any, key: str) -> Expression:
        if callable(value):
            return self._from_function(value, key, [()])[()]
        if isinstance(value, Real) and not isinstance(value, bool):
            return constant(float(value))
        if not isinstance(value, str):
            raise InputError(f"{key}: expected a number or a formula, but found {value!r}.")
        return parse(value, self.names, key)

    def number(self, value: Any, key: str) -> float:
        expression = self.scalar(value, key)
        if not expression.is_constant or not math.isfinite(expression.value):
            raise InputError(f"{key}: must be a finite number that does not depend on position, not {value!r}.")
        return float(expression.value)

    def positive(self, value: Any, key: str) -> float:
        number = self.number(value, key)
        if number <= 0:
            raise InputError(f"{key}: must be positive, not {number:g}.")
        return number

    def integer(self, value: Any, key: str, least: int) -> int:
        number = self.number(value, key)
        if not number.is_integer() or number < least:
            raise InputError(f"{key}: must be a whole number, at least {least}, not {number:g}.")
        return int(number)

    def per_axis(self, value: Any, key: str) -> list[Any]:
        """A list with an entry for each axis; a single value stands for all."""
        return self._sized(value, key) if isinstance(value, list) else [value] * self.dimension

    def vector(self, value: Any, key: str) -> Vector:
        n = self.dimension
        if callable(value):
            return tuple(self._from_function(value, key, [(n,)]).values())
        listed = [value] if n == 1 and not isinstance(value, list) else self._sized(value, key)
        return tuple(self.scalar(entry, f"{key}[{i + 1}]") for i, entry in enumerate(listed))

    def matrix(self, value: Any, key: str) -> Matrix:
        """From a scalar, a diagonal or a list of rows."""
        n = self.dimension
        if callable(value):
            parts = self._from_function(value, key, [(n, n), (n,), ()])
            if (0, 0) in parts:
                return tuple(tuple(parts[i, j] for j in range(n)) for i in range(n))
            return diagonal([parts[()]] * n if () in parts else list(parts.values()))
        if not isinstance(value, list):
            return diagonal([self.scalar(value, key)] * n)
        if not any(isinstance(row, list) for row in value):
            return diagonal(self.vector(value, key))
        return tuple(self.vector(row, f"{key}[{i + 1}]") for i, row in enumerate(self._sized(value, key)))

    def _sized(self, value: Any, key: str) -> list[Any]:
        if not isinstance(value, list) or len(value) != self.dimension:
            found = f"{len(value)} entries" if isinstance(value, list) else repr(value)
            raise InputError(f"{key}: expected a list of {self.dimension} entries, one per axis, but found {found}.")
        return value

    def _from_function(
        self, function: Callable[[Reals], Any], key: str, shapes: list[tuple[int, ...]]
    ) -> dict[tuple[int, ...], Expression]:
        """The components of a function of points (m, n), whose value at a point has one of `shapes`."""

        def at_points(points: Reals) -> Reals:
            try:
                return np.asarray(function(points), dtype=float)
            except Exception as error:
                raise InputError(f"{key}: the function failed on points of shape {points.shape}: {error!r}") from error

        # Seven points, so that their axis cannot be taken for one of at most four components.
        trial = at_points(np.linspace(0.1, 0.9, 7 * self.dimension).reshape(7, -1))
        shape = trial.shape[1:] if trial.shape[:1] == (7,) else trial.shape
        if shape not in shapes and not (self.dimension == 1 and math.prod(shape) == 1):
            wanted = " or ".join(str(("m", *option)).replace("'", "") for option in shapes)
            raise InputError(
                f"{key}: for points (m, n) the function must return {wanted}; for m = 7 it gave {trial.shape}."
            )
        kept = shape if shape in shapes else shapes[0]

        def on_axes(*axes: Reals) -> Reals:
            points = np.stack(np.broadcast_arrays(*axes), axis=-1)
            flat = points.reshape(-1, self.dimension)
            return np.broadcast_to(at_points(flat), (len(flat), *shape)).reshape(points.shape[:-1] + kept)

        whole = opaque(on_axes, *map(coordinate, range(self.dimension)))
        return {index: opaque(itemgetter((..., *index)), whole) for index in np.ndindex(kept)}

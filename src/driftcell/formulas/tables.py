"""Values on a regular periodic grid, as a function that formulas can evaluate, differentiate and bound."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import ZERO, Expression, apply, lookup, nodes
from driftcell.formulas.splines import spline_coefficients, spline_values


class Table:
    """Finite values, indexed [w, z, y, x]. Element k of N lies at (k + offset)/N of the side."""

    def __init__(self, values: Reals, offset: float, stepped: bool) -> None:
        self.offset, self.stepped, n = offset, stepped, values.ndim
        # An axis along which nothing changes is dropped, as a formula would not name it.
        kept = [k for k in range(n) if (values != values.take([0], axis=k)).any()] or [n - 1]
        values = np.add(values[tuple(slice(None) if k in kept else 0 for k in range(n))], 0.0, order="C")  # no −0.0
        self.axes, self.shape = tuple(n - 1 - k for k in kept), values.shape
        contents = hashlib.sha256(repr((self.axes, self.shape, offset, stepped)).encode())
        contents.update(values.astype("<f8", copy=False).data)
        self.digest = contents.hexdigest()
        self.extremes = np.transpose(np.unravel_index([values.argmin(), values.argmax()], self.shape))
        self.mean = float(values.mean())
        self.coefficients = values if stepped else spline_coefficients(values)
        self._ranges: dict[tuple[int, ...], tuple[float, float]] = {}

    def expression(self, fractions: Sequence[Expression]) -> Expression:
        """The data at these fractions of the sides. Steps come from `floor`, so every search for jumps sees them."""
        positions = [fractions[axis] * count for axis, count in zip(self.axes, self.shape, strict=True)]
        shifted = [apply("floor", p + (0.5 - self.offset)) if self.stepped else p - self.offset for p in positions]
        return lookup(Lookup(self, (0,) * len(self.axes)), *shifted)

    def range(self, orders: tuple[int, ...]) -> tuple[float, float]:
        """The range of a derivative, which is a weighted mean of the differences of the coefficients."""
        if orders not in self._ranges:
            differences = self.coefficients
            for k, order in enumerate(orders):
                differences = np.diff(differences, order, axis=k)
            self._ranges[orders] = float(differences.min()), float(differences.max())
        return self._ranges[orders]


@dataclass(frozen=True, repr=False)
class Lookup:
    """A derivative of a table, as a function of positions that are counted in samples."""

    table: Table
    orders: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{self.table.digest}{self.orders}"  # for the fingerprint

    def __call__(self, *positions: Reals) -> Reals:
        table = self.table
        if not table.stepped:
            return spline_values(table.coefficients, positions, self.orders)
        return table.coefficients[tuple(p.astype(np.int64) % n for p, n in zip(positions, table.shape, strict=True))]

    def partials(self, *positions: Expression) -> tuple[Expression, ...]:
        """The derivatives by each position, between the steps or the knots."""
        return tuple(
            ZERO if self.table.stepped or order == 3 else lookup(Lookup(self.table, self._raised(k)), *positions)
            for k, order in enumerate(self.orders)
        )

    def bound(self, lows: Sequence[Reals], highs: Sequence[Reals]) -> tuple[Reals, Reals]:
        """Bounds on boxes, which close in on the value as the boxes shrink."""
        reach: Reals = np.zeros(())
        for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
            is_smooth = not self.table.stepped and self.orders[k] < 3
            slope = max(map(abs, self.table.range(self._raised(k)))) if is_smooth else np.inf
            reach = reach + np.where(high > low, slope * (high - low) / 2, 0.0)
        middle = self(*((low + high) / 2 for low, high in zip(lows, highs, strict=True)))
        least, most = self.table.range(self.orders)
        return (middle - reach).clip(least, most), (middle + reach).clip(least, most)

    def _raised(self, k: int) -> tuple[int, ...]:
        return tuple(order + (j == k) for j, order in enumerate(self.orders))


def tables_in(expressions: Iterable[Expression]) -> dict[Expression, Table]:
    """The tables, by the nodes that look them up."""
    return {node: node.value.table for node in nodes(expressions) if node.operation == "table"}

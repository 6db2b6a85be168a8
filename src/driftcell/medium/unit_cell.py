"""The periodic cell, and the points and boxes at which its coefficients are examined."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Expression, nodes
from driftcell.formulas.intervals import Bound, bounds

_MOST_BOXES = 8192
_MOST_BOUNDS = 4_000_000  # boxes times nodes
_FOLLOWED = 64  # boxes, once there are too many to follow them all


@dataclass(frozen=True)
class UnitCell:
    """The periodic cell."""

    origin: tuple[float, ...]
    sides: tuple[float, ...]

    @property
    def dimension(self) -> int:
        return len(self.sides)

    @property
    def space_axes(self) -> range:
        return range(self.dimension)

    @property
    def length(self) -> float:
        return max(self.sides[axis] for axis in self.space_axes)

    def over(self, period: float | None) -> UnitCell:
        """With time as one more axis, if there is a period."""
        return self if period is None else SpaceTime((*self.origin, 0.0), (*self.sides, period))

    def point_text(self, point: Sequence[float] | Reals) -> str:
        place = f"y = ({', '.join(f'{point[axis]:.6g}' for axis in self.space_axes)})"
        return place + "".join(f", t = {time:.6g}" for time in point[len(self.space_axes) :])


class SpaceTime(UnitCell):
    """The cell over one period of time, which is its last axis."""

    @property
    def space_axes(self) -> range:
        return range(self.dimension - 1)


class Suspects(NamedTuple):
    """The centres of the boxes that a search has not cleared."""

    points: Reals
    width: float  # as a fraction of the cell
    complete: bool  # no box was passed over


def scattered_points(unit_cell: UnitCell, count: int) -> Reals:
    """Points that fill the cell evenly and lie on no simple fraction of it."""
    steps = np.sqrt([2.0, 3.0, 5.0, 7.0][: unit_cell.dimension])
    return unit_cell.origin + np.outer(np.arange(1, count + 1), steps) % 1 * unit_cell.sides


def grid_lines(axes: frozenset[int], unit_cell: UnitCell, counts: Sequence[int]) -> list[Reals]:
    """Open coordinate arrays of a grid, on only the axes that matter."""
    counts = [count if k in axes else 1 for k, count in enumerate(counts)]
    return [grid_axis(unit_cell, k, (np.arange(count) + 0.41 + 0.057 * k) / count) for k, count in enumerate(counts)]


def grid_axis(unit_cell: UnitCell, axis: int, fractions: Reals) -> Reals:
    shape = [-1 if k == axis else 1 for k in range(unit_cell.dimension)]
    return (unit_cell.origin[axis] + fractions * unit_cell.sides[axis]).reshape(shape)


def grid_points(grid: Sequence[Reals], index: Sequence[Indices]) -> Reals:
    return np.stack([array.ravel()[k] for array, k in zip(grid, index, strict=True)], axis=1)


def narrow(
    expressions: Sequence[Expression], unit_cell: UnitCell, suspect: Callable[[list[Bound]], Any], finest: float
) -> Iterator[Suspects]:
    """Halve the boxes on which `suspect` holds of the bounds, until none is left or they are `finest` wide."""
    graph = nodes(expressions)
    axes = frozenset().union(*(expression.axes for expression in expressions))
    varies = np.array([axis in axes for axis in range(unit_cell.dimension)])
    corners = np.array(list(itertools.product(*([-1, 1] if moves else [0] for moves in varies))))
    room = min(_MOST_BOXES, _MOST_BOUNDS // len(graph)) // len(corners) + 1
    centres, width, complete = np.full((1, unit_cell.dimension), 0.5), 1.0, True
    while True:
        # The faces are left out: a formula is read inside the cell.
        low, high = (
            unit_cell.origin + (centres + side * width).clip(1e-10, 1 - 1e-10) * unit_cell.sides for side in (-0.5, 0.5)
        )
        found = bounds(graph, low, high, unit_cell.space_axes)
        centres = centres[np.broadcast_to(suspect([found[expression] for expression in expressions]), len(centres))]
        yield Suspects(unit_cell.origin + centres * unit_cell.sides, width, complete)
        if not len(centres) or width <= finest:
            return
        if len(centres) > (kept := room if complete else min(room, _FOLLOWED)):
            centres, complete = centres[np.linspace(0, len(centres) - 1, kept).astype(int)], False
        centres = (centres[:, None] + corners * width / 4).reshape(-1, unit_cell.dimension)
        width /= 2

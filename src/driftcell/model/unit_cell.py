"""The periodic cell, and the points at which its coefficients are examined."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import Expression, Vector, constant, coordinate, dot
from driftcell.model.axes import Axis

Rows = tuple[tuple[float, ...], ...]

# One for each axis, with no rational relation.
IRRATIONALS = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0, 29.0, 31.0, 41.0, 43.0, 47.0, 53.0])
_NO_COMPONENT = 1e-15  # round-off of an inverse, which would make a formula depend on one more axis


@dataclass(frozen=True)
class UnitCell:
    """The periodic cell, which is a box in the coordinates that meshes and expressions use.

    On an oblique cell these measure lengths along its edges, and are not Cartesian. Vectors, matrices and gradients
    are Cartesian everywhere, so only derivatives, and points on their way in or out, need converting.
    """

    origin: tuple[float, ...]
    sides: tuple[float, ...]
    lattice: Rows | None = None  # the vectors of an oblique cell, as the case gives them
    backwards: tuple[int, ...] = ()  # the axes that run against their lattice vectors
    further: tuple[Axis, ...] = ()  # the axes after those of space, which `origin` and `sides` include

    @classmethod
    def spanned_by(cls, vectors: Reals, may_reverse: bool) -> UnitCell:
        """The cell of independent rows. The axes run so as to shorten the diagonal along which boxes are split."""
        n, lengths = len(vectors), np.linalg.norm(vectors, axis=1)
        if np.array_equal(vectors, np.diag(lengths)):
            return cls((0.0,) * n, tuple(lengths.tolist()))
        directions = vectors / lengths[:, None]

        def badness(signs: tuple[int, ...]) -> tuple[float, bool]:
            is_inside_out = np.linalg.det(directions) * math.prod(signs) < 0  # to a viewer
            return round(float(np.linalg.norm(signs @ directions)), 9), bool(is_inside_out)

        backwards = np.less(min(itertools.product((1, -1) if may_reverse else (1,), repeat=n), key=badness), 0)
        origin, rows = np.where(backwards, -lengths, 0.0), tuple(map(tuple, vectors.tolist()))
        return cls(tuple(origin.tolist()), tuple(lengths.tolist()), rows, tuple(np.flatnonzero(backwards).tolist()))

    @property
    def dimension(self) -> int:
        return len(self.sides)

    @property
    def space_axes(self) -> range:
        return range(self.dimension - len(self.further))

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return (*(Axis(f"y{k + 1}", self.sides[k], self.origin[k]) for k in self.space_axes), *self.further)

    @property
    def length(self) -> float:
        return max(self.sides[axis] for axis in self.space_axes)

    @cached_property
    def directions(self) -> Reals:
        """Row k is the Cartesian unit vector along axis k."""
        directions = np.eye(self.dimension)
        if self.lattice:
            n = len(self.lattice)
            directions[:n, :n] = self.lattice / np.linalg.norm(self.lattice, axis=1, keepdims=True)
            directions[list(self.backwards)] *= -1
        return directions

    @cached_property
    def duals(self) -> Reals:
        """Column k is the Cartesian gradient of coordinate k."""
        duals = np.linalg.inv(self.directions)
        return np.where(np.abs(duals) > _NO_COMPONENT, duals, 0.0)

    def extended(self, further: Sequence[Axis]) -> UnitCell:
        """This cell of space, with further axes after its own."""
        origin, sides = (*self.origin, *(axis.origin for axis in further)), (*self.sides, *(a.length for a in further))
        return replace(self, origin=origin, sides=sides, further=tuple(further))

    def as_box(self) -> UnitCell:
        """The same coordinates, all taken as axes of space. A search in it counts a step in time as a jump."""
        return UnitCell(self.origin, self.sides)

    def points(self, places: Reals | float) -> Reals:
        """The points at these fractions of the sides."""
        return self.origin + np.multiply(places, self.sides)

    def samples(self, places: Reals) -> Reals:
        """As `points`, but only where a particle can be: a discrete variable is in one of its states."""
        return np.stack([axis.sample(places[..., k]) for k, axis in enumerate(self.axes)], axis=-1)

    def places(self, points: Reals) -> Reals:
        """The inverse of `points`."""
        return (points - self.origin) / self.sides

    def to_cartesian(self, points: Reals) -> Reals:
        return points @ self.directions if self.lattice else points

    def from_cartesian(self, points: Reals) -> Reals:
        return points @ self.duals if self.lattice else points

    def cartesian_gradients(self, slopes: Reals, axis: int) -> Reals:
        """The gradients with these derivatives by the coordinates, which `axis` of the array lists."""
        return np.moveaxis(np.tensordot(self.duals, slopes, (1, axis)), 0, axis) if self.lattice else slopes

    def cartesian_coordinates(self) -> Vector:
        return _combined(self.directions.T, [coordinate(axis) for axis in range(self.dimension)])

    def gradient(self, expression: Expression) -> Vector:
        """The Cartesian gradient in space."""
        return _combined(self.duals, [derivative(expression, k, self.sides[k]) for k in self.space_axes])

    def along_edges(self, vector: Sequence[Expression]) -> Vector:
        """The components of a Cartesian vector: the rates at which it changes the coordinates."""
        return _combined(self.duals.T, vector)

    def axis_text(self, axis: int) -> str:
        if self.lattice and axis in self.space_axes:
            return f"along lattice vector {axis + 1}"
        return f"in {self.axes[axis].name}"

    def point_text(self, point: Sequence[float] | Reals) -> str:
        point = self.to_cartesian(np.asarray(point))
        place = f"y = ({', '.join(f'{point[axis]:.6g}' for axis in self.space_axes)})"
        further = [f"{self.axes[k].name} = {point[k]:.6g}" for k in range(len(self.space_axes), len(point))]
        return ", ".join([place, *further])


def _combined(matrix: Reals, vector: Sequence[Expression]) -> Vector:
    """The product, with as many rows of the matrix as the vector has entries."""
    n = len(vector)
    return tuple(dot([*map(constant, row[:n])], vector) for row in matrix[:n])


def scattered_places(unit_cell: UnitCell, count: int) -> Reals:
    """Fractions of the sides that fill the cell evenly, and are no simple fractions."""
    return np.mod(np.outer(np.arange(1, count + 1), IRRATIONALS[: unit_cell.dimension]), 1)


def scattered_points(unit_cell: UnitCell, count: int) -> Reals:
    return unit_cell.samples(scattered_places(unit_cell, count))


def grid_lines(axes: frozenset[int], unit_cell: UnitCell, counts: Sequence[int]) -> list[Reals]:
    """Open coordinate arrays of a grid, on only the axes that matter."""
    counts = [count if k in axes else 1 for k, count in enumerate(counts)]
    return [grid_axis(unit_cell, k, (np.arange(count) + 0.41 + 0.057 * k) / count) for k, count in enumerate(counts)]


def grid_axis(unit_cell: UnitCell, axis: int, fractions: Reals) -> Reals:
    shape = [-1 if k == axis else 1 for k in range(unit_cell.dimension)]
    return (unit_cell.origin[axis] + fractions * unit_cell.sides[axis]).reshape(shape)


def grid_points(grid: Sequence[Reals], index: Sequence[Indices]) -> Reals:
    return np.stack([array.ravel()[k] for array, k in zip(grid, index, strict=True)], axis=1)

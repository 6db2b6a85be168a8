"""Evaluating stored fields at any points: in the simplex that holds each, or as a Fourier series."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.model.unit_cell import UnitCell
from driftcell.results.layout import viewer_order
from driftcell.results.scan import StoredScan
from driftcell.simplicial.numbering import flat_numbers
from driftcell.simplicial.simplices import box_corners, hat_gradients

_CHUNK = 2**21  # partial sums of a series that are held at once


class Location(ABC):
    """m points at which stored fields can be evaluated. A field has a row for each of mesh/points."""

    solid: NDArray[np.bool_]
    cells: Indices

    @property
    @abstractmethod
    def inner_points(self) -> Reals:
        """Where to evaluate a coefficient, so that it jumps where the solution does."""

    @abstractmethod
    def values(self, field: Reals, in_solid: float = math.nan) -> Reals:
        """(m, ...)."""

    @abstractmethod
    def gradients(self, field: Reals) -> Reals:
        """(m, Cartesian axis, ...)."""


@dataclass(frozen=True)
class _InSimplices(Location):
    """A point that is in solid has the data of any cell."""

    unit_cell: UnitCell
    solid: NDArray[np.bool_]
    cells: Indices
    corners: Indices  # (m, n + 1): rows of mesh/points
    positions: Reals  # (m, n + 1, n): of those corners
    hats: Reals  # (m, n + 1): barycentric coordinates

    @property
    def inner_points(self) -> Reals:
        """The points moved just inside their simplices."""
        return np.einsum("ma,mai->mi", (1 - 1e-9) * self.hats + 1e-9 / self.hats.shape[1], self.positions)

    def values(self, field: Reals, in_solid: float = math.nan) -> Reals:
        values = np.einsum("ma,ma...->m...", self.hats, field[self.corners])
        values[self.solid] = in_solid
        return values

    def gradients(self, field: Reals) -> Reals:
        gradients = np.einsum("mai,ma...->mi...", hat_gradients(self.positions), field[self.corners])
        gradients[self.solid] = math.nan
        return self.unit_cell.cartesian_gradients(gradients, 1)


Locator = Callable[[Reals], Location]  # for points inside the box of the cell's own coordinates


def locator(unit_cell: UnitCell, resolution: Sequence[int], arrays: Mapping[str, NDArray[Any]]) -> Locator:
    if isinstance(arrays, StoredScan):
        return _VoxelLocator(unit_cell, resolution, arrays)
    points, cells = unit_cell.from_cartesian(arrays["mesh/points"][:, : unit_cell.dimension]), arrays["mesh/cells"]
    if cells.shape[1] == unit_cell.dimension + 1 and not _is_even_line(unit_cell, resolution, points, cells):
        return _SimplexLocator(unit_cell, np.asarray(points), np.asarray(cells))
    return _BoxLocator(unit_cell, resolution, points, cells)


def _is_even_line(unit_cell: UnitCell, resolution: Sequence[int], points: Reals, cells: Indices) -> bool:
    """In 1D the boxes of a grid are simplices too."""
    if unit_cell.dimension > 1 or len(cells) != resolution[0]:
        return False
    steps = (points[cells, 0] - unit_cell.origin[0]) / unit_cell.sides[0] * len(cells)
    return np.allclose(steps, np.arange(len(cells))[:, None] + [0, 1], rtol=1e-14, atol=1e-9)


class _SimplexLocator:
    """Finds points among simplices in any order. Where there is none, there is solid."""

    def __init__(self, unit_cell: UnitCell, points: Reals, cells: Indices) -> None:
        from driftcell.simplicial.search import SimplexSearch

        self._unit_cell = unit_cell
        self._points, self._cells, self._search = points, cells, SimplexSearch(points, cells)

    def __call__(self, points: Reals) -> Location:
        found, hats = self._search.find(points)
        cells = np.maximum(found, 0)
        corners = self._cells[cells]
        return _InSimplices(self._unit_cell, found < 0, cells, corners, self._points[corners], hats)


class _GridLocator(ABC):
    """Finds points among the boxes of a grid."""

    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int]) -> None:
        self._unit_cell, self._resolution = unit_cell, np.array(resolution)

    def __call__(self, points: Reals) -> Location:
        unit_cell, scaled = self._unit_cell, self._in_cells(points)
        start = np.minimum(np.floor(scaled), self._resolution - 1)
        # The Kuhn simplex steps along the axes in the order of falling offset.
        order = np.argsort(start - scaled, axis=1, kind="stable")
        offsets = np.take_along_axis(scaled - start, order, axis=1)
        path = np.pad(np.cumsum(1 << order, axis=1), ((0, 0), (1, 0)))
        solid, cells, corners = self._look_up(list(start.astype(np.int64).T), path)
        hats = -np.diff(offsets, axis=1, prepend=1, append=0)
        steps = start[:, None] + box_corners(unit_cell.dimension)[path]
        positions = unit_cell.origin + steps * np.divide(unit_cell.sides, self._resolution)
        return _InSimplices(unit_cell, solid, cells, corners, positions, hats)

    @abstractmethod
    def _look_up(self, boxes: list[Indices], corners: Indices) -> tuple[NDArray[np.bool_], Indices, Indices]:
        """Whether each box is solid, its cell, and the rows of these corners of it. Boxes are indices by axis."""

    def _in_cells(self, points: Reals) -> Reals:
        return (points - self._unit_cell.origin) / self._unit_cell.sides * self._resolution

    def _numbers(self, boxes: list[Indices]) -> Indices:
        return flat_numbers(boxes, self._resolution.tolist())


class _BoxLocator(_GridLocator):
    """The boxes are stored in the order of the grid. Those that are missing are solid."""

    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int], points: Reals, cells: Indices) -> None:
        super().__init__(unit_cell, resolution)
        self._cells = cells
        self._present: Indices | None = None
        if len(cells) < math.prod(resolution):
            self._present = self._numbers(list(np.rint(self._in_cells(points[cells[:, 0]])).astype(np.int64).T))

    def _look_up(self, boxes: list[Indices], corners: Indices) -> tuple[NDArray[np.bool_], Indices, Indices]:
        n, cells = len(boxes), self._numbers(boxes)
        solid = np.zeros(len(cells), bool)
        if self._present is not None:
            wanted, cells = cells, np.searchsorted(self._present, cells).clip(max=len(self._present) - 1)
            solid = self._present[cells] != wanted
        return solid, cells, self._cells[cells[:, None], viewer_order(2**n, n)[corners]]


class _VoxelLocator(_GridLocator):
    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int], scan: StoredScan) -> None:
        super().__init__(unit_cell, resolution)
        self._scan = scan

    def _look_up(self, boxes: list[Indices], corners: Indices) -> tuple[NDArray[np.bool_], Indices, Indices]:
        cells = self._numbers(boxes)
        return self._scan["mesh/materials"][cells] < 0, cells, self._scan.corner_rows(boxes, corners)


class SeriesLocation(Location):
    """Points of a cell without solid, at which a stored field is the trigonometric polynomial through its values."""

    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int], points: Reals) -> None:
        self.solid, self.cells = np.zeros(len(points), bool), np.zeros(len(points), int)
        self._unit_cell, self._resolution, self._points = unit_cell, [int(count) for count in resolution], points

    @property
    def inner_points(self) -> Reals:
        return self._points

    def values(self, field: Reals, in_solid: float = math.nan) -> Reals:
        return self._sum(self._coefficients(field)).reshape(-1, *field.shape[1:])

    def gradients(self, field: Reals) -> Reals:
        coefficients, n = self._coefficients(field), self._unit_cell.dimension
        slopes = [self._sum(coefficients, differentiated=axis) for axis in range(n)]
        return self._unit_cell.cartesian_gradients(np.stack(slopes, axis=1).reshape(-1, n, *field.shape[1:]), 1)

    def _coefficients(self, field: Reals) -> Complexes:
        """The modes by axis and component. The first axis has half of its own, each counted for its mirror too."""
        counts, n = self._resolution, len(self._resolution)
        stored = np.reshape(field, (*(count + 1 for count in reversed(counts)), -1))
        values = stored[(slice(-1),) * n]  # without the far faces
        coefficients = np.fft.rfftn(values, axes=range(n), norm="forward").transpose(*reversed(range(n)), n)
        coefficients[1 : (counts[0] + 1) // 2] *= 2
        return coefficients

    def _waves(self, axis: int, positions: Reals, differentiated: bool) -> Complexes:
        """(position, mode)."""
        count, side = self._resolution[axis], self._unit_cell.sides[axis]
        k = (np.fft.fftfreq if axis else np.fft.rfftfreq)(count, 1 / count)
        waves = np.exp(2j * math.pi * np.outer((positions - self._unit_cell.origin[axis]) / side, k))
        waves *= 2j * math.pi / side * k if differentiated else 1
        return np.where(2 * np.abs(k) > count - 0.5, waves.real, waves)  # the last mode of an even count is a cosine

    def _sum(self, coefficients: Complexes, differentiated: int | None = None) -> Reals:
        """(point, component). Points that share their coordinates, as those of a picture do, share the work."""
        lines, places = zip(*(np.unique(column, return_inverse=True) for column in self._points.T), strict=True)
        n, counts = len(lines), [len(line) for line in lines]
        if math.prod(counts) <= 2 * len(self._points) and max(map(operator.mul, counts, self._resolution)) <= _CHUNK:
            for axis in np.argsort(counts).tolist():
                waves = self._waves(axis, lines[axis], axis == differentiated)
                coefficients = np.moveaxis(np.tensordot(waves, coefficients, (1, axis)), 0, axis)
            return coefficients.real[places]
        sums, flat = np.empty((len(self._points), coefficients.shape[-1])), coefficients.reshape(len(coefficients), -1)
        step = max(1, _CHUNK // max(flat.shape))
        for first in range(0, len(sums), step):
            points = self._points[first : first + step]
            partial = self._waves(0, points[:, 0], differentiated == 0) @ flat
            for axis in range(1, n):
                waves = self._waves(axis, points[:, axis], differentiated == axis)
                partial = (waves[:, None] @ partial.reshape(*waves.shape, -1))[:, 0]
            sums[first : first + step] = partial.real
        return sums

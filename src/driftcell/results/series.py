"""Fields of the Fourier basis at any points, from their values at the vertices."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Complexes, Reals
from driftcell.model.unit_cell import UnitCell
from driftcell.results.location import Location

_CHUNK = 2**21  # partial sums that are held at once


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

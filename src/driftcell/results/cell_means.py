"""The cells of a stored mesh as locations. A field has its value at the centre of each, and its mean gradient in it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.model.unit_cell import UnitCell
from driftcell.results.fields import Fields
from driftcell.results.layout import viewer_order
from driftcell.results.location import Location, SeriesLocation
from driftcell.results.scan import StoredScan
from driftcell.simplicial.numbering import flat_numbers
from driftcell.simplicial.simplices import chunks, hat_gradients
from driftcell.simplicial.voxels import corner_slopes

_CHUNK = 2**16  # cells


def cell_locations(fields: Fields) -> Iterator[Location]:
    """All cells that are not solid, some at a time and in their stored order."""
    unit_cell, arrays, resolution = fields.unit_cell, fields.arrays, fields.attributes["resolution"]
    n, spacing = unit_cell.dimension, np.divide(unit_cell.sides, resolution)
    if fields.is_series:
        yield _AtSeriesCentres(unit_cell, resolution, grid_centres(fields))
        return
    # A box's centre lies on the diagonal that its simplices share.
    in_box = (np.arange(2**n) % (2**n - 1) == 0) / 2, corner_slopes(n).sum(axis=0) / math.factorial(n + 1) / spacing
    if isinstance(arrays, StoredScan):
        for cells, voxels, rows in arrays.open_voxels():
            yield _InCells(unit_cell, cells, rows, (np.column_stack(voxels) + 0.5) * spacing, *in_box)
        return
    for cells in chunks(np.arange(len(arrays["mesh/cells"])), _CHUNK):
        rows = arrays["mesh/cells"][cells]
        if rows.shape[1] == n + 1:
            corners = unit_cell.from_cartesian(arrays["mesh/points"][rows, :n])
            yield _InCells(unit_cell, cells, rows, corners.mean(axis=1), np.full(n + 1, 1 / (n + 1)), _slopes(corners))
        else:
            centres = unit_cell.from_cartesian(arrays["mesh/points"][rows[:, 0], :n]) + spacing / 2
            yield _InCells(unit_cell, cells, rows[:, viewer_order(2**n, n)], centres, *in_box)


def grid_centres(fields: Fields) -> Reals:
    """Of all boxes of the grid, in its order and in the cell's own coordinates."""
    unit_cell, counts = fields.unit_cell, fields.attributes["resolution"]
    indices = np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1].reshape(-1, len(counts))
    return unit_cell.origin + (indices + 0.5) * np.divide(unit_cell.sides, counts)


def box_numbers(fields: Fields, at: Location) -> Indices:
    """The places in the grid of boxes at whose centres `at` lies."""
    unit_cell, counts = fields.unit_cell, fields.attributes["resolution"]
    indices = ((at.inner_points - unit_cell.origin) / unit_cell.sides * counts).astype(np.int64)
    return flat_numbers(list(indices.T), counts)


def at_centres(fields: Fields, at: Location, name: str) -> Reals:
    """The density or the source solution, whose weight may jump between cells."""
    if fields.is_series or isinstance(fields.arrays, StoredScan):  # it cannot in these, and a search would be slow
        return at.values(fields.arrays[f"fields/{name}"], in_solid=0)
    return fields.evaluated(name, fields.unit_cell.to_cartesian(at.inner_points))


def _slopes(corners: Reals) -> Reals:
    """Those of the hat functions. A fitted mesh may have a simplex so thin that it is flat in the stored points."""
    is_flat = np.linalg.det(corners[:, 1:] - corners[:, :1]) == 0
    slopes = np.zeros_like(corners)
    slopes[~is_flat] = hat_gradients(corners[~is_flat])
    return slopes


@dataclass(frozen=True)
class _InCells(Location):
    unit_cell: UnitCell
    cells: Indices
    corners: Indices  # (m, corner): rows of the fields
    centres: Reals
    weights: Reals  # of the corners, at the centre
    slopes: Reals  # (corner, axis) or (m, corner, axis): the mean gradients of their hat functions

    def __post_init__(self) -> None:
        vars(self)["solid"] = np.zeros(len(self.cells), bool)

    @property
    def inner_points(self) -> Reals:
        return self.centres

    def values(self, field: Reals, in_solid: float = math.nan) -> Reals:
        used = np.flatnonzero(self.weights)
        return np.tensordot(field[self.corners[:, used]], self.weights[used], (1, 0))

    def gradients(self, field: Reals) -> Reals:
        """Only of a scalar field."""
        values = field[self.corners]
        gradients = values @ self.slopes if self.slopes.ndim == 2 else np.einsum("ma,mai->mi", values, self.slopes)
        return self.unit_cell.cartesian_gradients(gradients, 1)


class _AtSeriesCentres(SeriesLocation):
    """The centres are a grid too, so a transform gives the series at all of them."""

    def _sum(self, coefficients: Complexes, differentiated: int | None = None) -> Reals:
        for axis, count in enumerate(self._resolution):
            first = self._waves(axis, self._points[:1, axis], axis == differentiated)[0]
            shifted = np.moveaxis(coefficients, axis, -1) * first
            coefficients = np.moveaxis(np.fft.ifft(shifted, count, norm="forward"), -1, axis)
        return coefficients.real.reshape(len(self._points), -1, order="F")

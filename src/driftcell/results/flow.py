"""The stored flow through the pores, and its values at any point. See docs/files.md."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.results.fields import Fields, on_grid
from driftcell.results.layout import FLOW_CELLS, flow_dataset
from driftcell.results.maps import axis_number
from driftcell.results.report import has_fixed_ends
from driftcell.results.scan import as_stored
from driftcell.simplicial.staggered import interpolated

_CHUNK = 2**18  # points


def has_flow(fields: Fields) -> bool:
    return FLOW_CELLS in as_stored(fields.arrays)


class StoredFlow:
    """Points are Cartesian, as (m, n). The viscosity is 1."""

    def __init__(self, fields: Fields) -> None:
        if not has_flow(fields):
            raise InputError("this result has no flow. Add flow: stokes to the case.")
        self._fields, stored, n = fields, as_stored(fields.arrays), fields.unit_cell.dimension
        self._cells, self._is_fixed = stored[FLOW_CELLS], has_fixed_ends(fields.attributes)
        self._by_axis = {axis: stored[flow_dataset(axis)] for axis in range(n) if flow_dataset(axis) in stored}
        self._counts = np.array(self._cells.shape[::-1]) - self._is_fixed
        self._spacing = np.divide(fields.unit_cell.sides, self._counts)
        self._is_curved = fields.attributes["flow_walls"] == "curved"

    @property
    def forces(self) -> dict[int | None, Reals]:
        """Those worth showing: the one that drives the case's own flow, or else a unit force along each open axis."""
        if "flow_force" in self._fields.attributes:
            return {None: np.array(self._fields.attributes["flow_force"])}
        return {axis: np.eye(len(self._counts))[axis] for axis in self._by_axis}

    def force(self, axis: object) -> Reals:
        """For the `axis` that a user has given, or left out."""
        n = len(self._counts)
        return next(iter(self.forces.values()), np.eye(n)[0]) if axis is None else np.eye(n)[axis_number(axis, n)]

    def named(self, points: Reals, at_vertices: bool) -> Iterator[tuple[str, Reals]]:
        """All the fields, as an export has them."""
        for axis, force in self.forces.items():
            for name in ("velocity", "pressure"):
                yield name if axis is None else f"{name}_{axis + 1}", self.values(name, points, force, at_vertices)

    def values(self, name: str, points: Reals, force: Reals, at_vertices: bool = False) -> Reals:
        """The `velocity` or the `pressure`. Points `at_vertices` get the mean of the cells around them."""
        if name == "pressure" and not any(force[axis] for axis in self._by_axis):
            raise InputError("no pores lead through the cell along that axis, so there is no flow, and no pressure.")
        field, is_smooth = self._velocity if name == "velocity" else self._pressure, self._is_curved or at_vertices
        parts = np.array_split(points, 1 + len(points) // _CHUNK)
        values = np.concatenate([field(self._places(part), force, is_smooth) for part in parts])
        if self._is_curved and not at_vertices:
            values[self._fields.locate(points).solid] = 0 if name == "velocity" else np.nan
        return values

    def on_grid(self, name: str, force: Reals) -> Reals:
        points = on_grid(self._fields, "points", is_stored=False)
        values = self.values(name, points.reshape(-1, points.shape[-1]), force, at_vertices=not self._is_curved)
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def _places(self, points: Reals) -> list[Reals]:
        if self._is_fixed:
            points = self._fields.in_cell(points)
        places = (points - self._fields.unit_cell.origin) / self._spacing
        return list((places.clip(max=self._counts * (1 - 1e-14)) if self._is_fixed else places).T)

    def _velocity(self, places: list[Reals], force: Reals, is_smooth: bool) -> Reals:
        by_axis = (interpolated(partial(self._at, force, axis), places, axis, is_smooth) for axis in range(len(places)))
        return np.stack(list(by_axis), axis=1)

    def _pressure(self, places: list[Reals], force: Reals, is_smooth: bool) -> Reals:
        """The force is minus the mean gradient of the pressure, of which only the periodic rest is stored."""
        n, origin = len(places), self._fields.unit_cell.origin
        mean = 0.0 if self._is_fixed else sum(force[axis] * each for axis, each in self._mean_pressures.items())

        def has_pressure(cells: list[Indices]) -> Reals:
            return (self._rows(cells, n) >= 0).astype(float)

        def whole(cells: list[Indices]) -> Reals:
            fall = sum(force[k] * (origin[k] + (cells[k] + 0.5) * self._spacing[k]) for k in range(n))
            return has_pressure(cells) * (self._at(force, n, cells) - mean - fall)

        sums, shares = (interpolated(each, places, None, is_smooth) for each in (whole, has_pressure))
        return np.divide(sums, shares, out=np.full(len(sums), np.nan), where=shares > 0)

    def _at(self, force: Reals, lane: int, cells: list[Indices]) -> Reals:
        rows, values = self._rows(cells, lane), np.zeros(len(cells[0]))
        for axis, stored in self._by_axis.items():
            if force[axis]:
                values += force[axis] * np.where(rows >= 0, stored[rows, lane], 0)
        return values

    def _rows(self, cells: list[Indices], lane: int) -> Indices:
        """They are −1 where there is no flow. Only the faces across an axis reach its far end."""
        inside = [
            index.clip(0, count - (axis != lane)) if self._is_fixed else index % count
            for axis, (index, count) in enumerate(zip(cells, self._counts, strict=True))
        ]
        return self._numbers[tuple(inside[::-1])]

    @cached_property
    def _numbers(self) -> Indices:
        numbers = np.cumsum(self._cells, dtype=np.min_scalar_type(-self._cells.size - 1)).reshape(self._cells.shape)
        numbers *= self._cells > 0
        return numbers - 1

    @cached_property
    def _mean_pressures(self) -> dict[int, float]:
        return {axis: float(stored[:, -1].mean(dtype=float)) for axis, stored in self._by_axis.items()}


def flow_fields(fields: Fields, points: Reals, at_vertices: bool) -> dict[str, Reals]:
    """For an export. There are none without a flow."""
    return dict(StoredFlow(fields).named(points, at_vertices)) if has_flow(fields) else {}

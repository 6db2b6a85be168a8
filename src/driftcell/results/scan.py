"""The fields of a large scan, derived from its stored materials and correctors as they are asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.results.layout import SCAN_VERSION, viewer_order
from driftcell.simplicial.numbering import flat_numbers
from driftcell.simplicial.simplices import box_corners
from driftcell.simplicial.voxels import corner_codes, corner_masses, corner_slopes, voxel_groups

_CHUNK = 2**16  # voxels


class StoredScan(Mapping[str, NDArray[Any]]):
    """The fields by their names in any other run, but with no mesh.

    A field has a row for each corner of the grid, and then one for each split vertex: see docs/files.md. A cell is a
    voxel, solid or not. Nothing is read until it is indexed.
    """

    def __init__(self, attributes: Mapping[str, Any], stored: Mapping[str, NDArray[Any]]) -> None:
        self.stored, self._density = stored, 1 / attributes["porosity"]
        self._resolution = [int(count) for count in attributes["resolution"]]
        self._points = [count + 1 for count in self._resolution]
        self._spacing, self._is_periodic = np.divide(attributes["sides"], self._resolution), "ends" not in attributes
        self._corner_count, self._split = math.prod(self._points), stored["split/points"]
        self._materials = stored["voxels/material"].reshape(-1)
        self.precision = stored["corners/corrector_1"].dtype

    @staticmethod
    def datasets(dimension: int) -> list[str]:
        """Those that every such file has."""
        correctors = [f"{group}/corrector_{j + 1}" for group in ("corners", "split") for j in range(dimension)]
        return ["voxels/material", "split/points", *correctors]

    def __iter__(self) -> Iterator[str]:
        yield from ("mesh/materials", "fields/density", "fields/current", "unknowns/measure")
        for j in range(len(self._resolution)):
            yield from (f"fields/corrector_{j + 1}", f"fields/corrector_gradient_{j + 1}")

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(iter(self))

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        count, field = self._corner_count + len(self._split), name.partition("/")[2]
        if field == "materials":
            return self._materials
        if field in ("density", "measure"):
            return np.broadcast_to(self._density, count)
        if field == "current":
            return np.broadcast_to(0.0, (count, 3))
        if "_gradient" in field:
            return self._mean_gradient(np.asarray(self[name.replace("_gradient", "")]))
        return _Joined(self.stored[f"corners/{field}"].reshape(-1), self.stored[f"split/{field}"])

    def open_voxels(self) -> Iterator[tuple[Indices, list[Indices], Indices]]:
        """Some at a time: their numbers, their indices by axis, and the rows of all their corners."""
        for first in range(0, len(self._materials), _CHUNK):
            numbers = first + np.flatnonzero(self._materials[first : first + _CHUNK] >= 0)
            voxels: list[Indices] = list(np.unravel_index(numbers, self._resolution, order="F"))
            yield numbers, voxels, self.corner_rows(voxels, np.arange(2 ** len(voxels)))

    def corner_rows(self, voxels: Sequence[Indices], corners: Indices) -> Indices:
        """(voxel, corner). `voxels` are indices by axis, and `corners` broadcast to the result."""
        points = self._wrapped([index[:, None] + (corners >> axis & 1) for axis, index in enumerate(voxels)])
        rows = flat_numbers(points, self._points)
        if len(self._split):
            # Only where a point has several vertices does it matter which voxel asks.
            is_split = self._split.take(self._first_split(rows), mode="clip") == rows
            points, corners = [index[is_split] for index in points], np.broadcast_to(corners, rows.shape)[is_split]
            rows[is_split] = self._rows(points, voxel_groups()[corners, self._codes(points)])
        return rows

    def vertex_rows(self, counts: Indices, start: Sequence[int]) -> tuple[list[Indices], Indices]:
        """The points and the rows of the vertices in a block that begins at `start`, with so many at each point."""
        places = np.flatnonzero(counts)
        places = np.repeat(places, counts.take(places))
        within = np.unravel_index(places, np.maximum(counts.shape, 1))[::-1]
        points: list[Indices] = [index + first for index, first in zip(within, start, strict=True)]
        return points, self._rows(self._wrapped(points), np.arange(len(places)) - np.searchsorted(places, places))

    def on_grid(self, values: Reals, in_solid: float) -> Reals:
        """A field as [z, y, x, ...], with the mean of the vertices at each point."""
        means = np.array(values[: self._corner_count], float)
        points, first, counts = np.unique(self._split, return_index=True, return_counts=True)
        if len(points):
            sums = means[points] + np.add.reduceat(values[self._corner_count :], first, dtype=float)
            means[points] = (sums.T / (1 + counts)).T
        means[np.isnan(self.stored["corners/corrector_1"].reshape(-1))] = in_solid
        means = means.reshape(*self._points[::-1], *values.shape[1:])
        return means[(slice(-1),) * len(self._points)] if self._is_periodic else means

    def unwrapped(self) -> dict[str, NDArray[Any]]:
        """All the datasets that a small scan has, with a mesh of the pores."""
        n, is_open = len(self._resolution), self._materials >= 0
        around = np.pad(is_open.reshape(self._resolution[::-1]), 1, "wrap" if self._is_periodic else "constant")
        codes, groups = corner_codes(around), voxel_groups()
        counts = groups[-1][codes]
        points, rows = self.vertex_rows(counts, [0] * n)
        first = np.cumsum(counts, dtype=np.int32 if len(rows) < 2**31 else np.int64) - counts.ravel()
        origins = flat_numbers(np.unravel_index(np.flatnonzero(is_open), self._resolution, order="F"), self._points)
        steps, cells = flat_numbers(list(box_corners(n).T), self._points), np.empty((len(origins), 2**n), first.dtype)
        for column, corner in enumerate(viewer_order(2**n, n)):
            places = origins + steps[corner]
            cells[:, column] = first[places] + groups[corner][codes.take(places)]
        return {
            **{name: self[name][rows] for name in self if not name.startswith("mesh/")},
            **{name: values for name, values in self.stored.items() if name.startswith("flow/")},
            "mesh/points": np.pad(np.column_stack(points) * self._spacing, ((0, 0), (0, 3 - n))),
            "mesh/cells": cells,
            "mesh/materials": self._materials[is_open].astype(np.int32),
        }

    def _wrapped(self, points: Sequence[Indices]) -> list[Indices]:
        if not self._is_periodic:
            return list(points)
        return [np.where(index == count, 0, index) for index, count in zip(points, self._resolution, strict=True)]

    def _first_split(self, numbers: Indices) -> Indices:
        return np.searchsorted(self._split, numbers.astype(self._split.dtype))

    def _rows(self, points: Sequence[Indices], groups: Indices) -> Indices:
        rows, is_split = flat_numbers(points, self._points), groups > 0
        rows[is_split] = self._corner_count + self._first_split(rows[is_split]) + groups[is_split] - 1
        return rows

    def _codes(self, points: Sequence[Indices]) -> Indices:
        """As `corner_codes`, at these points alone."""
        voxels = np.array(points)[:, :, None] - box_corners(len(points)).T[:, None]  # (axis, point, corner)
        wrapped = voxels % np.array(self._resolution)[:, None, None]
        is_open = self._materials[flat_numbers(list(wrapped), self._resolution)] >= 0
        if not self._is_periodic:
            is_open &= (wrapped == voxels).all(axis=0)
        return np.packbits(is_open, axis=1, bitorder="little")[:, 0]

    def _mean_gradient(self, field: Reals) -> Reals:
        """At each vertex, the mean over the simplices around it."""
        n = len(self._resolution)
        slopes, masses = np.moveaxis(corner_slopes(n) / self._spacing, 1, 0).reshape(2**n, -1), corner_masses(n)
        sums = np.zeros((4, len(field)))  # the last is that of the weights
        for _, _, rows in self.open_voxels():
            at_corners = (field[rows] @ slopes).reshape(-1, 2**n, n)
            for corner, own in enumerate(rows.T):  # no two voxels have one vertex at the same corner
                sums[:n, own] += at_corners[:, corner].T
                sums[3, own] += masses[corner]
        sums[:3] /= np.maximum(sums[3], 1)
        return sums[:3].T


def with_derived(attributes: Mapping[str, Any], stored: Mapping[str, NDArray[Any]]) -> Mapping[str, NDArray[Any]]:
    """The arrays of a run, from the datasets of its file."""
    return StoredScan(attributes, stored) if attributes["format_version"] == SCAN_VERSION else stored


def as_stored(arrays: Mapping[str, NDArray[Any]]) -> Mapping[str, NDArray[Any]]:
    """The reverse of `with_derived`."""
    return arrays.stored if isinstance(arrays, StoredScan) else arrays


class _Joined:
    """Two arrays that are indexed as one, without a copy of either."""

    ndim = 1

    def __init__(self, first: Reals, second: Reals) -> None:
        self._first, self._second = first, second

    def __getitem__(self, rows: Indices) -> Reals:
        values, in_second = self._first.take(rows, mode="clip").astype(float), rows >= len(self._first)
        values[in_second] = self._second[rows[in_second] - len(self._first)]
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Reals:
        return np.concatenate([self._first, self._second], dtype=dtype or float)

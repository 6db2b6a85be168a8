"""The Fourier basis on a uniform grid: its modes, and the transforms between them and the points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.mesh.mesh import Vertices
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.axes import Axis, Pair
from driftcell.model.unit_cell import IRRATIONALS, UnitCell
from driftcell.parallel.ordering import moved
from driftcell.simplicial.numbering import flat_numbers

# Of a form: by the derivatives of φ and u, a factor at the points.
Terms = Mapping[Pair, Reals]

# Of the points from the vertices, in sides. A formula may be 0/0 at a vertex, and a wave may vanish at all of them.
_SHIFT = IRRATIONALS % 1
_WORTH_SCIPY = 50_000  # points; its transforms are quicker than NumPy's, but loading it takes longer than a small solve


class FourierGeometry(UniformGeometry):
    """`resolution` counts points. It still builds the mesh with a vertex for each, on which the fields are stored."""

    def identity_in_space(self) -> dict[str, Any]:
        return {**super().identity_in_space(), "basis": "fourier"}

    @property
    def label_in_space(self) -> str:
        return " x ".join(map(str, self.resolution)) + " Fourier points"


class Modes(Vertices):
    """The waves with wavenumbers below half the points, along the `axes` on which anything depends.

    Arrays have a dimension for each of those axes, the first axis last, and only the half of the spectrum that a real
    field needs. The ranks divide the points along the first dimension, and the modes along the second.
    """

    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int], axes: Iterable[int], comm: MPI.Comm) -> None:
        self.unit_cell, self.resolution, self.axes, self._comm = unit_cell, tuple(resolution), sorted(axes), comm
        self._places = {axis: -1 - k for k, axis in enumerate(self.axes)}  # the dimension of each
        self._along = [unit_cell.axes[axis] for axis in reversed(self.axes)]  # by dimension
        self._points = tuple(resolution[axis] for axis in reversed(self.axes))
        if len(self.axes) == 1:  # the ranks need two dimensions to divide
            self._along, self._points = [Axis("none", 1.0), *self._along], (1, *self._points)
        self._modes = (*self._points[:-1], self._points[-1] // 2 + 1)
        self._rows, self._columns = (_slabs(count, comm.size) for count in (self._points[0], self._modes[1]))
        self._own_points = _indices(self._points, 0, self._rows[comm.rank])
        self._own_modes = _indices(self._modes, 1, self._columns[comm.rank])
        self.point_shape, self.shape = (np.broadcast(*own).shape for own in (self._own_points, self._own_modes))

        self.wavenumbers = {axis: self.wrapped(axis, self._own_modes[place]) for axis, place in self._places.items()}
        # The last mode of an even number of points has no derivative, and is left out.
        self.kept = math.prod(2 * np.abs(k) < resolution[axis] for axis, k in self.wavenumbers.items())
        self.multiplicity = np.where(self.wavenumbers[self.axes[0]] == 0, 1.0, 2.0)  # with the half that is not held
        self.derivatives = self.derivatives_at(self.wavenumbers)
        self._fft: Any = np.fft
        if math.prod(self._points) > _WORTH_SCIPY:
            import scipy.fft

            self._fft = scipy.fft

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    @property
    def total(self) -> int:
        return math.prod(self._modes)

    def vertex_ids(self) -> Indices:
        return _numbers(self._own_modes, self._modes)

    def wrapped(self, axis: int, wavenumbers: Indices) -> Indices:
        """The wavenumbers nearest to 0 that look the same at the points."""
        return self.unit_cell.axes[axis].wavenumbers(wavenumbers, self.resolution[axis])

    def derivatives_at(self, wavenumbers: Mapping[int, Indices]) -> dict[int, Complexes]:
        """By Cartesian axis, the symbol of the derivative, unless that vanishes."""
        symbols = {axis: self.unit_cell.axes[axis].derivative(k) for axis, k in wavenumbers.items()}
        terms = ([row[axis] * symbols[axis] for axis in symbols if row[axis]] for row in self.unit_cell.duals)
        return {axis: reduce(np.add, parts) for axis, parts in enumerate(terms) if parts}

    def global_numbers(self, wavenumbers: Mapping[int, Indices]) -> Indices:
        """PETSc's numbers of modes that are held: by rank, and then as they lie there."""
        row, column, *others = self._places_of(wavenumbers)
        cuts = np.array([*(part.start for part in self._columns), self._modes[1]])
        rank = np.searchsorted(cuts, column, side="right").clip(max=len(cuts) - 1) - 1
        number = cuts[rank] * self._modes[0] + row * np.diff(cuts)[rank] + column - cuts[rank]
        return _numbers([number, *others], [0, *self._modes[2:]])

    def points(self) -> list[Reals]:
        """This rank's, as a coordinate array for each axis. They broadcast."""
        fractions = [np.array(shift) for shift in _SHIFT[: self.dimension]]
        for axis, place in self._places.items():
            fractions[axis] = (fractions[axis] + self._own_points[place] / self.resolution[axis]) % 1
        return [axis.points(fraction) for axis, fraction in zip(self.unit_cell.axes, fractions, strict=True)]

    def mean(self, values: Reals) -> float:
        """Collective. Of values that broadcast to the points."""
        return float(self.comm.allreduce(np.broadcast_to(values, self.point_shape).sum()) / math.prod(self._points))

    def forward(self, values: Reals) -> Complexes:
        """Collective. The coefficients of the waves that have these values at the points."""
        partial = self._fft.rfft(np.broadcast_to(values, self.point_shape), norm="forward")
        for dimension in range(1, partial.ndim - 1):
            partial = self._along[dimension].forward(partial, dimension, self._fft)
        if self.comm.size > 1:
            blocks = [partial[:, columns].ravel() for columns in self._columns]
            partial = self._exchanged(np.concatenate(blocks), to_modes=True).reshape(self.shape)
        return self._along[0].forward(partial, 0, self._fft)

    def backward(self, coefficients: Complexes) -> Reals:
        """Collective. The values at the points. Uses up `coefficients`."""
        partial = self._along[0].backward(coefficients, 0, self._fft)
        if self.comm.size > 1:
            arrived, first = self._exchanged(partial.ravel(), to_modes=False), 0
            partial = np.empty((self.point_shape[0], *self._modes[1:]), complex)
            for block in (partial[:, columns] for columns in self._columns):
                block[...] = arrived[first : (first := first + block.size)].reshape(block.shape)
        for dimension in range(1, partial.ndim - 1):
            partial = self._along[dimension].backward(partial, dimension, self._fft)
        return self._fft.irfft(partial, self._points[-1], norm="forward")

    def taken_from(self, other: Modes, coefficients: Complexes) -> Complexes:
        """Collective. A function of the basis `other`, with those of its waves that this one has."""
        fits = other.kept * math.prod(2 * np.abs(k) < self.resolution[axis] for axis, k in other.wavenumbers.items())
        chosen = np.broadcast_to(fits, other.shape).ravel() > 0
        ids = _numbers(self._places_of(other.wavenumbers), self._modes)[chosen]
        return moved(coefficients.ravel()[chosen], ids, self.vertex_ids(), self.total, self.comm).reshape(self.shape)

    def phases(self, wavenumbers: Mapping[int, Any], centre: Mapping[int, float] | None = None) -> Complexes:
        """The factors that refer coefficients to the origin, or to a `centre` in sides, and not to the first point."""
        offsets = {axis: _SHIFT[axis] - (centre[axis] if centre else 0) for axis in wavenumbers}
        return reduce(np.multiply, (np.exp(-2j * math.pi * k * offsets[axis]) for axis, k in wavenumbers.items()))

    def at_vertices(self, series: Sequence[Complexes], vertex_ids: Indices | range) -> Reals:
        """Collective. A column for each of `series`, at these vertices of the mesh of the same resolution."""
        unshifted = self.kept * self.phases(self.wavenumbers)
        rows = np.stack([self.backward(unshifted * coefficients).ravel() for coefficients in series], axis=1)
        indices = np.unravel_index(np.asarray(vertex_ids, np.int64), self.resolution, order="F")
        wanted = _numbers([indices[axis] for axis in reversed(self.axes)], self._points[-len(self.axes) :])
        return moved(rows, _numbers(self._own_points, self._points), wanted, math.prod(self._points), self.comm)

    def _places_of(self, wavenumbers: Mapping[int, Indices]) -> list[Indices]:
        """The indices of modes along each dimension of the whole array."""
        places: list[Indices] = [wavenumbers[axis] % self.resolution[axis] for axis in reversed(self.axes)]
        return places if len(places) > 1 else [np.zeros((1, 1), int), *places]

    def _exchanged(self, blocks: Complexes, to_modes: bool) -> Complexes:
        """Each pair of ranks swaps the block in which the rows of one meet the columns of the other."""
        depth, rank = math.prod(self._modes[2:]), self.comm.rank
        rows, columns = ([part.stop - part.start for part in parts] for parts in (self._rows, self._columns))
        counts = [depth * rows[rank] * count for count in columns], [depth * columns[rank] * count for count in rows]
        sent, received = counts if to_modes else reversed(counts)
        arrived = np.empty(sum(received), complex)
        self.comm.Alltoallv([blocks, sent], [arrived, received])
        return arrived


def _slabs(count: int, ranks: int) -> list[slice]:
    return [slice(rank * count // ranks, (rank + 1) * count // ranks) for rank in range(ranks)]


def _indices(shape: Sequence[int], divided: int, part: slice) -> tuple[Indices, ...]:
    return np.ix_(*(np.arange(count)[part if k == divided else slice(None)] for k, count in enumerate(shape)))


def _numbers(indices: Sequence[Indices], shape: Sequence[int]) -> Indices:
    return flat_numbers(indices[::-1], shape[::-1]).ravel()

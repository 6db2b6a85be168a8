"""A rank's block of a periodic grid with a halo of one layer, as src/kernels/patch.hpp lays it out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell import _kernels
from driftcell.base.arrays import zeros
from driftcell.mesh.partition import Partition


class Patch:
    """The vertices that a rank owns in the DMPlex, with a halo. Its arrays have any one axis first, and x last."""

    def __init__(self, grid: Partition, comm: MPI.Comm) -> None:
        self.grid, self.comm, self.owned = grid, comm, grid.owned(comm.rank)
        self.widths = [len(indices) for indices in self.owned]
        self.count, self.kernel = math.prod(self.widths), _kernels.Patch(self.widths)
        self._shape = (*(width + 2 for width in self.widths[:0:-1]), self.kernel.pitch)
        self._scratch = np.empty(0, np.uint8)
        # By axis: the ranks before and after, or None where the block is its own neighbour.
        self._neighbours: list[tuple[int, int] | None] = []
        if self.count:
            self._neighbours = [
                (grid.neighbour(comm.rank, axis, -1), grid.neighbour(comm.rank, axis, 1)) if parts > 1 else None
                for axis, parts in enumerate(grid.parts)
            ]

    def vectors(self, count: int, precision: type[Any]) -> NDArray[Any]:
        return zeros((count, *self._shape), precision)

    def scratch(self, count: int, precision: type[Any]) -> NDArray[Any]:
        """Vectors that hold anything, and are gone at the next call. Products and cycles take turns with them."""
        size = count * math.prod(self._shape) * np.dtype(precision).itemsize
        if len(self._scratch) < size:
            self._scratch = zeros((size,), np.uint8)
        return self._scratch[:size].view(precision).reshape(count, *self._shape)

    def entries(self, slots: int, precision: type[Any]) -> NDArray[Any]:
        """Zeros for a stencil, whose slots lie together for each line. `by_slot` makes them an array on the patch."""
        return zeros((*self._shape[:-1], slots, self._shape[-1]), precision)

    def inner(self, values: NDArray[Any], offset: Sequence[int] | None = None) -> NDArray[Any]:
        """A view of the values at the owned vertices, or at their neighbours."""
        steps = zip(offset or [0] * len(self.widths), self.widths, strict=True)
        return values[(..., *reversed([slice(1 + step, 1 + step + width) for step, width in steps]))]

    def fill_halo(self, values: NDArray[Any]) -> None:
        """Collective. Fills it one axis after the other, which brings the corners along."""
        for axis, neighbours in enumerate(self._neighbours):
            before, first, last, after = self._layers(values, axis)
            before[...], after[...] = self._swapped(first, last, neighbours)

    def add_halo(self, values: NDArray[Any]) -> None:
        """Collective. Adds the values in the halo to those of their owners."""
        for axis, neighbours in enumerate(self._neighbours):
            before, first, last, after = self._layers(values, axis)
            from_before, from_after = self._swapped(before, after, neighbours)
            first += from_before
            last += from_after

    def _layers(self, values: NDArray[Any], axis: int) -> list[NDArray[Any]]:
        width, rest = self.widths[axis], (slice(None),) * axis
        return [values[(..., k, *rest)] for k in (0, 1, width, width + 1)]

    def _swapped(
        self, back: NDArray[Any], onward: NDArray[Any], neighbours: tuple[int, int] | None
    ) -> Sequence[NDArray[Any]]:
        """What the blocks before and after this one send towards it."""
        if neighbours is None:
            return onward, back
        arrived, (before, after) = np.empty((2, *back.shape), back.dtype), neighbours
        self.comm.Sendrecv(np.ascontiguousarray(onward), after, recvbuf=arrived[0], source=before)
        self.comm.Sendrecv(np.ascontiguousarray(back), before, recvbuf=arrived[1], source=after)
        return list(arrived)


def by_slot(entries: NDArray[Any]) -> NDArray[Any]:
    return np.moveaxis(entries, -2, 0)

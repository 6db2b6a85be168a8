"""One rank's block of a periodic grid, and numbers for things that sit at its points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.partition import Partition
from driftcell.simplicial.numbering import flat_numbers, open_grid

T = TypeVar("T")


class Subdomain:
    """The last axis of an array is x. A rank with nothing has arrays of no length along every axis."""

    def __init__(self, grid: Partition, comm: MPI.Comm) -> None:
        self.grid, self.comm = grid, comm
        self.indices = grid.owned(comm.rank)
        self.idle = comm.rank >= math.prod(grid.parts)
        self._place = np.unravel_index(0 if self.idle else comm.rank, grid.parts, order="F")
        self.start = [int(cuts[k]) for cuts, k in zip(grid.cuts, self._place, strict=True)]

    def coordinates(self, counts: Indices) -> Reals:
        """Where the things are, given how many sit at each point."""
        return (np.column_stack(positions(counts)) + self.start) * self.grid.spacing

    def with_far_layers(self, values: NDArray[Any], wrap: bool = True) -> NDArray[Any]:
        """Collective. Appends the next block's first layer along each axis; at the box's face only if `wrap`."""
        if self.idle:
            return values
        for axis, parts in enumerate(self.grid.parts):
            layer = self.passed(values.take([0], axis=-1 - axis), axis, -1)
            if wrap or self._place[axis] < parts - 1:
                values = np.concatenate([values, layer], axis=-1 - axis)
        return values

    def passed(self, values: T, axis: int, step: int) -> T:
        """Collective. Sends `values` one block on (1) or back (−1) along an axis, and returns those that arrive."""
        if self.idle:
            return values
        return self.comm.sendrecv(values, self.neighbour(axis, step), source=self.neighbour(axis, -step))

    def natural_numbers(self, counts: Indices, shape: Sequence[int]) -> tuple[Indices, int]:
        """Collective. Counts things through a grid of `shape`, x fastest: the first at each point, and the total.

        `counts` are those at this block's points, which may go one layer further at the box's far faces.
        """
        rows = [start + np.arange(counts.shape[-1 - axis]) for axis, start in enumerate(self.start)]
        mine = flat_numbers(open_grid([np.array([self._place[0]]), *rows[1:]]), [self.grid.parts[0], *shape[1:]])
        totals = np.zeros(self.grid.parts[0] * math.prod(shape[1:]), np.int64)
        totals[mine] = counts.sum(axis=-1, keepdims=True)
        self.comm.Allreduce(MPI.IN_PLACE, totals)
        first = np.cumsum(counts, axis=-1, dtype=np.int64)
        first -= counts
        first += (np.cumsum(totals) - totals)[mine]
        return first, int(totals.sum())

    def ids(self, counts: Indices, shape: Sequence[int]) -> Indices | range:
        """Collective. The `natural_numbers` of all this block's things."""
        if not self.grid.is_slabs:
            return spread(self.natural_numbers(counts, shape)[0], counts)
        count = int(counts.sum())
        first = self.comm.exscan(count) or 0
        return range(first, first + count)

    def local_numbers(self, counts: Indices) -> tuple[Indices, int, Indices, Indices]:
        """Collective. Numbers the things at this block's points, and after them the ghosts in its far layers.

        Returns the first at each point, the count of owned ones, and each ghost's owner and number there.
        """
        first = np.cumsum(counts, dtype=np.int32).reshape(counts.shape)
        first -= counts
        ranks = np.full(counts.shape, self.comm.rank, np.min_scalar_type(self.comm.size))
        owned = int(counts.sum())
        first, counts, ranks = (self.with_far_layers(values) for values in (first, counts, ranks))
        foreign = (ranks != self.comm.rank) & (counts > 0)
        # A layer that wraps round within a rank shows some points twice.
        keys = ranks[foreign].astype(np.int64) << 32 | first[foreign]
        keys, chosen, places = np.unique(keys, return_index=True, return_inverse=True)
        sizes = counts[foreign][chosen].astype(np.int64)
        first[foreign] = (owned + np.cumsum(sizes) - sizes)[places]
        return first, owned, np.repeat(keys >> 32, sizes), spread(keys & 0xFFFFFFFF, sizes)

    def neighbour(self, axis: int, step: int) -> int:
        return self.grid.neighbour(self.comm.rank, axis, step)


def spread(first: Indices, counts: Indices) -> Indices:
    """Runs of `counts` consecutive numbers, from each of `first`."""
    present = np.flatnonzero(counts)
    sizes = counts.take(present).astype(np.int64)
    return np.repeat(first.take(present) - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def positions(counts: Indices) -> list[Indices]:
    """The indices of each thing, by axis, given how many sit at each point."""
    present = np.flatnonzero(counts)
    indices = np.unravel_index(np.repeat(present, counts.take(present)), np.maximum(counts.shape, 1))
    return [index.astype(np.int32) for index in reversed(indices)]

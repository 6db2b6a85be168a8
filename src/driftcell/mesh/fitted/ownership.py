"""From the points that each rank has made to the vertices that all share.

A point belongs to the rank that owns its home, a vertex of the grid, and is known there by its key.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices
from driftcell.mesh.fitted.cutting import hashed
from driftcell.mesh.fitted.level_set import Mask
from driftcell.mesh.partition import Partition
from driftcell.parallel.ordering import Ordering
from driftcell.simplicial.graphs import components


class Owners:
    """All methods are collective."""

    def __init__(self, grid: Partition, comm: MPI.Comm) -> None:
        self._grid, self._comm = grid, comm

    def anywhere(self, homes: Indices, keys: Indices, marked: Mask) -> Mask:
        """Whether any rank has marked the point, or an image of it."""
        return self._ask(
            homes, np.column_stack([keys, marked]), lambda rows: np.isin(rows[:, 0], rows[rows[:, 1] > 0, 0])
        )

    def pore_keys(self, homes: Indices, keys: Indices, others: Indices) -> Indices:
        """A new key for each corner of a simplex, shared only with those that facets round the vertex lead to.

        So pores that touch in a point or along an edge get vertices of their own. `others` has the keys of the
        simplex's other corners. All simplices round the vertex must take part.
        """

        def least_facets(facets: Indices) -> Indices:
            names, numbers = np.unique(facets.ravel(), return_inverse=True)
            _, labels = components(len(names), numbers.reshape(facets.shape))
            return names[np.unique(labels, return_index=True)[1]][labels[numbers[:: facets.shape[1]]]]

        return self._ask(homes, hashed((hashed(keys) + others.sum(axis=1))[:, None] - others), least_facets)

    def vertices(self, homes: Indices, keys: Indices) -> tuple[Indices, Indices, tuple[Indices, Indices]]:
        """The local vertex at each point; the homes of the owned ones; and the ghosts' owners and numbers there.

        The owned vertices come first, in the order of their homes and keys.
        """
        owned = []

        def numbered(rows: Indices) -> Indices:
            order = np.lexsort(rows.T[::-1])
            is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
            owned.append(rows[order[is_new], 0])
            numbers = np.empty(len(rows), np.int64)
            numbers[order] = (np.cumsum(is_new) - 1) * self._comm.size + self._comm.rank
            return numbers

        answers = self._ask(homes, np.column_stack([homes, keys]), numbered)
        vertices, owners = np.divmod(answers, self._comm.size)
        ghosts, places = np.unique(answers[owners != self._comm.rank], return_inverse=True)
        vertices[owners != self._comm.rank] = len(owned[0]) + places
        return vertices.astype(np.int32), owned[0], (ghosts % self._comm.size, ghosts // self._comm.size)

    def _ask(self, homes: Indices, rows: Indices, answer: Callable[[Indices], NDArray[Any]]) -> NDArray[Any]:
        """Each owner answers all rows for its homes at once, with one value for each."""
        comm = self._comm
        owners, _ = self._grid.locate(np.unravel_index(homes, self._grid.shape, order="F"))
        order = np.argsort(owners, kind="stable")

        def exchanged(values: Indices, counts: Indices) -> list[Indices]:
            parts = np.split(values, np.cumsum(counts)[:-1])
            arrived = comm.alltoall([None if rank == comm.rank else part for rank, part in enumerate(parts)])
            return [parts[rank] if part is None else part for rank, part in enumerate(arrived)]

        asked = exchanged(rows[order], np.bincount(owners, minlength=comm.size))
        answers = np.concatenate(exchanged(answer(np.concatenate(asked)), np.array([len(part) for part in asked])))
        answers[order] = answers.copy()
        return answers


def numbered_by_group(groups: Indices, count: int, comm: MPI.Comm) -> tuple[Indices, int]:
    """Collective. Numbers without gaps, by group and then as they are listed; and how many there are.

    Each of the `count` groups is listed whole by every rank that has it.
    """
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    sizes, ordering = np.diff(starts, append=len(groups)), Ordering(groups[order[starts]], count, comm)
    slab = ordering.to_slab(sizes)
    firsts = ordering.from_slab((comm.exscan(int(slab.sum())) or 0) + np.cumsum(slab) - slab)
    numbers = np.empty(len(groups), np.int64)
    numbers[order] = np.repeat(firsts - starts, sizes) + np.arange(len(groups))
    return numbers, comm.allreduce(int(slab.sum()))

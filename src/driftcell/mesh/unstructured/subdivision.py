"""Uniform refinement of a simplex, by Freudenthal's rule: the levels are nested and keep their shapes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Indices, Reals

# A tetrahedron has three refinements, one for each pair of opposite edges whose midpoints are joined.
_CORNER_ORDERS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2))


@dataclass(frozen=True)
class Translates:
    """The small simplices that are translates of each other."""

    cells: Indices  # (count, n + 1): points of the lattice
    first: int  # the number of its first simplex among all those of the large one
    gradients: Reals  # (n + 1, n): takes the gradients of the large simplex's hats 1 to n to its own
    reflected: bool


class Subdivision:
    """The points that divide each edge of an n-simplex into `parts`."""

    def __init__(self, n: int, parts: int) -> None:
        self.n, self.parts = n, parts
        inside = np.indices((parts + 1,) * n, np.int32, sparse=True)
        steps = np.argwhere(sum(inside) <= parts)
        self._steps = np.column_stack([parts - steps.sum(axis=1), steps])
        self._keys = self._key(self._steps)  # ascending
        self.weights: Reals = self._steps / parts

    @property
    def depth(self) -> int:
        """How many kinds of entity (vertex, edge, …) have points inside them."""
        return min(self.n + 1, self.parts)

    def numbers(self, entities: Sequence[Indices], counts: Sequence[int]) -> Indices:
        """The numbers, as (cell, point), run from 0 to `point_count`, the same in all cells that share the point.

        `entities` has, by dimension, the numbers of each cell's entities, and `counts` how many the mesh has.
        Cells must list the corners that they share in the same order.
        """
        numbers = np.empty((len(entities[0]), len(self._steps)), np.int64)
        supports = (self._steps > 0) @ (1 << np.arange(self.n + 1))
        for dimension, listed in enumerate(entities):
            start = point_count(counts[:dimension], self.parts)
            for k, subset in enumerate(itertools.combinations(range(self.n + 1), dimension + 1)):
                inside = np.flatnonzero(supports == sum(1 << corner for corner in subset))
                inside = inside[np.lexsort(self._steps[inside].T)]
                numbers[:, inside] = start + listed[:, k, None] * np.int64(len(inside)) + np.arange(len(inside))
        return numbers

    def variants(self, corners: Reals) -> Indices:
        """The refinement with the shortest new edges, for each simplex of `corners` (corner, axis, simplex)."""
        if self.n < 3 or self.parts == 1:
            return np.zeros(corners.shape[2], np.int64)
        diagonals = [corners[a] + corners[c] - corners[b] - corners[d] for a, b, c, d in _CORNER_ORDERS]
        squares = np.square(diagonals).sum(axis=1)
        return (squares <= (1 + 1e-6) * squares.min(axis=0)).argmax(axis=0)

    def translates_of(self, variant: int) -> list[Translates]:
        """Each small simplex is a path that takes one step along each edge of a path through the large one."""
        n, classes, first = self.n, [], 0
        moves = np.diff(np.eye(n + 1, dtype=np.int64)[list(_CORNER_ORDERS[variant][: n + 1])], axis=0)
        for order in itertools.permutations(range(n)):
            path = np.pad(np.cumsum(moves[list(order)], axis=0), ((1, 0), (0, 0)))
            starts = self._keys[(self._steps + path.min(axis=0) >= 0).all(axis=1)]
            if len(starts):
                cells = np.searchsorted(self._keys, starts[:, None] + self._key(path)).astype(np.int32)
                gradients = self.parts * np.rint(np.linalg.inv(path[1:, 1:])).T
                gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
                classes.append(Translates(cells, first, gradients, bool(np.linalg.det(path[1:, 1:]) < 0)))
                first += len(starts)
        return classes

    def _key(self, steps: Indices) -> Indices:
        return steps[:, 1:] @ (self.parts + 1) ** np.arange(self.n)[::-1]


def point_count(counts: Sequence[int], parts: int) -> int:
    """The number of points of a refined mesh, from the numbers of vertices, edges, … that it had before."""
    return sum(count * math.comb(parts - 1, dimension) for dimension, count in enumerate(counts))

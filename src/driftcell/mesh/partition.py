"""Dividing a grid among ranks, in all directions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.simplicial.numbering import open_grid

_HALO_COST = 4  # of a vertex that is exchanged, in vertices


@dataclass(frozen=True)
class Partition:
    """Vertices of a grid, cut along each axis at `cuts`. Ranks and vertices are numbered with x fastest.

    Ranks beyond the number of parts hold nothing.
    """

    cuts: tuple[Indices, ...]
    spacing: Reals
    periodic: bool = True

    @classmethod
    def balanced(cls, cells: Sequence[int], spacing: Reals, ranks: int, periodic: bool = True) -> Partition:
        """The partition with the least work on its busiest rank. Every part has cells."""

        def cost(parts: tuple[int, ...]) -> tuple[float, int]:
            widths = [-(-count // part) for count, part in zip(cells, parts, strict=True)]
            halo = sum(2 / width for width, part in zip(widths, parts, strict=True) if part > 1)
            return round(math.prod(widths) * (1 + _HALO_COST * halo), 3), max(parts)

        # Leaving a few ranks idle can beat the thin slabs of a prime count.
        candidates: list[tuple[int, ...]] = []
        for used in range(min(ranks, math.prod(cells)), 0, -1):
            if candidates and used < 0.9 * ranks:
                break
            candidates += _factorisations(used, cells)
        parts = min(candidates, key=cost)
        cuts = tuple(np.arange(part + 1) * count // part for count, part in zip(cells, parts, strict=True))
        if not periodic:  # the far faces have vertices of their own
            for axis_cuts in cuts:
                axis_cuts[-1] += 1
        return cls(cuts, spacing, periodic)

    @classmethod
    def slabs(cls, cells: Sequence[int], spacing: Reals, ranks: int) -> Partition:
        """A partition that is cut only across the last axis, which has at least one cell for each rank."""
        return cls(
            (*(np.array([0, count]) for count in cells[:-1]), np.arange(ranks + 1) * cells[-1] // ranks), spacing
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(cuts[-1]) for cuts in self.cuts)

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(len(cuts) - 1 for cuts in self.cuts)

    @property
    def is_slabs(self) -> bool:
        """Whether only the last axis is cut, so that the ranks hold the vertices in the order of the grid."""
        return all(parts == 1 for parts in self.parts[:-1])

    def owned(self, rank: int) -> list[Indices]:
        """The vertex indices of a rank along each axis."""
        if rank >= math.prod(self.parts):
            return [np.arange(0) for _ in self.cuts]
        place = np.unravel_index(rank, self.parts, order="F")
        return [np.arange(cuts[k], cuts[k + 1]) for cuts, k in zip(self.cuts, place, strict=True)]

    def neighbour(self, rank: int, axis: int, step: int) -> int:
        """The rank with the next (1) or the previous (−1) part along an axis, round the cell."""
        place = np.unravel_index(rank, self.parts, order="F") + step * (np.arange(len(self.cuts)) == axis)
        return int(np.ravel_multi_index(tuple(place), self.parts, mode="wrap", order="F"))

    def locate(self, indices: Sequence[Indices], margins: Sequence[int] | None = None) -> tuple[Indices, Indices]:
        """The owner of each vertex, and its number there. `margins` are extra layers in that numbering."""
        rank = number = np.zeros((), np.int64)
        for axis in reversed(range(len(indices))):
            cuts = self.cuts[axis]
            part = np.searchsorted(cuts, indices[axis], side="right") - 1
            width = np.diff(cuts)[part]
            if margins is not None:
                has_next = self.periodic | (part < len(cuts) - 2)
                width = width + np.where(has_next, margins[axis], 0)
            rank = rank * (len(cuts) - 1) + part
            number = number * width + (indices[axis] - cuts[part])
        return rank, number

    def global_numbers(self, indices: Sequence[Indices]) -> Indices:
        """PETSc's numbers of vertices: by rank, then as numbered there."""
        sizes = math.prod(open_grid([np.diff(cuts) for cuts in self.cuts]), start=np.ones((), np.int64)).ravel()
        rank, number = self.locate(indices)
        return (np.cumsum(sizes) - sizes)[rank] + number


def _factorisations(ranks: int, limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The ways to split `ranks` among the axes. Those that leave x whole come first: long rows are the fastest."""
    if len(limits) == 1:
        if ranks <= limits[0]:
            yield (ranks,)
        return
    for part in range(1, min(ranks, limits[0]) + 1):
        if ranks % part == 0:
            yield from ((part, *rest) for rest in _factorisations(ranks // part, limits[1:]))

"""Multigrid levels for vertices on a grid with walls, which never interpolate across a wall.

As on the full grid, a vertex takes the mean of the coarse ones at the two ends of its Kuhn edge, but only
of those that it reaches on the way there. One that reaches neither starts a coarse vertex of its own. Each
rank coarsens alone, as if its block had walls all round.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.coarsening import ALIKE_SPACING, mean_of_ends
from driftcell.parallel.petsc import event
from driftcell.simplicial.graphs import edge_components, simple_edges

_COARSEST = 3000  # vertices that one rank factorises in milliseconds
# Once levels stop shrinking, mostly small pores are left. They factorise with little fill, while
# every further level would double the cost of a W-cycle.
_COARSEST_STALLED = 100_000
_LEAST_SHRINKING = 0.3  # a level has stalled if each halved axis divides its size by less than 2 to this power


@dataclass(frozen=True)
class VertexGraph:
    """The owned vertices, and the edges among them."""

    positions: list[Indices]  # by axis, in the rank's block
    tails: Indices
    heads: Indices
    tied: NDArray[np.bool_]  # to another rank

    @property
    def count(self) -> int:
        return len(self.tied)


def graph_interpolations(
    finest: Callable[[], VertexGraph], spacing: Reals, comm: MPI.Comm, coarsest: int | None
) -> Iterator[PETSc.Mat]:
    with event("CellLevels"):
        graph = finest()
    last = False
    while not last:
        with event("CellLevels"):
            graph, spacing, ends, last = _next_level(graph, spacing, comm, coarsest or _COARSEST)
            # The last level lies on the first rank.
            interpolation = mean_of_ends(ends, (comm.reduce(graph.count) or 0) if last else graph.count, comm)
        yield interpolation


def _next_level(
    fine: VertexGraph, spacing: Reals, comm: MPI.Comm, coarsest: int
) -> tuple[VertexGraph, Reals, list[Indices], bool]:
    """A smaller graph, its spacing, the global numbers of each vertex's ends, and whether it is the last.

    It must be smaller, since PETSc tells an interpolation from its transpose by the shape.
    """
    while True:
        # Axes with long cells wait until the others have caught up.
        wide = np.array([comm.allreduce(bool(index.any()), MPI.LOR) for index in fine.positions])
        halved = (wide & (spacing < ALIKE_SPACING * spacing[wide].min(initial=np.inf))).tolist()
        (coarse, ends), spacing = _coarsened(fine, halved), spacing * np.where(halved, 2, 1)
        if comm.allreduce(fine.count - coarse.count):
            break
        if not any(halved):
            whole = VertexGraph([], fine.tails[:0], fine.heads[:0], np.zeros(int(comm.rank == 0), bool))
            return whole, spacing, [np.zeros(fine.count, np.int32)] * 2, True
        fine = replace(fine, positions=[index >> halve for index, halve in zip(fine.positions, halved, strict=True)])

    # A vertex that has become a whole cluster is a constant, which needs no correction.
    needed = coarse.tied.copy()
    needed[coarse.tails] = needed[coarse.heads] = True
    left = comm.allreduce(int(needed.sum()))
    stalled = left * 2 ** (_LEAST_SHRINKING * sum(halved)) > comm.allreduce(fine.count)
    last = not any(halved) or left <= (_COARSEST_STALLED if stalled else coarsest)
    needed |= last
    numbers = (np.cumsum(needed) - 1).astype(np.int32)
    positions = [index[needed] for index in coarse.positions]
    coarse = VertexGraph(positions, numbers[coarse.tails], numbers[coarse.heads], coarse.tied[needed])
    columns = np.where(needed, numbers.astype(PETSc.IntType) + (comm.exscan(coarse.count) or 0), -1)
    return coarse, spacing, [columns.take(end) for end in ends], last


def _coarsened(fine: VertexGraph, halved: list[bool]) -> tuple[VertexGraph, list[Indices]]:
    """The coarse graph, and the two coarse vertices of each fine one."""
    odd = np.zeros(fine.count, np.uint8)
    for axis in np.flatnonzero(halved):
        odd |= fine.positions[axis].astype(np.uint8) & 1
    even = np.flatnonzero(odd == 0)
    below, above = (_pieces(fine, halved, shift) for shift in (0, 1))

    _, first, numbers = np.unique(below[even], return_index=True, return_inverse=True)
    ends = []
    for pieces in (below, above):
        reached = np.full(pieces.max(initial=0) + 1, -1, np.int32)
        reached[pieces[even]] = numbers
        ends.append(reached.take(pieces))
    lower, upper = (np.where(end < 0, other, end) for end, other in (ends, ends[::-1]))
    upper[even] = numbers  # each coarse vertex has a fine one to itself, so they are independent
    stranded = np.flatnonzero(lower < 0)
    _, further, numbers = np.unique(below[stranded], return_index=True, return_inverse=True)
    lower[stranded] = upper[stranded] = len(first) + numbers

    kept = np.concatenate([even[first], stranded[further]])
    positions = [index.take(kept) >> int(halve) for index, halve in zip(fine.positions, halved, strict=True)]
    tied = np.zeros(len(kept), bool)
    tied[lower[fine.tied]] = True
    tails, heads = simple_edges(len(kept), lower.take(fine.tails), lower.take(fine.heads))
    return VertexGraph(positions, tails, heads, tied), [lower, upper]


def _pieces(graph: VertexGraph, halved: list[bool], shift: int) -> Indices:
    """The components within boxes of two vertices a side, which start at even positions less `shift`."""
    boxes = np.zeros(graph.count, np.int32)
    for index, halve in zip(graph.positions, halved, strict=True):
        along = (index + shift) >> 1 if halve else index
        boxes = boxes * (int(along.max(initial=0)) + 1) + along
    within = np.flatnonzero(boxes.take(graph.tails) == boxes.take(graph.heads))
    return edge_components(graph.count, graph.tails.take(within), graph.heads.take(within))[1]

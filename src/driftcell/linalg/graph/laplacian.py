"""The Laplacian of a weighted graph that is distributed over the ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Indices, Precision, Reals, Values, zeros
from driftcell.linalg.operator import Operator
from driftcell.mesh.image.graph import LANES, Edges, VoxelGraph

Grounds = list[tuple[Indices, Reals]]  # by lane: the nodes that have an edge to the value 0, and its weights

_STAGGER, _PAGE_ROWS = 44, 256
KERNELS = {
    (np.float32, False): _kernels.SingleGraph,
    (np.float64, False): _kernels.DoubleGraph,
    (np.float32, True): _kernels.SingleGraphWithElectrodes,
    (np.float64, True): _kernels.DoubleGraphWithElectrodes,
}


class Border:
    """The edges from this rank's nodes to those of `ranks`. Both ranks of an edge list it, in the same order.

    The kernels write the values at this rank's ends to `mine`, call `swap`, and read the others in `theirs`.
    """

    def __init__(self, edges: Edges, ranks: Indices, comm: MPI.Comm, precision: Precision) -> None:
        self._comm, lower = comm, ranks > comm.rank
        keys = np.stack([np.where(lower, edges.heads, edges.tails), np.where(lower, edges.tails, edges.heads), ranks])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))  # parallel edges become one
        self.ranks = ranks[order[starts]]
        self.edges = edges.take(order[starts])._replace(
            weights=np.add.reduceat(edges.weights[order], starts),
            stages=np.minimum.reduceat(edges.stages[order], starts),
        )
        neighbours, firsts = np.unique(self.ranks, return_index=True)
        self._parts = list(zip(neighbours.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=False))
        self.mine, self.theirs = np.empty((2, len(starts), LANES), precision)

    def swap(self) -> None:
        self.exchange(self.mine, self.theirs)

    def exchange(self, mine: NDArray[Any], theirs: NDArray[Any]) -> NDArray[Any]:
        requests = [self._comm.Irecv(theirs[part], rank) for rank, part in self._parts]
        MPI.Request.Waitall(requests + [self._comm.Isend(mine[part], rank) for rank, part in self._parts])
        return theirs


class GraphLaplacian(Operator):
    """The kernels apply it to all lanes at once. As an operator on PETSc's vectors it is that of one `lane`.

    Lanes differ only with electrodes: by their grounds, and by nodes that are held at their values.
    """

    def __init__(
        self, kernel: _kernels.Graph, border: Border, grounds: Grounds | None, comm: MPI.Comm, precision: Precision
    ) -> None:
        """Collective. Finishes `kernel`."""
        super().__init__(comm, kernel.count, comm.allreduce(kernel.count))
        self.kernel, self.border, self.precision, self._grounds = kernel, border, precision, grounds
        self.lane = 0
        self._offset = 0  # of the latest vector in its page
        kernel.add_border(border.edges.tails, border.edges.weights)
        for lane, (nodes, weights) in enumerate(grounds or ()):
            kernel.add_grounds(lane, nodes, weights)
        kernel.finish()

    @classmethod
    def of(cls, graph: VoxelGraph, precision: Precision, shifts: Reals | None = None) -> GraphLaplacian:
        """Collective. `shifts` are added to the diagonal, in a graph that has no electrodes."""
        grounds = [_grounds(graph, axis) for axis in range(graph.dimension)] if graph.fixed_ends else None
        if shifts is not None:
            grounds = [(np.arange(graph.count, dtype=np.int32), shifts)] * graph.dimension
        kernel, edges, ranks = graph.connect(KERNELS[precision, grounds is not None])
        laplacian = cls(kernel, Border(edges, ranks, graph.comm, precision), grounds, graph.comm, precision)
        for axis in range(graph.dimension):
            kernel.hold(axis, graph.held(axis))
        return laplacian

    def zeros(self) -> Values:
        """A new vector. Each starts at another place in its page, since sweeps slow down if they share cache sets."""
        self._offset = (self._offset + _STAGGER) % _PAGE_ROWS
        return zeros((self._offset + self.rows, LANES), self.precision)[self._offset :]

    def multiply(self, values: Values, scratch: Values) -> Values:
        """Collective. Replaces `values` by their product with the matrix."""
        self.kernel.multiply([0.0] * LANES, scratch, values, self.border)
        return values

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self.zeros()
        values[:, self.lane] = x.array_r
        y.setArray(self.multiply(values, self.zeros())[:, self.lane])

    apply_transpose = apply

    def diagonal(self) -> Reals:
        """Without the grounds."""
        inner, outer = Edges(*self.kernel.edges()), self.border.edges
        ends = (inner.tails, inner.weights), (inner.heads, inner.weights), (outer.tails, outer.weights)
        return np.sum([np.bincount(nodes, weights, self.rows) for nodes, weights in ends], axis=0, dtype=float)

    def assembled(self) -> PETSc.Mat:
        """The matrix of `lane`. A node without edges gets a diagonal of 1, so that smoothers can divide by it."""
        from scipy.sparse import csr_matrix

        inner, outer = self._numbered_edges()
        first, own = self.comm.exscan(self.rows) or 0, np.arange(self.rows, dtype=PETSc.IntType)
        rows = np.concatenate([inner.tails, inner.heads, outer.tails]) - first
        columns = np.concatenate([inner.heads, inner.tails, outer.heads, first + own])
        weights = np.concatenate([inner.weights, inner.weights, outer.weights])
        diagonal = np.bincount(rows, weights, self.rows) + self._ground_weights(self.lane)
        values = np.append(-weights, np.where(diagonal > 0, diagonal, 1.0))
        entries = csr_matrix((values, (np.append(rows, own), columns)), (self.rows, self.total))
        csr = entries.indptr.astype(PETSc.IntType), entries.indices.astype(PETSc.IntType), entries.data
        return PETSc.Mat().createAIJ([(self.rows, self.total)] * 2, csr=csr, comm=self.comm)

    def dense(self) -> Reals:
        """The matrix of each lane, or just one if they are alike. The graph must lie on one rank."""
        edges, matrix = Edges(*self.kernel.edges()), np.zeros((self.rows, self.rows))
        np.subtract.at(matrix, (edges.tails, edges.heads), edges.weights)
        matrix += matrix.T
        lanes = range(1 if self._grounds is None else LANES)
        return np.stack([matrix + np.diag(self._ground_weights(lane) - matrix.sum(axis=1)) for lane in lanes])

    def aggregated(self, count: int) -> GraphLaplacian:
        """Collective. The Galerkin operator of the kernel's `count` aggregates."""
        edges = self.border.edges
        grounds: Grounds | None = None
        parents = self.kernel.parents(edges.tails)
        edges = edges._replace(tails=parents, heads=self.border.exchange(parents, np.empty_like(parents)))
        if self._grounds is not None:
            # Only edges to a ground or to a held node carry a current when all free nodes have the value 1.
            sums: Values = np.ones((count, LANES), self.precision)
            free = self.zeros()
            self.kernel.prolong(sums, free)
            self.kernel.restrict(self.multiply(free, self.zeros()), sums)
            sums[0] = 0
            found = [np.flatnonzero(sums[:, lane]).astype(np.int32) for lane in range(len(self._grounds))]
            grounds = [(nodes, sums[nodes, lane].astype(float)) for lane, nodes in enumerate(found)]
        border = Border(edges, self.border.ranks, self.comm, self.precision)
        return GraphLaplacian(self.kernel.coarsened(), border, grounds, self.comm, self.precision)

    def gathered(self) -> GraphLaplacian:
        """Collective. The whole graph, on each rank alone."""
        comm, (inner, outer) = self.comm, self._numbered_edges()
        kernel, first, grounds = type(self.kernel).without_edges(self.total), comm.exscan(self.rows) or 0, None
        for edges in comm.allgather(Edges.joined([inner, outer.take(outer.tails < outer.heads)])):
            kernel.add_edges(*edges)
        if self._grounds is not None:
            by_lane = [zip(*comm.allgather((first + nodes, weights)), strict=True) for nodes, weights in self._grounds]
            grounds = [(np.concatenate(nodes), np.concatenate(weights)) for nodes, weights in by_lane]
        none = Border(Edges.joined([]), np.empty(0, int), MPI.COMM_SELF, self.precision)
        return GraphLaplacian(kernel, none, grounds, MPI.COMM_SELF, self.precision)

    def _numbered_edges(self) -> tuple[Edges, Edges]:
        """Collective. The edges within this rank and those that leave it, with nodes numbered through all ranks."""
        firsts = np.cumsum([0, *self.comm.allgather(self.rows)], dtype=PETSc.IntType)
        inner, outer, first = Edges(*self.kernel.edges()), self.border.edges, firsts[self.comm.rank :][:1]
        return (
            inner._replace(tails=first + inner.tails, heads=first + inner.heads),
            outer._replace(tails=first + outer.tails, heads=firsts[self.border.ranks] + outer.heads),
        )

    def _ground_weights(self, lane: int) -> Reals:
        if self._grounds is None or lane >= len(self._grounds):
            return np.zeros(self.rows)
        return np.bincount(*self._grounds[lane], self.rows).astype(float)


def _grounds(graph: VoxelGraph, axis: int) -> tuple[Indices, Reals]:
    electrodes = [electrode for electrode in graph.electrodes if electrode.axis == axis]
    return (
        np.concatenate([np.empty(0, np.int32), *(electrode.nodes for electrode in electrodes)]),
        np.concatenate([np.empty(0), *(electrode.weights for electrode in electrodes)]),
    )

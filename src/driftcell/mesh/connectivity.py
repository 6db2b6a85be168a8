"""The connected clusters of any mesh, and the directions in which they lead through the cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.mesh import Mesh, Vertices
from driftcell.parallel.collective import on_first_rank, reduced
from driftcell.parallel.petsc import event
from driftcell.simplicial.graphs import components, edge_components, heights
from driftcell.simplicial.numbering import distinct_rows


@dataclass(frozen=True)
class Clusters:
    """The connected parts of a mesh. Each rank numbers first those that all ranks know, and then its own."""

    comm: MPI.Comm
    labels: Indices  # of the owned vertices
    local_count: int
    total: int
    is_open: NDArray[np.bool_]  # for each that all ranks know: whether it leads through the cell. No other does.
    windings: Indices  # (k, n): independent closed paths, in periods, that span all there are
    walled: bool = True
    # With fixed ends: (cluster that all ranks know, axis, near or far), whether it touches that face. No other does.
    # A cluster is then open if it joins two opposite faces, and `windings` are the axes along which one does.
    touches: NDArray[np.bool_] | None = None

    @classmethod
    def whole(cls, mesh: Vertices, count: int) -> Clusters:
        """The one cluster of a mesh without walls, of which this rank owns `count` vertices."""
        labels = np.broadcast_to(0, count)
        return cls(mesh.comm, labels, 1, 1, np.ones(1, bool), np.eye(mesh.dimension, dtype=np.int64), walled=False)

    @property
    def passable(self) -> NDArray[np.bool_]:
        """By axis, whether any cluster leads through the cell that way."""
        return np.any(self.windings, axis=0)

    def touching(self, axis: int) -> NDArray[np.bool_]:
        """(near or far, vertex): whether the cluster of the vertex touches that face across `axis`."""
        assert self.touches is not None, "a periodic cell has no faces"
        return np.pad(self.touches[:, axis].T, ((0, 0), (0, self.local_count - len(self.touches))))[:, self.labels]

    def sums(self, values: Reals) -> Reals:
        """Collective. For each cluster, the sum of a value at the vertices."""
        sums = np.bincount(self.labels, values, self.local_count).astype(float)
        sums[: len(self.is_open)] = reduced(self.comm, sums[: len(self.is_open)])
        return sums

    def ratios(self, values: Reals, weights: Reals) -> Reals:
        """Collective. At each vertex, its cluster's sum of `values` over its sum of `weights`."""
        if not self.walled:  # one number serves all vertices
            sums = reduced(self.comm, [values.sum(), weights.sum()])
            return sums[0] / sums[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.sums(values) / self.sums(weights)).take(self.labels)


def find_clusters(mesh: Mesh) -> Clusters:
    """Collective. Each rank finds its pieces, cut at the seam, and the links between them."""
    plex, comm, n = mesh.plex, mesh.comm, mesh.dimension
    with event("CellClusters"):
        inner, crossing, shifts = mesh.seam()
        count, local = components(plex.vertex_count, inner)
        pieces = (comm.exscan(count) or 0) + local.astype(np.int64)

        at_owner = plex.with_ghosts(pieces[plex.owned].astype(float)).astype(np.int64)
        ghosts = np.flatnonzero(at_owner != pieces)
        links = [np.column_stack([pieces[ghosts], at_owner[ghosts], np.zeros((len(ghosts), n), np.int64)])]
        for corner in range(1, crossing.shape[1]):
            ends = pieces[crossing[:, 0]], pieces[crossing[:, corner]]
            links.append(np.column_stack([*ends, shifts[:, corner] - shifts[:, 0]]))

        labels, touches = local[plex.owned], None
        if mesh.fixed_ends:
            vertices, axes, sides = np.nonzero(mesh.on_faces)
            touches = np.zeros((count, n, 2), bool)
            touches[labels[vertices], axes, sides] = True
        return join_pieces(comm, labels, count, np.concatenate(links), touches)


def join_pieces(
    comm: MPI.Comm, labels: Indices, count: int, links: Indices, touches: NDArray[np.bool_] | None
) -> Clusters:
    """Collective. This rank has `count` pieces, and `labels` gives that of each vertex. Only links are gathered.

    A row of `links` is a piece, another piece, and the periods from the one to the other. There the pieces are
    numbered through all ranks in turn. Fixed ends have `touches`: (piece of this rank, axis, near or far).
    """
    first, n = comm.exscan(count) or 0, links.shape[1] - 2
    # A piece that touches a face is linked to itself, so that all ranks know its cluster.
    outer = np.flatnonzero(touches.any(axis=(1, 2))) if touches is not None else np.arange(0)
    loops = np.column_stack([first + outer, first + outer, np.zeros((len(outer), n), np.int64)])
    gathered = comm.gather(distinct_rows(np.concatenate([links, loops])))
    linked, joined, is_open, windings = on_first_rank(comm, lambda: _join(np.concatenate(gathered)))

    numbers = np.full(count, -1)
    mine = slice(*np.searchsorted(linked, [first, first + count]))
    numbers[linked[mine] - first] = joined[mine]
    alone = np.flatnonzero(numbers < 0)
    numbers[alone] = len(is_open) + np.arange(len(alone))
    total = len(is_open) + comm.allreduce(len(alone))

    if touches is not None:
        contacts = np.zeros((len(is_open), n, 2))
        np.add.at(contacts, numbers[outer], touches[outer])
        touches = reduced(comm, contacts) > 0
        spans = np.all(touches, axis=2)
        is_open, windings = spans.any(axis=1), np.eye(n, dtype=np.int64)[spans.any(axis=0)]
    return Clusters(comm, numbers[labels], len(is_open) + len(alone), total, is_open, windings, touches=touches)


def _join(links: Indices) -> tuple[Indices, Indices, NDArray[np.bool_], Indices]:
    """The pieces that have links, their clusters, which of these are open, and the windings."""
    linked, ends = np.unique(links[:, :2].ravel(), return_inverse=True)
    tails, heads = ends.reshape(-1, 2).T
    shifts = links[:, 2:]
    count, labels = edge_components(len(linked), tails, heads)
    # Lay out each cluster along a tree; a link that then misses its end closes a path round the cell.
    periods = heights(labels, tails, heads, shifts)
    cycles = periods[tails] + shifts - periods[heads]
    winding = cycles.any(axis=1)
    is_open = np.bincount(labels[tails[winding]], minlength=count) > 0
    basis = cycles[:0]
    for cycle in distinct_rows(cycles[winding]):
        if np.linalg.matrix_rank(extended := np.vstack([basis, cycle])) > len(basis):
            basis = extended
    return linked, labels, is_open, basis

"""The connected clusters of any mesh, and the directions in which they wind round the periodic cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.mesh import Mesh
from driftcell.parallel.collective import on_first_rank, reduced
from driftcell.parallel.petsc import event
from driftcell.simplicial.graphs import Forest, components
from driftcell.simplicial.numbering import distinct_rows


@dataclass(frozen=True)
class Clusters:
    """Each rank numbers first the clusters that all ranks know, and then those that lie within it."""

    comm: MPI.Comm
    labels: Indices  # of the owned vertices
    local_count: int
    total: int
    is_open: NDArray[np.bool_]  # for each that all ranks know: whether it winds round the cell. No other does.
    windings: Indices  # (k, n): independent closed paths, in periods, that span all there are
    walled: bool = True

    @classmethod
    def whole(cls, mesh: Mesh) -> Clusters:
        """The one cluster of a mesh without walls."""
        labels = np.broadcast_to(0, len(mesh.plex.owned))
        return cls(mesh.comm, labels, 1, 1, np.ones(1, bool), np.eye(mesh.dimension, dtype=np.int64), walled=False)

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
    """Collective. Each rank finds its pieces, cut at the seam; only the links between pieces are gathered."""
    plex, comm, n = mesh.plex, mesh.comm, mesh.dimension
    with event("CellClusters"):
        inner, crossing, shifts = mesh.seam()
        count, local = components(plex.vertex_count, inner)
        first = comm.exscan(count) or 0
        pieces = first + local.astype(np.int64)

        # A link is a piece, another piece, and the periods from the one to the other.
        at_owner = plex.with_ghosts(pieces[plex.owned].astype(float)).astype(np.int64)
        ghosts = np.flatnonzero(at_owner != pieces)
        links = [np.column_stack([pieces[ghosts], at_owner[ghosts], np.zeros((len(ghosts), n), np.int64)])]
        for corner in range(1, crossing.shape[1]):
            ends = pieces[crossing[:, 0]], pieces[crossing[:, corner]]
            links.append(np.column_stack([*ends, shifts[:, corner] - shifts[:, 0]]))
        gathered = comm.gather(distinct_rows(np.concatenate(links)))
        linked, joined, is_open, windings = on_first_rank(comm, lambda: _join(np.concatenate(gathered)))

        numbers = np.full(count, -1)
        mine = slice(*np.searchsorted(linked, [first, first + count]))
        numbers[linked[mine] - first] = joined[mine]
        alone = np.flatnonzero(numbers < 0)
        numbers[alone] = len(is_open) + np.arange(len(alone))
        total = len(is_open) + comm.allreduce(len(alone))
    return Clusters(comm, numbers[local[plex.owned]], len(is_open) + len(alone), total, is_open, windings)


def _join(links: Indices) -> tuple[Indices, Indices, NDArray[np.bool_], Indices]:
    """The pieces that have links, their clusters, which of these are open, and the windings."""
    linked, ends = np.unique(links[:, :2].ravel(), return_inverse=True)
    tails, heads, shifts = ends[::2], ends[1::2], links[:, 2:]
    forest = Forest(len(linked), tails, heads)
    # Lay out each cluster along its tree; a link that then misses its end closes a path round the cell.
    heights = forest.heights(shifts)
    cycles = heights[tails] + shifts - heights[heads]
    winding = cycles.any(axis=1)
    is_open = np.bincount(forest.labels[tails[winding]], minlength=forest.count) > 0
    basis = cycles[:0]
    for cycle in distinct_rows(cycles[winding]):
        if np.linalg.matrix_rank(extended := np.vstack([basis, cycle])) > len(basis):
            basis = extended
    return linked, forest.labels, is_open, basis

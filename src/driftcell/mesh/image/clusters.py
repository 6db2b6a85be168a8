"""The clusters of an image, from the graph of its corners."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.mesh.connectivity import Clusters, join_pieces
from driftcell.mesh.image.graph import VoxelGraph
from driftcell.parallel.petsc import event


def graph_clusters(graph: VoxelGraph) -> tuple[Clusters, Reals]:
    """Collective. The clusters, as `find_clusters` gives them for a mesh, and the fraction of the cell in each."""
    n, comm, block = graph.dimension, graph.comm, graph.block
    with event("CellClusters"):
        labels = np.empty(graph.count + graph.ghost_count, np.int32)
        volumes = graph.kernel.pieces(labels)
        count, first = len(volumes), comm.exscan(len(volumes)) or 0
        ends, links = np.column_stack(graph.across(labels, first)), []
        for axis, period in enumerate(np.eye(n, dtype=np.int64)):
            # Along an axis of one voxel, each piece is its own neighbour.
            pairs = ends[graph.ghosts(axis)] if axis in graph.axes else np.tile(first + np.arange(count)[:, None], 2)
            wraps = block.grid.shape[axis] - 1 in block.subdomain.indices[axis][-1:]
            links.append(np.column_stack([pairs, np.tile(period if wraps else 0 * period, (len(pairs), 1))]))
        touches = None
        if graph.fixed_ends:
            touches = np.zeros((count, n, 2), bool)
            for axis, end in np.ndindex(n, 2):
                touches[labels[graph.layer(axis, end * block.resolution[axis])], axis, end] = True
        of_pieces = join_pieces(comm, np.arange(count), count, np.concatenate(links), touches)
        clusters = replace(of_pieces, labels=of_pieces.labels.astype(np.int32)[labels[: graph.count]])
        return clusters, of_pieces.sums(volumes / graph.voxel_count)

"""Neighbours that have nodes of their own in the same places. The file does not say whether they are in contact."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import Contents, HigherOrder, Places
from driftcell.readers.meshes.facets import facet_points, lie_together
from driftcell.readers.meshes.points import Nodes, Points
from driftcell.simplicial.simplices import chunks


def find_cracks(
    contents: Contents,
    nodes: Nodes,
    points: Points,
    cells: Indices,
    parents: Indices,
    pairs: Indices,
    meaning: str | None,
) -> NDArray[np.bool_]:
    """Which `pairs` of facets are the two sides of a crack. `meaning` is the case's mesh.doubled_nodes."""
    if meaning == "seam":
        return np.zeros(len(pairs), bool)
    is_doubled = _differ_in_corners(contents, nodes, cells, parents, pairs)
    if contents.higher:
        is_doubled |= _differ_between_corners(contents.higher, cells, parents, pairs, contents.cell_count)
    doubled = np.flatnonzero(is_doubled)
    is_doubled[doubled] = lie_together(cells, pairs[doubled])  # periodic partners always have nodes of their own
    if not is_doubled.any() or (meaning == "crack" and not contents.has_ties):
        return is_doubled
    place = points.text(facet_points(cells, pairs[is_doubled.argmax(), :1]))
    found = f"it has doubled nodes: the cells that meet at {place} have nodes of their own in the same places."
    if contents.has_ties:
        raise InputError(
            f"{found} Its *Tie may join them, but is not read. Set mesh.doubled_nodes: seam if all such cells are "
            "in contact. If some have a crack between them, merge the tied nodes, remove *Tie, and set "
            "mesh.doubled_nodes: crack."
        )
    raise InputError(
        f"{found} Set mesh.doubled_nodes: crack if nothing crosses there, or mesh.doubled_nodes: seam if the cells "
        "are in contact, as they are where parts were meshed apart or where every cell lists its own nodes."
    )


def _differ_in_corners(
    contents: Contents, nodes: Nodes, cells: Indices, parents: Indices, pairs: Indices
) -> NDArray[np.bool_]:
    """Whether the two cells of a pair have different nodes at a corner of their facets."""
    differ, count = np.zeros(len(pairs), bool), max(int(cells.max()), int(nodes.points.max())) + 1
    is_doubled = np.bincount(nodes.points[nodes.points >= 0], minlength=count) > 1
    if not is_doubled.any():
        return differ
    keys, listed = [], []  # of each corner of a cell that is at a doubled point, and the node that it has there
    for block in contents.cells:
        rows, columns = np.nonzero(is_doubled[nodes.points[block.corners]])
        listed.append(block.corners[rows, columns])
        keys.append(block.numbers[rows] * count + nodes.points[listed[-1]])
    place, node_at = Places(np.concatenate(keys)), np.concatenate([*listed, [-1]])

    def nodes_of(facets: Indices) -> Indices:
        return node_at[place(parents[facets // cells.shape[1], None] * count + facet_points(cells, facets))]

    near = np.flatnonzero(is_doubled[cells].any(axis=1)[pairs[:, 0] // cells.shape[1]])
    differ[near] = (nodes_of(pairs[near, 0]) != nodes_of(pairs[near, 1])).any(axis=1)
    return differ


def _differ_between_corners(
    higher: Sequence[HigherOrder], cells: Indices, parents: Indices, pairs: Indices, cell_count: int
) -> NDArray[np.bool_]:
    """Whether two cells of higher order share fewer further nodes than a facet has edges.

    Only that shows a crack in a facet whose corners are all on its tip.
    """
    n, width = cells.shape[1] - 1, max(block.nodes.shape[1] - block.shape.corners for block in higher)
    further = np.full((cell_count, width), -1, np.int32)
    for block in higher:
        further[block.numbers, : block.nodes.shape[1] - block.shape.corners] = block.nodes[:, block.shape.corners :]
    differ, edges = [], n * (n - 1) // 2
    for part in chunks(parents[pairs // (n + 1)]):
        both = further[part]
        listed = np.sort(both.reshape(len(part), 2 * width), axis=1)
        shared = ((listed[:, 1:] == listed[:, :-1]) & (listed[:, 1:] >= 0)).sum(axis=1)
        differ.append((shared < edges) & (both[:, :, 0] >= 0).all(axis=1))
    return np.concatenate(differ)

"""The curved surfaces of a mesh, as bends of the edges of its simplices. Refinement follows them.

A surface is curved by the further nodes of second-order cells, or because a quadrilateral face is warped.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import SHAPES, Cells, HigherOrder, Places, Shape
from driftcell.readers.meshes.facets import facet_corners, facet_points
from driftcell.readers.meshes.points import PARTNER_TOLERANCE, Nodes, Points
from driftcell.simplicial.quadratic import edge_corners
from driftcell.simplicial.simplices import chunks, cofactors, gather

_FLAT = 1e-5  # a step out of a facet that is only the rounding of a file, as a fraction of the cell's height
_STRAIGHT = 1e-9  # likewise a bend that is only round-off, as a fraction of its edge
_BODY_DIAGONALS = ((0, 6), (1, 7), (2, 4), (3, 5))


class _Bends:
    """The bends of some edges. An edge is given by its two points, and is one with its periodic partners."""

    def __init__(self, points: Points, found: Sequence[tuple[Indices, Reals]]) -> None:
        """Of an edge that was `found` several times, the first bend counts."""
        n = points.unit_cell.dimension
        ends = np.concatenate([np.empty((0, 2), np.int32), *(ends for ends, _ in found)])
        self.count, self._points = len(ends), points
        self._place = Places(_edge_keys(points, ends))
        self._vectors = np.concatenate([*(vectors for _, vectors in found), np.zeros((1, n))])
        is_end = np.zeros(points.vertices.max() + 1, bool)
        is_end[points.vertices[ends]] = True
        self._is_end = is_end[points.vertices]

    def __call__(self, ends: Indices) -> Reals:
        """The bends (..., axis) for `ends` (..., 2), with zeros for the other edges."""
        vectors = np.zeros((*ends.shape[:-1], self._vectors.shape[1]))
        likely = self._is_end[ends[..., 0]] & self._is_end[ends[..., 1]]
        vectors[likely] = self._vectors[self._place(_edge_keys(self._points, ends[likely]))]
        return vectors


def may_be_curved(blocks: Sequence[Cells], higher: Sequence[HigherOrder]) -> bool:
    return bool(higher) or any(_quadrilateral_faces(block.shape) for block in blocks)


def find_bends(
    points: Points,
    cells: Indices,
    surfaces: Indices,
    parents: Indices,
    blocks: Sequence[Cells],
    nodes: Nodes,
    higher: Sequence[HigherOrder],
) -> Reals | None:
    """The bends as (cell, edge, axis). None if all `surfaces` are flat, since the cells' shapes then do not matter.

    `surfaces` are the facets that bound a material. `parents` has the number in the file of each of `cells`.
    """
    n = cells.shape[1] - 1
    for block in higher:
        if block.amid is None:
            _require_flat(points, cells, surfaces, parents, nodes, block)
    bends = _of_further_nodes(points, nodes, [block for block in higher if block.amid is not None])
    edges = facet_points(cells, surfaces)[:, edge_corners(n - 1)]
    numbers = parents[surfaces // (n + 1)]
    warps = _of_diagonals(points, [(block.shape, block.corners[np.isin(block.numbers, numbers)]) for block in blocks])
    if not bends.count + warps.count:
        return None
    steps = bends(edges) + warps(edges)
    if np.abs(np.einsum("fei,fi->fe", steps, _normals(points, cells, surfaces))).max() <= _FLAT:
        return None
    _require_flat_box(points, edges, steps)
    # The inner edges bend too, or else the cells beside a curved surface could fold.
    warps = _of_diagonals(points, [(block.shape, block.corners) for block in blocks])
    all_edges = [part[:, edge_corners(n)] for part in chunks(cells)]
    return np.concatenate([bends(part) + warps(part) for part in all_edges])


def _edge_keys(points: Points, ends: Indices) -> Indices:
    n, ends = points.unit_cell.dimension, np.sort(ends, axis=1)
    shifts = points.shifts[ends]
    codes = points.vertices[ends].astype(np.int64) << n | shifts - (shifts[:, :1] & shifts[:, 1:])
    return codes[:, 0] * (len(points.offsets) << n) + codes[:, 1]


def _normals(points: Points, cells: Indices, facets: Indices) -> Reals:
    """The normals as (facet, axis). Their length is one over the height of the cell."""
    cell, corner = np.divmod(facets, cells.shape[1])
    determinants, normals = cofactors(gather(points.offsets, cells[cell]))
    normals = np.concatenate([-normals.sum(axis=0, keepdims=True), normals])
    return normals[corner, :, np.arange(len(facets))] / determinants[:, None]


def _quadrilateral_faces(shape: Shape) -> list[tuple[int, ...]]:
    return [face for face in shape.faces if len(face) == 4]


def _are_distinct(corners: Indices) -> Indices:
    """The rows that name no point twice, as those of a collapsed cell do."""
    return np.flatnonzero(np.diff(np.sort(corners, axis=1), axis=1).all(axis=1))


def _lengths(points: Points, ends: Indices) -> Reals:
    return _norms(points, points.offsets.take(ends[:, 1], axis=0) - points.offsets.take(ends[:, 0], axis=0))


def _norms(points: Points, vectors: Reals) -> Reals:
    """The lengths of the vectors, in units of the typical cell."""
    return np.sqrt(np.square(vectors) @ points.unit**-2)


def _only_bent(points: Points, ends: Indices, vectors: Reals) -> tuple[Indices, Reals]:
    lengths = _lengths(points, ends)
    is_bent = (_norms(points, vectors) > _STRAIGHT * lengths) & (lengths > 0)
    ends, vectors = ends[is_bent], vectors[is_bent]
    # The corners near a face of the box were moved onto it, and so are the nodes between them.
    is_slight = np.abs(vectors / points.unit) <= PARTNER_TOLERANCE * lengths[is_bent, None]
    vectors[points.on_faces(ends) & is_slight] = 0
    return ends, vectors


def _of_further_nodes(points: Points, nodes: Nodes, blocks: Sequence[HigherOrder]) -> _Bends:
    """Refuses cells that bend a shared edge in different ways."""
    found = [_only_bent(points, *edges) for block in blocks for edges in _edges(nodes, block)]
    if not any(len(ends) for ends, _ in found):
        return _Bends(points, [])
    found += [_only_bent(points, *diagonals) for block in blocks for diagonals in _diagonals(nodes, block)]
    bends = _Bends(points, found)
    for block in blocks:
        for ends, vectors in _edges(nodes, block):
            if len(differing := _differing(points, ends, vectors - bends(ends))):
                raise InputError(
                    f"the cells that share the edge at {points.text(differing[0])}, perhaps across "
                    "opposite faces of the box, put its middle node in different places. Mesh the parts together "
                    "and the faces as periodic, or mesh it with elements of first order."
                )
    return bends


def _differing(points: Points, ends: Indices, apart: Reals) -> Indices:
    """The edges whose middles are `apart` in a direction across them. A step along an edge leaves its shape alone."""
    rows = np.flatnonzero((_norms(points, apart) > _STRAIGHT) & (ends[:, 0] != ends[:, 1]))
    ends, apart = ends[rows], apart[rows] / points.unit
    chords = (points.offsets[ends[:, 1]] - points.offsets[ends[:, 0]]) / points.unit
    squares = np.square(chords).sum(axis=1)
    across = np.square(apart).sum(axis=1) - (apart * chords).sum(axis=1) ** 2 / squares
    return ends[across > PARTNER_TOLERANCE**2 * squares]


def _step(nodes: Nodes, block: HigherOrder, amid: Sequence[int]) -> Reals:
    """The vectors, as (cell, axis), from the mean of some corners to the node amid them."""
    assert block.amid is not None
    column = block.shape.corners + [set(corners) for corners in block.amid].index(set(amid))
    mean = sum(nodes.positions.take(block.nodes[:, corner], axis=0) for corner in amid) / len(amid)
    return nodes.positions.take(block.nodes[:, column], axis=0) - mean


def _edges(nodes: Nodes, block: HigherOrder) -> Iterator[tuple[Indices, Reals]]:
    """The ends and the bends of one edge of all cells at a time."""
    for amid in block.amid or ():
        if len(amid) == 2:
            yield nodes.points[block.nodes[:, amid]], _step(nodes, block, amid)


def _diagonals(nodes: Nodes, block: HigherOrder) -> Iterator[tuple[Indices, Reals]]:
    """Yields the ends and bends of the edges that splitting may add. They bend as their face's or cell's centre."""
    shape, corners = block.shape, nodes.points[block.nodes[:, : block.shape.corners]]
    with_centre = [set(amid) for amid in block.amid or ()]
    faces = [(0, 1, 2, 3)] if shape is SHAPES["quad"] else _quadrilateral_faces(shape)
    for face in faces:
        vectors = np.sum([_step(nodes, block, (face[k - 1], face[k])) for k in range(4)], axis=0) / 2
        if set(face) in with_centre:
            # With this factor the two quadratic triangles enclose as much as the biquadratic face does.
            vectors = vectors + 4 / 3 * (_step(nodes, block, face) - vectors)
        rows = _are_distinct(corners[:, face])
        for diagonal in (face[::2], face[1::2]):
            yield corners[rows][:, diagonal], vectors[rows]
    if shape is SHAPES["hexahedron"]:
        vectors, rows = np.sum([bends for _, bends in _edges(nodes, block)], axis=0) / 4, _are_distinct(corners)
        for diagonal in _BODY_DIAGONALS:
            yield corners[rows][:, diagonal], vectors[rows]


def _of_diagonals(points: Points, blocks: Sequence[tuple[Shape, Indices]]) -> _Bends:
    """The steps from the middles of diagonals to the centres of their faces or cells, for cells with those corners."""
    found = []
    for shape, cells in blocks:
        parts = {face: [face[::2], face[1::2]] for face in _quadrilateral_faces(shape)}
        if shape is SHAPES["hexahedron"]:
            parts[tuple(range(shape.corners))] = list(_BODY_DIAGONALS)
        for corners, diagonals in parts.items():
            proper = cells[_are_distinct(cells[:, corners])]
            centres = sum(points.offsets[proper[:, corner]] for corner in corners) / len(corners)
            for diagonal in diagonals:
                ends = proper[:, diagonal]
                found.append(_only_bent(points, ends, centres - points.offsets[ends].mean(axis=1)))
    return _Bends(points, found)


def _require_flat_box(points: Points, edges: Indices, steps: Reals) -> None:
    """`edges` are those of some facets, (facet, edge, end), and `steps` are their bends."""
    corners = edges.reshape(len(edges), -1)
    leaves = (points.on_faces(corners) & steps.any(axis=1)).any(axis=1)
    if leaves.any():
        raise InputError(
            f"it is not a box: near {points.text(corners[leaves.argmax()])} the corners of a cell lie in a face, "
            "but its curved side leaves it. Make the face flat, or mesh it more finely there."
        )


def _require_flat(
    points: Points, cells: Indices, surfaces: Indices, parents: Indices, nodes: Nodes, block: HigherOrder
) -> None:
    """Refuses curves that cannot be followed. A facet is flat if its plane holds all the nodes of a face."""
    n = cells.shape[1] - 1
    rows = Places(block.numbers)(parents[surfaces // (n + 1)])
    facets, rows = surfaces[rows >= 0], rows[rows >= 0]
    cell, corner = np.divmod(facets, n + 1)
    on_facet = points.offsets[cells[cell, facet_corners(n)[corner, 0]]] + points.unit_cell.origin
    steps = nodes.positions[block.nodes[rows]] - on_facet[:, None]
    in_plane = np.abs(np.einsum("fai,fi->fa", steps, _normals(points, cells, facets))) <= _FLAT
    along_edge = block.order + 1
    if n == 2:
        needed = np.full(len(facets), along_edge)
    else:
        is_quadrilateral = in_plane[:, : block.shape.corners].sum(axis=1) > 3
        needed = np.where(is_quadrilateral, along_edge**2, along_edge * (along_edge + 1) // 2)
    if (curved := in_plane.sum(axis=1) < needed).any():
        raise InputError(
            f"near {points.text(facet_points(cells, facets[curved])[0])} it has a curved cell with "
            f"{block.nodes.shape[1]} nodes, of a kind whose curves cannot be followed. Save it with ordinary "
            "elements of second order: in Gmsh, set Mesh.ElementOrder = 2."
        )

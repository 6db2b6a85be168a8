"""From the nodes of a file to points in a box, with the periodic partners among them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.model.unit_cell import UnitCell
from driftcell.readers.meshes.contents import Cells, Contents
from driftcell.simplicial.graphs import edge_components
from driftcell.simplicial.numbering import without_gaps
from driftcell.simplicial.simplices import chunks, gather

AXES = "xyz"
_NOT_FINITE = "a node has a coordinate that is not a finite number."
# As fractions of the shortest edge near a node.
PARTNER_TOLERANCE = 1e-3
_DUPLICATE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Points:
    """Partners have one vertex, and lie exactly opposite each other."""

    unit_cell: UnitCell
    unit: Reals  # the typical extent of a cell along each axis; tolerances are measured in it
    offsets: Reals  # from the origin of the box
    vertices: Indices
    shifts: Indices  # bit k is set on the upper face of axis k
    periodic: bool  # otherwise there are no partners, and no shifts

    def with_inner(self, offsets: Reals) -> Points:
        """These points and further ones, none of them on a face."""
        return replace(
            self,
            offsets=np.concatenate([self.offsets, offsets]),
            vertices=np.concatenate([self.vertices, self.vertices.max() + 1 + np.arange(len(offsets))]),
            shifts=np.pad(self.shifts, (0, len(offsets))),
        )

    def without_partners(self) -> Points:
        return replace(self, vertices=np.arange(len(self.offsets)), shifts=np.zeros_like(self.shifts), periodic=False)

    def on_faces(self, corners: Indices) -> NDArray[np.bool_]:
        """Whether the points of a row all lie in one of the two faces across an axis, as (row, axis)."""
        lower, upper = self.offsets == 0, self.offsets == self.unit_cell.sides
        return lower[corners].all(axis=1) | upper[corners].all(axis=1)

    def text(self, corners: Indices) -> str:
        """The centre of some points, in the file's coordinates."""
        centre = self.unit_cell.origin + self.offsets[corners].reshape(-1, len(self.unit)).mean(axis=0)
        return f"({', '.join(f'{x:.8g}' for x in self.unit_cell.to_cartesian(centre))})"


@dataclass(frozen=True)
class Nodes:
    """All nodes of the file, by its own numbering."""

    positions: Reals  # along the axes of the box
    points: Indices  # the point at each; −1 unless it is a corner
    axes: tuple[int, ...]  # those of the file along which the mesh extends


def box_points(contents: Contents, periodic: bool, oblique: UnitCell | None) -> tuple[Points, Nodes]:
    """One point for each place that has a corner. Adds to the diagnostics of `contents`.

    Points are numbered by position. So opposite faces order their corners alike, whatever the file's numbers.
    """
    n, used = contents.dimension, np.zeros(len(contents.nodes), bool)
    for cells in contents.cells:
        used[cells.corners] = True
    number = np.cumsum(used) - 1
    blocks = [replace(cells, corners=number[cells.corners]) for cells in contents.cells]
    file_axes = _own_axes(contents.nodes[used], n, contents.diagnostics)
    axes = oblique or UnitCell((0.0,) * n, (1.0,) * n)
    if axes.dimension != n:
        raise InputError(f"it is {n}D, but the cell has {axes.dimension} lattice vectors.")
    positions = axes.from_cartesian(contents.nodes.take(file_axes, axis=1))
    if not all(np.isfinite(positions).all(axis=1)[block.nodes].all() for block in contents.higher):
        raise InputError(_NOT_FINITE)
    nodes = positions[used]
    unit, shortest = _cell_sizes(nodes, blocks)

    tolerance = PARTNER_TOLERANCE * shortest[:, None] * unit
    lower, upper = nodes - nodes.min(axis=0) <= tolerance, nodes.max(axis=0) - nodes <= tolerance
    origin, end = (np.array([np.median(nodes[face[:, k], k]) for k in range(n)]) for face in (lower, upper))
    wrapped = np.select([lower, upper], [0, 0 if periodic else end - origin], nodes - origin)
    on_seam = (lower | upper).any(axis=1) & periodic
    vertices = _clusters(wrapped / unit, shortest * np.where(on_seam, PARTNER_TOLERANCE, _DUPLICATE_TOLERANCE))
    shifts = (upper & periodic) @ (1 << np.arange(n))

    _, first, point_of_node = np.unique(vertices * np.int64(2**n) + shifts, return_index=True, return_inverse=True)
    leaders = np.unique(vertices, return_index=True)[1]
    vertices, shifts = vertices[first], shifts[first]
    offsets = np.where(shifts[:, None] >> np.arange(n) & 1, end - origin, wrapped[leaders[vertices]])
    # Rounded, so that noise does not shuffle the rows of a grid.
    order = np.lexsort([shifts, vertices, *np.rint(offsets / (end - origin) * 2**22).T])
    point_at = np.full(len(used), -1, np.int32)
    point_at[used] = np.argsort(order)[point_of_node]
    unit_cell = replace(axes, origin=tuple(origin.tolist()), sides=tuple((end - origin).tolist()))
    points = Points(
        unit_cell, unit, offsets[order], without_gaps(vertices[order]), shifts[order].astype(np.int8), periodic
    )
    return points, Nodes(positions, point_at, file_axes)


def _own_axes(nodes: Reals, n: int, diagnostics: list[Diagnostic]) -> tuple[int, ...]:
    """The axes whose coordinates are not constant, as z is in most files of a 2D mesh."""
    if not np.isfinite(nodes).all():
        raise InputError(_NOT_FINITE)
    extents = np.ptp(nodes, axis=0)
    axes = np.sort(np.argsort(-extents, kind="stable")[:n])
    if len(axes) < n or not extents[axes].all():
        raise InputError(f"all its cells are flat: they are {n}D, but their nodes do not extend along {n} axes.")
    if np.delete(extents, axes).max(initial=0) > 1e-5 * extents[axes].min():
        found, wanted = ("lines", "surfaces or volumes") if n == 1 else ("surface cells", "volumes")
        raise InputError(
            f"it has only {found}, and they do not lie {'along one axis' if n == 1 else 'in a plane of two axes'}. "
            f"Mesh the {wanted} too. Once there is a physical group, Gmsh saves only the cells that are in one."
        )
    if axes[-1] != n - 1:
        diagnostics.append(
            Diagnostic(
                Code.AXES_RENAMED,
                f"The mesh extends along {' and '.join(AXES[k] for k in axes)} in its file, "
                f"which the case and the result call {' and '.join(AXES[:n])}.",
            )
        )
    return tuple(axes.tolist())


def _cell_sizes(nodes: Reals, blocks: list[Cells]) -> tuple[Reals, Reals]:
    """The mean extents of the cells and, in those units, the shortest edge of the cells round each node."""
    parts = [part for cells in blocks for part in chunks(cells.corners)]
    unit = sum(np.ptp(gather(nodes, part), axis=0).sum(axis=1) for part in parts) / sum(map(len, parts))
    unit = np.where(unit > 0, unit, np.ptp(nodes, axis=0))
    scaled, shortest = nodes / unit, np.ones(len(nodes))
    for part in parts:
        squares = np.array([np.square(a - b).sum(axis=0) for a, b in itertools.combinations(gather(scaled, part), 2)])
        lengths = np.sqrt(squares.min(axis=0, where=squares > 0, initial=1))  # a cell may list a node twice
        np.minimum.at(shortest, part.ravel(), np.repeat(lengths, part.shape[1]))
    return unit, shortest


def _clusters(positions: Reals, tolerances: Reals) -> Indices:
    """One number for positions that are within each other's tolerance."""
    tree = KDTree(positions, balanced_tree=False)
    first, second = [], []
    pending, count = np.arange(len(positions)), 2
    while len(pending):
        distances, nearest = tree.query(positions[pending], count, distance_upper_bound=2 * PARTNER_TOLERANCE)
        rows, columns = np.nonzero(distances <= tolerances[pending, None])
        mutual = distances[rows, columns] <= tolerances[nearest[rows, columns]]
        first.append(pending[rows[mutual]])
        second.append(nearest[rows, columns][mutual])
        pending, count = pending[distances[:, -1] <= tolerances[pending]], 4 * count
    return edge_components(len(positions), np.concatenate(first), np.concatenate(second))[1]

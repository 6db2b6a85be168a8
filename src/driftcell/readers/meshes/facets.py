"""Pairing the facets of the simplices, and refusing a mesh whose cells do not fit together.

Facet k of cell c lies opposite corner k, and has the number c(n + 1) + k.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.readers.meshes.points import AXES, Points
from driftcell.simplicial.numbering import row_keys
from driftcell.simplicial.search import SimplexSearch
from driftcell.simplicial.simplices import determinants, quadrature_rule

# Widths of a gap, as fractions of the height of the cell beside it.
_CRACK = 1e-3
_NARROW = 0.05
_CONFORM = "Neighbours must share whole faces: in Gmsh, apply BooleanFragments or Coherence before meshing."
_MEANT = "If the gap is meant, and nothing crosses it, set mesh.doubled_nodes: crack."


def facet_corners(n: int) -> Indices:
    return np.array([np.delete(np.arange(n + 1), k) for k in range(n + 1)])


def facet_points(cells: Indices, facets: Indices) -> Indices:
    corners = cells.shape[1]
    return cells[(facets // corners)[:, None], facet_corners(corners - 1)[facets % corners]]


def lie_together(cells: Indices, pairs: Indices) -> NDArray[np.bool_]:
    """Whether the two facets of each pair are in one place, and not on opposite faces of the box."""
    return (facet_points(cells, pairs[:, 0]) == facet_points(cells, pairs[:, 1])).all(axis=1)


def pair_facets(
    points: Points, cells: Indices, minds_gaps: NDArray[np.bool_], diagnostics: list[Diagnostic]
) -> tuple[Indices, Indices]:
    """The facets that two cells share, also across a periodic box, as (count, 2); and the walls of holes.

    Paired facets list their corners in the same order. A narrow gap is refused if the cells on both sides
    mind it. Adds to `diagnostics`.
    """
    n = cells.shape[1] - 1
    corners = cells[:, facet_corners(n)].reshape(-1, n)
    codes = (points.vertices.astype(np.int64) << n | points.shifts)[corners]
    codes -= np.bitwise_and.reduce(points.shifts[corners], axis=1)[:, None]  # an upper face becomes the lower one
    keys = row_keys(codes)
    del codes, corners
    order = np.argsort(keys, kind="stable")
    equal = np.diff(keys[order]) == 0
    pairs = np.column_stack([order[:-1][equal], order[1:][equal]])
    uses = np.bincount(pairs.ravel(), minlength=len(keys))
    walls = np.flatnonzero(uses == 0)

    volumes = determinants(points.offsets / points.unit_cell.sides, cells) / math.factorial(n)
    sides = np.outer(volumes > 0, np.ones(n + 1, bool)) ^ (np.arange(n + 1) % 2 == 0)  # of each facet, for its cell
    folded = (uses[pairs[:, 0]] > 1) | (sides.flat[pairs[:, 0]] == sides.flat[pairs[:, 1]])
    if folded.any():
        raise InputError(f"its cells overlap near {points.text(facet_points(cells, pairs[folded][0]))}. {_CONFORM}")
    _check_box(points, cells)
    on_faces = points.on_faces(facet_points(cells, walls))
    if points.periodic:
        _check_partners(points, facet_points(cells, walls), on_faces)
    walls = walls[~on_faces.any(axis=1)]
    filled = float(np.abs(volumes).sum())
    if len(walls):
        _check_walls(points, cells, walls, minds_gaps)
    if filled > 1 + 1e-6:
        raise InputError(f"its cells overlap: they fill the box {filled:.6g} times. {_CONFORM}")
    if len(walls):
        diagnostics.append(
            Diagnostic(
                Code.HOLES,
                f"The mesh has holes, which count as solid: about {100 * (1 - filled):.3g} % of its box is empty.",
            )
        )
    return pairs, walls


def _check_box(points: Points, cells: Indices) -> None:
    """Every face of the box must be meshed, at least in part."""
    unit_cell, n = points.unit_cell, cells.shape[1] - 1
    for axis in range(n):
        ends = points.offsets[:, axis] == 0, points.offsets[:, axis] == unit_cell.sides[axis]
        for end, position in zip(
            ends, (unit_cell.origin[axis], unit_cell.origin[axis] + unit_cell.sides[axis]), strict=True
        ):
            if (end[cells].sum(axis=1) == n).any():
                continue
            fault = (
                f"it is not the cell that the lattice vectors span: it has no flat face at an end of vector "
                f"{axis + 1}. Give the vectors along its edges."
                if unit_cell.lattice
                else f"it is not a box with sides along the axes: it has no flat face at {AXES[axis]} = "
                f"{position:.8g}. Mesh a rectangular cell, or give the lattice vectors of an oblique one as its cell."
            )
            raise InputError(f"{fault} If solid covers a whole face, mesh it too and call it solid.")


def _check_partners(points: Points, lone: Indices, on_faces: NDArray[np.bool_]) -> None:
    """Opposite faces must be meshed alike. `lone` are the corners of the facets that have no pair."""
    unit_cell, n = points.unit_cell, points.unit_cell.dimension
    unmatched = {axis: lone[on_face] for axis, on_face in enumerate(on_faces.T) if on_face.any()}
    if not unmatched:
        return
    axis, facets = next(iter(unmatched.items()))
    codes = points.vertices.astype(np.int64) << n | points.shifts
    single = facets[~np.isin(codes[facets] ^ 1 << axis, codes)]
    face = "face" if unit_cell.lattice else f"{AXES[axis]} face"
    example = (
        f"the node at {points.text(single[0])} has no partner on the opposite {face}"
        if len(single)
        else f"the nodes round {points.text(facets[0])} have partners, but are joined into other cells there"
    )
    faces = "; ".join(
        f"those at the ends of lattice vector {k + 1}"
        if unit_cell.lattice
        else f"{AXES[k]} = {unit_cell.origin[k]:.8g} and {AXES[k]} = {unit_cell.origin[k] + unit_cell.sides[k]:.8g}"
        for k in unmatched
    )
    shift = ", ".join(
        f"{step + 0:.8g}" for step in np.pad(unit_cell.sides[axis] * unit_cell.directions[axis], (0, 3 - n))
    )
    raise InputError(
        f"it is not periodic, since opposite faces do not match: {faces}. For example, {example}. "
        f"To make Gmsh match them, give each pair a line like `Periodic {'Surface' if n == 3 else 'Curve'} "
        f"{{upper}} = {{lower}} Translate {{{shift}}};`, or call gmsh.model.mesh.setPeriodic. "
        "A hole that cuts one face must cut the opposite one alike. "
        "For a sample that is no period, set mesh.ends: fixed, and the faces need not match."
    )


def _check_walls(points: Points, cells: Indices, walls: Indices, minds_gaps: NDArray[np.bool_]) -> None:
    """Just behind a wall there must be no cell. If there is, the wall is a crack that would block the flux."""
    n = cells.shape[1] - 1
    search, corners = SimplexSearch(points.offsets, cells), facet_points(cells, walls)

    def behind(weights: Reals, depth: float) -> Reals:
        on_wall = weights @ points.offsets[corners]
        positions: Reals = on_wall + depth * (on_wall - points.offsets[cells.flat[walls]])
        return positions % points.unit_cell.sides if points.periodic else positions

    centre = np.full(n, 1 / n)
    for weights in (centre, *quadrature_rule(n - 1)):
        if len(cracks := corners[search.find(behind(weights, _CRACK))[0] >= 0]):
            raise InputError(
                f"near {points.text(cracks[0])} its cells touch or overlap without sharing a face, as at a hanging "
                f"node or between parts that were meshed apart. Nothing could cross there. {_CONFORM} "
                "If a thin barrier is meant, mesh it and call it solid."
            )
    beyond, minds = behind(centre, _NARROW), minds_gaps[walls // (n + 1)]
    opposite = search.find(beyond)[0]
    if len(narrow := corners[minds & (opposite >= 0) & minds_gaps[opposite]]):
        raise InputError(
            f"near {points.text(narrow[0])} it has a gap much narrower than its cells. If the parts on either side "
            f"should touch, mesh them together. {_MEANT}"
        )
    # A face that is not quite flat would touch its electrode only in part.
    if len(uneven := corners[minds & ((beyond < 0) | (beyond > points.unit_cell.sides)).any(axis=1)]):
        raise InputError(
            f"near {points.text(uneven[0])} it ends just short of a face of its box. If it should reach the face, "
            f"move its nodes there. {_MEANT}"
        )

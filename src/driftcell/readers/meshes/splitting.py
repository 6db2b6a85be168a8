"""Splitting cells into simplices, so that neighbours and opposite faces still match.

A quadrilateral face is cut along the diagonal through its lowest-numbered point, on which both of its cells
agree. The cell is then the cone from its own lowest point over the faces.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import Cells
from driftcell.readers.meshes.points import Points
from driftcell.simplicial.simplices import chunks, cofactors, determinants, gather

_FLAT = 1e-10  # a height, as a fraction of the longest edge
_POOR = 0.1  # a simplex's volume, as a fraction of an even share of its cell


def split(points: Points, blocks: list[Cells]) -> tuple[Points, Indices, Indices]:
    """The points, of which there may be more; simplices with ascending corners; and the cell that each came from."""
    simplices, parents = [], []
    for cells in blocks:
        if cells.shape.faces:
            points, pieces, rows = _split_cells(points, cells)
        else:
            pieces, rows = cells.corners, np.arange(len(cells.corners))
        flat = np.bincount(rows, minlength=len(cells.corners)) == 0
        flat[rows[_are_flat(points.offsets / points.unit, pieces)]] = True
        _refuse(points, cells, flat, "is flat", "Mesh it again, or remove it if its neighbours meet without it.")
        simplices.append(np.sort(pieces, axis=1))
        parents.append(cells.numbers[rows])
    return points, np.concatenate(simplices), np.concatenate(parents)


def _split_cells(points: Points, cells: Cells) -> tuple[Points, Indices, Indices]:
    facets, corners = _boundary(cells), cells.corners
    apexes = corners.min(axis=1)
    quality = _quality(points.offsets, apexes, facets)
    poor = np.flatnonzero(quality < _POOR)
    # A cell that is not convex needs another apex: a quadrilateral's next corner, or else a new point inside.
    if cells.shape.dimension == 2:
        offsets, others = points.offsets, corners[poor, corners[poor].argmin(axis=1) - 1]
    else:
        offsets = np.concatenate([points.offsets, _inner_points(points.offsets, corners[poor], facets[poor])])
        others = len(points.offsets) + np.arange(len(poor))
    second = _quality(offsets, others, facets[poor])
    better = second > quality[poor]
    apexes[poor[better]], quality[poor[better]] = others[better], second[better]
    _refuse(points, cells, quality < 0, "is twisted or folded", "Check the order of its nodes, or mesh it again.")
    pieces, proper = _cones(apexes, facets)
    return points.with_inner(offsets[len(points.offsets) :]), pieces[proper], np.nonzero(proper)[0]


def _inner_points(offsets: Reals, corners: Indices, facets: Indices) -> Reals:
    """The centres of cells, moved towards their corners for as long as that improves the cones over `facets`."""
    apexes, best = len(offsets) + np.arange(len(facets)), offsets[corners].mean(axis=1)
    quality = _quality(np.concatenate([offsets, best]), apexes, facets)
    for step, column in itertools.product((0.3, 0.3, 0.1, 0.1), corners.T):
        if (quality >= _POOR).all():
            break
        trial = best + step * (offsets[column] - best)
        found = _quality(np.concatenate([offsets, trial]), apexes, facets)
        moved = (found > quality) & (quality < _POOR)
        best[moved], quality[moved] = trial[moved], found[moved]
    return best


def _boundary(cells: Cells) -> Indices:
    """The edges or triangles of each cell, as (cell, facet, corner), all running the same way round."""
    facets = []
    for face in cells.shape.faces:
        corners = cells.corners[:, face]
        if len(face) == 4:
            corners = np.take_along_axis(corners, (corners.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
            facets += [corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]]
        else:
            facets.append(corners)
    return np.stack(facets, axis=1)


def _cones(apexes: Indices, facets: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """A simplex for each facet, and whether its corners are all different."""
    pieces = np.pad(facets, ((0, 0), (0, 0), (1, 0)))
    pieces[:, :, 0] = apexes[:, None]
    return pieces, np.diff(np.sort(pieces, axis=2), axis=2).all(axis=2)


def _quality(offsets: Reals, apexes: Indices, facets: Indices) -> Reals:
    """The smallest simplex of each cell over an even share: negative if one is inside out, 0 for a flat cell."""
    pieces, proper = _cones(apexes, facets)
    volumes = np.zeros(proper.shape)
    volumes[proper] = determinants(offsets, pieces[proper])
    volumes *= np.where(volumes.sum(axis=1, keepdims=True) < 0, -1, 1)
    share = np.abs(volumes).sum(axis=1) / np.maximum(proper.sum(axis=1), 1)
    least = volumes.min(axis=1, where=proper, initial=np.inf)
    return np.divide(least, share, out=np.zeros_like(share), where=share > 0)


def _are_flat(positions: Reals, simplices: Indices) -> NDArray[np.bool_]:
    flat = []
    for part in chunks(simplices):
        corners = gather(positions, part)
        determinant, normals = cofactors(corners)
        size = np.ptp(corners, axis=0).max(axis=0)
        flat.append(np.abs(determinant) <= _FLAT * size * np.abs(normals).max(axis=(0, 1)))
    return np.concatenate(flat)


def _refuse(points: Points, cells: Cells, faulty: NDArray[np.bool_], fault: str, remedy: str) -> None:
    if faulty.any():
        first, more = faulty.argmax(), faulty.sum() - 1
        raise InputError(
            f"the cell at {points.text(cells.corners[first])}, number {cells.numbers[first] + 1} of its "
            f"{cells.shape.dimension}D cells, {fault}{f', like {more} more' if more else ''}. {remedy}"
        )

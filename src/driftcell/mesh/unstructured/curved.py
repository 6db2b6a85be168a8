"""Refining cells with bent edges. The new vertices lie on the curves, and the small simplices are straight."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.mesh.unstructured.subdivision import Subdivision, Translates
from driftcell.model.unit_cell import UnitCell
from driftcell.simplicial.quadratic import bend_weights
from driftcell.simplicial.simplices import CHUNK, chunks, cofactors

_SLIGHT = 0.02  # in barycentric coordinates: bends that are smaller fold no cell


def small_corners(hats: Reals, corners: Reals, bends: Reals) -> Reals:
    """The corners as (corner, axis, small simplex, cell), from `hats` (small simplex, corner, corner of the cell).

    The cells have `corners` (cell, corner, axis) and `bends` (cell, edge, axis).
    """
    weights = np.concatenate([hats, bend_weights(hats)], axis=-1)
    return np.tensordot(weights, np.concatenate([corners, bends], axis=1), (2, 1)).transpose(1, 3, 0, 2).copy()


def refuse_folds(unit_cell: UnitCell, subdivision: Subdivision, corners: Reals, bends: Reals) -> None:
    """Raises InputError if that refinement would turn a small simplex inside out."""
    bent = np.flatnonzero(bends.any(axis=(1, 2)))
    if not len(bent):
        return
    determinants, normals = cofactors(corners[bent].transpose(1, 2, 0))
    steps = np.einsum("aim,mei->mae", normals / determinants, bends[bent])
    is_strong = np.abs(steps).max(axis=(1, 2)) > _SLIGHT
    strong, signs = bent[is_strong], np.sign(determinants[is_strong])
    variants = subdivision.variants(corners[strong].transpose(1, 2, 0))
    for variant in np.unique(variants).tolist():
        for translates in subdivision.translates_of(variant):
            for part in chunks(np.flatnonzero(variants == variant), 1 + CHUNK // len(translates.cells)):
                cells = strong[part]
                folded = _folded(subdivision, translates, corners[cells], bends[cells], signs[part])
                if len(folded):
                    centre = unit_cell.to_cartesian(unit_cell.origin + corners[cells[folded[0]]].mean(axis=0))
                    raise InputError(
                        f"the cell at ({', '.join(f'{x:.8g}' for x in centre)}) is so curved or warped that it folds "
                        "when it is refined. Mesh it more finely there: in Gmsh, set "
                        "Mesh.MeshSizeFromCurvature = 16 or more."
                    )


def _folded(subdivision: Subdivision, translates: Translates, corners: Reals, bends: Reals, signs: Reals) -> Indices:
    small = small_corners(subdivision.weights[translates.cells], corners, bends)
    volumes = cofactors(small.reshape(*small.shape[:2], -1))[0].reshape(small.shape[2:])
    return np.flatnonzero((volumes * (-signs if translates.reflected else signs) <= 0).any(axis=0))

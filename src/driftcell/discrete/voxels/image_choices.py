"""What can be settled for an image only once its coefficients are known: its ends, and whether its axes matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.case.spec import Formulas
from driftcell.formulas.expression import ZERO, Expression, entries
from driftcell.mesh.image.faces import changes_of_data, mismatched_axes
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.model.data_points import varies_only_by
from driftcell.parallel.collective import on_first_rank
from driftcell.readers.sources import ImageFile, MeshSource

_ROUNDED = 1e-3  # files round their directions
_SUBJECTS = {"form": "the nondivergence form", "method": "the Cordes scheme", "macro": "the macroscopic problem"}


def settled(geometry: Geometry, source: MeshSource, formulas: Formulas, comm: MPI.Comm) -> Geometry:
    """Collective. An image gets the ends that suit it, unless the case gives them. Raises CaseError."""
    if not (isinstance(geometry, ImageGeometry) and isinstance(source, ImageFile)):
        return geometry
    if geometry.directions and (key := _key_with_direction(geometry, formulas)):
        raise CaseError(
            key,
            "the image's file turns or reflects its axes in space, so this could refer to the axes of that space or "
            "to those of the voxels. Write it in the axes along which the voxels are stored, "
            "and give mesh.axes: stored.",
        )
    if source.ends_key or not (mismatch := _mismatch(geometry, formulas, comm)):
        return geometry
    if key := formulas.periodic_key:
        raise CaseError(
            key,
            f"{_SUBJECTS.get(key, 'it')} needs a periodic cell, but {mismatch}. Give mesh.mirror: true to make the "
            "image periodic by reflection, or mesh.ends: periodic if it is one period as it stands.",
        )
    return geometry.between_ends(mismatch)


def _mismatch(geometry: ImageGeometry, formulas: Formulas, comm: MPI.Comm) -> str | None:
    """Which faces do not match, as a clause."""

    if axes := geometry.mismatched_axes(comm):
        return f"opposite faces do not match across {_names(axes)}"
    return on_first_rank(comm, lambda: _mismatch_of_data(formulas))


def _mismatch_of_data(formulas: Formulas) -> str | None:
    for name, table in formulas.voxel_data.items():
        if table.stepped and (found := mismatched_axes(changes_of_data(table.coefficients))):
            axes = [table.axes[::-1][k] for k in found]  # a table has only the axes along which it varies
            return f"opposite faces of the data {name} do not match across {_names(axes)}"
    return None


def _names(axes: list[int]) -> str:
    return ", ".join("xyz"[axis] for axis in axes)


def _key_with_direction(geometry: ImageGeometry, formulas: Formulas) -> str | None:
    """The first whose value would be another in the file's space."""
    model, turn = formulas.model, np.array(geometry.directions)
    values: dict[str, Sequence[Expression]] = {}
    for fluid in model.fluids:
        values |= {fluid.diffusion_key: entries(fluid.diffusion), f"{fluid.key}drift": fluid.drift}
    values |= {"potential": [model.potential], "source": model.source or [ZERO]}
    for key, parts in values.items():
        if not varies_only_by(parts, lambda table: table in formulas.voxel_data.values()):
            return key
        if key != "potential" and not all(_is_kept(pattern, turn) for pattern in _patterns(parts)):
            return key
    return "macro" if formulas.macro else None


def _patterns(parts: Sequence[Expression]) -> list[Reals]:
    """The constant vectors, or matrices by rows, of which `parts` is a combination at every point."""
    constants = np.array([0.0 if part.axes else part.value for part in parts])
    return [constants, *(np.array([other is part for other in parts], float) for part in parts if part.axes)]


def _is_kept(pattern: Reals, turn: Reals) -> bool:
    """Whether a vector, or a matrix by rows, has the same entries in both systems of axes."""
    n = len(turn)
    if not pattern.any() or (n > 1 and np.array_equal(pattern, pattern[0] * np.eye(n).ravel())):
        return True
    if turn.shape != (n, n):  # a section through a space of more dimensions
        return False
    turned = turn @ pattern if len(pattern) == n else turn @ pattern.reshape(n, n) @ turn.T
    return bool(np.abs(turned.ravel() - pattern).max() <= _ROUNDED * np.abs(pattern).max())

"""What can be settled for an image only once its coefficients are known: its ends, and whether its axes matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from driftcell.base.errors import CaseError
from driftcell.case.spec import Formulas
from driftcell.formulas.expression import Expression, entries
from driftcell.mesh.image.faces import changes_of_data, mismatched_axes
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.model.data_points import varies_only_by
from driftcell.model.data_seams import jumping_axes
from driftcell.model.turning import matrix_changes, vector_changes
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
        cause = (
            f"{_SUBJECTS.get(key, 'it')} needs a periodic cell, but {mismatch}. Give mesh.mirror: true to make the "
            "image periodic by reflection, or mesh.ends: periodic if it is one period as it stands."
        )
        if key == "potential" and formulas.voxel_data:
            cause += " If the potential is tilted, subtract the tilt, and give it as a drift."
        raise CaseError(key, cause)
    return geometry.between_ends(mismatch)


def _mismatch(geometry: ImageGeometry, formulas: Formulas, comm: MPI.Comm) -> str | None:
    """A clause that says which faces do not match, or None if all do."""
    if axes := geometry.mismatched_axes(comm):
        return f"opposite faces do not match across {_names(axes)}"
    return on_first_rank(comm, lambda: _mismatch_of_data(formulas))


def _mismatch_of_data(formulas: Formulas) -> str | None:
    for name, table in formulas.voxel_data.items():
        if not table.stepped:  # the faces of a spline were judged when it was read
            continue
        values = table.coefficients
        if found := mismatched_axes(changes_of_data(values)) or jumping_axes(values):
            axes = [table.axes[::-1][k] for k in found]  # a table has only the axes along which it varies
            return f"opposite faces of the data {name} do not match across {_names(axes)}"
    return None


def _names(axes: list[int]) -> str:
    return ", ".join("xyz"[axis] for axis in axes)


def _key_with_direction(geometry: ImageGeometry, formulas: Formulas) -> str | None:
    """The first key whose value would be another in the file's space."""
    model, directions = formulas.model, np.array(geometry.directions)
    is_section = len(directions) < directions.shape[1]  # through a space of more dimensions
    rotation = None if is_section else directions

    def names_position(parts: Sequence[Expression]) -> bool:
        return not varies_only_by(parts, lambda table: table in formulas.voxel_data.values())

    for fluid in model.fluids:
        if names_position(entries(fluid.diffusion)) or matrix_changes(fluid.diffusion, rotation, _ROUNDED):
            return fluid.diffusion_key
        if names_position(fluid.drift) or vector_changes(fluid.drift, rotation, _ROUNDED):
            return fluid.drift_key
    if names_position([model.potential]):
        return "potential"
    if model.source and (names_position(model.source) or vector_changes(model.source, rotation, _ROUNDED)):
        return "source"
    return "macro" if formulas.macro else None

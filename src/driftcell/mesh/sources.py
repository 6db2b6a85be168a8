"""From the `mesh` key of a case to a geometry."""

from __future__ import annotations

from mpi4py import MPI

from driftcell.case.case import Case
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry


def open_geometry(case: Case, comm: MPI.Comm) -> Geometry:
    """Collective."""
    if case._mesh_kind == "resolution":
        return UniformGeometry(case._unit_cell, case._resolution)
    with case._places.locating():
        if case._mesh_kind == "file":
            from driftcell.mesh.unstructured.geometry import open_mesh_file

            return open_mesh_file(case, comm)
        from driftcell.mesh.image.geometry import open_image

        return open_image(case, comm)

"""From the `mesh` key of a case to a geometry."""

from __future__ import annotations

from mpi4py import MPI

from driftcell.case.case import Case
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry


def open_geometry(case: Case, comm: MPI.Comm) -> Geometry:
    """Collective."""
    return UniformGeometry(case._box, case._resolution)

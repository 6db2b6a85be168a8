"""From the source of a mesh to its geometry."""

from __future__ import annotations

from mpi4py import MPI

from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.readers.sources import Grid, MeshFile, MeshSource


def open_geometry(source: MeshSource, comm: MPI.Comm) -> Geometry:
    """Collective. Raises CaseError. The readers are imported only for the files that need them."""
    if isinstance(source, Grid):
        return UniformGeometry(source.unit_cell, source.resolution)
    if isinstance(source, MeshFile):
        from driftcell.mesh.unstructured.geometry import open_mesh_file

        return open_mesh_file(source, comm)
    from driftcell.mesh.image.geometry import open_image

    return open_image(source, comm)

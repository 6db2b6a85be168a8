"""The periodic DMPlex, which decides ownership, numbering and ghost exchange."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.parallel.petsc import PetscInt, call


class Plex:
    """Cells and vertices only, each rank building its own. Periodic partners are one vertex.

    `cells` lists the local vertices of each cell. Of these, `ghosts` belong to the ranks `owners`,
    where their local numbers are `remote`. PETSc has no cell type in 4D, so geometry is kept elsewhere.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        dimension: int,
        cells: Indices,
        vertex_count: int,
        ghosts: Indices,
        owners: Indices,
        remote: Indices,
    ) -> None:
        self.comm, self.vertex_count = comm, vertex_count
        self.dm = PETSc.DMPlex().create(comm)
        self.dm.setDimension(dimension)
        count, corners = cells.shape
        listed = np.ascontiguousarray(cells, dtype=PETSc.IntType)
        call("DMPlexBuildFromCellList", self.dm, PetscInt(count), PetscInt(vertex_count), PetscInt(corners), listed)

        # A plex numbers its cells first, so a vertex is the point that many places further on.
        first_vertex = np.array(comm.allgather(count))
        points = _star_forest(comm, count + vertex_count, count + ghosts, owners, first_vertex[owners] + remote)
        self.dm.setPointSF(points)
        self._vertex_forest = _star_forest(comm, vertex_count, ghosts, owners, remote)

        numbering = self.dm.getVertexNumbering().getIndices()
        self.owned: Indices = np.flatnonzero(numbering >= 0).astype(np.int32)
        self._owned_first = not len(self.owned) or self.owned[-1] == len(self.owned) - 1
        self.total = int(comm.allreduce(len(self.owned)))
        self.first_owned = int(comm.exscan(len(self.owned)) or 0)
        self.cones = self._cones(count, corners)  # the plex's own memory

    @cached_property
    def cells(self) -> Indices:
        return self.vertices_of(self.cones)

    @property
    def global_numbers(self) -> Indices:
        numbering = self.dm.getVertexNumbering().getIndices()  # a ghost of vertex k has −(k + 1)
        return np.where(numbering >= 0, numbering, -(numbering + 1))

    def vertices_of(self, cones: Indices) -> Indices:
        return (cones - len(self.cones)).astype(np.int32, copy=False)

    def with_ghosts(self, owned: Reals) -> Reals:
        """Values at all local vertices, from those at the owned ones."""
        local = np.empty((self.vertex_count, *owned.shape[1:]), owned.dtype)
        local[slice(len(owned)) if self._owned_first else self.owned] = owned
        with _row_type(local) as unit:
            self._vertex_forest.bcastBegin(unit, local, local, MPI.REPLACE)
            self._vertex_forest.bcastEnd(unit, local, local, MPI.REPLACE)
        return local

    def to_owners(self, local: Reals, op: MPI.Op = MPI.SUM) -> Reals:
        """Values at the owned vertices, combined over the ranks that share them. Uses up `local`."""
        with _row_type(local) as unit:
            self._vertex_forest.reduceBegin(unit, local, local, op)
            self._vertex_forest.reduceEnd(unit, local, local, op)
        return local[: len(self.owned)] if self._owned_first else local.take(self.owned, axis=0)

    def view_if_asked(self) -> None:
        """Collective. Serves -dm_view. A plex without coordinates can only be described in words."""
        if not PETSc.Options().hasName("dm_view"):
            return
        viewer = PETSc.Options().getString("dm_view", "")
        kind, _, layout, *_ = f"{viewer}::".split(":")
        if kind not in ("", "ascii") or layout not in ("", "default", "ascii_info", "ascii_info_detail"):
            raise InputError(
                f"-dm_view {viewer}: the DMPlex holds no coordinates, so it can only be viewed as text. "
                f"{spelt('driftcell export', 'Result.export')} writes the mesh for other programs."
            )
        if self.dm.getDimension() > 3:  # PETSc would fail to name the type of the cells
            self.dm.createLabel("celltype")
            for kind_of_point, depth in ((PETSc.DM.PolytopeType.POINT, 0), (PETSc.DM.PolytopeType.UNKNOWN, 1)):
                points = self.dm.getStratumIS("depth", depth)
                if points.handle:
                    self.dm.getLabel("celltype").setStratumIS(kind_of_point, points)
        self.dm.setName("periodic cell")
        self.dm.viewFromOptions("-dm_view")

    def _cones(self, count: int, corners: int) -> Indices:
        if count == 0:
            return np.empty((0, corners), np.int32)
        cones = ctypes.POINTER(PetscInt)()
        call("DMPlexGetCones", self.dm, ctypes.byref(cones))
        return np.ctypeslib.as_array(cones, (count, corners))


def _star_forest(comm: MPI.Comm, roots: int, leaves: Indices, owners: Indices, remote: Indices) -> PETSc.SF:
    forest = PETSc.SF().create(comm)
    forest.setGraph(
        roots, leaves.astype(PETSc.IntType), np.column_stack([owners, remote]).astype(PETSc.IntType).ravel()
    )
    return forest


@contextmanager
def _row_type(values: Reals) -> Iterator[MPI.Datatype]:
    if values.dtype != np.float64 or not values.flags.c_contiguous:
        raise TypeError("vertex values are exchanged as contiguous float64")
    width = int(np.prod(values.shape[1:]))
    if width == 1:  # PETSc cannot add a derived type of one number
        yield MPI.DOUBLE
        return
    unit = MPI.DOUBLE.Create_contiguous(width).Commit()
    yield unit
    unit.Free()

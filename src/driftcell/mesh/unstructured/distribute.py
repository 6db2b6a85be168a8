"""Dividing the cells of a file among the ranks."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.parallel.collective import together
from driftcell.parallel.petsc import PetscInt, call, error_cause

if TYPE_CHECKING:
    from driftcell.readers.meshes.triangulation import Triangulation


@dataclass(frozen=True)
class Entities:
    """The numbers of each cell's vertices, edges, …, and how many the whole mesh has, by dimension."""

    numbers: list[Indices]
    counts: list[int]


@dataclass(frozen=True)
class Share:
    """One rank's cells, before refinement."""

    cell_count: int  # of the whole mesh
    cell_ids: Indices
    materials: Indices
    corners: Reals  # (cell, corner, axis), from the origin of the box
    bends: Reals  # (cell, edge, axis); a mesh that is not curved has no edges here
    periodic: Entities
    unwrapped: Entities


def distribute(whole: Triangulation | None, depth: int, comm: MPI.Comm) -> Share:
    """Collective. `whole` is on the first rank. Entities are sent for the dimensions below `depth`."""
    arrays: list[NDArray[Any]] = []
    sizes, counts, order = [], [], np.arange(0)
    with together(comm):
        if whole is not None:
            parts = _partition(whole, comm.size)
            sizes, order = [len(part) for part in parts], np.concatenate(parts)
            arrays = [np.arange(len(order)), whole.materials, whole.points.offsets[whole.cells]]
            tables = [table(k) for table in (whole.entities, whole.unwrapped_entities) for k in range(depth)]
            counts = [int(table.max()) + 1 for table in tables]
            arrays += tables
            if whole.bends is not None and depth > 1:  # only new vertices follow the curves
                arrays.append(whole.bends)
    sizes, counts, layouts = comm.bcast((sizes, counts, [(array.shape[1:], array.dtype) for array in arrays]))
    received = []
    for shape, dtype in layouts:
        received.append(np.empty((sizes[comm.rank], *shape), dtype))
        row = MPI.BYTE.Create_contiguous(dtype.itemsize * int(np.prod(shape))).Commit()
        comm.Scatterv([arrays.pop(0)[order], sizes, row] if arrays else None, [received[-1], sizes[comm.rank], row])
        row.Free()
    cell_ids, materials, corners, *tables = received
    bends = received[-1] if len(tables) > 2 * depth else corners[:, :0]
    entities = Entities(tables[:depth], counts[:depth]), Entities(tables[depth : 2 * depth], counts[depth:])
    return Share(sum(sizes), cell_ids, materials, corners, bends, *entities)


def _partition(whole: Triangulation, parts: int) -> list[Indices]:
    """The cells of each rank."""
    if PETSc.Options().hasName("petscpartitioner_type"):
        try:
            return _by_partitioner(whole, parts)
        except PETSc.Error as error:
            raise InputError(
                f"-petscpartitioner_type: {error_cause(error)} Choose one that this PETSc has, or leave it out."
            ) from None
    points = whole.points
    centres = sum(points.offsets[column] for column in whole.cells.T) / points.unit
    return bisect(centres, np.arange(len(centres)), parts)


def _by_partitioner(whole: Triangulation, parts: int) -> list[Indices]:
    """PETSc's partition of the graph in which cells that share a facet are joined, across the seam too."""
    count, corners = whole.cells.shape
    pairs = whole.pairs // corners
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    edges = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).astype(PETSc.IntType)
    starts = np.searchsorted(edges[:, 0], np.arange(count + 1)).astype(PETSc.IntType)
    partitioner, sizes = PETSc.Partitioner().create(PETSc.COMM_SELF), PETSc.Section().create(PETSc.COMM_SELF)
    partitioner.setFromOptions()
    graph, found, order = (starts, edges[:, 1].copy()), ctypes.c_void_p(), ctypes.POINTER(PetscInt)()
    weights = [None] * (3 if PETSc.Sys.getVersion() >= (3, 21) else 2)  # of cells, facets and parts
    numbers = PetscInt(min(parts, count)), PetscInt(count)
    call("PetscPartitionerPartition", partitioner, *numbers, *graph, *weights, sizes, ctypes.byref(found))
    call("ISGetIndices", found, ctypes.byref(order))
    cells = np.ctypeslib.as_array(order, (count,)).astype(np.int64)
    call("ISRestoreIndices", found, ctypes.byref(order))
    call("ISDestroy", ctypes.byref(found))
    ends = np.cumsum([sizes.getDof(part) if part < count else 0 for part in range(parts)])
    return [np.sort(part) for part in np.split(cells, ends[:-1])]


def bisect(centres: Reals, cells: Indices, parts: int) -> list[Indices]:
    """Recursive coordinate bisection, each time across the longest extent. Parts keep the order of the cells."""
    if parts == 1 or not len(cells):
        return [np.sort(cells)] * parts
    positions, lower = centres[cells], parts // 2
    cut = len(cells) * lower // parts
    cells = cells[np.argpartition(positions[:, np.ptp(positions, axis=0).argmax()], cut)]
    return bisect(centres, cells[:cut], lower) + bisect(centres, cells[cut:], parts - lower)

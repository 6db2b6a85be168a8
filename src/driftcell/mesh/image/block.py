"""One rank's block of an image, which both its mesh and its graphs are made from."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Indices
from driftcell.mesh.coarsening import grid_interpolations
from driftcell.mesh.image.coarsening import VertexGraph, graph_interpolations
from driftcell.mesh.image.subdomain import Subdomain
from driftcell.mesh.mesh import GAMG_THRESHOLD, Vertices
from driftcell.mesh.partition import Partition
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import together

_SLAB_LAYERS = 32  # for each rank; thinner slabs have too large a halo
_FEW_VOXELS = 16  # on which smoothers meet singular blocks
# A symmetric solve enters Ā squared. On a large image with walls this leaves 1e-10, where the voxels leave 1e-2.
_SCAN_RTOL, _SCAN_VOXELS, _SCAN_CONTRAST = 1e-5, 10**6, 10


class VoxelBlock:
    """The materials of a rank's voxels.

    `read` gives the materials on a grid of voxel indices, and `solid` says which of them nothing enters.
    With fixed ends, `grid` has one more layer along each axis than `resolution`. It is solid, so nothing wraps.
    """

    def __init__(
        self,
        unit_cell: UnitCell,
        resolution: Sequence[int],
        read: Callable[[list[Indices]], Indices],
        solid: NDArray[np.bool_],
        comm: MPI.Comm,
        fixed_ends: bool = False,
    ) -> None:
        """Collective."""
        self.unit_cell, self.resolution, self.comm, self.fixed_ends = unit_cell, tuple(resolution), comm, fixed_ends
        shape = [side + 1 if fixed_ends else side for side in resolution]
        spacing = np.divide(unit_cell.sides, resolution)
        # Slabs hold their vertices in the order of the files, so a checkpoint needs no exchange and no index.
        thick = shape[-1] >= _SLAB_LAYERS * comm.size
        self.grid = (Partition.slabs if thick else Partition.balanced)(shape, spacing, comm.size)
        self.subdomain = subdomain = Subdomain(self.grid, comm)
        self.solid = np.append(solid, True)  # the last material is that of the extra layers

        around = [
            np.arange(start - 1, start + len(indices) + 2) % side
            for start, indices, side in zip(subdomain.start, subdomain.indices, shape, strict=True)
        ]
        with together(comm):
            padded = np.full([3] * len(shape), len(solid)) if subdomain.idle else read(around)
            self.padded: Indices = padded.astype(np.uint16)  # the materials, with one layer before and two after
        if fixed_ends and not subdomain.idle:
            for axis, indices in enumerate(around):
                np.moveaxis(self.padded, -1 - axis, 0)[indices == resolution[axis]] = len(solid)

    def relabelled(self, padded: Indices, solid: NDArray[np.bool_]) -> VoxelBlock:
        """The same pores, divided into other materials."""
        other = copy.copy(self)
        other.padded, other.solid = padded, np.append(solid, True)
        return other

    @property
    def materials(self) -> Indices:
        return self.padded[(slice(1, -2),) * self.padded.ndim]

    @cached_property
    def fills_cell(self) -> bool:
        """Collective. Whether no voxel is solid."""
        has_solid = self.fixed_ends or (self.solid[:-1].any() and self.solid[self.materials].any())
        return not self.comm.allreduce(bool(has_solid), MPI.LOR)


class OnVoxels(Vertices):
    """The vertices of a mesh or a graph of an image."""

    def __init__(self, block: VoxelBlock) -> None:
        """Collective."""
        self.block, self.unit_cell, self.fixed_ends = block, block.unit_cell, block.fixed_ends
        self.fills_cell = block.fills_cell
        self.voxel_count = math.prod(block.resolution)

    @property
    def comm(self) -> MPI.Comm:
        return self.block.comm

    @property
    def solver_tuning(self) -> dict[str, str | None]:
        if self.voxel_count <= _FEW_VOXELS:
            return {"pc_type": "lu"}
        options: dict[str, str | None] = {}
        if not self.fills_cell:  # levels lose accuracy at walls, which a second coarse correction makes up for
            options["pc_mg_cycle_type"] = "w"
        if np.count_nonzero(~self.block.solid) > 1:  # geometric levels cross the jumps, and converge slowly but surely
            options |= {"pc_gamg_threshold": GAMG_THRESHOLD, "ksp_max_it": "600"}
        return options

    def sufficient_rtol(self, contrast: float) -> float | None:
        is_scan = not self.fills_cell and self.voxel_count > _SCAN_VOXELS
        return _SCAN_RTOL if is_scan and contrast <= _SCAN_CONTRAST else None

    def vertex_ids(self) -> Indices | range:
        return self.block.subdomain.ids(self.counts(), self.block.grid.shape)

    def interpolations(self, coarsest: int | None = None) -> Iterator[PETSc.Mat] | None:
        """Without solid the vertices are one to a voxel, as on a grid. A tiny grid has no levels of its own."""
        if not self.fills_cell or max(self.block.resolution) <= 2:
            return graph_interpolations(self.vertex_graph, self.block.grid.spacing, self.comm, coarsest)
        return grid_interpolations(self.block.grid, self.comm, coarsest)

    @abstractmethod
    def counts(self) -> Indices:
        """How many vertices sit at each point of the block."""

    @abstractmethod
    def vertex_graph(self) -> VertexGraph:
        """Collective. The owned vertices and their edges, from which the levels of multigrid are made."""

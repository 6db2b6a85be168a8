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
from driftcell.mesh.image.subdomain import Subdomain, spread
from driftcell.mesh.mesh import Vertices
from driftcell.mesh.partition import Partition
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import together

_SLAB_LAYERS = 32  # for each rank; thinner slabs have too large a halo


class VoxelBlock:
    """`read` gives the materials on a grid of voxel indices, and `solid` says which of them nothing enters.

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
        shape, spacing = [side + fixed_ends for side in resolution], np.divide(unit_cell.sides, resolution)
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
        for axis, indices in enumerate(around if fixed_ends and not subdomain.idle else ()):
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
        """Collective."""
        has_solid = self.fixed_ends or (self.solid[:-1].any() and self.solid[self.materials].any())
        return not self.comm.allreduce(bool(has_solid), MPI.LOR)


class OnVoxels(Vertices):
    """The vertices of a mesh or a graph of an image."""

    def __init__(self, block: VoxelBlock) -> None:
        """Collective."""
        self.block, self.unit_cell, self.fixed_ends = block, block.unit_cell, block.fixed_ends
        self.fills_cell = block.fills_cell
        self.voxel_count, self.voxel_phases = math.prod(block.resolution), int((~block.solid).sum())

    @property
    def comm(self) -> MPI.Comm:
        return self.block.comm

    def vertex_ids(self) -> Indices | range:
        grid, counts = self.block.grid, self.counts()
        if max(grid.parts[:-1], default=1) > 1:
            return spread(self.block.subdomain.natural_numbers(counts, grid.shape)[0], counts)
        count = int(counts.sum())
        first = self.comm.exscan(count) or 0
        return range(first, first + count)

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
        """Collective."""

"""The voxels of an image as a network of resistors, one across each face between two open voxels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.image.coarsening import VertexGraph
from driftcell.mesh.image.subdomain import positions, spread
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import BLOCK_POINTS, Block, Mesh, Unwrapped
from driftcell.mesh.plex import Plex

_INTERVAL_GRADIENTS = np.array([-1.0, 1.0]).reshape(2, 1, 1)


class Network(Mesh):
    """A mesh of intervals: its vertices are voxels, its cells are resistors, and their volumes are conductances.

    `resistivity` is by material and axis. A rank has the far faces of its voxels, listed axis by axis. Along an
    axis of one voxel, a face joins a voxel to itself; such faces have conductances but are not cells.
    """

    def __init__(self, voxels: Mesh, resistivity: Reals) -> None:
        assert isinstance(voxels, VoxelMesh), "only voxels have faces to put resistors on"
        self.unit_cell, self.simplices, self.voxels = voxels.unit_cell, np.array([[0, 1]], np.int32), voxels
        self.fills_cell, self.voxel_count, self.voxel_phases = (
            voxels.fills_cell,
            voxels.voxel_count,
            voxels.voxel_phases,
        )
        n, subdomain = self.dimension, voxels.subdomain
        self.faces: list[NDArray[np.bool_]] = [np.logical_and(*_sides(voxels.is_open, axis)) for axis in range(n)]
        self.conductances: list[Reals] = [
            1 / (spacing**2 * self.face_means(resistivity[:, axis].take(voxels.materials), axis))
            for axis, spacing in enumerate(voxels.grid.spacing)
        ]
        self.axes = [axis for axis in range(n) if voxels.resolution[axis] > 1]  # whose faces are cells

        self._counts = np.zeros(self.faces[0].shape, np.uint8)  # a voxel with no neighbour has no vertex
        ends = [np.empty((0, 2), np.int32)]
        for axis in self.axes:
            self._counts |= self.faces[axis] | subdomain.previous(self.faces[axis], axis)
        first, owned, owners, remote = subdomain.local_numbers(self._counts)
        for axis in self.axes:
            ends.append(np.column_stack([side[self.faces[axis]] for side in _sides(first, axis)]))
        ghosts = owned + np.arange(len(owners))
        self.plex = Plex(voxels.comm, 1, np.concatenate(ends), owned + len(ghosts), ghosts, owners, remote)
        self.cell_conductances = self.on_cells(self.conductances)

    def face_means(self, values: Reals, axis: int) -> Reals:
        """On the faces across an axis, the mean of the values in their two voxels."""
        before, after = _sides(values, axis)
        return (before[self.faces[axis]] + after[self.faces[axis]]) / 2

    def on_cells(self, by_axis: list[Reals]) -> Reals:
        """Values on the faces of each axis, as one for each cell."""
        return np.concatenate([np.empty(0), *(by_axis[axis] for axis in self.axes)])

    def outflow(self, currents: Reals) -> Reals:
        """Collective. What leaves each owned vertex, for a current in each cell."""
        leaving, arriving = (np.bincount(ends, currents, self.plex.vertex_count) for ends in self.plex.cells.T)
        return self.plex.to_owners((leaving - arriving).astype(float))

    def blocks(self) -> Iterator[Block]:
        for start in range(0, len(self.plex.cells), BLOCK_POINTS):
            chosen = slice(start, start + BLOCK_POINTS)
            yield Block(
                self.plex.cells[None, chosen], [], _INTERVAL_GRADIENTS, self.cell_conductances[None, None, chosen]
            )

    def interpolations(self) -> Iterator[PETSc.Mat] | None:
        tails, heads = self.plex.cells.T
        return self.voxels.levels(lambda: VertexGraph.of(self.plex, positions(self._counts), tails, heads))

    def vertex_ids(self) -> Indices:
        return spread(self.voxels.subdomain.natural_numbers(self._counts, self.voxels.resolution)[0], self._counts)

    def coordinates(self) -> Reals:
        return self.voxels.subdomain.coordinates(self._counts) + self.voxels.grid.spacing / 2

    def unwrapped(self) -> Unwrapped:
        raise TypeError("a network is solved on, but never stored")


def _sides(values: NDArray[Any], axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """From values on a block and its far layers: those in the block, and those one step on along an axis."""
    beyond = tuple(slice(1, None) if k == axis else slice(-1) for k in reversed(range(values.ndim)))
    return values[(slice(-1),) * values.ndim], values[beyond]

"""The uniform Kuhn mesh of a box."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.coarsening import grid_interpolations
from driftcell.mesh.mesh import BLOCK_POINTS, Block, Geometry, Mesh, Unwrapped
from driftcell.mesh.partition import Partition
from driftcell.mesh.patch import Patch
from driftcell.mesh.plex import Plex
from driftcell.model.unit_cell import UnitCell
from driftcell.simplicial.numbering import flat_numbers, open_grid
from driftcell.simplicial.simplices import KuhnBox, box_corners

_PATCH_CELLS = 3  # along each side, so that a vertex and its neighbours are all different


class UniformGeometry(Geometry):
    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int]) -> None:
        self.unit_cell, self.resolution = unit_cell, tuple(resolution)
        self.vertex_count, self.has_patch = math.prod(self.resolution), min(resolution) >= _PATCH_CELLS

    def build(self, comm: MPI.Comm) -> UniformMesh:
        return UniformMesh(self.unit_cell, self.resolution, comm)

    def identity_in_space(self) -> dict[str, Any]:
        cell = [*map(list, self.unit_cell.lattice)] if self.unit_cell.lattice else list(self.unit_cell.sides)
        return {"cell": cell, "resolution": list(self.resolution)}

    def with_resolution(self, resolution: Sequence[int]) -> UniformGeometry:
        return type(self)(self.unit_cell, resolution)

    def finer(self) -> UniformGeometry:
        return self.with_resolution([2 * count for count in self.resolution])


class UniformMesh(Mesh):
    """Each rank owns a block of vertices and the boxes that start at them."""

    fills_cell = True

    def __init__(self, unit_cell: UnitCell, resolution: Sequence[int], comm: MPI.Comm, periodic: bool = True) -> None:
        self.unit_cell, self.resolution, self.grid_lines = unit_cell, tuple(resolution), tuple(resolution)
        self.grid = grid = Partition.balanced(resolution, np.divide(unit_cell.sides, resolution), comm.size, periodic)
        self._kuhn = KuhnBox(grid.spacing)
        self.simplices = self._kuhn.simplices
        self._owned = grid.owned(comm.rank)
        self._boxes = [owned[owned < count] for owned, count in zip(self._owned, resolution, strict=True)]
        self._reach = [np.append(boxes, boxes[-1:] + 1) for boxes in self._boxes]

        # An axis that is not cut wraps round within the rank; the others end in a layer of ghosts.
        margins = [1 if parts > 1 else 0 for parts in grid.parts]
        local = [
            reach % size if margin else owned
            for reach, owned, size, margin in zip(self._reach, self._owned, grid.shape, margins, strict=True)
        ]
        shape = [len(indices) for indices in local]
        wrapped = [np.arange(len(reach)) % max(size, 1) for reach, size in zip(self._reach, shape, strict=True)]
        self._vertex_at = flat_numbers(open_grid(wrapped), shape).astype(np.int32)
        owners, numbers = (array.ravel() for array in grid.locate(open_grid(local), margins))
        ghosts = np.flatnonzero(owners != comm.rank)
        if periodic and min(resolution) >= _PATCH_CELLS:
            self.patch = Patch(grid, comm)
        cells = _corner_values(self._vertex_at)
        self.plex = Plex(comm, unit_cell.dimension, cells, math.prod(shape), ghosts, owners[ghosts], numbers[ghosts])

    def blocks(self) -> Iterator[Block]:
        if not len(self.plex.cones):
            return
        kuhn, n = self._kuhn, self.dimension
        volume = np.array(1 / (math.prod(self.resolution) * len(self.simplices)))
        boxes = self._boxes if n > 1 else [*self._boxes, np.arange(1)]  # a line is one row
        cones = self.plex.cones.reshape(*(len(indices) for indices in reversed(boxes)), -1)

        def positions(axis: int, indices: Indices) -> Reals:
            return self.unit_cell.origin[axis] + (indices + kuhn.offsets[axis]) * self.grid.spacing[axis]

        # Layers vary fastest, so that what depends on x and y alone is evaluated once for all of them.
        layers = [list(enumerate(positions(axis, index) for index in boxes[axis])) for axis in range(n - 1, 1, -1)]
        per_block = max(1, BLOCK_POINTS // kuhn.simplices.size)
        for columns in _slices(len(boxes[0]), per_block):
            x = positions(0, boxes[0][columns])
            for rows in _slices(len(boxes[1]), max(1, per_block // x.shape[-1])):
                plane = [x, positions(1, boxes[1][rows, None])] if n > 1 else [x]
                for layer in itertools.product(*layers):
                    chosen = self.plex.vertices_of(cones[(*(k for k, _ in layer), rows, columns)])
                    points = plane + [position for _, position in reversed(layer)]
                    yield Block(chosen, points, kuhn.gradients, volume)

    @property
    def span(self) -> float:
        return float(self.unit_cell.length / self.grid.spacing.min())

    def interpolations(self, coarsest: int | None = None) -> Iterator[PETSc.Mat]:
        return grid_interpolations(self.grid, self.comm, coarsest)

    def vertex_ids(self) -> Indices | range:
        if self.patch and self.grid.is_slabs:
            return range(self.plex.first_owned, self.plex.first_owned + self.patch.count)
        return flat_numbers(open_grid(self._owned), self.grid.shape).ravel()

    def coordinates(self) -> Reals:
        return self._positions(self._owned)

    def cross_sections(self) -> Iterator[tuple[int, Indices]]:
        layers = np.broadcast_arrays(*open_grid(self._owned))
        return ((count, indices.ravel()) for count, indices in zip(self.grid.shape, layers, strict=True))

    def unwrapped(self) -> Unwrapped:
        shape = [count + 1 for count in self.resolution]
        number_type = np.int32 if math.prod(shape) < 2**31 else np.int64
        # Each point once: the far layer of a block is the next rank's, unless it is the box's own face.
        kept = [
            reach[(reach < reach[-1:]) | (reach == count)]
            for reach, count in zip(self._reach, self.resolution, strict=True)
        ]
        return Unwrapped(
            point_ids=flat_numbers(open_grid(kept), shape).ravel(),
            point_count=math.prod(shape),
            points=self._positions(kept),
            vertices=self._vertex_at[tuple(slice(len(indices)) for indices in reversed(kept))].ravel(),
            cell_ids=flat_numbers(open_grid(self._boxes), self.resolution).ravel(),
            cell_count=math.prod(self.resolution),
            cells=_corner_values(flat_numbers(open_grid(self._reach), shape).astype(number_type)),
        )

    def _positions(self, axes: Sequence[Indices]) -> Reals:
        lines = [
            start + indices * step
            for start, indices, step in zip(self.unit_cell.origin, axes, self.grid.spacing, strict=True)
        ]
        return np.stack(np.broadcast_arrays(*open_grid(lines)), axis=-1).reshape(-1, self.dimension)


def _corner_values(at_points: Indices) -> Indices:
    """For each box of a grid of points, the values at its corners."""
    corners = [
        at_points[tuple(slice(1, None) if offset else slice(-1) for offset in reversed(corner))]
        for corner in box_corners(at_points.ndim)
    ]
    values = np.empty((*corners[0].shape, len(corners)), at_points.dtype)
    if at_points.ndim <= 2:
        np.stack(corners, axis=-1, out=values)
    else:
        for k, layer in enumerate(values):  # one at a time stays in cache
            np.stack([corner[k] for corner in corners], axis=-1, out=layer)
    return values.reshape(-1, len(corners))


def _slices(count: int, most: int) -> list[slice]:
    """Even pieces of at most `most`."""
    pieces = -(-count // most)
    return [slice(k * count // pieces, (k + 1) * count // pieces) for k in range(pieces)]

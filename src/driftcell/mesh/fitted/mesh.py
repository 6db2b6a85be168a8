"""The Kuhn mesh of a box, with its simplices split along the interfaces and its solid removed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression
from driftcell.mesh.coarsening import grid_interpolations
from driftcell.mesh.fitted.cutting import CutBlock, oriented_simplices
from driftcell.mesh.fitted.level_set import TOLERANCE, Chart, LevelSet, Mask
from driftcell.mesh.fitted.ownership import Owners, numbered_by_group
from driftcell.mesh.fitted.quadrature import quadrature_places
from driftcell.mesh.mesh import BLOCK_POINTS, Block, Mesh, Unwrapped
from driftcell.mesh.partition import Partition
from driftcell.mesh.plex import Plex
from driftcell.parallel.collective import together
from driftcell.simplicial.simplices import KuhnBox, chunks, cofactors, gather

_SLIVER = 30  # a stiffness that one smooth surface does not cause; thin layers and crossing surfaces do
_FLAT = 3  # the mean width of the boxes along an axis over the least


class NoPores(CaseError):
    """A finer mesh may have some."""


def block_of(grid: Partition, rank: int) -> tuple[Indices, Indices]:
    """The first and the last corner of a rank's boxes."""
    first = np.array([owned[0] if len(owned) else 0 for owned in grid.owned(rank)])
    return first, first + [len(owned) for owned in grid.owned(rank)]


class FittedMesh(Mesh):
    """Whole boxes, which share their gradients as on the plain grid, and then the pieces of the others.

    The plex wants cells of one kind, so it holds a piece as a box whose Kuhn simplices are all that piece.
    """

    def __init__(self, chart: Chart, level_sets: Sequence[LevelSet], solid: Expression, comm: MPI.Comm) -> None:
        self.unit_cell, self._chart, self._kuhn = chart.unit_cell, chart, KuhnBox(np.ones(len(chart.spacing)))
        self.simplices, self._solid, n = self._kuhn.simplices, solid, self.dimension
        self._is_uncut, self.fixed_ends = not level_sets, chart.fixed_ends
        self._grid = Partition.balanced(chart.resolution.tolist(), chart.spacing, comm.size)
        with together(comm):
            block = CutBlock(chart, level_sets, *block_of(self._grid, comm.rank))
            points, solid_pieces = quadrature_places(block, level_sets, solid)
            solid_boxes = chart.values(solid, block.places[block.boxes[:, 0]] + 0.5) != 0
        self._boxes, self._pieces = block.boxes[~solid_boxes], block.pieces[~solid_pieces]
        self._groups = block.homes[self._boxes[:, 0]], block.homes[block.piece_boxes[~solid_pieces]]
        self._places, self._homes, self._keys = block.places, block.homes, block.keys
        self.fills_cell = not comm.allreduce(solid_boxes.any() or solid_pieces.any(), MPI.LOR)

        owners = Owners(self._grid, comm)
        if not self.fills_cell:
            is_wall = np.zeros(len(self._keys), bool)
            is_wall[block.boxes[solid_boxes]] = is_wall[block.pieces[solid_pieces]] = True
            self._separate_pores(owners, owners.anywhere(self._homes, self._keys, is_wall))
        del block
        is_used = np.zeros(len(self._keys), bool)
        is_used[self._boxes] = is_used[self._pieces] = True
        self._used, self._vertex_at = np.flatnonzero(is_used), np.zeros(len(is_used), np.int32)
        self._vertex_at[is_used], self._owned_homes, ghosts = owners.vertices(self._homes[is_used], self._keys[is_used])
        owned, count = len(self._owned_homes), len(self._owned_homes) + len(ghosts[0])
        if not comm.allreduce(owned):
            raise NoPores(
                "solid", "it is true in the whole cell, or leaves only pores that are too small for the mesh."
            )
        self.plex = Plex(comm, n, self._vertex_at[self._cells()], count, np.arange(owned, count), *ghosts)

        local = np.full((count, n), -np.inf)
        local[self._vertex_at[is_used]] = chart.wrapped(self._places[is_used])
        self._owned_places = self.plex.to_owners(local, MPI.MAX)
        fluid = chunks(np.flatnonzero(~solid_pieces), BLOCK_POINTS // (n + 1))
        parts = zip(chunks(self._pieces, BLOCK_POINTS // (n + 1)), fluid, strict=True)
        self._piece_blocks = [self._block(pieces, points[:, chosen]) for pieces, chosen in parts if len(pieces)]
        self.has_slivers = comm.allreduce(max(map(self._stiffness, self._piece_blocks), default=0), MPI.MAX) > _SLIVER
        # Without the grid's levels, which halve the short sides first, stretched boxes are as bad.
        self.has_slivers |= not self.fills_cell and (chart.spacing.max() / chart.spacing.min()) ** 2 > _SLIVER
        # And those levels know nothing of the flat boxes in a thin interval.
        self.has_slivers |= (chart.spacing / chart.least_spacing).max() > _FLAT

    def blocks(self) -> Iterator[Block]:
        chart, kuhn = self._chart, self._kuhn
        slopes = kuhn.gradients.reshape(-1, self.dimension, 1)
        for boxes in filter(len, chunks(self._boxes, BLOCK_POINTS // kuhn.simplices.size)):
            first = self._places[boxes[:, 0]]
            starts, widths = chart.points(first).T, chart.widths(first)
            points = [
                start + offsets * width for start, offsets, width in zip(starts, kuhn.offsets, widths, strict=True)
            ]
            gradients = (slopes / widths).reshape(len(kuhn.gradients), 1, -1)
            yield Block(
                self._vertex_at[boxes][None], points, gradients, self._box_volumes(widths) / len(self.simplices)
            )
        yield from self._piece_blocks

    @property
    def span(self) -> float:
        return float(self.unit_cell.length / self._chart.least_spacing.min())

    def interpolations(self, coarsest: int | None = None) -> Iterator[PETSc.Mat] | None:
        """The grid's levels would join what a wall separates."""
        return self._levels(coarsest) if self.fills_cell and not self.fixed_ends else None

    def vertex_ids(self) -> Indices:
        """Collective."""
        return numbered_by_group(self._owned_homes, math.prod(self._grid.shape), self.comm)[0]

    def coordinates(self) -> Reals:
        """The points of the owned vertices. Those on a wall lie just beside it, where the formulas are defined."""
        chart, places = self._chart, self._owned_places
        if self.fills_cell or self.fixed_ends:  # which have no formula to read at a vertex, and need exact faces
            return chart.points(places)
        is_solid = (
            np.array([chart.values(self._solid, (places + step) % chart.resolution) for step in chart.probes]) != 0
        )
        steps = np.where(is_solid.any(axis=0)[:, None], chart.probes[is_solid.argmin(axis=0)], 0)
        return chart.points((places + steps) % chart.resolution)

    def cross_sections(self) -> Iterator[tuple[int, Indices]]:
        if self.fills_cell and self._is_uncut:
            yield from zip(self._grid.shape, self._owned_places.T.astype(np.int64), strict=True)

    def seam(self) -> tuple[Indices, Indices, Indices]:
        cells, is_far = self._cells(), (self._places == self._chart.resolution) & (not self.fixed_ends)
        crossing = is_far.any(axis=1)[cells].any(axis=1)
        return self.plex.cells[~crossing], self.plex.cells[crossing], is_far[cells[crossing]].astype(np.int8)

    def unwrapped(self) -> Unwrapped:
        """Collective. All cells are simplices."""
        n, used = self.dimension, self._used
        ids = self.plex.with_ghosts(self.vertex_ids().astype(float)).astype(np.int64)
        images = (self._places[used] == self._chart.resolution) @ (1 << np.arange(n))
        names, first, inverse = np.unique(ids[self._vertex_at[used]] << n | images, True, True)
        point_ids, point_count = numbered_by_group(names, self.total << n, self.comm)
        point_at = np.zeros(len(self._places), np.int32 if point_count < 2**31 else np.int64)
        point_at[used] = point_ids[inverse]
        groups = np.append(np.repeat(self._groups[0], len(self.simplices)), self._groups[1])
        whole = point_at[self._boxes].take(oriented_simplices(n), axis=1).reshape(-1, n + 1)
        return Unwrapped(
            point_ids,
            point_count,
            self._chart.points(self._places[used[first]]),
            self._vertex_at[used[first]],
            *numbered_by_group(groups, math.prod(self._grid.shape), self.comm),
            np.concatenate([whole, point_at[self._pieces]]),
        )

    def _cells(self) -> Indices:
        return np.concatenate([self._boxes, self._pieces[:, self._chart.corners.sum(axis=1)]])

    def _separate_pores(self, owners: Owners, is_wall: Mask) -> None:
        """Collective. Gives each cell points of its own on the walls, whose keys say which are one vertex."""
        n, at_wall = self.dimension, np.flatnonzero(is_wall[self._boxes].any(axis=1))
        of_boxes = self._boxes[at_wall][:, self.simplices]
        simplices = np.concatenate([self._pieces, of_boxes.reshape(-1, n + 1)])
        rows, corners = np.nonzero(is_wall[simplices])
        points, others = simplices[rows, corners], simplices[rows[:, None], (corners[:, None] + 1 + range(n)) % (n + 1)]
        keys = owners.pore_keys(self._homes[points], self._keys[points], self._keys[others])
        simplices[rows, corners] = len(self._keys) + np.arange(len(keys))
        self._places = np.concatenate([self._places, self._places[points]])
        self._homes, self._keys = np.append(self._homes, self._homes[points]), np.append(self._keys, keys)
        self._boxes[at_wall[:, None, None], self.simplices] = simplices[len(self._pieces) :].reshape(of_boxes.shape)
        self._pieces = simplices[: len(self._pieces)]

    def _block(self, pieces: Indices, points: Reals) -> Block:
        n = self.dimension
        determinants, normals = cofactors(gather(self._places, pieces))
        widths = self._chart.widths(self._places[pieces].mean(axis=1))
        gradients = normals / determinants / widths
        gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients]).reshape(-1, 1, len(pieces))
        volumes = determinants * self._box_volumes(widths) / math.factorial(n)
        by_axis = list(np.moveaxis(points[:, None], -1, 0).copy())
        itself = np.arange(n + 1, dtype=np.int32)[None]
        return Block(self._vertex_at[pieces][None], by_axis, gradients, volumes, simplices=itself)

    def _box_volumes(self, widths: Reals) -> Reals:
        """As fractions of the unit cell, in the layout of `Block`."""
        return widths.prod(axis=0)[None, None] / math.prod(self.unit_cell.sides)

    def _stiffness(self, block: Block) -> float:
        """The largest entry that one of its pieces gives the Laplacian, in units of cells."""
        slopes = block.gradients.reshape(self.dimension + 1, self.dimension, -1) * self._chart.spacing[:, None]
        return float((np.square(slopes).sum(axis=1) * block.volumes).max()) * math.prod(self._grid.shape)

    def _levels(self, coarsest: int | None) -> Iterator[PETSc.Mat]:
        """The interpolations, first from the plain grid, whose simplices step along the axes by falling offset."""
        grid = self._grid
        starts, offsets = np.divmod(self._owned_places, 1)
        order = np.argsort(-offsets, axis=1)
        weights = -np.diff(np.take_along_axis(offsets, order, axis=1), axis=1, prepend=1, append=0)
        paths = np.pad(np.cumsum(1 << order, axis=1), ((0, 0), (1, 0)))
        rows, corners = np.nonzero(weights > TOLERANCE**2)
        indices = (starts[rows].astype(np.int64) + self._chart.corners[paths[rows, corners]]) % grid.shape
        columns = grid.global_numbers(list(indices.T))
        by_column = np.lexsort([columns, rows])
        csr = (np.searchsorted(rows, np.arange(len(starts) + 1)), columns[by_column])
        sizes = (len(starts), self.total), (math.prod(map(len, grid.owned(self.comm.rank))), math.prod(grid.shape))
        values = weights[rows, corners][by_column]
        yield PETSc.Mat().createAIJ(sizes, csr=(*(each.astype(PETSc.IntType) for each in csr), values), comm=self.comm)
        yield from grid_interpolations(grid, self.comm, coarsest)

"""One rank's part of a mesh from a file, refined where it lies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.mesh.mesh import BLOCK_POINTS, Block, Mesh, Unwrapped
from driftcell.mesh.plex import Plex
from driftcell.mesh.unstructured.curved import refuse_folds, small_corners
from driftcell.mesh.unstructured.distribute import Share
from driftcell.mesh.unstructured.subdivision import Subdivision, Translates, point_count
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import together
from driftcell.parallel.ordering import Ordering
from driftcell.simplicial.numbering import by_first_use
from driftcell.simplicial.quadratic import bend_weights
from driftcell.simplicial.simplices import cofactors, quadrature_rule

_LEAST_COLUMNS = 16


@dataclass(frozen=True)
class _Piece:
    """The cells of a block. Columns are cells of the file, and rows are translates within them."""

    columns: Indices  # places in the share
    translates: Translates
    material: int
    gradients: Reals  # (n, axis, column): of the hats 1 to n of the file's cells
    volumes: Reals  # of the small simplices, signed as the file's cells are
    is_curved: bool  # each small simplex then has gradients and a volume of its own

    def spread(self, at_lattice: Indices) -> Indices:
        """Values at the corners of its cells, from those at (cell of the share, point of the lattice)."""
        corners = self.translates.cells[:, None, :]
        return at_lattice[self.columns[:, None], corners].reshape(-1, corners.shape[2])


class SimplexMesh(Mesh):
    """Only the file's cells have a geometry of their own; that of the refined ones follows from it and the lattice."""

    def __init__(
        self,
        unit_cell: UnitCell,
        share: Share,
        subdivision: Subdivision,
        labelled: bool,
        fixed_ends: bool,
        comm: MPI.Comm,
    ) -> None:
        n = unit_cell.dimension
        self.unit_cell, self._share, self._subdivision, self._labelled = unit_cell, share, subdivision, labelled
        self.fixed_ends = fixed_ends
        self.simplices = np.arange(n + 1, dtype=np.int32)[None]
        with together(comm):
            refuse_folds(unit_cell, subdivision, share.corners, share.bends)
            self._pieces = list(self._cut())
            ids = subdivision.numbers(share.periodic.numbers, share.periodic.counts)
            self._vertex_at, self._first_use = by_first_use(ids)
            self._ids = ids.ravel()[self._first_use]
            del ids
            cells = self._cells(self._vertex_at)

        # Every rank that has a vertex offers its own number for it, and all are told the offer that was kept.
        directory = Ordering(self._ids, point_count(share.periodic.counts, subdivision.parts), comm)
        offers = np.arange(len(self._ids)) * comm.size + comm.rank
        remote, owners = np.divmod(directory.from_slab(directory.to_slab(offers)), comm.size)
        ghosts = np.flatnonzero(owners != comm.rank)
        self.plex = Plex(comm, n, cells, len(self._ids), ghosts, owners[ghosts], remote[ghosts])

    def blocks(self) -> Iterator[Block]:
        n, start = self.dimension, 0
        rule = quadrature_rule(n)
        for piece in self._pieces:
            translates, shape = piece.translates, (len(piece.translates.cells), len(piece.columns))
            cells = self.plex.cells[start : start + math.prod(shape)].reshape(*shape, n + 1)
            start += math.prod(shape)
            if piece.is_curved:
                yield self._curved_block(piece, cells)
                continue
            weights = np.tensordot(rule, self._subdivision.weights[translates.cells.T], axes=1).reshape(-1, n + 1)
            corners = self._share.corners.take(piece.columns, axis=0).T.copy()
            points = [(weights @ corners[axis] + self.unit_cell.origin[axis]).reshape(-1, *shape) for axis in range(n)]
            gradients = (translates.gradients @ piece.gradients.reshape(n, -1)).reshape(-1, 1, shape[1])
            yield Block(cells, points, gradients, np.abs(piece.volumes)[None, None], piece.material)

    def _curved_block(self, piece: _Piece, cells: Indices) -> Block:
        n, share, shape = self.dimension, self._share, cells.shape[:2]
        hats, sides = self._subdivision.weights[piece.translates.cells], np.array(self.unit_cell.sides)[:, None]
        corners = small_corners(hats, share.corners[piece.columns], share.bends[piece.columns])
        rule, origin = quadrature_rule(n), self.unit_cell.origin
        points = [np.tensordot(rule, corners[:, axis], axes=1) + origin[axis] for axis in range(n)]
        determinants, normals = cofactors(corners.reshape(n + 1, n, -1) / sides)
        gradients = normals / determinants / sides
        gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients]).reshape(-1, *shape)
        return Block(
            cells, points, gradients, np.abs(determinants).reshape(1, *shape) / math.factorial(n), piece.material
        )

    def vertex_ids(self) -> Indices:
        return self._ids[self.plex.owned]

    def coordinates(self) -> Reals:
        offsets = self._offsets(self._first_use[self.plex.owned])
        far = self.unit_cell.sides if self.fixed_ends else 0
        return self.unit_cell.origin + np.where(offsets < np.multiply(self.unit_cell.sides, 1 - 1e-14), offsets, far)

    def seam(self) -> tuple[Indices, Indices, Indices]:
        # A point of the lattice is on a far face if all the corners that it lies between are.
        is_before = (self._subdivision.weights > 0) @ (self._share.corners != self.unit_cell.sides)
        is_far = (~is_before & (not self.fixed_ends)).astype(np.int8)
        shifts = np.stack([self._cells(is_far[..., axis]) for axis in range(self.dimension)], axis=-1)
        crossing = (shifts != shifts[:, :1]).any(axis=(1, 2))
        return self.plex.cells[~crossing], self.plex.cells[crossing], shifts[crossing]

    def unwrapped(self) -> Unwrapped:
        share, subdivision = self._share, self._subdivision
        ids = subdivision.numbers(share.unwrapped.numbers, share.unwrapped.counts)
        point_ids, first_use = np.unique(ids, return_index=True)
        cells, per_cell = self._cells(ids), subdivision.parts**subdivision.n
        cell_ids, materials = np.empty(len(cells), np.int64), np.empty(len(cells), np.int32)
        start = 0
        for piece in self._pieces:
            rows = piece.translates.first + np.arange(len(piece.translates.cells))
            place = slice(start, start := start + len(rows) * len(piece.columns))
            cell_ids[place] = (share.cell_ids[piece.columns] * per_cell + rows[:, None]).ravel()
            materials[place] = piece.material
            # Viewers give a cell that is inside out a negative volume.
            inside_out = place.start + np.flatnonzero(
                np.tile((piece.volumes < 0) != piece.translates.reflected, len(rows))
            )
            cells[inside_out, :2] = cells[inside_out, 1::-1]
        return Unwrapped(
            point_ids=point_ids,
            point_count=point_count(share.unwrapped.counts, subdivision.parts),
            points=self.unit_cell.origin + self._offsets(first_use),
            vertices=self._vertex_at.ravel()[first_use],
            cell_ids=cell_ids,
            cell_count=share.cell_count * per_cell,
            cells=cells,
            materials=materials if self._labelled else None,
        )

    def _cut(self) -> Iterator[_Piece]:
        share, subdivision, n = self._share, self._subdivision, self.dimension
        if not len(share.corners):
            return
        variants = subdivision.variants(share.corners.transpose(1, 2, 0))
        by_variant = {variant: subdivision.translates_of(variant) for variant in np.unique(variants).tolist()}
        is_curved = share.bends.any(axis=(1, 2))
        order = np.lexsort((is_curved, variants, share.materials))
        kinds = np.column_stack([share.materials, variants, is_curved])[order]
        starts = np.flatnonzero((kinds[1:] != kinds[:-1]).any(axis=1)) + 1
        per_block, sides = BLOCK_POINTS // (n + 1), np.array(self.unit_cell.sides)[:, None]
        for alike in np.split(order, starts):
            material, chosen = int(share.materials[alike[0]]), by_variant[variants[alike[0]]]
            width = max(_LEAST_COLUMNS, per_block // len(chosen[0].cells))
            for columns in np.array_split(alike, -(-len(alike) // width)):
                determinants, normals = cofactors(
                    np.divide(share.corners[columns].transpose(1, 2, 0), sides, order="C")
                )
                gradients = normals / determinants / sides
                volumes = determinants / (math.factorial(n) * subdivision.parts**n)
                height = per_block // len(columns)
                for translates in chosen:
                    for row in range(0, len(translates.cells), height):
                        rows = replace(
                            translates, cells=translates.cells[row : row + height], first=translates.first + row
                        )
                        yield _Piece(columns, rows, material, gradients, volumes, bool(is_curved[alike[0]]))

    def _cells(self, at_lattice: Indices) -> Indices:
        none = np.empty((0, self.dimension + 1), at_lattice.dtype)
        return np.concatenate([none, *(piece.spread(at_lattice) for piece in self._pieces)])

    def _offsets(self, places: Indices) -> Reals:
        """Positions in the box of flat places in (cell of the share, point of the lattice)."""
        cells, points = np.divmod(places, len(self._subdivision.weights))
        hats = self._subdivision.weights[points]
        offsets = np.einsum("ma,mai->mi", hats, self._share.corners[cells])
        if self._share.bends.size:
            offsets += np.einsum("me,mei->mi", bend_weights(hats), self._share.bends[cells])
        return offsets

"""The whole mesh of a file as simplices without the solid. Only the first rank holds it."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from driftcell.base.arrays import Indices
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.medium.unit_cell import UnitCell
from driftcell.readers.meshes.contents import Cells
from driftcell.readers.meshes.facets import facet_corners, facet_points, pair_facets
from driftcell.readers.meshes.formats import read_contents
from driftcell.readers.meshes.labels import cell_materials
from driftcell.readers.meshes.points import Points, box_points
from driftcell.readers.meshes.splitting import split
from driftcell.simplicial.graphs import edge_components
from driftcell.simplicial.numbering import row_keys, without_gaps


@dataclass(frozen=True)
class Triangulation:
    points: Points
    cells: Indices  # with ascending corners
    materials: Indices
    pairs: Indices  # of facets that cells share
    has_holes: bool
    diagnostics: list[Diagnostic]
    _entities: dict[int, Indices] = field(default_factory=dict)

    def entities(self, dimension: int) -> Indices:
        """The numbers of each cell's vertices (0), edges (1), …, in the order of itertools.combinations.

        Cells share one only where a chain of shared facets round it joins them. So periodic partners are
        one, and parts that touch only at a vertex or along an edge are not in contact.
        """
        if dimension not in self._entities:
            count, corners = self.cells.shape
            subsets = list(itertools.combinations(range(corners), dimension + 1))
            of_facet = np.array(
                [
                    [subsets.index(subset) for subset in itertools.combinations(facet, dimension + 1)]
                    for facet in facet_corners(corners - 1).tolist()
                ],
                np.int64,
            )
            linked = ((side // corners * len(subsets))[:, None] + of_facet[side % corners] for side in self.pairs.T)
            self._entities[dimension] = edge_components(count * len(subsets), *map(np.ravel, linked))[1].reshape(
                count, -1
            )
        return self._entities[dimension]

    def unwrapped_entities(self, dimension: int) -> Indices:
        """The same, but with a number of its own for each periodic partner."""
        corners = self.cells.shape[1]
        first = [subset[0] for subset in itertools.combinations(range(corners), dimension + 1)]
        shifts = self.points.shifts[self.cells[:, first]]
        return without_gaps(self.entities(dimension).astype(np.int64) << corners - 1 | shifts)

    def cut_at_seam(self) -> Triangulation:
        """The same cells, with nothing joined across the box."""
        first, second = (facet_points(self.cells, side) for side in self.pairs.T)
        inside = self.pairs[(first == second).all(axis=1)]
        return replace(self, points=self.points.without_partners(), pairs=inside, _entities={})

    def digest(self) -> str:
        # This text is in the fingerprints and the checkpoint names of stored runs.
        origin, sides = self.points.unit_cell.origin, self.points.unit_cell.sides
        digest = hashlib.sha256(f"Box(origin={origin!r}, sides={sides!r})".encode())
        if self.points.unit_cell.lattice:
            digest.update(repr(self.points.unit_cell.lattice).encode())
        for array in (self.points.offsets, self.cells, self.materials):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def read_triangulation(
    path: Path, is_solid: Mapping[str, bool], periodic: bool, oblique: UnitCell | None
) -> Triangulation:
    """`is_solid` has the keys of the case's materials, if it has any. `oblique` gives the directions of the axes."""
    contents = read_contents(path)
    if is_solid and contents.lost_labels:
        raise InputError(contents.lost_labels)
    diagnostics = contents.diagnostics
    diagnostics += contents.label_warnings if is_solid else []
    points, blocks = box_points(contents, periodic, oblique)
    originals, blocks = _without_repeats(blocks, contents.cell_count)
    if repeats := len(originals) - sum(len(cells.numbers) for cells in blocks):
        diagnostics.append(
            Diagnostic(Code.MESH_REPAIRED, f"The mesh lists {repeats} cells more than once. Each was counted once.")
        )
    materials = cell_materials(contents, list(is_solid), originals)
    del contents

    points, cells, parents = split(points, blocks)
    order = _spatial_order(points, cells)
    cells, materials = cells[order], materials[parents[order]]
    pairs, walls = pair_facets(points, cells, diagnostics)
    corners = cells.shape[1]

    kept = ~np.array(list(is_solid.values()) or [False])[materials]
    if not kept.any():
        raise InputError("all its cells are solid, so nothing can diffuse.")
    pairs = pairs[kept[pairs // corners].all(axis=1)]
    pairs = (np.cumsum(kept) - 1)[pairs // corners] * corners + pairs % corners
    return Triangulation(points, cells[kept], materials[kept], pairs, len(walls) > 0, diagnostics)


def _without_repeats(blocks: list[Cells], count: int) -> tuple[Indices, list[Cells]]:
    """Gmsh's format 2 lists a cell once for each of its groups. Also gives the first listing of each cell."""
    originals, distinct = np.empty(count, np.int64), []
    for cells in blocks:
        _, first, inverse = np.unique(row_keys(np.sort(cells.corners, axis=1)), return_index=True, return_inverse=True)
        originals[cells.numbers] = cells.numbers[first[inverse]]
        distinct.append(Cells(cells.shape, cells.corners[first], cells.numbers[first]))
    return originals, distinct


def _spatial_order(points: Points, cells: Indices) -> Indices:
    """Along Morton's curve, so that neighbours are close in memory."""
    n, bits = cells.shape[1] - 1, 30 // (cells.shape[1] - 1)
    scaled = points.offsets / points.unit
    steps = np.minimum(scaled / scaled.max() * 2**bits, 2**bits - 1).astype(np.int64)
    keys = sum(((steps >> bit & 1) << np.arange(n)).sum(axis=1) << n * bit for bit in range(bits))
    return np.argsort(np.take(keys, cells[:, 0]), kind="stable")

"""The whole mesh of a file as simplices without the solid. Only the first rank holds it."""

from __future__ import annotations

import hashlib
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import InputError
from driftcell.readers.label_keys import unused_materials
from driftcell.readers.meshes.contents import Cells, Contents, Turn
from driftcell.readers.meshes.cracks import find_cracks
from driftcell.readers.meshes.curves import find_bends, may_be_curved
from driftcell.readers.meshes.facets import facet_corners, facet_points, lie_together, pair_facets
from driftcell.readers.meshes.formats import read_contents
from driftcell.readers.meshes.labels import cell_materials
from driftcell.readers.meshes.points import Points, box_points
from driftcell.readers.meshes.splitting import split
from driftcell.readers.sources import MeshFile
from driftcell.simplicial.graphs import edge_components
from driftcell.simplicial.numbering import row_keys, without_gaps
from driftcell.simplicial.simplices import determinants


@dataclass(frozen=True)
class Triangulation:
    points: Points
    cells: Indices  # with ascending corners
    materials: Indices
    pairs: Indices  # of facets that cells share
    cracks: Indices  # the pairs that are not among them, since nothing crosses
    bends: Reals | None  # (cell, edge, axis), if a surface is curved; see simplicial/quadratic.py
    has_holes: bool  # or cracks
    file_axes: tuple[int, ...]  # along which it extends in its file
    turned: list[tuple[int, Turn]]  # materials, and the ways in which the file turns the axes of their cells
    diagnostics: list[Diagnostic]
    outside_share: float  # of the box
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

    def materials_at_seam(self, axis: int) -> set[int]:
        """The materials of the cells that are in contact across the two faces of that axis."""
        first, second = (self.points.shifts[facet_points(self.cells, side)[:, 0]] for side in self.pairs.T)
        across = self.pairs[(first ^ second) >> axis & 1 == 1]
        return set(self.materials[across.ravel() // self.cells.shape[1]].tolist())

    def cut_at_seam(self) -> Triangulation:
        """The same cells, with nothing joined across the box."""
        inside = self.pairs[lie_together(self.cells, self.pairs)]
        return replace(self, points=self.points.without_partners(), pairs=inside, _entities={})

    def digest(self) -> str:
        # This text is in the fingerprints and the checkpoint names of stored runs.
        origin, sides = self.points.unit_cell.origin, self.points.unit_cell.sides
        digest = hashlib.sha256(f"Box(origin={origin!r}, sides={sides!r})".encode())
        if self.points.unit_cell.lattice:
            digest.update(repr(self.points.unit_cell.lattice).encode())
        for array in (self.points.offsets, self.cells, self.materials, self.cracks, self.bends):
            if array is not None:
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def read_triangulation(source: MeshFile) -> Triangulation:
    contents, keys = read_contents(source.path), list(source.is_solid)
    if keys and contents.lost_labels:
        raise InputError(contents.lost_labels)
    points, nodes = box_points(contents, not source.fixed_ends, source.oblique)
    blocks = [replace(cells, corners=nodes.points[cells.corners]) for cells in contents.cells]
    originals, blocks = _without_repeats(blocks, contents.cell_count)
    materials, absent, takers = cell_materials(contents, keys, originals)
    is_solid = np.array(list(source.is_solid.values()) or [False])
    turned = _turned_materials(contents, materials, is_solid, nodes.axes)

    points, cells, parents = split(points, blocks)
    order = _spatial_order(points, cells)
    cells, parents = cells[order], parents[order]
    kept, corners = ~is_solid[materials[parents]], cells.shape[1]
    pairs, walls = pair_facets(points, cells, kept & (source.doubled_nodes != "crack"), contents.diagnostics)
    if not kept.any():
        raise InputError("all its cells are solid, so nothing can diffuse.")
    _refuse_lost_materials(source, absent, takers, len(walls) > 0)
    diagnostics = [*contents.diagnostics, *unused_materials(absent, f"{contents.dimension}D cells in the mesh")]

    left_out = cells[np.array(source.is_outside or [False])[materials[parents]]]
    volume = np.abs(determinants(points.offsets, left_out)).sum() / math.factorial(corners - 1)
    outside = float(volume / math.prod(points.unit_cell.sides))

    pairs = pairs[kept[pairs // corners].all(axis=1)]
    pairs = (np.cumsum(kept) - 1)[pairs // corners] * corners + pairs % corners
    cells, parents = cells[kept], parents[kept]
    materials = materials[parents]
    is_crack = find_cracks(contents, nodes, points, cells, parents, pairs, source.doubled_nodes)
    pairs, cracks = pairs[~is_crack], pairs[is_crack]
    bends = None
    if may_be_curved(blocks, contents.higher):
        surfaces = _surfaces(cells, materials, pairs, cracks)
        bends = find_bends(points, cells, surfaces, parents, blocks, nodes, contents.higher)
    if outside and bends is not None:
        raise InputError("its surfaces are curved, so the volume outside the sample is not known. Make that solid.")
    has_holes = len(walls) > 0 or len(cracks) > 0
    return Triangulation(
        points, cells, materials, pairs, cracks, bends, has_holes, nodes.axes, turned, diagnostics, outside
    )


def _refuse_lost_materials(source: MeshFile, absent: list[str], takers: list[str], has_holes: bool) -> None:
    """A material without cells is harmless only if its cells cannot have become something else."""
    for key in absent:
        if takers:
            raise InputError(
                f"the material '{key}' has no cells in it, and the cells that were meant may have gone to "
                f"'{takers[0]}'. Correct the label, or remove that material."
            )
        if has_holes and not source.is_solid[key]:
            raise InputError(
                f"the material '{key}' has no cells in it, and the mesh has holes, where they may be missing. Gmsh "
                "saves only the cells that are in a physical group. Save them too, or remove that material."
            )


def _turned_materials(
    contents: Contents, materials: Indices, is_solid: NDArray[np.bool_], file_axes: tuple[int, ...]
) -> list[tuple[int, Turn]]:
    """The materials and their turns, in the mesh's axes. A rotation that leaves its plane counts as unknown."""
    turned, n = [], contents.dimension
    for turn, cells in contents.turns:
        rotation = None
        if turn.rotation is not None and file_axes == tuple(range(n)):
            within = turn.rotation[:n, :n]
            rotation = within if np.allclose(within @ within.T, np.eye(n), atol=1e-9) else None
        fluids = [index for index in np.unique(materials[cells]).tolist() if not is_solid[index]]
        turned += [(index, replace(turn, rotation=rotation)) for index in fluids]
    return turned


def _surfaces(cells: Indices, materials: Indices, pairs: Indices, cracks: Indices) -> Indices:
    """The facets that bound a material: against another, at a wall or a crack, or in a face of the box."""
    first, second = materials[pairs // cells.shape[1]].T
    is_surface = np.ones(cells.size, bool)
    is_surface[pairs[(first == second) & lie_together(cells, pairs)]] = False
    # A plane crack may have a curved rim, which shows only in the other facets of the cells beside it.
    is_surface.reshape(cells.shape)[cracks // cells.shape[1]] = True
    return np.flatnonzero(is_surface)


def _without_repeats(blocks: list[Cells], count: int) -> tuple[Indices, list[Cells]]:
    """Gmsh's format 2 lists a cell once for each of its groups. Also gives the first listing of each cell."""
    originals, distinct = np.empty(count, np.int64), []
    for cells in blocks:
        _, first, inverse = np.unique(row_keys(np.sort(cells.corners, axis=1)), return_index=True, return_inverse=True)
        originals[cells.numbers] = cells.numbers[first[inverse]]
        distinct.append(Cells(cells.shape, cells.corners[first], cells.numbers[first]))
    return originals, distinct


def _spatial_order(points: Points, cells: Indices) -> Indices:
    """The order of the cells along Morton's curve, so that neighbours are close in memory."""
    n, bits = cells.shape[1] - 1, 30 // (cells.shape[1] - 1)
    scaled = points.offsets / points.unit
    steps = np.minimum(scaled / scaled.max() * 2**bits, 2**bits - 1).astype(np.int64)
    keys = sum(((steps >> bit & 1) << np.arange(n)).sum(axis=1) << n * bit for bit in range(bits))
    return np.argsort(np.take(keys, cells[:, 0]), kind="stable")

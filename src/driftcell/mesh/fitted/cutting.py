"""Cutting one rank's block of the grid along level sets, without communication.

Every decision depends only on the vertex or the edge that it is about, and on all periodic images of that. So the
ranks agree on what they share, and so do opposite faces of the unit cell.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices
from driftcell.mesh.fitted.level_set import SKEW, WARP, Chart, LevelSet, Mask
from driftcell.simplicial.numbering import flat_numbers, open_grid
from driftcell.simplicial.quadratic import edge_corners
from driftcell.simplicial.simplices import kuhn_simplices

_GRADES = 37.3  # in a factor of e; so few that round-off does not change the order of bisection
_UNCUT = np.iinfo(np.int32).max


def hashed(numbers: Indices) -> Indices:
    """SplitMix64. Sums of its values name sets of points."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits.view(np.int64)


def oriented_simplices(dimension: int) -> Indices:
    """The simplices of a box, none of them inside out."""
    simplices = kuhn_simplices(dimension)
    reflected = np.linalg.det(simplices[:, 1:, None] >> np.arange(dimension) & 1) < 0
    simplices[reflected, :2] = simplices[reflected, 1::-1]
    return simplices


class CutBlock:
    """The boxes from the vertex `first` to `last`. Those near a surface are replaced by simplices, the pieces."""

    def __init__(self, chart: Chart, level_sets: Sequence[LevelSet], first: Indices, last: Indices) -> None:
        self.chart, n, shape = chart, len(first), (last - first + 1).tolist()
        axes = open_grid([np.arange(start, end + 1) for start, end in zip(first, last, strict=True)])
        indices = np.stack(np.broadcast_arrays(*axes), axis=-1).reshape(-1, n)
        self.places = indices.astype(float)
        # Each point has a vertex of the grid beside it, and a key. Both are the same for all ranks and images.
        self.homes = flat_numbers(list((indices % chart.resolution).T), chart.resolution.tolist())
        self.keys = hashed(self.homes)
        if chart.fixed_ends:  # a point on a far face has its home on the near one, but is no image of it
            self.keys = hashed(flat_numbers(list(indices.T), (chart.resolution + 1).tolist()))

        # A box is named by the point at its first corner.
        offsets = flat_numbers(list(chart.corners.T), shape).astype(np.int32)
        near = [flat_numbers(list((each.near_boxes(first, last) - first).T), shape) for each in level_sets]
        is_split = np.zeros(len(indices), bool)
        is_free = ~chart.on_ends(self.places)
        for level_set, boxes in zip(level_sets, near, strict=True):
            is_split[boxes] = True
            self._warp(level_set, np.unique(boxes[:, None] + offsets), is_free)
        whole = np.flatnonzero((indices < last).all(axis=1) & ~is_split).astype(np.int32)
        split, simplices = np.flatnonzero(is_split).astype(np.int32), offsets[oriented_simplices(n)]
        self.boxes: Indices = whole[:, None] + offsets
        self.pieces: Indices = (split[:, None, None] + simplices).reshape(-1, n + 1)
        self.piece_boxes: Indices = np.repeat(split, len(simplices))
        # A piece's region is a row of `sides`, which has a column for each level set: −1, 1, or 0 if that is far.
        self.regions: Indices = np.zeros(len(self.pieces), np.int64)
        self.sides = np.zeros((1, len(level_sets)), np.int8)
        for column, (level_set, boxes) in enumerate(zip(level_sets, near, strict=True)):
            self._cut(level_set, column, np.isin(self.piece_boxes, boxes))

    def _warp(self, level_set: LevelSet, vertices: Indices, is_free: Mask) -> None:
        """Move vertices onto a surface that passes close by, each along one axis that `is_free` for it.

        Otherwise it would cut off slivers, and a second surface would cut far thinner ones from those.
        """
        chart, n = self.chart, self.places.shape[1]
        steps = np.diag(WARP * SKEW[:n])
        both_ways = np.concatenate([steps, -SKEW[0] * steps])
        for corner in chart.corners:
            faces = chart.on_faces(self.places[vertices])
            at = chart.image(self.places[vertices], faces, corner)
            is_on, moves = level_set.sides(at) == 0, np.zeros_like(at)
            tried, ways = np.nonzero(np.tile(is_free[vertices], 2) & ~is_on[:, None])
            crossed, fractions = level_set.crossings(at[tried], at[tried] + both_ways[ways])
            order = np.argsort(fractions)
            moved, nearest = np.unique(tried[crossed[order]], return_index=True)
            moves[moved] = (fractions[:, None] * both_ways[ways[crossed]])[order[nearest]]
            self.places[vertices] += moves
            # From now on they may only slide along this surface.
            is_on[moved] = True
            is_free[vertices[is_on]] &= (level_set.sides((at + moves)[is_on, None] + steps) == 0) & (moves[is_on] == 0)
            if not len(vertices := vertices[faces.any(axis=1)]):
                break

    def _cut(self, level_set: LevelSet, column: int, is_near: Mask) -> None:
        """Split the pieces until each lies on one side."""
        parents = np.flatnonzero(is_near)
        pieces, sides = self.pieces[parents], np.zeros(len(parents), np.int8)
        signs, used = np.zeros(len(self.places), np.int8), np.unique(pieces)
        signs[used] = level_set.sides(self.places[used])
        is_outer = np.zeros(len(signs), bool)
        is_outer[used] = self.chart.on_faces(self.places[used]).any(axis=1)
        # The first round does nearly all. The others cut the faces as their other sides ask.
        for corner in self.chart.corners:
            at_corners = signs[pieces.T]
            lowest, highest = at_corners.min(axis=0), at_corners.max(axis=0)
            sides = np.where(sides, sides, np.sign(lowest + highest))  # a piece keeps its side when it is split
            tried = np.flatnonzero((lowest * highest < 0) | (is_outer[pieces.T].sum(axis=0) > 1))
            if not len(tried):
                break
            roots = self._add_roots(level_set, pieces[tried], signs, corner)
            if (is_cut := (roots != _UNCUT).any(axis=1)).any():
                new = self.places[len(signs) :]
                signs = np.append(signs, level_set.sides(new))
                is_outer = np.append(is_outer, self.chart.on_faces(new).any(axis=1))
                cut, kept = tried[is_cut], np.delete(np.arange(len(pieces)), tried[is_cut])
                children, origins = _bisected(pieces[cut], roots[is_cut])
                origins = np.append(kept, cut[origins])
                pieces, parents, sides = np.concatenate([pieces[kept], children]), parents[origins], sides[origins]
        sides = np.where(sides, sides, np.sign(signs[pieces.T].sum(axis=0)))
        inscribed = np.flatnonzero(sides == 0)
        sides[inscribed] = np.where(level_set.is_negative(self.places[pieces[inscribed]].mean(axis=1)), -1, 1)

        kinds, regions = np.unique(2 * self.regions[parents] + (sides > 0), return_inverse=True)
        rows = self.sides[kinds // 2]
        rows[:, column] = 2 * (kinds % 2) - 1
        self.regions = np.append(self.regions[~is_near], len(self.sides) + regions)
        self.sides = np.concatenate([self.sides, rows])
        self.pieces = np.concatenate([self.pieces[~is_near], pieces])
        self.piece_boxes = np.append(self.piece_boxes[~is_near], self.piece_boxes[parents])

    def _add_roots(self, level_set: LevelSet, pieces: Indices, signs: Indices, corner: Indices) -> Indices:
        """The new point on each edge of each piece, or _UNCUT. Faces are read towards `corner` of the unit cell.

        Points are numbered in the order of bisection. Those far from both ends of their edge come first, which
        keeps the angles away from 180°.
        """
        chart, count = self.chart, len(self.places)
        tails, heads = (pieces[:, ends].astype(np.int64) for ends in edge_corners(pieces.shape[1] - 1).T)
        forward = self.keys[tails] < self.keys[heads]
        codes = np.where(forward, tails * count + heads, heads * count + tails)
        edges, at_pieces = np.unique(codes.ravel(), return_inverse=True)
        ends = np.array(np.divmod(edges, count))
        places, at_ends = self.places[ends], signs[ends]
        faces = chart.on_faces(places[0]) & (places[0] == places[1])
        images, outer = chart.image(places, faces, corner), faces.any(axis=1)
        at_ends[:, outer] = level_set.sides(images[:, outer])
        cut = np.flatnonzero(at_ends[0] * at_ends[1] < 0)
        crossed, fractions = level_set.crossings(images[0, cut], images[1, cut])
        cut = cut[crossed]

        keys = hashed(self.keys[ends[:, cut]].sum(axis=0))
        products = fractions * (1 - fractions) * np.square(places[1, cut] - places[0, cut]).sum(axis=1)
        order = np.lexsort([keys, np.rint(-_GRADES * np.log(products))])
        cut, (start, end) = cut[order], places[:, cut[order]]
        self.places = np.concatenate([self.places, start + fractions[order, None] * (end - start)])
        self.keys, self.homes = np.append(self.keys, keys[order]), np.append(self.homes, self.homes[ends[0, cut]])
        roots = np.full(len(edges), _UNCUT, np.int32)
        roots[cut] = count + np.arange(len(cut))
        return roots[at_pieces].reshape(codes.shape)


def _bisected(simplices: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """The parts, and the simplex that each comes from. Every simplex takes its `roots` in the order of their numbers.

    Two that share a facet therefore split it alike.
    """
    edges, origins, done = edge_corners(simplices.shape[1] - 1).T, np.arange(len(simplices)), []
    has_corner = (edges[:, None] == np.arange(simplices.shape[1])[:, None]).any(axis=0)
    while len(simplices):
        edge = roots.argmin(axis=1)
        root = roots[np.arange(len(roots)), edge]
        done.append((simplices[root == _UNCUT], origins[root == _UNCUT]))
        twice = np.tile(cut := np.flatnonzero(root != _UNCUT), 2)
        replaced = edges[:, edge[cut]].ravel()
        simplices, origins, roots = (
            simplices[twice],
            origins[twice],
            np.where(has_corner[replaced], _UNCUT, roots[twice]),
        )
        simplices[np.arange(len(twice)), replaced] = root[twice]
    return np.concatenate([parts for parts, _ in done]), np.concatenate([origins for _, origins in done])

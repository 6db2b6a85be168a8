"""Where the formulas are read for each piece.

A piece has flat facets, so some of its quadrature points may lie beyond a curved interface. A single one in a good
conductor would short-circuit the piece, and a formula need not even be defined there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Expression
from driftcell.mesh.fitted.cutting import CutBlock
from driftcell.mesh.fitted.level_set import LevelSet, Mask
from driftcell.simplicial.simplices import chunks, quadrature_rule


def quadrature_places(block: CutBlock, level_sets: Sequence[LevelSet], solid: Expression) -> tuple[Reals, Mask]:
    """The places, indexed [point, piece, axis], and whether each piece is solid.

    A point on the wrong side moves next to a corner of its piece, if possible its own. That costs O(h³) in all.
    """
    chart, n = block.chart, block.places.shape[1]

    def are_in(regions: Indices, places: Reals) -> Mask:
        """Whether places of the shape (any, len(regions), n) lie in their regions."""
        inside = np.ones(places.shape[:2], bool)
        for level_set, sides in zip(level_sets, block.sides.T, strict=True):
            near = np.flatnonzero(sides[regions])
            inside[:, near] &= level_set.is_negative(places[:, near]) == (sides[regions[near]] < 0)
        return inside

    found = []
    for chosen in chunks(np.arange(len(block.pieces))):
        corners, regions = block.places[block.pieces[chosen].T], block.regions[chosen]
        places = np.tensordot(quadrature_rule(n), corners, axes=1)
        points, pieces = np.nonzero(~are_in(regions, places))
        in_turn = corners[(points + np.arange(n + 1)[:, None]) % (n + 1), pieces]
        probes = (in_turn[:, None] + chart.probes[:, None]).reshape((n + 1) * 2**n, len(pieces), n)
        inside = are_in(regions[pieces], probes)
        moves = inside.any(axis=0)
        places[points[moves], pieces[moves]] = probes[inside.argmax(axis=0)[moves], moves]
        is_solid = chart.values(solid, places[0]) != 0
        # Where chords cross and their surfaces do not, a piece has no true counterpart. It must not pierce a wall.
        is_solid[pieces[~moves][chart.values(solid, probes[:, ~moves]).any(axis=0)]] = True
        found.append((np.stack(chart.inner_points(places), axis=-1), is_solid))
    return np.concatenate([points for points, _ in found], axis=1), np.concatenate([each for _, each in found])

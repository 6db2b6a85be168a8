"""Searching the cell by bounds on ever smaller boxes, which find what every sample would miss."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression, axes_of, nodes
from driftcell.formulas.intervals import Bound, bounds
from driftcell.model.unit_cell import UnitCell

_MOST_BOXES = 8192
_MOST_BOUNDS = 4_000_000  # boxes times nodes
_FOLLOWED = 64  # boxes, once there are too many to follow them all


class Suspects(NamedTuple):
    """The boxes that a search has not cleared, in fractions of the sides."""

    centres: Reals
    width: float
    complete: bool  # no box was passed over


def narrow(
    expressions: Sequence[Expression], domain: UnitCell, is_suspect: Callable[[Bound], Any], finest: float
) -> Suspects:
    """Halve the boxes on which the bound of any expression is suspect, until none is left or they are `finest` wide."""
    graph, axes = nodes(expressions), axes_of(expressions)
    corners = np.array(list(itertools.product(*([-1, 1] if k in axes else [0] for k in range(domain.dimension)))))
    room = min(_MOST_BOXES, _MOST_BOUNDS // len(graph)) // len(corners) + 1
    centres, width, complete = np.full((1, domain.dimension), 0.5), 1.0, True
    while True:
        # The faces are left out: a formula is read inside the cell.
        low, high = (domain.points((centres + side * width).clip(1e-10, 1 - 1e-10)) for side in (-0.5, 0.5))
        found = bounds(graph, low, high, domain.space_axes)
        centres = centres[np.any([np.broadcast_to(is_suspect(found[each]), len(low)) for each in expressions], axis=0)]
        if not len(centres) or width <= finest:
            return Suspects(centres, width, complete)
        if len(centres) > (kept := room if complete else min(room, _FOLLOWED)):
            centres, complete = centres[np.linspace(0, len(centres) - 1, kept).astype(int)], False
        centres = (centres[:, None] + corners * width / 4).reshape(-1, domain.dimension)
        width /= 2

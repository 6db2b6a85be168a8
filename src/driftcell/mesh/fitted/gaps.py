"""How close the surfaces come to each other, to themselves and to their images in the next cells."""

from __future__ import annotations

import math

import numpy as np

from driftcell.mesh.fitted.level_set import Chart, LevelSet
from driftcell.mesh.fitted.unseen import slopes_per_cell, states_at
from driftcell.model.interfaces import Interfaces
from driftcell.model.unit_cell import UnitCell, scattered_places

_POINTS, _SEGMENT = 2**11, 1 / 8  # that are scattered in the cell; and the length of a segment from one
_REACHES = np.geomspace(1e-4, 1 / 8, 40)


def narrowest_gap(interfaces: Interfaces, unit_cell: UnitCell) -> float:
    """About the shortest way along a normal from a surface to the next, in fractions of the sides. May be infinite."""
    chart, least = Chart(unit_cell, [1] * unit_cell.dimension), math.inf
    starts = scattered_places(unit_cell, _POINTS)
    ends = (starts + _SEGMENT * (2 * np.roll(starts, 1, axis=0) - 1)).clip(0, 1)
    for level_set in interfaces.level_sets:
        crossed, fractions = LevelSet(level_set, chart).crossings(starts, ends)
        roots = starts[crossed] + fractions[:, None] * (ends - starts)[crossed]
        gradients = np.stack([chart.values(slope, roots) for slope in slopes_per_cell(level_set, chart)], axis=1)
        with np.errstate(all="ignore"):
            ways = np.nan_to_num(gradients / np.linalg.norm(gradients, axis=1, keepdims=True)) * _REACHES[:, None, None]
        ahead, behind = (states_at(interfaces, chart, (roots + way) % 1) for way in (ways, -ways))
        is_interface = (ahead[:, 0] != behind[:, 0]).any(axis=0)
        has_changed = ((ahead != ahead[:, :1]) | (behind != behind[:, :1])).any(axis=0)
        least = float(_REACHES[has_changed[:, is_interface].any(axis=1)].min(initial=least))
    return least

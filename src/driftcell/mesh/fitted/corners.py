"""Where interfaces have corners, at which the gradient of a corrector may be singular. No resolution matters here."""

from __future__ import annotations

import math

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import nodes
from driftcell.mesh.fitted.level_set import WARP, Chart, LevelSet, Mask
from driftcell.mesh.fitted.unseen import slopes_per_cell, states_at
from driftcell.model.interfaces import Interfaces
from driftcell.model.unit_cell import UnitCell, scattered_places

_NEAR_CORNER, _MOST_BOXES = 2**-10, 2**12  # of the unit cell; and of the search for corners
_SAMPLED = 2**-4  # of the unit cell: in a box that small, the signs at the corners show whether a surface passes
_PARALLEL = 0.03  # radians; discs that touch part by more, within the last boxes
_KINKS = ("abs", "min", "max", "where", "opaque")  # that may be left in a level set which could not be taken apart
_POINTS, _SEGMENT = 2**12, 1 / 32  # that are scattered in the cell or on a face; and the length of a segment from one
_DIRECTIONS, _RADIUS = 32, 1e-5  # in which the states around a point of a surface are read, and how far
_FLAT = 0.1  # the share of these in which a flat surface may have the same state on both sides, by round-off


def have_corners(interfaces: Interfaces, unit_cell: UnitCell) -> bool:
    """Whether bounds fail to show that no two interfaces meet."""
    n, count = unit_cell.dimension, len(interfaces.level_sets)
    chart, low, width = Chart(unit_cell, [1] * n), np.zeros((1, n)), 1.0
    while width > _NEAR_CORNER and 0 < len(low) < _MOST_BOXES:
        width /= 2
        low = (low[:, None] + width * chart.corners).reshape(-1, n)
        start, end = low - WARP * width, low + (1 + WARP) * width  # a corner often lies on the side of a box
        found = chart.bounds([*interfaces.level_sets, interfaces.solid, *interfaces.switches], start, end)
        are_near = np.array([each.holds_zero for each in found[:count]])
        if width <= _SAMPLED:  # across the step of a mod, bounds stay wide however small the box is
            for level_set, bound, is_near in zip(interfaces.level_sets, found, are_near, strict=False):
                doubtful = np.flatnonzero(is_near & (bound.broken != 0))
                corners = np.where(chart.corners[:, None], end[doubtful], start[doubtful])
                negative = LevelSet(level_set, chart).is_negative(corners)
                is_near[doubtful] = (negative != negative[0]).any(axis=0)
        kept = (are_near.sum(axis=0) > 1) & np.any([each.broken for each in found[count:]], axis=0)
        low, are_near = low[kept], are_near[:, kept]
    return _are_askew(interfaces, chart, low + width / 2, are_near)


def may_be_singular(interfaces: Interfaces, unit_cell: UnitCell, has_corners: bool) -> bool:
    """Whether a corner may lower the order of convergence. `has_corners` says that two interfaces meet."""
    chart = Chart(unit_cell, [1] * unit_cell.dimension)
    level_sets = [LevelSet(each, chart) for each in interfaces.level_sets]
    if any(node.operation in _KINKS for node in nodes(interfaces.level_sets)):
        return True
    if has_corners and not _only_bound_pores(level_sets, interfaces, chart):
        return True
    return any(_bends_at_faces(level_set, interfaces, chart) for level_set in level_sets)


def _only_bound_pores(level_sets: list[LevelSet], interfaces: Interfaces, chart: Chart) -> bool:
    """Whether the pores lie on one side of each. Their corners are then convex, as between grains that overlap."""
    places = scattered_places(chart.unit_cell, _POINTS)
    in_pores = places[chart.values(interfaces.solid, places) == 0]
    return all(len(np.unique(level_set.is_negative(in_pores))) == 1 for level_set in level_sets)


def _bends_at_faces(level_set: LevelSet, interfaces: Interfaces, chart: Chart) -> bool:
    """Whether a surface meets its image on a face of the cell at an angle, other than in a convex corner of a pore.

    A pore or a material then lies on both sides of a point of the surface, along some line.
    """
    n = chart.unit_cell.dimension
    places = scattered_places(chart.unit_cell, _POINTS)
    across = np.eye(n)[np.arange(_POINTS) % n]
    ends = (places + _SEGMENT * (2 * np.roll(places, 1, axis=0) - 1)).clip(0, 1)
    starts, ends = (np.concatenate([each * (1 - across), np.maximum(each, across)]) for each in (places, ends))
    crossed, fractions = level_set.crossings(starts, ends)
    roots = starts[crossed] + fractions[:, None] * (ends - starts)[crossed]
    ways = _RADIUS * (2 * places[:_DIRECTIONS, None] - 1)
    ahead, behind = (states_at(interfaces, chart, (roots + way) % 1) for way in (ways, -ways))
    are_alike = (ahead == behind).all(axis=0) & (ahead[0] == 0)
    is_interface = (ahead != behind).any(axis=(0, 1))
    return bool((is_interface & (are_alike.mean(axis=0) > _FLAT)).any())


def _are_askew(interfaces: Interfaces, chart: Chart, places: Reals, are_near: Mask) -> bool:
    """Whether the level sets that are near any one place differ in direction. The sides of a thin layer do not."""
    slopes = (slopes_per_cell(each, chart) for each in interfaces.level_sets)
    gradients = np.array([[chart.values(slope, places) for slope in by_axis] for by_axis in slopes])
    with np.errstate(all="ignore"):
        normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    first = normals[are_near.argmax(axis=0), :, np.arange(len(places))]
    are_parallel = np.abs(np.einsum("kim,mi->km", normals, first)) > math.cos(_PARALLEL)
    return bool((are_near & ~are_parallel).any())

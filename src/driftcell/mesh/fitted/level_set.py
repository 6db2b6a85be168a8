"""A level set as a grid sees it. Places are positions in cells, from 0 to the resolution, with the axes last."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Evaluator, Expression, nodes
from driftcell.formulas.intervals import Bound, bounds
from driftcell.model.unit_cell import UnitCell
from driftcell.simplicial.simplices import box_corners

Mask = NDArray[np.bool_]

TOLERANCE = 1e-6  # cells; a point that near is on the surface. Thinner simplices would bring round-off
WARP = 0.1  # cells; how far a vertex of the grid may move along each axis. Below 1/6 no simplex can become flat
SKEW = np.array([0.9871, 0.9137, 0.8419])  # factors by axis, so that no symmetry of a shape makes a tie
_INSIDE = TOLERANCE / 64  # cells; a formula is read inside the unit cell
_HALVINGS = 44  # which leave round-off
_SECANTS, _CONFIRMED = 7, 2.0**-42  # steps towards a root; and how close to it they must have come


class Chart:
    """The map from places to points of the unit cell. Each axis consists of intervals of equal cells."""

    def __init__(
        self,
        unit_cell: UnitCell,
        cells: Sequence[ArrayLike],
        ends: Sequence[Reals] | None = None,
        fixed_ends: bool = False,
    ) -> None:
        """By axis, `cells` has a count for each interval, and `ends` are in fractions. By default there is one."""
        n = unit_cell.dimension
        self.unit_cell, self.corners, self.fixed_ends = unit_cell, box_corners(n), fixed_ends
        ends = ends or [np.array([0.0, 1.0])] * n
        self._ends: list[Indices] = [np.append(0, np.cumsum(counts)) for counts in cells]  # as places
        self._heights = [side * each for side, each in zip(unit_cell.sides, ends, strict=True)]
        self._widths = [np.diff(heights) / counts for heights, counts in zip(self._heights, cells, strict=True)]
        self.resolution = np.array([each[-1] for each in self._ends])
        self.spacing = np.divide(unit_cell.sides, self.resolution)  # the mean one
        self.least_spacing = np.array([widths.min() for widths in self._widths])
        self.is_even = all(np.allclose(widths, widths[0], rtol=1e-12, atol=0) for widths in self._widths)
        self.probes = TOLERANCE * SKEW[:n] * (2 * self.corners - 1)  # steps to all sides of a place

    def points(self, places: Reals) -> Reals:
        return np.stack([self._coordinates(k, along) for k, along in enumerate(np.moveaxis(places, -1, 0))], axis=-1)

    def widths(self, places: Reals) -> Reals:
        """Those of the cells that hold the places, as (axis, place). Equal cells share one column."""
        if self.is_even:
            return self.spacing[:, None]
        by_axis = zip(self._widths, self._ends, places.T, strict=True)
        return np.array([widths[np.searchsorted(ends[1:-1], along, "right")] for widths, ends, along in by_axis])

    def inner_points(self, places: Reals) -> list[Reals]:
        """The coordinates of the places, by axis. Those on a face or beyond it are moved just inside."""
        axes = enumerate(zip(np.moveaxis(places, -1, 0), self.resolution, strict=True))
        return [self._coordinates(axis, along.clip(_INSIDE, count - _INSIDE)) for axis, (along, count) in axes]

    def values(self, expression: Expression, places: Reals) -> Reals:
        return np.broadcast_to(Evaluator([expression])(self.inner_points(places))[0], places.shape[:-1])

    def bounds(self, expressions: Sequence[Expression], low: Reals, high: Reals) -> list[Bound]:
        found = bounds(nodes(expressions), *(np.array(self.inner_points(end)).T for end in (low, high)))
        return [Bound(*(np.broadcast_to(part, len(low)) for part in found[each])) for each in expressions]

    def on_faces(self, places: Reals) -> Mask:
        """Whether each place lies on a face of the unit cell, by axis."""
        return (places == 0) | (places == self.resolution)

    def on_ends(self, places: Reals) -> Mask:
        """Whether each place lies on the end of an interval, by axis."""
        return np.transpose([np.isin(along, ends) for along, ends in zip(places.T, self._ends, strict=True)])

    def image(self, places: Reals, faces: Mask, corner: Indices) -> Reals:
        """The periodic images of the places across `faces`, towards one corner of the unit cell."""
        return places if self.fixed_ends else np.where(faces, corner * self.resolution, places)

    def wrapped(self, places: Reals) -> Reals:
        """The one image of each place that stands for all."""
        return places if self.fixed_ends else places % self.resolution

    def _coordinates(self, axis: int, places: Reals) -> Reals:
        if len(self._widths[axis]) == 1:
            return self.unit_cell.origin[axis] + places * self.spacing[axis]
        return self.unit_cell.origin[axis] + np.interp(places, self._ends[axis], self._heights[axis])


class LevelSet:
    """A function whose zeros are a surface. Only its sign decides, so it need be neither smooth nor well scaled."""

    def __init__(self, expression: Expression, chart: Chart) -> None:
        self.expression, self.chart = expression, chart

    def is_negative(self, places: Reals) -> Mask:
        return self.chart.values(self.expression, places) < 0

    def sides(self, places: Reals) -> NDArray[np.int8]:
        """The sign at each place: −1 or 1, and 0 on the surface."""
        # On open axes, a function of one coordinate is evaluated twice for all the probes.
        n, flat = places.shape[-1], places.reshape(-1, places.shape[-1])
        both_ways = self.chart.inner_points(flat + self.chart.probes[[0, -1], None])
        probes = [along.reshape(2, *[1] * axis, len(flat)) for axis, along in enumerate(both_ways)]
        negative = np.broadcast_to(Evaluator([self.expression])(probes)[0] < 0, (*[2] * n, len(flat)))
        negative = negative.reshape(2**n, *places.shape[:-1])
        return (~negative).all(axis=0).astype(np.int8) - negative.all(axis=0)

    def may_vanish(self, low: Reals, high: Reals) -> Mask:
        return self.chart.bounds([self.expression], low, high)[0].holds_zero

    def crossings(self, starts: Reals, ends: Reals) -> tuple[Indices, Reals]:
        """The segments whose ends differ in sign, and the fraction of each at which that changes."""
        first, last = (self.chart.values(self.expression, each) for each in (starts, ends))
        crossed = np.flatnonzero((first < 0) != (last < 0))
        if not len(crossed):
            return crossed, np.empty(0)
        # The bounds miss where a formula ceases to be defined, and nothing may be cut outside `near_boxes`.
        low, high = np.sort([starts[crossed], ends[crossed]], axis=0)
        crossed = crossed[self.may_vanish(low - TOLERANCE, high + TOLERANCE)]
        starts, steps = starts[crossed].T.copy(), (ends - starts)[crossed].T.copy()

        def along(fractions: Reals, chosen: Indices | slice = slice(None)) -> Reals:
            return self.chart.values(self.expression, (starts[:, chosen] + fractions * steps[:, chosen]).T)

        return crossed, _roots(along, first[crossed], last[crossed])

    def near_boxes(self, first: Indices, last: Indices) -> Indices:
        """The first corners of those boxes between two vertices whose simplices the surface may change."""
        boxes, width = first[None], 1 << int((last - first).max()).bit_length()
        while width > 1:
            width //= 2
            boxes = (boxes[:, None] + width * self.chart.corners).reshape(-1, len(first))
            boxes = boxes[(boxes < last).all(axis=1)]
            boxes = boxes[self._is_near(boxes, np.minimum(boxes + width, last))]
        return boxes[(boxes < last).all(axis=1)]

    def _is_near(self, low: Indices, high: Indices) -> Mask:
        """Whether the surface may pass near each box, or near its image if it touches a face of the unit cell."""
        resolution, axes, margin = self.chart.resolution, self.chart.corners > 0, WARP + 2 * TOLERANCE
        touches = (low == 0) | (high == resolution)
        boxes, images = np.nonzero((touches[:, None] >= axes).all(axis=2))
        opposite = np.where(low[boxes] == 0, resolution, 0)
        ends = (np.where(axes[images], opposite, end) for end in (low[boxes] - margin, high[boxes] + margin))
        return np.bincount(boxes[self.may_vanish(*ends)], minlength=len(low)) > 0


def _roots(function: Callable[..., Reals], first: Reals, last: Reals) -> Reals:
    """Where each entry of `function`, or of those that its second argument chooses, changes sign between 0 and 1.

    Secants find most of them in a few steps. Whatever the signs do not confirm is left to bisection.
    """
    earlier, roots, at_earlier, at_roots = np.zeros(len(first)), np.ones(len(first)), first, last
    for step in range(_SECANTS):
        if step:
            at_earlier, at_roots = at_roots, function(roots)
        with np.errstate(all="ignore"):
            changes = at_roots * (roots - earlier) / (at_roots - at_earlier)
        earlier, roots = roots, (roots - np.where(np.isfinite(changes), changes, 0)).clip(_CONFIRMED, 1 - _CONFIRMED)
    before, after = (function(roots + step) < 0 for step in (-_CONFIRMED, _CONFIRMED))
    if len(left := np.flatnonzero((before != (first < 0)) | (after == before))):
        roots[left] = 0.5
        for halving in range(2, _HALVINGS + 1):
            roots[left] += np.where((function(roots[left], left) < 0) == (first[left] < 0), 1, -1) / 2**halving
    return roots

"""The interfaces that lie across one axis. The grid puts its own faces on them, so that no cell is cut.

Each interval between two of them has a fixed share of the cells. However thin it is, a finer grid refines it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Expression
from driftcell.mesh.fitted.level_set import Chart, LevelSet
from driftcell.model.boxes import narrow
from driftcell.model.interfaces import Interfaces
from driftcell.model.sampling import sample
from driftcell.model.unit_cell import UnitCell

_SAME, _THINNEST = 1e-14, 1e-8  # of a side; the cells of a thinner interval would be lost in round-off
_SEARCHED = 2**30  # cells along a side, in which roots are told apart
_FEWEST_SHARES = 4
THIN = 1 / 32  # of a side
_MOST_BOXES = 2**18  # between the planes, among which gaps are looked for
_GROWTH = 4  # at least, from one interval beside a gap to the next
_MOST_STEPS, _MOST_ADDED = 6, 48  # such intervals on one side of a plane, and along one axis


@dataclass(frozen=True)
class Planes:
    level_sets: frozenset[Expression]  # whose zeros all lie on them
    ends: tuple[Reals, ...]  # by axis, those of the intervals, in fractions of the side from 0 to 1

    @property
    def shares(self) -> list[int]:
        """By axis, the resolution at which the thinnest interval has one cell. Its multiples are in proportion."""
        return [max(_FEWEST_SHARES, 1 << (len(ends) - 2).bit_length()) if len(ends) > 2 else 1 for ends in self.ends]

    def cells(self, resolution: Sequence[int]) -> list[Indices]:
        """By axis, the cells of each interval."""
        return [
            -(-count * np.rint(shares * np.diff(ends)).clip(1).astype(int) // shares)
            for ends, shares, count in zip(self.ends, self.shares, resolution, strict=True)
        ]


def find_planes(interfaces: Interfaces, unit_cell: UnitCell) -> Planes:
    """An axis has none if they are too many or too close. Its cells are then cut, as by any other surface."""
    level_sets: set[Expression] = set()
    by_axis = [np.empty(0)] * unit_cell.dimension
    # Only equal cells can follow the steps of data.
    for axis in () if interfaces.has_steps_of_data else range(unit_cell.dimension):
        across = [each for each in interfaces.level_sets if each.axes == {axis} and not each.is_opaque]
        roots = {each: found for each in across if (found := _roots(each, unit_cell, axis)) is not None}
        heights = np.concatenate([np.empty(0), *roots.values()])
        if np.diff(_ends(heights)).min() > _THINNEST:
            by_axis[axis] = heights
            level_sets.update(roots)
    if gap := _narrowest_gap(interfaces, unit_cell, [_ends(heights) for heights in by_axis]):
        by_axis = [_graded(heights, gap / side) for heights, side in zip(by_axis, unit_cell.sides, strict=True)]
    return Planes(frozenset(level_sets), tuple(map(_ends, by_axis)))


def _ends(heights: Reals) -> Reals:
    """Those of the intervals between these planes and the faces of the cell."""
    ends = np.sort(np.append(heights, [0, 1]))
    return np.append(ends[np.diff(ends, prepend=-math.inf) > _SAME][:-1], 1)


def _narrowest_gap(interfaces: Interfaces, unit_cell: UnitCell, ends: Sequence[Reals]) -> float | None:
    """The width of the thinnest layer that comes to an end, as a pore through a wall does, if there is any."""
    widths = [np.diff(each) for each in ends]
    if math.prod(map(len, widths)) > _MOST_BOXES:
        return None
    centres = np.stack(np.meshgrid(*(each[1:] - np.diff(each) / 2 for each in ends), indexing="ij"), axis=-1)
    states = np.nan_to_num(sample([interfaces.solid, *interfaces.switches], unit_cell, centres))
    are_wide, gaps = np.array(np.meshgrid(*(each > THIN for each in widths), indexing="ij")), []
    for axis, side in enumerate(unit_cell.sides):
        stands_out = np.all([(states != np.roll(states, step, axis)).any(axis=-1) for step in (-1, 1)], axis=0)
        is_over = ~stands_out & np.delete(are_wide, axis, axis=0).all(axis=0)
        for index in np.flatnonzero(widths[axis] <= THIN):
            if stands_out.take(index, axis).any() and is_over.take(index, axis).any():
                gaps.append(float(widths[axis][index] * side))
    return min(gaps, default=None)


def _graded(heights: Reals, gap: float) -> Reals:
    """These planes, and more on both sides of each, at distances that grow from `gap` in a geometric series.

    The flux fans out from a gap on all scales. Equal cells would gain as little from each halving as from the last.
    """
    planes = np.unique(np.round(heights, 12) % 1)
    steps = min(_MOST_STEPS, _MOST_ADDED // max(1, 2 * len(planes)))
    distances = gap * max(_GROWTH, (1 / gap / _GROWTH) ** (1 / max(1, steps))) ** np.arange(steps)
    found = [heights]
    for start, width in zip(planes, np.diff(planes, append=planes[:1] + 1), strict=True):
        near = distances[distances < width / 3]
        added = np.append(start + near, start + width - near) % 1
        found.append(added[np.minimum(added, 1 - added) > gap / 2])
    return np.concatenate(found)


def _roots(expression: Expression, unit_cell: UnitCell, axis: int) -> Reals | None:
    """Where it changes sign. Bounds find a layer that any sample would miss. None if they cannot list all."""
    boxes = narrow([expression], unit_cell, lambda bound: bound.holds_zero, 1 / _SEARCHED)
    if not boxes.complete:
        return None
    level_set = LevelSet(expression, Chart(unit_cell, [_SEARCHED] * unit_cell.dimension))
    # With its neighbours, since round-off may put a root just outside its box.
    along, centres = np.eye(unit_cell.dimension)[axis], boxes.centres * _SEARCHED
    starts = np.unique(np.concatenate([centres + offset * along for offset in (-1.5, -0.5, 0.5)]), axis=0)
    crossed, fractions = level_set.crossings(starts, starts + along)
    return (starts[crossed, axis] + fractions) / _SEARCHED

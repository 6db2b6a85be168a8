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
from driftcell.model.unit_cell import UnitCell

_SAME, _THINNEST = 1e-14, 1e-8  # of a side; the cells of a thinner interval would be lost in round-off
_SEARCHED = 2**30  # cells along a side, in which roots are told apart
_FEWEST_SHARES = 4


@dataclass(frozen=True)
class Planes:
    level_sets: frozenset[Expression]  # whose zeros all lie on them
    ends: tuple[Reals, ...]  # by axis, those of the intervals, in fractions of the side from 0 to 1

    @property
    def shares(self) -> list[int]:
        """By axis, the resolution at which the thinnest interval has one cell. Its multiples are in proportion."""
        return [max(_FEWEST_SHARES, 1 << (len(ends) - 2).bit_length()) if len(ends) > 2 else 1 for ends in self.ends]

    @property
    def thinnest(self) -> float:
        return min(float(np.diff(ends).min()) for ends in self.ends)

    def cells(self, resolution: Sequence[int]) -> list[Indices]:
        """By axis, the cells of each interval."""
        return [
            -(-count * np.rint(shares * np.diff(ends)).clip(1).astype(int) // shares)
            for ends, shares, count in zip(self.ends, self.shares, resolution, strict=True)
        ]


def find_planes(interfaces: Interfaces, unit_cell: UnitCell) -> Planes:
    """An axis has none if they are too many or too close. Its cells are then cut, as by any other surface."""
    level_sets: set[Expression] = set()
    all_ends = [np.array([0.0, 1.0])] * unit_cell.dimension
    if interfaces.has_steps_of_data:  # only equal cells can follow those
        return Planes(frozenset(), tuple(all_ends))
    for axis in range(unit_cell.dimension):
        across = [each for each in interfaces.level_sets if each.axes == {axis} and not each.is_opaque]
        roots = {each: found for each in across if (found := _roots(each, unit_cell, axis)) is not None}
        ends = np.sort(np.concatenate([[0, 1], *roots.values()]))
        ends = ends[np.diff(ends, prepend=-math.inf) > _SAME]
        if np.diff(ends).min() > _THINNEST:
            all_ends[axis] = np.append(ends[:-1], 1)
            level_sets.update(roots)
    return Planes(frozenset(level_sets), tuple(all_ends))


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

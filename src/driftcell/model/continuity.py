"""Whether a coefficient may be differentiated: its symbolic derivative would miss a jump.

Three searches back each other: across the faces, along lines through the cell, and by bounds on ever smaller
boxes, which find an inclusion that every line misses. For a Python function, a dense sample replaces the bounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import Evaluator, Expression, apply, axes_of, constant, has_function, nodes
from driftcell.formulas.operations import may_jump
from driftcell.model.boxes import narrow
from driftcell.model.data_points import step_points, stepped_tables
from driftcell.model.dense_samples import rough_boxes
from driftcell.model.faces import face_jump
from driftcell.model.jumps import Break
from driftcell.model.sampling import (
    JUMP,
    NEAR,
    close_in,
    finite,
    greatest_sizes,
    jumps_in,
    moved_to,
    row_across,
    sample,
)
from driftcell.model.unit_cell import UnitCell, grid_axis, grid_lines, grid_points

FINEST = 2**16  # cells along a side; a front that even these step over is as good as a jump
_UNRESOLVED = 0.02  # of its greatest size, missed by quadrature of its derivative along a line
_STEEP = 4  # a slope that would change it by this many times its greatest size within a cell
_THIN = 64  # a front is looked for on a length this many times less than a cell
_STEPS = 64  # a coarser mesh is judged as if it had this many cells to a side
_PROBES = 2**16  # points per axis
_MOST_PROBES = 2**20  # for a Python function, which has no bounds and so is probed more densely than its mesh


def find_break(
    expressions: Sequence[Expression],
    unit_cell: UnitCell,
    resolution: Sequence[int],
    scales: Sequence[Expression] = (),
    faces: bool = True,
) -> Break | None:
    """The clearest evidence that one of `expressions`, the entries of one coefficient, is not continuous.

    A front so steep that a mesh of `resolution` steps over it counts as a jump. Each entry is judged beside its
    own one of `scales`, by default the size of the largest. Without `faces`, only the inside is searched.
    A jump in time does not count.
    """
    if axes_of(expressions).isdisjoint(unit_cell.space_axes):
        return None
    scales = scales or [constant(greatest_sizes(expressions, unit_cell).max())] * len(expressions)
    judged: dict[Expression, Expression] = {}
    for entry, scale in zip(expressions, scales, strict=True):
        if not entry.axes.isdisjoint(unit_cell.space_axes):
            judged[entry] = apply("min", judged[entry], scale) if entry in judged else scale
    entries, sizes = list(judged), greatest_sizes(list(judged.values()), unit_cell)
    # Where a scale all but vanishes, round-off would pass for a jump.
    scales = [apply("max", scale, 1e-9 * size) for scale, size in zip(judged.values(), sizes, strict=True)]
    steps = [min(max(count, _STEPS), FINEST) for count in resolution]
    steps += [_STEPS] * (unit_cell.dimension - len(steps))
    search = _Search(entries, scales, sizes, unit_cell, steps, math.prod(resolution))
    if faces and (found := search.at_faces()):
        return found
    if found := search.at_steps() or search.along_lines():
        return found
    return search.by_sampling() if has_function(entries) else search.by_bounds()


@dataclass(frozen=True)
class _Search:
    entries: list[Expression]
    scales: list[Expression]
    sizes: Reals  # the greatest value of each scale
    unit_cell: UnitCell
    steps: list[int]
    cells: int  # of the mesh

    @property
    def axes(self) -> frozenset[int]:
        """The axes of space on which the entries depend."""
        return axes_of(self.entries).intersection(self.unit_cell.space_axes)

    def at_faces(self) -> Break | None:
        for entry, scale in zip(self.entries, self.scales, strict=True):
            for axis in self.unit_cell.space_axes:
                if found := face_jump(entry, self.unit_cell, axis, scale):
                    return Break(found.description)
        return None

    def at_steps(self) -> Break | None:
        """A step of gridded data, which needs no search."""
        for table in stepped_tables(self.entries).values():
            for axis in table.axes:
                places, _ = step_points(table, axis, self.unit_cell.dimension)
                if found := self._confirmed(places):
                    return found
        return None

    def along_lines(self) -> Break | None:
        opaque = has_function(self.entries)
        probes = min(max(_PROBES, 8 * self.cells), _MOST_PROBES) if opaque else _PROBES
        for axes in dict.fromkeys(entry.axes for entry in self.entries):
            for axis in sorted(axes & self.axes):
                if found := self._lines_break(axes, axis, self.steps[axis], probes):
                    return found
                # A function has no bounds to reveal a thin layer, so a few lines are sampled finely.
                if opaque and (found := self._lines_break(axes, axis, max(2**14, self.steps[axis]), _PROBES)):
                    return found
        return None

    def by_sampling(self) -> Break | None:
        """A small inclusion in a Python function."""
        centres, width = rough_boxes(self.entries, self.unit_cell)
        if not len(centres):
            return None

        def values(places: Reals) -> Reals:
            return sample(self.entries, self.unit_cell, places) / self.sizes.clip(1e-300)

        suspects = []
        for axis in sorted(self.axes):
            starts = moved_to(centres, axis, (centres[:, axis] - width).clip(NEAR, 1 - 2 * width - NEAR))
            places, _ = close_in(values, starts, 2 * width, axis, JUMP)
            suspects.append(places)
        return self._confirmed(np.concatenate(suspects))

    def by_bounds(self) -> Break | None:
        """A small inclusion or a thin front in a formula."""
        unit_cell = self.unit_cell
        left = narrow(self.entries, unit_cell, lambda bound: bound.broken, NEAR)
        if found := self._confirmed(left.centres):
            return found
        switches = any(may_jump(node.operation) for node in nodes(self.entries))
        if len(left.centres) or (switches and not left.complete):
            cause = "switches between cases" if switches else "divides by zero"
            where = f" near {self._text(left.centres[0])}" if len(left.centres) else ""
            return Break(f"may jump, as its formula {cause}{where}", certain=False)
        rises = [
            derivative(entry, axis, unit_cell.sides[axis]) * (unit_cell.sides[axis] / self.steps[axis] / size)
            for entry, size in zip(self.entries, self.sizes.clip(1e-300), strict=True)
            for axis in entry.axes & self.axes
        ]
        steep = narrow(rises, unit_cell, lambda bound: bound.size > _STEEP, 1 / (_THIN * max(self.steps)))
        return self._confirmed(steep.centres)

    def _lines_break(self, axes: frozenset[int], axis: int, steps: int, probes: int) -> Break | None:
        """Compare differences along lines with the integral of the derivative; they differ by the jumps."""
        unit_cell, side = self.unit_cell, self.unit_cell.sides[axis]
        spare = max(1, round((probes / steps) ** (1 / max(1, len(axes) - 1))))
        grid = grid_lines(axes, unit_cell, [min(count, spare) for count in self.steps])
        moving = [k for k, entry in enumerate(self.entries) if entry.axes == axes]
        entries = [self.entries[k] for k in moving]
        slopes = [derivative(entry, axis, side) for entry in entries]

        def along(functions: Sequence[Expression], fractions: Reals) -> list[Reals]:
            grid[axis] = grid_axis(unit_cell, axis, fractions)
            return [finite(values) for values in Evaluator(functions)(grid)]

        # Ends a little off the mesh lines, where a formula may be 0/0.
        ends = np.clip((np.arange(steps + 1) + 1e-4) / steps, 0, 1 - 1e-4 / steps)
        widths = np.diff(ends)
        gauss = [along(slopes, ends[:-1] + widths * (0.5 + sign / math.sqrt(12))) for sign in (-1, 1)]
        scales = along([self.scales[k] for k in moving], ends[:-1] + widths / 2)
        halves = (widths * side / 2).reshape(grid[axis].shape)
        unresolved = None
        for k, values, first, second, scale in zip(moving, along(entries, ends), *gauss, scales, strict=True):
            with np.errstate(all="ignore"):
                missed = np.nan_to_num(np.diff(values, axis=axis) - (first + second) * halves)
                defect = np.nan_to_num(np.abs(missed) / scale)
            if defect.max() <= JUMP:
                continue
            worst = np.unravel_index(np.argsort(defect, axis=None)[:-65:-1], defect.shape)
            starts = unit_cell.places(grid_points(grid, worst))
            suspects, _ = close_in(partial(sample, [self.entries[k]], unit_cell), starts, widths[worst[axis]], axis)
            if found := self._confirmed(suspects):
                return found
            # What is missed of an oscillation cancels along the line; what is missed of a front stays.
            if np.ptp(missed.cumsum(axis=axis), axis=axis).max() > 2 * _UNRESOLVED * self.sizes[k]:
                unresolved = self._too_sharp(starts[0])
        return unresolved

    def _confirmed(self, places: Reals) -> Break | None:
        """A jump at one of `places`, or else a front that is far thinner than the mesh."""
        if not len(places):
            return None
        for axis in sorted(self.axes):
            jumps = np.abs(jumps_in(*self._rows(places, axis, NEAR))).max(axis=1)
            if jumps.any():
                return Break(f"jumps by {jumps.max():.3g} at {self._text(places[jumps.argmax()])}")
        for axis in sorted(self.axes):
            row, scales = self._rows(places, axis, 1 / (_THIN * self.steps[axis]))
            # The other side of a thin layer may lie on a flank, so a large enough rise counts by itself.
            is_steep = np.abs(row[2] - row[1]) > np.fmax(self.sizes, scales[1]) * 2 * _STEEP / _THIN
            fronts = np.where(is_steep, np.abs(row[2] - row[1]), np.abs(jumps_in(row, scales))).max(axis=1)
            if fronts.any():
                return self._too_sharp(places[fronts.argmax()])
        return None

    def _rows(self, places: Reals, axis: int, reach: float) -> list[Reals]:
        """The values of the entries, and those of their scales, in a row across each place."""
        around = row_across(places, axis, reach).clip(NEAR, 1 - NEAR)
        return np.split(sample([*self.entries, *self.scales], self.unit_cell, around), 2, axis=2)

    def _too_sharp(self, place: Reals) -> Break:
        return Break(f"changes more sharply than the mesh can follow near {self._text(place)}")

    def _text(self, place: Reals) -> str:
        return self.unit_cell.point_text(self.unit_cell.points(place))

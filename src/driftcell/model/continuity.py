"""Whether a coefficient may be differentiated: its symbolic derivative would miss a jump.

Three searches back each other: across the faces, along lines through the cell, and by bounds on ever smaller
boxes, which find an inclusion that every line misses. For a Python function, a dense sample replaces the bounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import Evaluator, Expression, apply, constant, evaluate, has_function, nodes
from driftcell.formulas.intervals import Bound
from driftcell.formulas.operations import may_jump
from driftcell.model.data_points import step_points, stepped_tables
from driftcell.model.dense_samples import rough_boxes
from driftcell.model.jumps import (
    FLANK,
    JUMP,
    NEAR,
    Break,
    as_column,
    close_in,
    finite,
    greatest_sizes,
    jumps_in,
    seam_jump,
)
from driftcell.model.unit_cell import (
    UnitCell,
    grid_axis,
    grid_lines,
    grid_points,
    narrow,
    scattered_points,
)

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
    if all(expression.axes.isdisjoint(unit_cell.space_axes) for expression in expressions):
        return None
    points = scattered_points(unit_cell, 256)
    scales = scales or [constant(greatest_sizes(expressions, points).max())] * len(expressions)
    judged: dict[Expression, Expression] = {}
    for entry, scale in zip(expressions, scales, strict=True):
        if not entry.axes.isdisjoint(unit_cell.space_axes):
            judged[entry] = apply("min", judged[entry], scale) if entry in judged else scale
    entries, sizes = list(judged), greatest_sizes(list(judged.values()), points)
    # Where a scale all but vanishes, round-off would pass for a jump.
    scales = [apply("max", scale, 1e-9 * size) for scale, size in zip(judged.values(), sizes, strict=True)]
    steps = [min(max(count, _STEPS), FINEST) for count in resolution]
    steps += [_STEPS] * (unit_cell.dimension - len(steps))
    search = _Search(entries, scales, sizes, unit_cell, steps, math.prod(resolution))
    for entry, scale in zip(entries, scales, strict=True):
        if faces and (found := seam_jump(entry, scale, unit_cell, unit_cell.space_axes)):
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
        """Those of space that matter."""
        return frozenset().union(*(entry.axes for entry in self.entries)).intersection(self.unit_cell.space_axes)

    @property
    def operations(self) -> set[str]:
        return {node.operation for node in nodes(self.entries)}

    def at_steps(self) -> Break | None:
        """Those of gridded data, which need no search."""
        unit_cell = self.unit_cell
        for table in stepped_tables(self.entries).values():
            for axis in table.axes:
                fractions, _ = step_points(table, axis, unit_cell.dimension)
                if found := self._confirmed(unit_cell.origin + fractions * unit_cell.sides):
                    return found
        return None

    def along_lines(self) -> Break | None:
        opaque = "opaque" in self.operations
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
        unit_cell, rough = self.unit_cell, rough_boxes(self.entries, self.unit_cell)
        if not len(rough.centres):
            return None

        def values(points: Reals) -> Reals:
            found = evaluate(self.entries, points.reshape(-1, unit_cell.dimension)) / self.sizes.clip(1e-300)
            return found.reshape(*points.shape[:-1], -1)

        suspects = []
        for axis in sorted(self.axes):
            starts = rough.centres.copy()
            starts[:, axis] = (starts[:, axis] - rough.width).clip(NEAR, 1 - 2 * rough.width - NEAR)
            widths = np.full(len(starts), 2 * rough.width * unit_cell.sides[axis])
            suspects.append(close_in(values, unit_cell.origin + starts * unit_cell.sides, widths, axis, JUMP)[0])
        return self._confirmed(np.concatenate(suspects))

    def by_bounds(self) -> Break | None:
        *_, left = narrow(
            self.entries, self.unit_cell, lambda found: reduce(np.logical_or, (b.broken for b in found)), NEAR
        )
        if found := self._confirmed(left.points):
            return found
        switches = any(map(may_jump, self.operations))
        if len(left.points) or (switches and not left.complete):
            cause = "switches between cases" if switches else "divides by zero"
            place = f" near {self.unit_cell.point_text(left.points[0])}" if len(left.points) else ""
            return Break(f"may jump, as its formula {cause}{place}", certain=False)
        rises = [
            derivative(entry, axis, self.unit_cell.sides[axis]) * (self.unit_cell.sides[axis] / self.steps[axis] / size)
            for entry, size in zip(self.entries, self.sizes.clip(1e-300), strict=True)
            for axis in entry.axes & self.axes
        ]

        def steep(found: list[Bound]) -> Reals:
            return reduce(np.maximum, (bound.size for bound in found)) > _STEEP

        *_, left = narrow(rises, self.unit_cell, steep, 1 / (_THIN * max(self.steps)))
        return self._confirmed(left.points)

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
            starts = grid_points(grid, worst)
            suspects, _ = close_in(partial(as_column, self.entries[k]), starts, widths[worst[axis]] * side, axis)
            if found := self._confirmed(suspects):
                return found
            # What is missed of an oscillation cancels along the line; what is missed of a front stays.
            if np.ptp(missed.cumsum(axis=axis), axis=axis).max() > 2 * _UNRESOLVED * self.sizes[k]:
                unresolved = _too_sharp(unit_cell.point_text(starts[0]))
        return unresolved

    def _confirmed(self, points: Reals) -> Break | None:
        """A jump at one of `points`, or else a front that is far thinner than the mesh."""
        unit_cell = self.unit_cell
        low, high = (unit_cell.origin + np.multiply(unit_cell.sides, fraction) for fraction in (NEAR, 1 - NEAR))
        for is_jump in (True, False) if len(points) else ():
            for axis in sorted(self.axes):
                reach = unit_cell.sides[axis] * (NEAR if is_jump else 1 / (_THIN * self.steps[axis]))
                around = np.tile(points, (4, 1, 1))
                around[..., axis] += np.array([[-FLANK], [-1], [1], [FLANK]]) * reach
                values = evaluate(
                    [*self.entries, *self.scales], around.clip(low, high).reshape(-1, unit_cell.dimension)
                )
                row, scales = np.split(finite(values).reshape(4, len(points), -1), 2, axis=2)
                # The other side of a thin layer may lie on a flank, so a large enough rise counts by itself.
                steep = 0 if is_jump else np.abs(row[2] - row[1]) > np.fmax(self.sizes, scales[1]) * 2 * _STEEP / _THIN
                if (jumps := (np.abs(jumps_in(row, scales)) + steep).max(axis=1)).any():
                    place = unit_cell.point_text(points[jumps.argmax()])
                    return Break(f"jumps by {jumps.max():.3g} at {place}") if is_jump else _too_sharp(place)
        return None


def _too_sharp(place: str) -> Break:
    return Break(f"changes more sharply than the mesh can follow near {place}")

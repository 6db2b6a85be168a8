"""Listing the places inside the cell where the coefficients jump, for the error estimate and the choice of meshes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Expression, nodes
from driftcell.formulas.operations import may_jump
from driftcell.model.data_points import fitting_resolution, step_points, stepped_tables
from driftcell.model.features import Features, is_rough
from driftcell.model.sampling import close_in, moved_to, row_across, sample

_SEGMENTS = 2**13  # searched along each axis
_MOST_FOLLOWED = 768  # segments of one axis
_SUSPECT = 1e-3  # the roughness of a segment that is worth following
_SMALLEST_JUMP = 1e-6  # in a feature, which is of order 1
_INSIDE = 1e-7  # the cell's own faces are mesh faces, so a jump there is left out


@dataclass(frozen=True)
class Break:
    """A reason not to differentiate a coefficient. `certain` is False for mere doubt."""

    description: str
    certain: bool = True


@dataclass(frozen=True)
class Jumps:
    """Points at which lines along the axes cross a jump."""

    points: Reals  # (m, n), as fractions of the sides
    axes: Indices  # of the line through each
    sizes: Reals  # (m, columns): the jump times the share of the cell's cross-section that the line stands for
    fitting: tuple[int, ...] | None = None  # the fewest cells along each side that put faces on the steps of data

    def __len__(self) -> int:
        return len(self.points)

    def where(self, chosen: NDArray[np.bool_]) -> Jumps:
        return Jumps(self.points[chosen], self.axes[chosen], self.sizes[chosen], self.fitting)


def find_jumps(features: Features) -> Jumps:
    domain, expressions = features.unit_cell, [feature.expression for feature in features.columns]
    found = [Jumps(np.empty((0, domain.dimension)), np.empty(0, int), np.empty((0, len(expressions))))]
    if any(node.is_opaque or may_jump(node.operation) for node in nodes(expressions)):
        found += [_along_lines(features, axis) for axis in features.axes]
    tables = stepped_tables(expressions)
    for node, table in tables.items():
        # The list of its steps is complete, so it replaces whatever was found on them.
        found = [_off_steps(jumps, node, features) for jumps in found]
        for axis in table.axes:
            places, shares = step_points(table, axis, domain.dimension)
            before, after = features(row_across(places, axis)[1:3])
            found.append(_noticeable(places, axis, np.nan_to_num(np.abs(after - before)), shares[:, None]))
    return Jumps(
        np.concatenate([jumps.points for jumps in found]),
        np.concatenate([jumps.axes for jumps in found]),
        np.concatenate([jumps.sizes for jumps in found]),
        fitting_resolution(tables.values(), domain.dimension) if tables else None,
    )


def _noticeable(places: Reals, axis: int, sizes: Reals, shares: Reals | float) -> Jumps:
    """The jumps at those of `places` whose `sizes` are above round-off."""
    jumps = Jumps(places, np.full(len(places), axis), shares * sizes)
    return jumps.where(sizes.max(axis=1, initial=0.0) > _SMALLEST_JUMP)


def _off_steps(jumps: Jumps, data: Expression, features: Features) -> Jumps:
    """The jumps across which `data` stays the same."""
    shifts = _INSIDE / 2 * np.eye(features.unit_cell.dimension)[jumps.axes]
    before, after = (sample([data], features.unit_cell, jumps.points + shift) for shift in (-shifts, shifts))
    return jumps.where((before == after)[:, 0])


def _along_lines(features: Features, axis: int) -> Jumps:
    lines = {1: 2, 2: 64}.get(len(features.axes), 256)
    steps = _SEGMENTS // lines
    starts = features.fractions(lines)
    # Each line has its own offset, so that what one steps over another meets.
    heights = np.clip((np.arange(4 * steps + 5) / 4 - starts[:, axis, None]) / steps, _INSIDE, 1 - _INSIDE)
    places = moved_to(starts[:, None], axis, heights)
    values = features(places)
    segments = np.stack([values[:, k : k + 4 * steps + 1 : 4] for k in range(5)])
    line, segment = np.nonzero(is_rough(segments, _SUSPECT).any(axis=-1))
    kept = np.argsort(np.arange(len(line)) * np.sqrt(2) % 1)[:_MOST_FOLLOWED]
    share = len(line) / max(1, len(kept)) / lines
    line, first = line[kept], 4 * segment[kept]
    widths = heights[line, first + 4] - heights[line, first]
    found, sizes = close_in(features, places[line, first], widths, axis, _SMALLEST_JUMP)
    # A derivative that is infinite at a cusp is no larger a jump than the values around it.
    return _noticeable(found, axis, np.minimum(sizes, 2 * np.nan_to_num(features.high - features.low)), share)

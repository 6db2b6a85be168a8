"""Where the coefficients jump, and how badly a uniform mesh cuts those surfaces."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.accuracy.features import Features, is_rough
from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import nodes
from driftcell.formulas.operations import OPERATIONS

_SEGMENTS = 2**13  # searched along each axis
_MOST_FOLLOWED = 768  # segments of one axis
_SMALLEST_JUMP = 1e-6
_ON_FACE = 3e-8  # of a side; a derivative that is 0/0 at a kink blurs it this much
_INSIDE = 1e-7  # the cell's own faces are mesh faces, so a jump there is left out


@dataclass(frozen=True)
class Jumps:
    """Points at which lines along the axes cross a jump."""

    points: Reals  # (m, n), as fractions of the sides
    axes: Indices  # of the line through each
    sizes: Reals  # (m, columns): the jump times the share of the cell's cross-section that the line stands for

    def __len__(self) -> int:
        return len(self.points)

    def aligned(self, resolution: Sequence[int]) -> bool:
        """Whether all jumps lie on faces of the mesh."""
        few = slice(None, None, max(1, len(self) // 16))
        return not (self._gaps(resolution, few).any() or self._gaps(resolution).any())

    def defects(self, resolution: Sequence[int], uniform: bool = True) -> Reals:
        """By column, the error in its mean from the cells that jumps cut."""
        spacing = 1 / np.array(resolution)[self.axes]
        if not uniform:
            return spacing @ self.sizes / 4
        # Once a jump passes a quadrature point, a sixth of the way in, it can spoil the whole cell.
        widths = np.minimum(6 * self._gaps(resolution), spacing)
        return widths @ self.sizes * min(1.0, max(0.15, 1.5 * self._coherence(resolution) - 0.2))

    def worst_defects(self, resolution: Sequence[int]) -> Reals:
        """As `defects`, wherever in their cells the jumps lay."""
        return 1 / np.array(resolution)[self.axes] @ self.sizes

    def _gaps(self, resolution: Sequence[int], chosen: slice = slice(None)) -> Reals:
        """Distances along the lines to the nearest face: there a coordinate, in cells, is whole or equals another."""
        places, axes = self.points[chosen] * resolution, self.axes[chosen]
        rows = np.arange(len(axes))
        offsets = places[rows, axes][:, None] - places
        offsets[rows, axes] = places[rows, axes]
        gaps = np.abs(offsets - np.rint(offsets)).min(axis=1, initial=1.0) / np.array(resolution)[axes]
        return np.where(gaps > _ON_FACE, gaps, 0.0)

    def _coherence(self, resolution: Sequence[int]) -> float:
        """Near 1 if the jumps cut all their cells alike, as planes do.

        Where they do not, the errors average to one that falls steadily, and coarser meshes show it.
        """
        cut = self._gaps(resolution) > 0
        if not cut.any():
            return 0.0
        places, weights = self.points[cut] * resolution, self.sizes[cut].max(axis=1)
        unit = np.eye(places.shape[1])
        normals = [*unit, *(p + sign * q for p, q in itertools.combinations(unit, 2) for sign in (1, -1))]
        waves = np.exp(2j * np.pi * places @ np.transpose(normals))
        coherence = 0.0
        for axis in np.unique(self.axes[cut]):
            own = self.axes[cut] == axis
            coherence += max(np.abs(weights[own] @ waves[own] ** harmonic).max() for harmonic in range(1, 5))
        return float(coherence / weights.sum())


def find_jumps(features: Features) -> Jumps:
    operations = {node.operation for node in nodes(feature.expression for feature in features.columns)}
    possible = any(name == "opaque" or (name in OPERATIONS and OPERATIONS[name].may_jump) for name in operations)
    found = [(np.empty((0, features.unit_cell.dimension)), np.empty(0, int), np.empty((0, len(features.columns))))]
    found += [_along(features, axis) for axis in features.axes if possible]
    return Jumps(*map(np.concatenate, zip(*found, strict=True)))


def _along(features: Features, axis: int) -> tuple[Reals, Indices, Reals]:
    lines = {1: 2, 2: 64}.get(len(features.axes), 256)
    steps = _SEGMENTS // lines
    starts = features.fractions(lines)
    # Each line has its own offset, so that what one steps over another meets.
    places = np.clip((np.arange(4 * steps + 5) / 4 - starts[:, axis, None]) / steps, _INSIDE, 1 - _INSIDE)
    points = np.repeat(starts[:, None], places.shape[1], axis=1)
    points[..., axis] = places
    values = features(points)
    segments = np.stack([values[:, k : k + 4 * steps + 1 : 4] for k in range(5)])
    line, segment = np.nonzero(is_rough(segments, 1e-3).any(axis=-1))
    kept = np.argsort(np.arange(len(line)) * np.sqrt(2) % 1)[:_MOST_FOLLOWED]
    share = len(line) / max(1, len(kept)) / lines
    line, segment = line[kept], segment[kept]
    left = points[line, 4 * segment]
    left, sizes = _close_in(features, left, places[line, 4 * segment + 4] - left[:, axis], axis)
    # A derivative that is infinite at a cusp is no larger a jump than the values around it.
    sizes = np.minimum(sizes, 2 * np.nan_to_num(features.high - features.low))
    real = sizes.max(axis=1, initial=0.0) > _SMALLEST_JUMP
    return left[real], np.full(real.sum(), axis), share * sizes[real]


def _close_in(features: Features, left: Reals, widths: Reals, axis: int) -> tuple[Reals, Reals]:
    """Follow the quarter whose rise stands out, until only a jump would leave a rise. Returns where, and how much."""
    sizes = np.empty((0, len(features.columns)))
    while len(left) and widths.max() > 5e-10:
        widths = widths / 4
        points = np.tile(left, (5, 1, 1))
        points[..., axis] += np.outer(np.arange(5), widths)
        rises = np.nan_to_num(np.diff(features(points), axis=0))
        trend = (rises.sum(axis=0) - rises.max(axis=0) - rises.min(axis=0)) / 2  # their median
        excess = np.abs(rises - trend)
        chosen = excess.max(axis=-1).argmax(axis=0), np.arange(len(left))
        alive = excess[chosen].max(axis=-1) > _SMALLEST_JUMP
        left, widths, sizes = points[chosen][alive], widths[alive], excess[chosen][alive]
    return left, sizes

"""What a mesh misses of the coefficients. Meshes that all miss the same thing agree on a wrong Ā."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from driftcell.accuracy.features import Features, is_rough
from driftcell.accuracy.jumps import find_jumps
from driftcell.accuracy.needles import needle_heights
from driftcell.arrays import Reals
from driftcell.mesh.uniform import UniformGeometry
from driftcell.parallel.collective import reduced, together
from driftcell.problem import Problem

_BATCH = 2**11  # points
_ROUGH = 0.02  # a wave of three cells or fewer exceeds it
_NEEDLE_VOLUME = 3 / 2**15  # more would hardly have escaped the sample


class Detail:
    """All methods are collective, and give all ranks the same answer. Effects are relative to Ā."""

    def __init__(self, problem: Problem) -> None:
        self._comm, self._uniform = problem.comm, isinstance(problem.geometry, UniformGeometry)
        with together(self._comm):
            self.features = Features(problem.medium, problem.choice.method)
            jumps = find_jumps(self.features)
        self.jumps = self._comm.bcast(jumps)
        self._roughness: dict[tuple[int, ...], Reals] = {}

    def is_cut(self, resolution: Sequence[int]) -> bool:
        """Whether a jump passes through cells. Nothing says that a mesh from a file follows the formulas."""
        return len(self.jumps) > 0 and not (self._uniform and self.jumps.aligned(resolution))

    @property
    def may_have_corners(self) -> bool:
        """At a corner between materials the gradient is singular, and the order can be anything above 0."""
        return not self._uniform or (len(self.jumps) > 0 and len(self.features.axes) > 1)

    def missed(self, resolution: Sequence[int], size: float) -> float:
        """The possible effect, on an Ā of norm `size`, of cut jumps and of what is finer than the cells."""
        if not self.features.columns:
            return 0.0
        if (key := tuple(resolution)) not in self._roughness:
            self._roughness[key] = self._measure_roughness(key)
        defects = np.maximum(self._roughness[key], self.jumps.defects(resolution, self._uniform))
        return float(self._comm.bcast(self.features.effect(defects + self._needles, size)))

    def cutting_noise(self, resolution: Sequence[int], size: float) -> float:
        """The most that Ā can depend on where in their cells the jumps lie."""
        return float(self._comm.bcast(self.features.effect(self.jumps.worst_defects(resolution), size)))

    def beyond_sampling(self, size: float) -> float:
        """The part of `missed` that no finer mesh reduces."""
        return float(self._comm.bcast(self.features.effect(self._needles, size)))

    @cached_property
    def _needles(self) -> Reals:
        return _NEEDLE_VOLUME * needle_heights(self.features)

    def _measure_roughness(self, resolution: tuple[int, ...]) -> Reals:
        """The mean distance of each column from its local average, where it is not smooth within a simplex."""
        features, counts = self.features, np.array(resolution)
        wanted = min(max(math.prod(resolution) // 8, 2**14), 2**18)
        batches = 1 if features.band_limited else wanted // _BATCH
        points = features.fractions(batches * _BATCH).reshape(batches, _BATCH, -1)
        total = np.zeros(len(features.columns))
        with together(self._comm):
            for batch in points[self._comm.rank :: self._comm.size]:
                values = features(_chords(batch * counts, features.axes) / counts)
                total += np.where(is_rough(values, _ROUGH), np.abs(values[0] - values.mean(axis=0)), 0.0).sum(axis=0)
        return 2 * reduced(self._comm, total) / (batches * _BATCH)


def _chords(places: Reals, axes: Sequence[int]) -> Reals:
    """Five points from each of `places`, in cells, almost to the farthest corner of its Kuhn simplex."""
    boxes, inside = np.divmod(places, 1)
    thresholds = np.concatenate([inside, np.full((len(inside), 1), 2.0)], axis=1)
    reaches = (inside[:, None] >= thresholds[..., None]) - inside[:, None]
    farthest = (reaches[..., axes] ** 2).sum(axis=-1).argmax(axis=1)
    return boxes + inside + np.linspace(0, 0.98, 5)[:, None, None] * reaches[np.arange(len(places)), farthest]

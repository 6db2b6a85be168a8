"""What a mesh misses of the coefficients. Meshes that all miss the same thing agree on a wrong Ā."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.discrete.cut_cells import worst_defects
from driftcell.discrete.levels import family_of
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.model.analysis import Analysis
from driftcell.model.features import is_rough, narrow_feature_heights
from driftcell.model.switches import off_switches
from driftcell.parallel.collective import reduced, together

_AWKWARD_SPACING = 1 / 32  # of the first mesh of a ladder
_NO_BOUND = 1e30
_BATCH = 2**11  # points
_IN_A_BOX = 64  # points, in each box where a Python function is rough
_ROUGH = 0.02  # a wave of three cells or fewer exceeds it
_NARROW_FEATURE_VOLUME = 3 / 2**15  # more would hardly have escaped the sample


class Unresolved:
    """All methods are collective, and give all ranks the same answer. Effects are relative to Ā."""

    def __init__(self, analysis: Analysis, own: Geometry, comm: MPI.Comm) -> None:
        self._comm, model, n = comm, analysis.model, own.unit_cell.dimension
        with together(comm):
            self.features, jumps = analysis.features, analysis.jumps
            if isinstance(own, FittedGeometry):
                jumps = jumps.where(~own.follows(jumps.points[:, :n]) | (jumps.axes >= n))
            if own.steps:
                jumps = off_switches(jumps, own.steps.switches, own.steps.period)
            idle_peclet = max(map(self.features.peclet, set(range(n)) - model.axes), default=0.0)
        self._jumps, idle_peclet = comm.bcast((jumps, idle_peclet))
        self.family = family_of(own, model.axes, self._jumps, idle_peclet)
        self.space_axes = (set(self.features.axes) | model.solid.axes).intersection(range(n))
        self._roughness: dict[tuple[int, ...], Reals] = {}

    @property
    def is_homogeneous(self) -> bool:
        """Then every mesh is exact."""
        return not (self.family.has_interfaces or self.family.own.has_holes or self.features.axes)

    @property
    def may_have_corners(self) -> bool:
        """At a corner between materials the gradient is singular, and the order can be anything above 0."""
        own = self.family.own
        may_cross = len(self._jumps) > 0 or (isinstance(own, FittedGeometry) and len(own.interfaces.level_sets) > 1)
        return self.family.has_interfaces or (may_cross and len(self.space_axes) > 1)

    @cached_property
    def has_loose_corners(self) -> bool:
        """Of a fitted mesh. Their error depends on where they lie in their cells, so the observed order is chance."""
        own = self.family.own
        if not (isinstance(own, FittedGeometry) and self.may_have_corners):
            return False
        with together(self._comm):
            found = len(self._jumps) > 0 or (len(own.surfaces) > 0 and own.has_corners())
        return bool(self._comm.bcast(found))

    def missed(self, geometry: Geometry, size: float) -> float:
        """The possible effect, on an Ā of norm `size`, of cut jumps and of what is finer than the cells."""
        unseen = geometry.unseen(self._comm)
        if unseen and unseen.is_solid:
            return math.inf
        in_layers = geometry.layer_error if isinstance(geometry, FittedGeometry) else 0.0
        if not self.features.columns:
            return in_layers
        if (key := geometry.counts) not in self._roughness:
            self._roughness[key] = self._measure_roughness(geometry)
        defects = np.maximum(self._roughness[key], self.family.defects(geometry))
        if unseen:
            defects += np.nan_to_num(unseen.volume * self.features.spans(), nan=_NO_BOUND, posinf=_NO_BOUND)
        return float(self._comm.bcast(self.features.effect(defects + self._narrow_features, size) + in_layers))

    def follows_more_than(self, plain: Unresolved, is_cut: bool) -> bool:
        """Whether these fitted meshes follow jumps that a `plain` one does not see, or by which it `is_cut`."""
        cuts_more = is_cut and len(self.family.jumps or ()) < len(plain.family.jumps or ())
        return cuts_more or self.beyond_sampling(1.0) < plain.beyond_sampling(1.0)

    def is_bettered_by(self, fitted: Unresolved) -> bool:
        """Whether fitted meshes follow what those of this ladder would cut or miss."""
        first, other = next(self.family.ladder()), fitted.family.own
        assert isinstance(other, FittedGeometry)
        if other.planes.thinnest < _AWKWARD_SPACING:  # the samples may have missed such a layer
            return True
        # Nothing is lost by fitting to planes, and a grid that happens to follow them may be needlessly fine.
        is_awkward = not other.surfaces and self.family.spacing(first) < _AWKWARD_SPACING
        return fitted.follows_more_than(self, is_awkward or self.family.cuts(first))

    def may_have_bottlenecks(self, geometry: Geometry) -> bool:
        """Whether the order of convergence cannot be observed at its corners."""
        is_irregular = self.family.has_interfaces or self.family.cuts(geometry)
        return self.has_loose_corners or (self.may_have_corners and is_irregular)

    def cutting_noise(self, geometry: Geometry, size: float) -> float:
        """The most that Ā can depend on where in their cells the jumps lie."""
        return float(self._comm.bcast(self.features.effect(worst_defects(self._jumps, geometry.counts), size)))

    def beyond_sampling(self, size: float) -> float:
        """The part of `missed` that no finer mesh reduces."""
        return float(self._comm.bcast(self.features.effect(self._narrow_features, size)))

    @cached_property
    def _narrow_features(self) -> Reals:
        return _NARROW_FEATURE_VOLUME * narrow_feature_heights(self.features, self.family.own.is_fitted)

    def _measure_roughness(self, geometry: Geometry) -> Reals:
        """The mean distance of each column from its local average, where it is not smooth within a simplex."""
        features = self.features
        wanted = min(max(math.prod(geometry.counts) // 8, 2**14), 2**18) // _BATCH * _BATCH
        everywhere = self._mean_roughness(geometry, features.fractions(_BATCH if features.band_limited else wanted))
        with together(self._comm):
            centres, width = features.rough
        centres = self._comm.bcast(centres)
        if not len(centres):
            return everywhere
        n = centres.shape[1]
        inside = features.fractions(len(centres) * _IN_A_BOX).reshape(len(centres), _IN_A_BOX, n) - 0.5
        in_boxes = self._mean_roughness(geometry, (centres[:, None] + width * inside).reshape(-1, n))
        return np.maximum(everywhere, in_boxes * len(centres) * width**n)

    def _mean_roughness(self, geometry: Geometry, fractions: Reals) -> Reals:
        features, counts, steps = self.features, np.array(geometry.counts), geometry.steps
        batches = np.array_split(fractions, max(1, len(fractions) // _BATCH))
        total = np.zeros(len(features.columns))
        with together(self._comm):
            for batch in batches[self._comm.rank :: self._comm.size]:
                places = batch * counts
                if steps:  # which need not be equal
                    ends, numbers = steps.ends / steps.period, np.arange(len(steps) + 1)
                    places[:, -1] = np.interp(ends[0] + batch[:, -1], ends, numbers)
                chords = _chords(places, features.axes) / counts
                if steps:
                    chords[..., -1] = np.interp(chords[..., -1] * len(steps), numbers, ends) % 1
                values = features(chords)
                if isinstance(geometry, FittedGeometry):
                    values[:, geometry.separates(chords[..., : len(geometry.resolution)])] = 0
                total += np.where(is_rough(values, _ROUGH), np.abs(values[0] - values.mean(axis=0)), 0.0).sum(axis=0)
        return 2 * reduced(self._comm, total) / len(fractions)


def _chords(places: Reals, axes: Sequence[int]) -> Reals:
    """Five points from each of `places`, in cells, almost to the farthest corner of its Kuhn simplex."""
    boxes, inside = np.divmod(places, 1)
    thresholds = np.concatenate([inside, np.full((len(inside), 1), 2.0)], axis=1)
    reaches = (inside[:, None] >= thresholds[..., None]) - inside[:, None]
    farthest = (reaches[..., axes] ** 2).sum(axis=-1).argmax(axis=1)
    return boxes + inside + np.linspace(0, 0.98, 5)[:, None, None] * reaches[np.arange(len(places)), farthest]

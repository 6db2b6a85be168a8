"""What a mesh misses of the coefficients. Meshes that all miss the same thing agree on a wrong Ā."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.discrete.cut_cells import worst_defects
from driftcell.discrete.levels import family_of, skewed_axes
from driftcell.formulas.expression import evaluate
from driftcell.mesh.fitted.corners import have_corners, may_be_singular
from driftcell.mesh.fitted.gaps import narrowest_gap
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.fitted.planes import THIN
from driftcell.mesh.mesh import Geometry
from driftcell.model.analysis import Analysis
from driftcell.model.features import is_rough, narrow_feature_heights
from driftcell.model.model import Model
from driftcell.model.peaks import NARROW_FEATURE_VOLUME, Peaks, possible_peaks
from driftcell.model.switches import off_switches
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.collective import on_first_rank, reduced, together

_AWKWARD_SPACING = 1 / 32  # of the first mesh of a ladder
_NO_BOUND = 1e30
_BATCH = 2**11  # points
_IN_A_BOX = 64  # points, in each box where a Python function is rough
_ROUGH = 0.02  # a wave of three cells or fewer exceeds it
_SHARP, _STEPS_IN_A_WAVE = 10, 8  # of a resonance: its frequency over its width; and enough for its overtones too


class Unresolved:
    """All methods are collective, and give all ranks the same answer. Effects are relative to Ā."""

    def __init__(self, analysis: Analysis, own: Geometry, comm: MPI.Comm) -> None:
        self._comm, model, n = comm, analysis.medium, own.unit_cell.dimension
        with together(comm):
            self.features, jumps = analysis.features, analysis.jumps
            if isinstance(own, FittedGeometry):
                jumps = jumps.where(~own.follows(jumps.points[:, :n]) | (jumps.axes >= n))
            if own.steps:
                jumps = off_switches(jumps, own.steps.switches, own.steps.period)
            idle_peclet = max(map(self.features.peclet, set(range(n)) - model.axes), default=0.0)
            least_steps = _steps_for_resonance(model) if own.steps else 0.0
        self._jumps, idle_peclet, self._least_steps = comm.bcast((jumps, idle_peclet, least_steps))
        self._skewed = skewed_axes(model, own)
        self.family = family_of(own, model.axes | self._skewed, self._jumps, idle_peclet)
        self.space_axes = (set(self.features.axes) | model.solid.axes | self._skewed).intersection(range(n))
        self._roughness: dict[tuple[int, ...], Reals] = {}
        self._peaks: dict[tuple[int, ...], Peaks] = {}

    @property
    def is_homogeneous(self) -> bool:
        """Then every mesh is exact."""
        return not (self.family.has_interfaces or self.family.own.has_holes or self.features.axes or self._skewed)

    @property
    def may_have_corners(self) -> bool:
        """At a corner between materials the gradient is singular, and the order can be anything above 0."""
        own = self.family.own
        may_cross = len(self._jumps) > 0 or (isinstance(own, FittedGeometry) and len(own.interfaces.level_sets) > 1)
        return self.family.has_interfaces or bool(self._skewed) or (may_cross and len(self.space_axes) > 1)

    @cached_property
    def has_loose_corners(self) -> bool:
        """Of a fitted mesh. Their error depends on where they lie in their cells, so the observed order is chance."""
        own = self.family.own
        if not (isinstance(own, FittedGeometry) and self.may_have_corners):
            return False
        with together(self._comm):
            found = len(self._jumps) > 0 or (len(own.surfaces) > 0 and have_corners(own.interfaces, own.unit_cell))
        return bool(self._comm.bcast(found))

    def scatters_about_second_order(self, geometry: Geometry) -> bool:
        """Whether it is fitted to surfaces that cut its cells, and no corner of theirs lowers the order."""
        return self.family.is_erratic(geometry) and not self.family.cuts(geometry) and not self._may_be_singular

    @cached_property
    def narrowest_gap(self) -> float:
        """Collective. Between the surfaces of a fitted mesh, in fractions of the sides."""
        own = self.family.own
        if not isinstance(own, FittedGeometry):
            return math.inf
        return on_first_rank(self._comm, lambda: narrowest_gap(own.interfaces, own.unit_cell))

    @cached_property
    def _may_be_singular(self) -> bool:
        own, has_corners = self.family.own, self.has_loose_corners
        assert isinstance(own, FittedGeometry)
        if own.fixed_ends:  # a wall may meet one of them at a blunt angle
            return True
        return on_first_rank(self._comm, lambda: may_be_singular(own.interfaces, own.unit_cell, has_corners))

    def missed(self, geometry: Geometry, size: float) -> float:
        """The possible effect, on an Ā of norm `size`, of cut jumps and of what is finer than the cells."""
        unseen = geometry.unseen(self._comm)
        if (unseen and unseen.is_solid) or len(geometry.steps or ()) < self._least_steps:
            return math.inf
        in_layers = geometry.layer_error if isinstance(geometry, FittedGeometry) else 0.0
        if not self.features.columns:
            return in_layers
        if (key := geometry.counts) not in self._roughness:
            self._roughness[key] = self._measure_roughness(geometry)
            self._peaks[key] = self._find_peaks(geometry)
        peaks = self._peaks[key]
        defects = np.maximum(self._roughness[key], self.family.defects(geometry))
        if self._comm.bcast(self.features.hides_a_shear(self._roughness[key])):
            return math.inf
        if unseen:
            defects += np.nan_to_num(unseen.volume * self.features.spans(), nan=_NO_BOUND, posinf=_NO_BOUND)
        effect = self.features.effect(np.maximum(defects + self._narrow_features, peaks.defects), size)
        return float(self._comm.bcast(effect + peaks.short_circuit(self.features, size) + in_layers))

    def follows_more_than(self, plain: Unresolved, is_cut: bool) -> bool:
        """Whether these fitted meshes follow jumps that a `plain` one does not see, or by which it `is_cut`."""
        cuts_more = is_cut and len(self.family.jumps or ()) < len(plain.family.jumps or ())
        own = self.family.own
        assert isinstance(own, FittedGeometry)
        # The samples may miss a thin layer, and one whose coefficients are continuous has no jumps to find.
        if own.has_layer_below(1 / np.array(own.resolution)):
            return True
        return cuts_more or self.beyond_sampling(1.0) < plain.beyond_sampling(1.0)

    def is_bettered_by(self, fitted: Unresolved) -> bool:
        """Whether fitted meshes follow what those of this ladder would cut or miss."""
        first, other = next(self.family.ladder()), fitted.family.own
        assert isinstance(other, FittedGeometry)
        if other.has_layer_below(np.full(len(other.resolution), THIN)):  # the first meshes would not refine it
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
        return NARROW_FEATURE_VOLUME * narrow_feature_heights(self.features, self.family.own.is_fitted)

    @cached_property
    def possible_peaks(self) -> Reals:
        with together(self._comm):
            places = possible_peaks(self.features, self.family.own.is_fitted)
        return np.asarray(self._comm.bcast(places))

    def _find_peaks(self, geometry: Geometry) -> Peaks:
        """Those that lie within cells. A layer between mesh faces is none, however thin."""
        features, lines, fractions = self.features, _GridLines(geometry), self.possible_peaks
        places = lines.places(fractions)
        with together(self._comm):
            peaks = Peaks.at(features, fractions, lines.sides(places), features.axes)
            return peaks.where(self._roughness_at(geometry, places) > 0) if peaks.heights.any() else peaks

    def _measure_roughness(self, geometry: Geometry) -> Reals:
        """The mean distance of each column from its local average, where it is not smooth within a simplex."""
        features, lines = self.features, _GridLines(geometry)
        wanted = min(max(math.prod(geometry.counts) // 8, 2**14), 2**18) // _BATCH * _BATCH
        # Every cell is as likely to be sampled, however thin its layer or short its step.
        places = features.fractions(_BATCH if features.band_limited else wanted) * lines.counts
        everywhere = self._total_roughness(geometry, places, lines.volumes(places) / len(places))
        with together(self._comm):
            centres, width = features.rough
        centres = self._comm.bcast(centres)
        if not len(centres):
            return everywhere
        n = centres.shape[1]
        inside = features.fractions(len(centres) * _IN_A_BOX).reshape(len(centres), _IN_A_BOX, n) - 0.5
        places = lines.places((centres[:, None] + width * inside).reshape(-1, n))
        in_boxes = self._total_roughness(geometry, places, np.full(len(places), width**n / _IN_A_BOX))
        return np.maximum(everywhere, in_boxes)

    def _total_roughness(self, geometry: Geometry, places: Reals, volumes: Reals) -> Reals:
        batches = np.array_split(np.arange(len(places)), max(1, len(places) // _BATCH))
        total = np.zeros(len(self.features.columns))
        with together(self._comm):
            for batch in batches[self._comm.rank :: self._comm.size]:
                total += volumes[batch] @ self._roughness_at(geometry, places[batch])
        return 2 * reduced(self._comm, total)

    def _roughness_at(self, geometry: Geometry, places: Reals) -> Reals:
        chords = _GridLines(geometry).fractions(_chords(places, self.features.axes))
        values = self.features(chords)
        if isinstance(geometry, FittedGeometry):
            values[:, geometry.separates(chords[..., : len(geometry.resolution)])] = 0
        return np.where(is_rough(values, _ROUGH), np.abs(values[0] - values.mean(axis=0)), 0)


def _steps_for_resonance(model: Model) -> float:
    """The mean drift carries a wave along in step with some harmonic of the period, which the steps must then have.

    That matters only where the wave outlasts many of its own oscillations, and much of a period.
    """
    assert model.period
    points, least = scattered_points(model.domain, _BATCH), 0.0
    for material in model.fluids:
        drifts = material.domain.along_edges(material.drift)
        for axis in model.axes.intersection(model.unit_cell.space_axes):
            values = evaluate([drifts[axis], material.diffusion_along_edges[axis][axis]], points)
            speed, diffusion = np.where(np.isfinite(values), values, 0).mean(axis=0)
            wavenumber = math.tau / model.unit_cell.sides[axis]
            frequency, decay = abs(speed) * wavenumber, diffusion * wavenumber**2
            if frequency > _SHARP * decay and decay * model.period < math.pi:
                least = max(least, _STEPS_IN_A_WAVE * frequency * model.period / math.tau)
    return float(least)


class _GridLines:
    """The map between places, in cells and steps, and fractions of the sides and of the period."""

    def __init__(self, geometry: Geometry) -> None:
        # By axis, the ends of its stretches of equal cells, as places and as fractions.
        self._ends = [(np.array([0, count]), np.array([0.0, 1.0])) for count in geometry.resolution]
        if isinstance(geometry, FittedGeometry):
            by_axis = zip(geometry.planes.cells(geometry.resolution), geometry.planes.ends, strict=True)
            self._ends = [(np.append(0, np.cumsum(cells)), ends) for cells, ends in by_axis]
        if steps := geometry.steps:
            self._ends.append((np.arange(len(steps) + 1), steps.ends / steps.period))
        self.counts = np.array([places[-1] for places, _ in self._ends])

    def fractions(self, places: Reals) -> Reals:
        return np.stack([np.interp(places[..., k], *ends) % 1 for k, ends in enumerate(self._ends)], axis=-1)

    def places(self, fractions: Reals) -> Reals:
        by_axis = zip(fractions.T, self._ends, strict=True)
        return np.transpose([np.interp((at - ends[0]) % 1 + ends[0], ends, places) for at, (places, ends) in by_axis])

    def volumes(self, places: Reals) -> Reals:
        """Of the cells that hold the places, over that of the mean cell."""
        return (self.sides(places) * self.counts).prod(axis=1)

    def sides(self, places: Reals) -> Reals:
        """Of the cells that hold the places, as fractions."""
        sides = np.empty(places.shape)
        for k, (numbers, ends) in enumerate(self._ends):
            sides[:, k] = (np.diff(ends) / np.diff(numbers))[np.searchsorted(numbers[1:-1], places[:, k], "right")]
        return sides


def _chords(places: Reals, axes: Sequence[int]) -> Reals:
    """Five points from each of `places`, in cells, almost to the farthest corner of its Kuhn simplex."""
    boxes, inside = np.divmod(places, 1)
    thresholds = np.concatenate([inside, np.full((len(inside), 1), 2.0)], axis=1)
    reaches = (inside[:, None] >= thresholds[..., None]) - inside[:, None]
    farthest = (reaches[..., axes] ** 2).sum(axis=-1).argmax(axis=1)
    return boxes + inside + np.linspace(0, 0.98, 5)[:, None, None] * reaches[np.arange(len(places)), farthest]

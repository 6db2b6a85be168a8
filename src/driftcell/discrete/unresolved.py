"""What a mesh misses of the coefficients. Meshes that all miss the same thing agree on a wrong Ā."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.discrete.cut_cells import worst_defects
from driftcell.discrete.levels import family_of
from driftcell.discrete.problem import Problem, SolvedMesh
from driftcell.formulas.expression import Evaluator, entries
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.model.features import Features, is_rough, narrow_feature_heights
from driftcell.model.jumps import find_jumps
from driftcell.model.model import Model
from driftcell.model.switches import off_switches
from driftcell.parallel.collective import reduced, together

_MILD_CONTRAST = 8  # below it no corner brings the order far below 1
_HOT = 25  # times the mean density of energy; the steps in a curved surface stay below it
_LOWEST_ORDER = 0.125  # at a contrast of 100; beyond it the values do not settle at all
_INSTANTS = 4  # of a period, at which bottlenecks are looked for
_AWKWARD_SPACING = 1 / 32  # of the first mesh of a ladder
_NO_BOUND = 1e30
_BATCH = 2**11  # points
_IN_A_BOX = 64  # points, in each box where a Python function is rough
_ROUGH = 0.02  # a wave of three cells or fewer exceeds it
_NARROW_FEATURE_VOLUME = 3 / 2**15  # more would hardly have escaped the sample


class Unresolved:
    """All methods are collective, and give all ranks the same answer. Effects are relative to Ā."""

    def __init__(self, problem: Problem) -> None:
        self._comm, own = problem.comm, problem.geometry
        with together(self._comm):
            self.features = Features(problem.solved_model, problem.scheme.drift)
            axes = problem.solved_model.axes
            idle = set(range(own.unit_cell.dimension)) - axes
            jumps = find_jumps(self.features)
            if isinstance(own, FittedGeometry):
                jumps = jumps.where(
                    ~own.follows(jumps.points[:, : own.unit_cell.dimension]) | (jumps.axes == own.unit_cell.dimension)
                )
            if steps := own.steps:
                jumps = off_switches(jumps, steps.switches, steps.period)
            found = jumps, max(map(self.features.peclet, idle), default=0.0)
        self._jumps, idle_peclet = self._comm.bcast(found)
        self.family = family_of(own, axes, self._jumps, idle_peclet)
        self.space_axes = (set(self.features.axes) | problem.model.solid.axes).intersection(own.unit_cell.space_axes)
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
            found = len(self._jumps) > 0 or own.has_corners()
        return bool(self._comm.bcast(found))

    def missed(self, geometry: Geometry, size: float) -> float:
        """The possible effect, on an Ā of norm `size`, of cut jumps and of what is finer than the cells."""
        unseen = geometry.unseen(self._comm)
        if unseen and unseen.is_solid:
            return math.inf
        if not self.features.columns:
            return 0.0
        if (key := geometry.counts) not in self._roughness:
            self._roughness[key] = self._measure_roughness(geometry)
        defects = np.maximum(self._roughness[key], self.family.defects(geometry))
        defects += (
            np.nan_to_num(unseen.volume * self.features.spans(), nan=_NO_BOUND, posinf=_NO_BOUND) if unseen else 0.0
        )
        return float(self._comm.bcast(self.features.effect(defects + self._narrow_features, size)))

    def follows_more_than(self, plain: Unresolved, is_cut: bool) -> bool:
        """Whether these fitted meshes follow jumps that a `plain` one does not see, or by which it `is_cut`."""
        cuts_more = is_cut and len(self.family.jumps or ()) < len(plain.family.jumps or ())
        return cuts_more or self.beyond_sampling(1.0) < plain.beyond_sampling(1.0)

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


def better_fitted(problem: Problem) -> Problem | None:
    """Collective. The problem on a fitted mesh, if that follows what the meshes of a plain ladder would cut or miss."""
    if not (fitted := problem.fitted()):
        return None
    plain = Unresolved(problem)
    first = next(plain.family.ladder())
    # Across layers nothing is lost by fitting, and a grid that happens to follow them may be needlessly fine.
    is_awkward = len(plain.space_axes) == 1 and plain.family.spacing(first) < _AWKWARD_SPACING
    return fitted if Unresolved(fitted).follows_more_than(plain, is_awkward or plain.family.cuts(first)) else None


def bottleneck_error(problem: Problem, solved: SolvedMesh) -> float:
    """Collective. Relative to Ā: the share of it that arises in a few hot cells, over the order that they allow."""
    contrast, total = solved.survey.contrast, float(np.trace(solved.solution.effective_diffusion))
    if not problem.scheme.primal or contrast < _MILD_CONTRAST or not total > 0:
        return 0.0
    if frames := solved.solution.frames:
        fields, chosen = frames.fields(), np.unique(np.arange(_INSTANTS) * len(frames.times) // _INSTANTS)
        states = [(fields["measure"][k], fields["corrector"][k], [np.array(frames.times[k])]) for k in chosen]
    else:
        states = [(solved.solution.unknowns()["measure"], solved.solution.unknowns()["correctors"], [])]
    slowest_order = 8 / math.pi * math.atan(contrast**-0.5)  # that of a checkerboard
    return max(_hot_share(problem.model, solved, *state) for state in states) / max(slowest_order, _LOWEST_ORDER)


def _hot_share(model: Model, solved: SolvedMesh, rho: Reals, chi: Reals, time: list[Reals]) -> float:
    space, n, total = solved.space, solved.space.dimension, float(np.trace(solved.solution.effective_diffusion))
    weight = model.boltzmann_weight(solved.solution.constants["least_potential"])
    rho, chi = space.plex.with_ghosts(rho), space.plex.with_ghosts(chi)
    # A layer of a few cells that carries all of the flux is no bottleneck.
    hot, share = total * max(_HOT, max(solved.geometry.resolution) / 4), 0.0
    evaluators = {
        index: Evaluator([weight, *entries(material.diffusion)])
        for index, material in enumerate(model.materials)
        if material
    }
    # One point in each of two simplices stands for a box, which is close enough and much quicker.
    splits = ((block, space.mesh.simplices_of(block)) for block in space.bare_blocks())
    with together(space.comm):
        for block, simplices, k in ((block, split, k) for block, split in splits for k in sorted({0, len(split) - 1})):
            w, *A = evaluators[block.material]([_item(axis, k * (n + 1)) for axis in block.points] + time)
            corners = [block.cells[..., corner] for corner in simplices[k]]
            values = [chi[corner].transpose(2, 0, 1) for corner in corners]
            g = [
                sum(_item(block.gradients, (k * (n + 1) + c) * n + i) * values[c] for c in range(n + 1))
                + np.eye(n)[i, :, None, None]
                for i in range(n)
            ]
            energy = (
                w * rho[corners[0]] * sum(a * (g[m // n] * g[m % n]).sum(axis=0) for m, a in enumerate(A) if a.any())
            )
            volumes = _item(block.volumes, k) * len(simplices) / min(2, len(simplices))
            share += float((np.where(energy > hot, energy, 0.0) * volumes).sum()) / total
    return float(reduced(space.comm, share))


def _item(values: Reals, item: int) -> Reals:
    """Of an array that broadcasts to (item, row, column)."""
    return values[min(item, len(values) - 1)] if values.ndim == 3 else values

"""Refining until the error is below a tolerance, or until it is clear that it will not be."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from driftcell.accuracy.limit import LEAD, Limit, settling
from driftcell.accuracy.refine import Answer, Obstacle, Plan
from driftcell.accuracy.richardson.chains import missed
from driftcell.accuracy.richardson.extrapolation import best_limit, finest_limit
from driftcell.accuracy.richardson.proportions import ladder_in_proportion
from driftcell.accuracy.richardson.scatter import scattered_limit
from driftcell.accuracy.samples import Role, Sample, Sampler, Solved, Step
from driftcell.base.diagnostics import ABOUT_THE_MESH
from driftcell.base.memory import shortage_text
from driftcell.discrete.generator import LEAST_ERROR
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.memory import available_memory

_MODEST = 400_000  # simplices: up to here a mesh takes about a second, so no forecast stops the search
_LARGEST_FAILED = 8_000_000  # simplices: a failure on such a mesh is not blamed on its coarseness
_MOST_FAILURES = 4  # in a row, of meshes beyond the case's own
_SMALL = 20_000  # simplices: up to here a feature too narrow to measure does not stop the search
_SOLVER_SHARE = 5e-4  # of the tolerance; extrapolation magnifies the solver's error some hundred times
_LARGE_STEP = 1.45  # between spacings, where they do not serve extrapolation
_HALVING = 1.9  # likewise, between the first meshes that are fitted to surfaces
_PATIENCE = 5  # meshes that do not improve on the best, once that is near round-off
_NEAR_ROUND_OFF = 1e-8
_HOPED_ORDER = 10.0  # of an extrapolation through five meshes
_HOPED_AT_CORNERS = (0.7, 4.0)  # the least and the greatest
_PLAIN_ORDER = 2.0  # at best, for the gap between two bounds and for values that are not extrapolated


class MeshLadder(Plan):
    def __init__(self, sampler: Sampler, tolerance: float) -> None:
        super().__init__(sampler)
        self._tolerance, self._family = tolerance, sampler.family
        rtol = min(DEFAULT_RTOL, max(_SOLVER_SHARE * tolerance, LEAST_ERROR))
        self._rtol = None if sampler.discretisation.bounds_solver_error else rtol
        self._limits: list[Limit] = []  # one for each sample
        self._failures = 0

    @property
    def _samples(self) -> list[Sample]:
        return self.sampler.samples

    def steps(self) -> Iterator[Step]:
        for geometry in ladder_in_proportion(self.sampler.unresolved, self.sampler.discretisation.comm):
            if not self._samples:  # there would be no result to fall back on
                self.sampler.discretisation.require_room(geometry)
            elif self._can_skip(geometry):
                continue
            yield Step(geometry, Role.RUNG, self._rtol)
            if self.sampler.solved and self._is_last(self.sampler.solved):
                return

    def outlasts(self, geometry: Geometry, failure: Exception) -> bool:
        if self._family.spacing(geometry) <= self._family.spacing(self._family.own):
            self._failures += 1
        return self._failures < _MOST_FAILURES and _simplices(geometry) < _LARGEST_FAILED

    def answer(self, obstacle: Obstacle | None) -> Answer:
        sampler = self.sampler
        if obstacle and obstacle.failure and not self._samples:
            raise obstacle.failure
        if sampler.solved is None:  # the last rung failed
            sampler.take(Step(self._samples[0].geometry, Role.ASKED, self._rtol))
        assert sampler.solved
        limit = self._limits[0]
        if limit.worst_error <= self._tolerance:
            obstacle = None
        elif limit.error is not None:  # round-off can make the finest mesh the worse one
            limit = min(self._limits[: _PATIENCE + 1], key=lambda each: each.worst_error)
        generator, samples = sampler.solved.generator, self._samples[::-1]
        return Answer(sampler.discretisation, generator, limit, samples, (), self._tolerance, obstacle)

    def obstacle(self, geometry: Geometry) -> Obstacle | None:
        if not self._samples:
            return None
        if reason := self._reason_to_stop(geometry):
            return Obstacle(reason)
        return self._forecast(geometry) if _simplices(geometry) > _MODEST else None

    def _is_last(self, solved: Solved) -> bool:
        """Takes note of a rung that is solved."""
        self._failures = 0
        self._limits.insert(0, self._limit(solved))
        # The fields are those of the last mesh, so a cheap one that earns a warning is not the last.
        is_warned = any(found.code in ABOUT_THE_MESH for found in solved.generator.context.diagnostics)
        is_cheap = _simplices(solved.generator.geometry) < _MODEST
        self.is_reached = self._limits[0].worst_error <= self._tolerance
        return self.is_reached and not (is_warned and is_cheap)

    def _limit(self, solved: Solved) -> Limit:
        samples, unresolved, proven = self._samples, self.sampler.unresolved, solved.values[LEAD].proven_error
        if self._family.is_premature(solved.generator.geometry):
            return Limit(solved.values)
        is_sealed = solved.generator.is_sealed and len(samples) >= self._family.sealed_levels
        if proven is None and not is_sealed:
            limits = filter(None, [best_limit(unresolved, self._well_apart()), scattered_limit(unresolved, samples)])
            return min(limits, key=lambda limit: limit.worst_error)
        if settling(solved.values):
            return replace(finest_limit(unresolved, samples), error=proven or 0.0, noise=0.0)
        return Limit.exact(solved.values) if proven is None else Limit(solved.values, proven)

    def _well_apart(self) -> list[Sample]:
        """Without the first meshes that lie between halvings. Close ones agree where the error turns about."""
        kept = self._samples[:1]
        for sample in self._samples[1:]:
            if not self._family.is_premature(sample.geometry) or sample.spacing > _HALVING * kept[-1].spacing:
                kept.append(sample)
        return kept

    def _can_skip(self, geometry: Geometry) -> bool:
        """Close meshes serve extrapolation. Where jumps rule that out and the goal is far, larger steps are cheaper."""
        last, error = self._samples[0], self._limits[0].error
        if self._family.is_premature(geometry) and not self.sampler.unresolved.scatters_about_second_order(geometry):
            return last.spacing < _HALVING * self._family.spacing(geometry)
        if not self._family.cuts(last.geometry) or (error or 1.0) < 2 * self._tolerance:
            return False
        return last.spacing < _LARGE_STEP * self._family.spacing(geometry)

    def _reason_to_stop(self, geometry: Geometry) -> str | None:
        discretisation, limit, sample = self.sampler.discretisation, self._limits[0], self._samples[0]
        if self._is_noise(limit):
            given = discretisation.options.given
            is_loose = any(given.get(f"{role}ksp_rtol") for role in ("", "measure_", "corrector_"))
            return "the solver's error is larger. Tighten -ksp_rtol" if is_loose else "round-off errors are larger"
        if sample.at_worst(self.sampler.unresolved.beyond_sampling) > self._tolerance and _simplices(geometry) > _SMALL:
            return "the coefficients have a feature too narrow to be measured"
        if limit.worst_error == math.inf and _simplices(geometry) > _LARGEST_FAILED and len(self._samples) > 3:
            return "the values do not settle as the mesh is refined"
        return None

    def _forecast(self, geometry: Geometry) -> Obstacle | None:
        """Whether the mesh that would meet the tolerance is sure not to fit in the memory."""
        discretisation = self.sampler.discretisation
        growth = self._growth_needed() ** len(self._family.axes)
        needed = growth * discretisation.footprint(geometry).memory(self._samples[0].geometry, 0)
        if needed <= (available := available_memory(discretisation.comm)):
            return None
        reason = f"the error falls so slowly that it would take {shortage_text(needed, available)}"
        return Obstacle(reason, is_forecast=True)

    def _is_noise(self, limit: Limit) -> bool:
        """Whether finer meshes have stopped helping."""
        if limit.error is None:
            latest = self._samples[:_PATIENCE]
            return len(latest) == _PATIENCE and all(sample.solver_error >= 1 for sample in latest)
        if limit.noise > max(self._tolerance, limit.error / 2):
            return True
        errors = [each.worst_error or math.inf for each in self._limits]
        return (
            len(errors) > _PATIENCE
            and min(errors) < _NEAR_ROUND_OFF
            and min(errors[:_PATIENCE]) > min(errors[_PATIENCE:])
        )

    def _growth_needed(self) -> float:
        """The least factor by which the cells must still shrink, at the best rate that can be hoped for."""
        limit, unresolved = self._limits[0], self.sampler.unresolved
        if (error := limit.worst_error) == math.inf:
            return 1.0
        sample, geometry = self._samples[0], self._samples[0].geometry
        if self._family.cuts(geometry) and missed(unresolved, sample) > self._tolerance:
            # First order, once the smooth part of the error is gone.
            floor = min(error, sample.at_worst(partial(unresolved.cutting_noise, geometry)) / 4)
            return max(floor / self._tolerance, math.sqrt(error / self._tolerance))
        hoped = _HOPED_ORDER
        if limit.values[LEAD].proven_error is not None or self._family.is_erratic(geometry):
            hoped = _PLAIN_ORDER
        elif unresolved.may_have_corners:
            # Extrapolation removes one term of the error, and the next has twice its order.
            hoped = float(np.clip(2 * (limit.order or 2.0), *_HOPED_AT_CORNERS))
        if len(self._limits) > 4 and 0 < (earlier := self._limits[4].worst_error) < math.inf:
            seen = math.log(earlier / error) / math.log(self._samples[4].spacing / self._samples[0].spacing)
            hoped = max(hoped, seen)
        return float((error / self._tolerance) ** (1 / hoped))


def _simplices(geometry: Geometry) -> int:
    """Or, with steps in time, as many as take as long."""
    return geometry.unknowns * math.factorial(geometry.unit_cell.dimension) * (4 if geometry.steps else 1)

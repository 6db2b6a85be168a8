"""Refining until the error is below a tolerance, or until it is clear that it will not be."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from driftcell.accuracy.clock import Clock
from driftcell.accuracy.extrapolation import Limit, best_limit
from driftcell.accuracy.sampler import LEAST_ERROR, Sample, Sampler
from driftcell.base.diagnostics import ABOUT_THE_MESH
from driftcell.base.errors import SolveError
from driftcell.base.memory import size_text
from driftcell.discrete.problem import Problem, SolvedMesh, tightened
from driftcell.discrete.voxels.lower_bound import Bracket, at_central_value, solve_bracketed
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.fitted.mesh import NoPores
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.memory import available_memory

_MODEST = 400_000  # simplices: up to here a mesh takes about a second, so no forecast stops the search
_LARGEST_FAILED = 8_000_000  # simplices: a failure on such a mesh is not blamed on its coarseness
_MOST_FAILURES = 4  # in a row, of meshes beyond the case's own
_SMALL = 20_000  # simplices: up to here a feature too narrow to measure does not stop the search
_SOLVER_SHARE = 5e-4  # of the tolerance; extrapolation magnifies the solver's error some hundred times
_LARGE_STEP = 1.45  # between spacings, where they do not serve extrapolation
_PATIENCE = 5  # meshes that do not improve on the best, once that is near round-off
_NEAR_ROUND_OFF = 1e-8
_HOPED_ORDER = 10.0  # of an extrapolation through five meshes
_HOPED_AT_CORNERS = (0.7, 4.0)  # the least and the greatest
_PLAIN_ORDER = 2.0  # at best, for the gap between two bounds and for values that are not extrapolated


@dataclass(frozen=True)
class Refinement:
    solved: SolvedMesh  # the finest
    limit: Limit
    samples: list[Sample]  # the finest first
    bracket: Bracket | None  # of an image
    shortfall: str | None


def refine(problem: Problem, observer: Observer, tolerance: float, seconds: float | None) -> Refinement:
    """Collective. The meshes depend on the problem alone, so a resumed run meets its checkpoints again."""
    return _Search(problem, observer, tolerance, seconds).run()


def shortfall_text(limit: Limit, tolerance: float, reason: str) -> str:
    subject = " for the drift" * (limit.error is not None and limit.error <= tolerance)
    return f"the tolerance {tolerance:g} was not reached{subject}: {reason}."


class _Search:
    def __init__(self, problem: Problem, observer: Observer, tolerance: float, seconds: float | None) -> None:
        self._clock = Clock(problem.comm, seconds)
        # The bounds of a scan include the solver's error, and tighten it themselves.
        rtol = min(DEFAULT_RTOL, max(_SOLVER_SHARE * tolerance, LEAST_ERROR))
        self._problem = problem if problem.scan else tightened(problem, rtol)
        self._sampler, self._observer, self._tolerance = Sampler(self._problem, observer), observer, tolerance
        self._family = self._sampler.family
        self._limits: list[Limit] = []  # one for each sample
        self._solved: SolvedMesh | None = None
        self._bracket: Bracket | None = None

    @property
    def _samples(self) -> list[Sample]:
        return self._sampler.samples

    def run(self) -> Refinement:
        problem = self._problem
        failures, ladder = 0, self._family.ladder()
        while True:
            geometry = next(ladder)
            if self._samples and self._can_skip(geometry):
                continue
            if self._samples and (reason := self._obstacle(geometry)):
                return self._outcome(reason)
            try:
                self._solve(geometry)
            except MemoryError:
                if problem.comm.size > 1 or not self._samples:  # the other ranks may not have met it
                    raise
                shortfall = f"memory ran out on the next mesh, {geometry.label}"
                break
            except (SolveError, NoPores) as error:
                failures += self._family.spacing(geometry) <= self._family.spacing(problem.geometry)
                if failures < _MOST_FAILURES and _simplices(geometry) < _LARGEST_FAILED and self._clock.left() > 0:
                    continue
                if not self._samples:
                    raise
                return self._outcome(f"on {geometry.label}, {str(error).rstrip('.')}")
            failures = 0
            # The fields are those of the last mesh, so a cheap one that earns a warning is not the last.
            warned = self._solved and any(found.code in ABOUT_THE_MESH for found in self._solved.context.diagnostics)
            if self._is_reached() and not (warned and _simplices(geometry) < _MODEST):
                return self._outcome(None)
        return self._outcome(shortfall)  # only now has the failed solve let go of its memory

    def _is_reached(self) -> bool:
        return self._worst_error(self._limits[0]) <= self._tolerance

    def _worst_error(self, limit: Limit) -> float:
        return limit.worst_error(self._problem.model)

    def _can_skip(self, geometry: Geometry) -> bool:
        """Close meshes serve extrapolation. Where jumps rule that out and the goal is far, larger steps are cheaper."""
        last, error = self._samples[0], self._limits[0].error
        if not self._family.cuts(last.geometry) or (error or 1.0) < 2 * self._tolerance:
            return False
        return last.spacing < _LARGE_STEP * self._family.spacing(geometry)

    def _solve(self, geometry: Geometry) -> None:
        started, self._solved, self._bracket = time.monotonic(), None, None  # the memory is needed for the next
        self._solved, self._bracket = solve_bracketed(self._problem, geometry, self._observer, True)
        self._sampler.keep(at_central_value(self._solved, self._bracket))
        if self._bracket:
            limit = Limit(self._samples[0].diffusion, self._samples[0].drift, self._bracket.error_estimate)
        elif self._solved.is_sealed and not (geometry.is_fitted and len(self._samples) < 3):
            limit = Limit(self._samples[0].diffusion, self._samples[0].drift, 0.0, drift_error=0.0)
        else:
            limit = best_limit(self._sampler, self._samples)
        self._limits.insert(0, limit)
        self._clock.note_solve(geometry, started)

    def _outcome(self, reason: str | None) -> Refinement:
        if self._solved is None:  # the last attempt failed
            self._solved, self._bracket = solve_bracketed(
                self._problem, self._samples[0].geometry, self._observer, True
            )
        limit, reason = self._limits[0], None if self._is_reached() else reason
        if reason and limit.error is not None:  # round-off can make the finest mesh the worse one
            limit = min(self._limits[: _PATIENCE + 1], key=self._worst_error)
        shortfall = reason and shortfall_text(limit, self._tolerance, reason)
        return Refinement(self._solved, limit, self._samples, self._bracket, shortfall)

    def _obstacle(self, geometry: Geometry) -> str | None:
        """Why not to go on to `geometry`."""
        problem, limit, sample = self._problem, self._limits[0], self._samples[0]
        comm, footprint = problem.comm, problem.footprint(geometry)
        if causes := footprint.obstacles(geometry, comm):
            return f"the next mesh, {geometry.label}, is too large: {causes[0]}"
        if self._clock.is_too_late_for(geometry):
            return f"the next mesh, {geometry.label}, would not be solved in the time allowed"
        if self._is_noise(limit):
            loose = any(problem.options.given.get(f"{role}ksp_rtol") for role in ("", "measure_", "corrector_"))
            return "the solver's error is larger. Tighten -ksp_rtol" if loose else "round-off errors are larger"
        if self._sampler.unresolved.beyond_sampling(sample.size) > self._tolerance and _simplices(geometry) > _SMALL:
            return "the coefficients have a feature too narrow to be measured"
        if _simplices(geometry) <= _MODEST:
            return None
        growth = self._growth_needed() ** len(self._family.axes)
        base = footprint.memory(sample.geometry, 0)
        if base * growth > (available := available_memory(comm)):
            return (
                f"the error falls so slowly that it would take {size_text(base * growth)} of memory or more, "
                f"and these ranks can use {size_text(available)}"
            )
        if self._worst_error(limit) == math.inf and _simplices(geometry) > _LARGEST_FAILED and len(self._samples) > 3:
            return "the values do not settle as the mesh is refined"
        return None

    def _is_noise(self, limit: Limit) -> bool:
        """Whether finer meshes have stopped helping."""
        if limit.error is None:
            return False
        if limit.noise > max(self._tolerance, limit.error / 2):
            return True
        errors = [self._worst_error(each) or math.inf for each in self._limits]
        return (
            len(errors) > _PATIENCE
            and min(errors) < _NEAR_ROUND_OFF
            and min(errors[:_PATIENCE]) > min(errors[_PATIENCE:])
        )

    def _growth_needed(self) -> float:
        """The least factor by which the cells must still shrink, at the best rate that can be hoped for."""
        limit, unresolved = self._limits[0], self._sampler.unresolved
        if (error := self._worst_error(limit)) == math.inf:
            return 1.0
        geometry, size = self._samples[0].geometry, self._samples[0].size
        if self._family.cuts(geometry) and unresolved.missed(geometry, size) > self._tolerance:
            # First order, once the smooth part of the error is gone.
            floor = min(error, unresolved.cutting_noise(geometry, size) / 4)
            return max(floor / self._tolerance, math.sqrt(error / self._tolerance))
        hoped = _HOPED_ORDER
        if self._bracket or (geometry.is_fitted and not self._family.is_regular(geometry)):
            hoped = _PLAIN_ORDER
        elif unresolved.may_have_corners:
            # Extrapolation removes one term of the error, and the next has twice its order.
            hoped = float(np.clip(2 * (limit.order or 2.0), *_HOPED_AT_CORNERS))
        if len(self._limits) > 4 and 0 < (earlier := self._worst_error(self._limits[4])) < math.inf:
            seen = math.log(earlier / error) / math.log(self._samples[4].spacing / self._samples[0].spacing)
            hoped = max(hoped, seen)
        return float((error / self._tolerance) ** (1 / hoped))


def _simplices(geometry: Geometry) -> int:
    """Or, with steps in time, as many as take as long."""
    return geometry.unknowns * math.factorial(geometry.unit_cell.dimension) * (4 if geometry.steps else 1)

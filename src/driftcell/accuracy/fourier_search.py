"""Reaching a tolerance in the Fourier basis, or noticing early that P1 elements would do better."""

from __future__ import annotations

import math
import time

from driftcell.accuracy.clock import Clock
from driftcell.accuracy.extrapolation import Limit
from driftcell.accuracy.sampler import LEAST_ERROR, Sample, Sampler
from driftcell.accuracy.tolerance import Refinement, shortfall_text
from driftcell.accuracy.truncation import Truncation
from driftcell.base.diagnostics import Code
from driftcell.base.errors import NegativeDensity, SolveError
from driftcell.discrete.problem import Problem, SolvedMesh, tightened
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry

# Points along an axis, by the number of axes that matter.
_SMOOTH_POINTS = {1: 4096, 2: 512, 3: 128, 4: 40}  # smooth coefficients are resolved by as many
_MOST_POINTS = {1: 2**16, 2: 2**12, 3: 2**10, 4: 2**8}
_RESOLVED = 1e-8  # what smooth coefficients are resolved to, even if the tolerance asks for less
# Of the weighted diffusion times that of ρ, by whether the medium is reversible. Beyond it P1 keeps more digits.
_HIGHEST_CONTRAST = {True: 1e8, False: 1e6}
_FAINT = 1e-6  # of the density's peak; if it dips below 0 by less, it spans too many orders
_TRIAL_POINTS = 15_000  # a negative density with more is not blamed on too few of them
_LONG_TRIAL_POINTS = 300_000  # the same where P1 is no way out: if it is not wanted, or a flow in space is too strong
_PLANE_WORK = 3 * 10**8  # points times iterations; in the plane, P1 with a direct solver does not feel a strong flow
_CHEAP_POINTS = 7000  # a grid that is solved in a tenth of a second
_SOLVER_SHARE = 0.3  # of the tolerance
_LOOSEST, _TIGHTEST = 1e-2, 1e-15  # residuals
_AMPLIFICATION = 30.0  # from them to Ā, until the first grid has shown it
_LAST_WAVES = 10  # times the error of the density, about
_HOPED_FALL = 0.01  # of the error from one grid to the next
_SURELY_NOT_LAST = 10  # times the tolerance
_MOST_STALLS = _MOST_FAILURES = 2


def may_take_fourier(problem: Problem) -> bool:
    """Whether a run to a tolerance is to try that basis, as far as can be told without looking at the coefficients."""
    if problem.geometry.basis == "fourier":
        return True
    is_free = problem.spec.basis == "auto" and not (problem.matrix_options or "dm_view" in problem.options.given)
    is_regular = problem.choice.method == "regular"
    geometry = problem.geometry
    has_jumps = geometry.is_fitted or (geometry.steps and geometry.steps.switches)
    return is_free and is_regular and isinstance(geometry, UniformGeometry) and not has_jumps


class FourierSearch:
    """Collective. The grids depend on the problem alone, so a resumed run meets its checkpoints again."""

    def __init__(self, problem: Problem, observer: Observer, tolerance: float, seconds: float | None) -> None:
        self._clock = Clock(problem.comm, seconds)
        self._forced, self._tolerance = problem.geometry.basis == "fourier", tolerance
        self._problem, self._observer, self._sampler = problem, observer, Sampler(problem, observer)
        self._samples: list[Sample] = []  # the finest first
        self._solved: SolvedMesh | None = None
        self._limit: Limit | None = None
        self._stalls = 0  # grids in a row on which the solver could not do as asked
        self.is_final = self._forced  # P1 would do no better than what `run` has found
        self.obstacle = ""  # why `run` did not reach the tolerance, if it tried

    def run(self) -> Refinement | None:
        """The best that it found, if anything. If the case asks for this basis, it raises SolveError instead."""
        unresolved = self._sampler.unresolved
        if not self._forced and (self._sampler.family.jumps or unresolved.beyond_sampling(1.0)):
            return None
        self._truncation = truncation = Truncation(self._sampler)
        n, wanted = len(truncation.axes), max(self._tolerance, LEAST_ERROR)
        if not self._forced and None in truncation.resolving(min(wanted, _RESOLVED), _SMOOTH_POINTS[n]).values():
            self.obstacle = "the spectrum of the coefficients does not fall fast enough"
            return None
        self._problem = self._problem if self._forced else self._problem.in_fourier_basis()
        self._needed = truncation.resolving(wanted / n, _MOST_POINTS[n])
        # The first grid only serves to judge the second.
        first = {axis: min(count or _MOST_POINTS[n], _SMOOTH_POINTS[n]) for axis, count in self._needed.items()}
        geometry, reached, failures = truncation.before(first), None, 0
        while not (obstacle := self._obstacle(geometry)):
            try:
                self._solve(geometry)
            except SolveError as error:
                failures += not isinstance(error, NegativeDensity)  # more points seldom help a solver
                is_hopeless = failures >= _MOST_FAILURES * (1 + self._forced) or self._is_beyond_trial(geometry)
                if is_hopeless or self._clock.left() < 0:
                    obstacle = f"on {geometry.label}, {str(error).partition('. ')[0].rstrip('.')}"
                    break
                geometry = truncation.finer(geometry.counts, None, wanted)
                continue
            geometry = truncation.finer(geometry.counts, self._samples[0], max(self._aim, LEAST_ERROR))
            if self._solved and self._limit and self._limit.worst_error(self._problem.model) <= self._tolerance:
                reached = Refinement(self._solved, self._limit, [*self._samples], None, None)
            if reached and not (reached.solved is self._solved and self._wants_density(geometry)):
                break
        if reached:
            self.is_final = True
            return reached
        self.obstacle = obstacle
        if self._solved and self._limit:
            shortfall = shortfall_text(self._limit, self._tolerance, obstacle)
            return Refinement(self._solved, self._limit, self._samples, None, shortfall)
        if self._forced:
            raise SolveError(f"the Fourier basis gave no result: {obstacle}. Use basis: p1.")
        return None

    def _solve(self, geometry: Geometry) -> None:
        # As loosely as the tolerance allows, or as the error that this grid will have in any case.
        started, last, amplification, error = time.monotonic(), None, _AMPLIFICATION, self._aim
        if self._samples and (last := self._samples[0]).spectrum:
            amplification, hoped = max(last.spectrum.amplification, 1.0), _HOPED_FALL * self._tail
            error = hoped if hoped > _SURELY_NOT_LAST * error else error
        rtol = min(_LOOSEST, max(_SOLVER_SHARE * error / amplification, _TIGHTEST))
        if self._solved and self._solved.solution.density_range[0] <= 0:  # which leaves both of those unknown
            rtol = DEFAULT_RTOL
        problem = tightened(self._problem, rtol)
        solved = problem.solve(geometry, self._observer, self._solved)
        counted = (Code.COARSE_MESH, None if self._user_sets_rtol else Code.LOOSE_SOLVE)  # by the estimate
        solved.context.diagnostics = [each for each in solved.context.diagnostics if each.code not in counted]
        sample = self._sampler.keep(solved)
        self._solved, self._limit = solved, self._truncation.limit(sample, last)
        self._samples.insert(0, sample)
        self._stalls = self._stalls + 1 if sample.solver_error > max(error, self._tail) else 0
        self._clock.note_solve(geometry, started)

    @property
    def _aim(self) -> float:
        """The error of Ā at which the drift meets the tolerance too."""
        if self._limit is None or self._limit.error is None:
            return self._tolerance
        return self._tolerance * self._limit.error / self._limit.worst_error(self._problem.model)

    @property
    def _tail(self) -> float:
        return sum(self._truncation.tails(self._samples[0]).values())

    @property
    def _user_sets_rtol(self) -> bool:
        return any(name.endswith(("ksp_rtol", "ksp_atol")) for name in self._problem.options.given)

    def _wants_density(self, geometry: Geometry) -> bool:
        """Ā has the square of the density's error. While that costs little, the density meets the tolerance too."""
        spectrum = self._samples[0].spectrum
        last = math.sqrt(sum(powers[-2:].sum() for powers in spectrum.density_powers.values())) if spectrum else 0
        return (
            last > _LAST_WAVES * max(self._tolerance, LEAST_ERROR)
            and self._truncation.points(geometry) <= _CHEAP_POINTS
        )

    def _is_beyond_trial(self, geometry: Geometry) -> bool:
        n = len(self._truncation.axes)
        points = _LONG_TRIAL_POINTS if self._forced or n > 2 else _TRIAL_POINTS
        return self._truncation.points(geometry) > points or max(geometry.counts) > _SMOOTH_POINTS[n]

    def _obstacle(self, geometry: Geometry) -> str:
        """Why not to go on to `geometry`."""
        problem, solved, n = self._problem, self._solved, len(self._truncation.axes)
        if causes := problem.footprint(geometry).obstacles(geometry, problem.comm):
            return f"the next grid, {geometry.label}, is too large: {causes[0]}"
        assert problem.smooth_survey
        low, high = solved.solution.density_range if solved else (1, 1)
        highest = math.inf if self._forced else _HIGHEST_CONTRAST[problem.solved_model.is_reversible]
        if low > 0 and problem.smooth_survey.weighted_contrast * high / low > highest:
            return "the barriers or the contrast are too high"
        if solved is None:
            return ""
        if self._clock.is_too_late_for(geometry):
            self.is_final = True
            return f"the next grid, {geometry.label}, would not be solved in the time allowed"
        if low <= 0 and (-low < _FAINT * high or self._is_beyond_trial(solved.geometry)):
            return "the density stays negative in places"
        if self._stalls >= _MOST_STALLS:
            self.is_final |= self._samples[0].solver_error < _RESOLVED or self._user_sets_rtol
            return (
                "the solver's error is larger. Tighten -ksp_rtol"
                if self._user_sets_rtol
                else "round-off errors are larger"
            )
        is_endless = (
            None in self._needed.values()
            or self._sampler.unresolved.beyond_sampling(self._samples[0].size) > self._tolerance
        )
        if max(geometry.counts) > _MOST_POINTS[n] or (is_endless and len(self._samples) > 1):
            return "the spectrum does not fall fast enough"
        work = self._truncation.points(geometry) * sum(record.iterations for record in solved.context.records)
        if not self._forced and n <= 2 and work > _PLANE_WORK:
            return "it would take too many iterations"
        return ""

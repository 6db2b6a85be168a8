"""Reaching a tolerance in the Fourier basis, or noticing early that P1 elements would do better."""

from __future__ import annotations

import math
from collections.abc import Iterator

from driftcell.accuracy.limit import Limit
from driftcell.accuracy.refine import Answer, Obstacle, Plan
from driftcell.accuracy.samples import Role, Sample, Sampler, Step
from driftcell.accuracy.tail.truncation import Truncation
from driftcell.base.diagnostics import Code
from driftcell.base.errors import NegativeDensity, SolveError
from driftcell.discrete.generator import LEAST_ERROR
from driftcell.discrete.spectral.basis import other_basis
from driftcell.mesh.mesh import Geometry

# Points along an axis, by the number of axes that matter.
_USUAL_POINTS = {1: 4096, 2: 512, 3: 128, 4: 40, 5: 32}  # one axis may have more, if another has fewer
_MOST_POINTS = {1: 2**16, 2: 2**12, 3: 2**11, 4: 2**9, 5: 2**7}
_RESOLVED = 1e-8  # what smooth coefficients are resolved to, even if the tolerance asks for less
# The contrast of the weighted diffusion, beyond which P1 keeps more digits.
_REVERSIBLE_CONTRAST, _DRIVEN_CONTRAST = 1e8, 1e6
_FAINT = 1e-6  # of the density's peak; if it dips below 0 by more, it is not resolved
_TRIAL_POINTS = 15_000  # a negative density with more is not blamed on too few of them
_LONG_TRIAL_POINTS = 300_000  # the same where P1 is no way out: if it is not wanted, or a flow in space is too strong
_PLANE_WORK = 3 * 10**8  # points times iterations; in the plane, P1 with a direct solver does not feel a strong flow
_CHEAP_POINTS = 7000  # a grid that is solved in a tenth of a second
_SOLVER_SHARE = 0.3  # of the tolerance
_LOOSEST, _TIGHTEST = 1e-2, 1e-15  # residuals
_AMPLIFICATION = 30.0  # from them to Ā, until the first grid has shown it
_HOPED_FALL = 0.01  # of the error from one grid to the next
_SURELY_NOT_LAST = 10  # times the tolerance
_MOST_STALLS = 2
_MOST_FAILURES, _MOST_TRIAL_FAILURES = 4, 2


class GridLadder(Plan):
    """A trial gives up early where elements would do better. If it has no result, its SolveError is the reason."""

    estimator = Truncation
    last_waves = 10.0  # their amplitude over the error of the density, about

    def __init__(self, sampler: Sampler, tolerance: float, is_trial: bool) -> None:
        super().__init__(sampler)
        self._tolerance, self._is_trial, self._truncation = tolerance, is_trial, self.estimator(sampler)
        self._axis_count, self._wanted = len(self._truncation.axes), max(tolerance, LEAST_ERROR)
        self._limit: Limit | None = None
        self._reached: Answer | None = None
        self._stalls = 0  # grids in a row on which the solver could not do as asked
        self._failures = 0

    @property
    def _samples(self) -> list[Sample]:
        return self.sampler.samples

    def _first(self) -> Geometry:
        truncation, n, wanted = self._truncation, self._axis_count, self._wanted
        self._needed = truncation.resolving(wanted / n, _MOST_POINTS[n])
        first = {axis: count or _USUAL_POINTS[n] for axis, count in self._needed.items()}
        if self._is_trial and None in truncation.resolving(min(wanted, _RESOLVED), _MOST_POINTS[n]).values():
            raise SolveError("the spectrum of the coefficients does not fall fast enough")
        if self._is_trial and math.prod(first.values()) > _USUAL_POINTS[n] ** n:
            raise SolveError("the coefficients have too many waves")
        return truncation.before(first)  # which only serves to judge the second

    def steps(self) -> Iterator[Step]:
        truncation, geometry = self._truncation, self._first()
        while True:
            error, rtol = self._solver_aim()
            yield Step(geometry, Role.RUNG, rtol, starts_from_last=True)
            if not (sample := self.sampler.at(geometry)):
                geometry = truncation.finer(geometry, None, self._wanted)
                continue
            limit = self._note(sample, error)
            geometry = truncation.finer(geometry, sample, max(self._aim, LEAST_ERROR))
            if limit.worst_error <= self._tolerance:
                self._reached = self._latest(limit, None)
                if self._wants_density(geometry):
                    continue
            if self._reached:
                return

    def outlasts(self, geometry: Geometry, failure: Exception) -> bool:
        if not isinstance(failure, NegativeDensity):  # more points seldom help a solver
            self._failures += 1
        most = _MOST_TRIAL_FAILURES if self._is_trial else _MOST_FAILURES
        return self._failures < most and not self._is_beyond_trial(geometry)

    def answer(self, obstacle: Obstacle | None) -> Answer:
        if self._reached:
            return self._reached
        assert obstacle
        if obstacle.failure:  # whose advice is for a single grid
            obstacle = obstacle._replace(reason=obstacle.reason.partition(". ")[0])
        if self._limit:
            return self._latest(self._limit, obstacle)
        if self._is_trial:
            raise SolveError(obstacle.reason)
        cure = other_basis(self.sampler.discretisation.model)
        raise SolveError(f"the Fourier basis gave no result: {obstacle.reason}. {cure}".rstrip())

    def obstacle(self, geometry: Geometry) -> Obstacle | None:
        discretisation, solved, n = self.sampler.discretisation, self.sampler.solved, self._axis_count
        highest = _REVERSIBLE_CONTRAST if discretisation.model.is_reversible else _DRIVEN_CONTRAST
        if self._is_trial and (survey := discretisation.preview()) and survey.weighted_contrast > highest:
            return Obstacle("the barriers or the contrast are too high")
        if solved is None:
            return None
        last = self._samples[0]
        low, high = solved.generator.density_range
        if -low > _FAINT * high and self._is_beyond_trial(last.geometry):
            return Obstacle("the density stays negative in places")
        if stall := self._stall():
            return stall
        is_narrow = last.at_worst(self.sampler.unresolved.beyond_sampling) > self._tolerance
        is_endless = is_narrow or None in self._needed.values()
        if max(geometry.counts) > _MOST_POINTS[n] or (is_endless and len(self._samples) > 1):
            return Obstacle("the spectrum does not fall fast enough")
        iterations = sum(record.iterations for record in solved.generator.context.records)
        if self._is_trial and n <= 2 and self._truncation.points(geometry) * iterations > _PLANE_WORK:
            return Obstacle("it would take too many iterations")
        return None

    def _stall(self) -> Obstacle | None:
        if self._stalls < _MOST_STALLS:
            return None
        if self._user_sets_rtol:
            return Obstacle("the solver's error is larger. Tighten -ksp_rtol", is_final=True)
        return Obstacle("round-off errors are larger", is_final=self._samples[0].solver_error < _RESOLVED)

    def _latest(self, limit: Limit, obstacle: Obstacle | None) -> Answer:
        sampler = self.sampler
        assert sampler.solved
        generator, samples = sampler.solved.generator, self._samples[::-1]
        return Answer(sampler.discretisation, generator, limit, samples, (), self._tolerance, obstacle)

    def _solver_aim(self) -> tuple[float, float]:
        """The error that the solver may leave, and its residual: as the tolerance allows, or the next grid's error."""
        solved, amplification, error = self.sampler.solved, _AMPLIFICATION, self._aim
        if solved and solved.spectrum:
            amplification, hoped = max(solved.spectrum.amplification, 1.0), _HOPED_FALL * self._tail
            error = hoped if hoped > _SURELY_NOT_LAST * error else error
        return error, min(_LOOSEST, max(_SOLVER_SHARE * error / amplification, _TIGHTEST))

    def _note(self, sample: Sample, solver_aim: float) -> Limit:
        """Takes note of a grid that is solved."""
        assert self.sampler.solved
        context = self.sampler.solved.generator.context
        counted = {Code.COARSE_MESH} if self._user_sets_rtol else {Code.COARSE_MESH, Code.LOOSE_SOLVE}
        context.diagnostics = [each for each in context.diagnostics if each.code not in counted]  # by the estimate
        self._limit = self._truncation.limit(sample, next(iter(self._samples[1:]), None))
        self._stalls = self._stalls + 1 if sample.solver_error > max(solver_aim, self._tail) else 0
        return self._limit

    @property
    def _aim(self) -> float:
        """The error of Ā at which the other values meet the tolerance too."""
        if self._limit is None or self._limit.error is None:
            return self._tolerance
        return self._tolerance * self._limit.error / self._limit.worst_error

    @property
    def _tail(self) -> float:
        return sum(self._truncation.tails(self._samples[0]).values())

    @property
    def _user_sets_rtol(self) -> bool:
        return any(name.endswith(("ksp_rtol", "ksp_atol")) for name in self.sampler.discretisation.options.given)

    def _wants_density(self, geometry: Geometry) -> bool:
        """Ā has the square of the density's error. While that costs little, the density meets the tolerance too."""
        spectrum = self._samples[0].spectrum
        last = math.sqrt(sum(powers[-2:].sum() for powers in spectrum.density_powers.values())) if spectrum else 0
        return last > self.last_waves * self._wanted and self._is_cheap(geometry)

    def _is_cheap(self, geometry: Geometry) -> bool:
        return self._truncation.points(geometry) <= _CHEAP_POINTS

    def _is_beyond_trial(self, geometry: Geometry) -> bool:
        n = self._axis_count
        points = _TRIAL_POINTS if self._is_trial and n <= 2 else _LONG_TRIAL_POINTS
        return self._truncation.points(geometry) > points or max(geometry.counts) > _USUAL_POINTS[n]

"""The error of a solution, from solutions on other meshes and from the coefficients themselves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from driftcell.accuracy.sampler import Sample, Sampler
from driftcell.accuracy.trend import Trend, distance, error_at_order
from driftcell.discrete.problem import Problem, SolvedMesh, aside
from driftcell.discrete.unresolved import Unresolved
from driftcell.linalg.observer import Observer
from driftcell.mesh.mesh import Geometry

_CHEAP = {1: 2**15, 2: 2**16, 3: 2**15, 4: 10**4}  # unknowns: a mesh finer than the user's may have this many
_MARGIN = 1.25  # on the distance from a better value, which would otherwise be the error to the last digit
_DRIFT_SAFETY = 3  # on the drift's error, which is taken to fall at the order that Ā shows
_SLIGHT, _STALLED = 0.01, 10  # of the speed, a change in the drift that need not shrink; and the factor on it
_VAGUE = 0.1  # a relative error above which finer meshes are worth asking
_SHARP_ENOUGH = 1e-6  # a relative error that is not worth another mesh to lower
_USELESS = 0.7  # above it, not even the size of Ā is known


@dataclass(frozen=True)
class Estimate:
    error: float | None  # relative
    obstacle: str | None = None  # why there is none
    order: float | None = None
    drift_error: float | None = None  # absolute
    samples: Sequence[Sample] = field(default_factory=list)
    needs_fit: bool = False  # the mesh cuts or misses jumps that a fitted one would follow


def estimate_error(problem: Problem, solved: SolvedMesh, observer: Observer) -> Estimate:
    """Collective. Solves on further meshes, which it announces to `observer`."""
    if solved.is_sealed:
        return Estimate(0.0, drift_error=0.0)
    observer.step("estimating the error")
    estimator = _Estimator(problem, solved, observer)
    found, plain = estimator.run(), estimator.unresolved
    if not (fitted := problem.fitted()):
        return found
    return replace(found, needs_fit=Unresolved(fitted).follows_more_than(plain, plain.family.cuts(solved.geometry)))


def relative(error: float, size: float, uncertainty: float) -> float | None:
    """`error` relative to the smallest true Ā that a value of norm `size` and that `uncertainty` allows."""
    return error / (size - uncertainty) if uncertainty < _USELESS * size else None


def drift_error(sampler: Sampler, sample: Sample, chain: Sequence[Sample], trend: Trend) -> float:
    """Absolute. With a period in time the drift is a result in its own right, and must settle by itself."""
    order = min(2.0, max(1.0, trend.order or 1.0)) if trend.steady else 1.0
    remaining = _DRIFT_SAFETY * error_at_order([link.drift for link in chain], [link.spacing for link in chain], order)
    if sample.geometry.steps:
        own = sampler.drift_trend(chain).error
        if own == math.inf:  # as where the errors in space and in time cancel; harmless while the changes are slight
            change = max(distance(chain[0].drift, link.drift) for link in chain)
            own = _STALLED * change + sampler.hidden_drift(chain[0]) if change < _SLIGHT * sample.speed else math.inf
        remaining = max(remaining, own)
    return _MARGIN * distance(sample.drift, chain[0].drift) + remaining


def if_finite(error: float) -> float | None:
    return error if error < math.inf else None


class _Estimator:
    """A chain is two or three samples, the finest first, whose trend bounds the error of that finest.

    The user's mesh need not be in it: its error is then at most its distance from the finest, plus that bound.
    """

    def __init__(self, problem: Problem, solved: SolvedMesh, observer: Observer) -> None:
        self._sampler = Sampler(aside(problem), observer)
        self._family, self.unresolved = self._sampler.family, self._sampler.unresolved
        self._own, n = self._sampler.keep(solved), solved.space.dimension
        self._cheap = _CHEAP[n] // problem.scheme.effort(n, solved.survey)  # in vertices

    def run(self) -> Estimate:
        own = self._own
        if self.unresolved.is_homogeneous:
            return Estimate(own.solver_error, drift_error=0.0, samples=[own])
        chain = self._first_chain()
        trend = self._trend(chain)
        while (self._needs_more(chain[0], trend) or self._drift_wanders(chain)) and (finer := self._finer(chain[0])):
            chain = [finer, *chain[:2]]
            trend = self._trend(chain)
        if (not trend.steady or self._drift_wanders(chain)) and chain[0] is own and (closer := self._closer(chain)):
            other = self._trend(closer)
            if other.steady or trend.error == math.inf:
                chain, trend = closer, other

        samples = self._sampler.samples[::-1]
        best = chain[0]
        apart = distance(own.diffusion, best.diffusion) + best.size * abs(own.porosity / best.porosity - 1)
        error = relative(_MARGIN * apart + trend.error, best.size, trend.error)
        if error is None:
            return Estimate(None, self._obstacle(chain), trend.order, samples=samples)
        return Estimate(error, None, trend.order, if_finite(drift_error(self._sampler, own, chain, trend)), samples)

    def _trend(self, chain: Sequence[Sample]) -> Trend:
        return self._sampler.trend(chain) if len(chain) > 1 else Trend(math.inf)

    def _drift_wanders(self, chain: Sequence[Sample]) -> bool:
        return bool(self._own.geometry.steps) and self._sampler.drift_trend(chain).error == math.inf

    def _needs_more(self, finest: Sample, trend: Trend) -> bool:
        if self.unresolved.beyond_sampling(finest.size) > _USELESS:
            return False
        if not trend.steady or trend.error > _VAGUE * finest.size:
            return True
        # Across layers a far finer mesh costs little, and is sharper than any bound on what was missed.
        missed = self.unresolved.missed(finest.geometry, finest.size) * finest.size
        seen = max(trend.error - missed, 2 * distance(self._own.diffusion, finest.diffusion))
        return len(self._family.axes) == 1 and missed > max(seen, _SHARP_ENOUGH * finest.size)

    def _first_chain(self) -> list[Sample]:
        chain: list[Sample] = []
        for meshes in self._family.chains(self._cheap):
            if len(chain := self._solve_all(meshes)) == 3:
                break
        return chain

    def _finer(self, sample: Sample) -> Sample | None:
        mesh = self._family.finer(sample.geometry, self._cheap)
        return self._sampler.sample(mesh) if mesh else None

    def _closer(self, chain: Sequence[Sample]) -> list[Sample] | None:
        """For when the coarsest meshes failed, or were too coarse to converge."""
        meshes = [sample.geometry for sample in chain]
        closer = self._solve_all([*meshes, *self._family.closer(meshes[1] if len(meshes) > 1 else None)])[:3]
        return closer if len(closer) > 1 else None

    def _solve_all(self, meshes: Sequence[Geometry]) -> list[Sample]:
        samples = {sample.spacing: sample for mesh in meshes if (sample := self._sampler.sample(mesh))}
        return [samples[spacing] for spacing in sorted(samples)]

    def _obstacle(self, chain: Sequence[Sample]) -> str:
        advice = f"Raise {self._family.key}"
        if self.unresolved.beyond_sampling(chain[0].size) > _VAGUE:
            return "the coefficients have a feature so narrow that the mesh does not see it"
        if len(chain) < 2 and self._sampler.failed:
            return f"the problem could not be solved on {self._sampler.failed.label}, to compare with. {advice}"
        if len(chain) < 2:
            return f"there is no coarser mesh to compare with. {advice}" + " to 1 or 2" * self._family.has_interfaces
        if self.unresolved.missed(chain[0].geometry, chain[0].size) > 2 * _VAGUE:
            return f"the coefficients have detail that is finer than the mesh, so the result may be far off. {advice}"
        return f"the values on other meshes do not settle, so the result may be far off. {advice}"

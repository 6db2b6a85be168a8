"""The error of a solution, from solutions on other meshes and from the coefficients themselves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from driftcell.accuracy.sampler import Sample, Sampler, aside
from driftcell.accuracy.trend import Trend, distance, error_at_order
from driftcell.base.errors import InputError, SolveError
from driftcell.linalg.observer import Observer
from driftcell.mesh.mesh import Geometry
from driftcell.schemes.problem import Problem, SolvedMesh

_CHEAP = {1: 2**15, 2: 2**16, 3: 2**15, 4: 10**4}  # unknowns: a mesh finer than the user's may have this many
_MARGIN = 1.25  # on the distance from a better value, which would otherwise be the error to the last digit
_VAGUE = 0.1  # a relative error above which finer meshes are worth asking
_USELESS = 0.7  # above it, not even the size of Ā is known


@dataclass(frozen=True)
class Estimate:
    error: float | None  # relative
    obstacle: str | None = None  # why there is none
    order: float | None = None
    drift_error: float | None = None  # absolute
    samples: Sequence[Sample] = field(default_factory=list)


def estimate_error(problem: Problem, solved: SolvedMesh, observer: Observer) -> Estimate:
    """Collective. Solves on further meshes, which it announces to `observer`."""
    if reason := problem.choice.inconsistency:
        return Estimate(None, reason)
    observer.step("estimating the error")
    return _Estimator(problem, solved, observer).run()


def relative(error: float, size: float, uncertainty: float) -> float | None:
    """`error` relative to the smallest true Ā that a value of norm `size` and that `uncertainty` allows."""
    return error / (size - uncertainty) if uncertainty < _USELESS * size else None


def drift_error(sample: Sample, chain: Sequence[Sample], trend: Trend) -> float:
    order = min(2.0, max(1.0, trend.order or 1.0)) if trend.steady else 1.0
    remaining = error_at_order([link.drift for link in chain], [link.spacing for link in chain], order)
    return distance(sample.drift, chain[0].drift) + 2 * remaining


class _Estimator:
    """A chain is two or three samples, the finest first, whose trend bounds the error of that finest.

    The user's mesh need not be in it: its error is then at most its distance from the finest, plus that bound.
    """

    def __init__(self, problem: Problem, solved: SolvedMesh, observer: Observer) -> None:
        self._sampler, self._problem, self._observer = Sampler(problem), aside(problem), observer
        self._family, self._unresolved = self._sampler.family, self._sampler.unresolved
        self._own = self._sampler.sample(solved)
        self._solved: dict[float, Sample | None] = {self._own.spacing: self._own}
        self._failure: str | None = None
        n, found = solved.space.dimension, solved.survey
        self._cheap = _CHEAP[n]  # in vertices
        if problem.choice.method == "cordes":  # which takes many iterations outside its condition
            self._cheap //= n * (1 if (found.cordes_delta or 0) > found.cordes_threshold else 4)

    def run(self) -> Estimate:
        own = self._own
        if self._sampler.uniform and not self._unresolved.features.axes:
            return Estimate(own.solver_error, drift_error=0.0, samples=[own])  # every mesh is exact
        chain = self._first_chain()
        trend = self._trend(chain)
        while self._needs_more(chain[0], trend) and (finer := self._finer(chain[0])):
            chain = [finer, *chain[:2]]
            trend = self._trend(chain)
        if self._sampler.uniform and not trend.steady and chain[0] is own and (closer := self._closer(chain)):
            other = self._trend(closer)
            if other.steady or trend.error == math.inf:
                chain, trend = closer, other

        samples = sorted(filter(None, self._solved.values()), key=lambda sample: -sample.spacing)
        error = relative(
            _MARGIN * distance(own.diffusion, chain[0].diffusion) + trend.error, chain[0].size, trend.error
        )
        if error is None:
            return Estimate(None, self._obstacle(chain), trend.order, samples=samples)
        return Estimate(error, None, trend.order, drift_error(own, chain, trend), samples)

    def _trend(self, chain: Sequence[Sample]) -> Trend:
        return self._sampler.trend(chain) if len(chain) > 1 else Trend(math.inf)

    def _needs_more(self, finest: Sample, trend: Trend) -> bool:
        if self._unresolved.beyond_sampling(finest.size) > _USELESS:
            return False
        if not trend.steady or trend.error > _VAGUE * finest.size:
            return True
        # Across layers a far finer mesh costs little, and is sharper than any bound on what was missed.
        missed = self._unresolved.missed(finest.geometry.resolution, finest.size) * finest.size
        seen = max(trend.error - missed, 2 * distance(self._own.diffusion, finest.diffusion))
        return self._sampler.uniform and len(self._family.axes) == 1 and missed > max(seen, 1e-6 * finest.size)

    def _first_chain(self) -> list[Sample]:
        """The cheapest one. Meshes that cut no jump are preferred, since only they converge steadily."""
        own = self._own.geometry
        if not self._sampler.uniform:
            coarser = own.coarser()
            return self._solve_all([own, coarser, coarser and coarser.coarser()])
        cut = self._unresolved.is_cut(own.resolution)
        aligned = self._family.descent(own, 2 + cut, aligned=True)
        if len(aligned) == 2 + cut:
            chain = self._solve_all([own] * (not cut) + aligned)
            if len(chain) == 3:
                return chain
        elif len(self._unresolved.jumps):  # too few coarser meshes are aligned, but finer ones may be cheap
            meshes = [own] * (not cut) + aligned
            while len(meshes) < 3 and (finer := self._finer_mesh(meshes[0] if meshes else own, aligned=True)):
                meshes.insert(0, finer)
            if len(meshes) == 3 and len(chain := self._solve_all(meshes)) == 3:
                return chain
        return self._solve_all([own, *self._family.descent(own, 2, aligned=False)])

    def _finer(self, sample: Sample) -> Sample | None:
        aligned = not self._unresolved.is_cut(sample.geometry.resolution)
        mesh = self._finer_mesh(sample.geometry, aligned)
        return self._solve(mesh) if mesh else None

    def _finer_mesh(self, geometry: Geometry, aligned: bool) -> Geometry | None:
        count = self._family.count(geometry)
        if self._sampler.uniform:
            ratios = (4, 2, 1.35) if len(self._family.axes) == 1 else (2, 1.35)
            meshes = [self._family.near(ratio * count, 1.25 * count, 4 * count, aligned) for ratio in ratios]
        else:
            meshes = [geometry.finer()]
        return next((mesh for mesh in meshes if mesh and mesh.vertex_count <= self._cheap), None)

    def _closer(self, chain: Sequence[Sample]) -> list[Sample] | None:
        """For when the coarsest meshes failed, or were too coarse to converge."""
        own, count = self._own.geometry, self._family.own_count
        aligned = not self._unresolved.is_cut(own.resolution)
        has_half = len(chain) > 1 and self._family.count(chain[1].geometry) > 0.4 * count
        ratios = [0.72] if has_half and chain[1].spacing > 1.6 * chain[0].spacing else [0.8, 0.64]
        meshes = [self._family.near(r * count, (r - 0.07) * count, (r + 0.07) * count, aligned) for r in ratios]
        closer = self._solve_all([own, *meshes, *(sample.geometry for sample in chain[1:])])[:3]
        return closer if len(closer) > 1 else None

    def _solve_all(self, meshes: Sequence[Geometry | None]) -> list[Sample]:
        samples = {sample.spacing: sample for mesh in meshes if mesh and (sample := self._solve(mesh))}
        return [samples[spacing] for spacing in sorted(samples)]

    def _solve(self, geometry: Geometry) -> Sample | None:
        spacing = self._sampler.spacing(geometry)
        if spacing not in self._solved:
            try:
                self._solved[spacing] = self._sampler.sample(self._problem.solve(geometry, self._observer))
            except (SolveError, InputError):  # a mesh that the user did not ask for must not end the run
                self._solved[spacing], self._failure = None, geometry.label
        return self._solved[spacing]

    def _obstacle(self, chain: Sequence[Sample]) -> str:
        advice = "Raise the resolution" if self._sampler.uniform else "Raise mesh.refine"
        if self._unresolved.beyond_sampling(chain[0].size) > _VAGUE:
            return "the coefficients have a feature so narrow that the mesh does not see it"
        if len(chain) < 2 and self._failure:
            return f"the problem could not be solved on {self._failure}, to compare with. {advice}"
        if len(chain) < 2:
            return f"there is no coarser mesh to compare with. {advice}" + " to 1 or 2" * (not self._sampler.uniform)
        if self._unresolved.missed(chain[0].geometry.resolution, chain[0].size) > 2 * _VAGUE:
            return f"the coefficients have detail that is finer than the mesh, so the result may be far off. {advice}"
        return f"the values on other meshes do not settle, so the result may be far off. {advice}"

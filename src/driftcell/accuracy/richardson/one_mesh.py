"""The error on one mesh, from solutions on other meshes and from the coefficients themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from driftcell.accuracy.limit import LEAD, MARGIN, Limit, known, settling
from driftcell.accuracy.one_level import OneLevel
from driftcell.accuracy.richardson.chains import diffusion_trend, error_beside, missed, own_error
from driftcell.accuracy.richardson.trend import Trend
from driftcell.accuracy.samples import Role, Sample, Sampler, Step
from driftcell.discrete.choice import needs_fit
from driftcell.mesh.mesh import Geometry
from driftcell.quantities.value import USELESS

_CHEAP = {1: 2**15, 2: 2**16, 3: 2**15, 4: 10**4}  # unknowns: a mesh finer than the user's may have this many
_VAGUE = 0.1  # a relative error above which finer meshes are worth asking
_SHARP_ENOUGH = 1e-6  # a relative error that is not worth another mesh to lower


class OneMesh(OneLevel):
    """It looks for a chain whose trend bounds the error of its finest mesh.

    The user's mesh need not be in it: its error is then at most its distance from the finest, plus that bound.
    """

    def __init__(self, sampler: Sampler, may_fit: bool) -> None:
        super().__init__(sampler)
        self._may_fit = may_fit

    def needs_fit(self) -> bool:
        return self._may_fit and needs_fit(self.sampler.discretisation)

    def comparisons(self, own: Sample) -> Iterator[Step]:
        sampler, unresolved, family = self.sampler, self.sampler.unresolved, self.sampler.family
        if unresolved.is_homogeneous and not settling(own.values):
            self.limit = Limit.exact(own.values, own.solver_error)
            return
        assert sampler.solved
        generator = sampler.solved.generator
        cheap = _CHEAP[generator.dimension] // sampler.discretisation.effort(generator.survey)  # in vertices

        chain: list[Sample] = []
        for meshes in family.chains(cheap):
            yield from _comparing(meshes)
            if len(chain := self._samples(meshes)) == 3:
                break
        trend = diffusion_trend(unresolved, chain)

        while self._needs_finer(own, chain, trend) and (mesh := family.finer(chain[0].geometry, cheap)):
            yield from _comparing([mesh])
            if not (finer := sampler.at(mesh)):
                break
            chain = [finer, *chain[:2]]
            trend = diffusion_trend(unresolved, chain)

        # The coarsest meshes may have failed, or been too coarse to converge.
        if chain[0] is own and (not trend.steady or self._another_wanders(chain)):
            meshes = [sample.geometry for sample in chain]
            meshes += family.closer(meshes[1] if len(meshes) > 1 else None)
            yield from _comparing(meshes)
            closer = self._samples(meshes)[:3]
            other = diffusion_trend(unresolved, closer)
            if len(closer) > 1 and (other.steady or trend.error == math.inf):
                chain, trend = closer, other
        self._judge(own, chain, trend)

    def _judge(self, own: Sample, chain: Sequence[Sample], trend: Trend) -> None:
        best, unresolved = chain[0], self.sampler.unresolved
        if self.sampler.discretisation.takes_finest_values:
            proven = {name: value for name, value in own.values.items() if value.proven_error is not None}
            own = replace(best, values={**best.values, **proven})
        apart = best.values[LEAD].distance(own.values[LEAD]) + abs(own.porosity / best.porosity - 1)
        error, errors = known(best.values[LEAD].relative(MARGIN * apart + trend.error, trend.error)), {}
        if error is None:
            self.cause = self._cause(chain)
        if len(chain) > 1 and (error is not None or not best.diffusion.any()):
            errors = {name: error_beside(unresolved, own, chain, trend, name) for name in settling(own.values)}
        self.limit = Limit(own.values, error, errors, trend.order)

    def _another_wanders(self, chain: Sequence[Sample]) -> bool:
        return any(own_error(self.sampler.unresolved, chain, name) == math.inf for name in settling(chain[0].values))

    def _needs_finer(self, own: Sample, chain: Sequence[Sample], trend: Trend) -> bool:
        finest, unresolved = chain[0], self.sampler.unresolved
        if self._another_wanders(chain):
            return True
        if finest.at_worst(unresolved.beyond_sampling) > USELESS:
            return False
        if not trend.steady or trend.error > _VAGUE:
            return True
        # Across layers a far finer mesh costs little, and is sharper than any bound on what was missed.
        hidden = missed(unresolved, finest)
        seen = max(trend.error - hidden, 2 * finest.values[LEAD].distance(own.values[LEAD]))
        return len(unresolved.family.axes) == 1 and hidden > max(seen, _SHARP_ENOUGH)

    def _samples(self, meshes: Sequence[Geometry]) -> list[Sample]:
        """Of those that have a solution, the finest first."""
        samples = {sample.spacing: sample for sample in map(self.sampler.at, meshes) if sample}
        return [samples[spacing] for spacing in sorted(samples)]

    def _cause(self, chain: Sequence[Sample]) -> str:
        unresolved, family, failed = self.sampler.unresolved, self.sampler.family, self.sampler.failed
        advice = f"Raise {family.key}"
        if chain[0].solver_error >= 1:
            return "the barriers are so high that the effective diffusion is round-off in some direction"
        if chain[0].at_worst(unresolved.beyond_sampling) > _VAGUE:
            return "the coefficients have a feature so narrow that the mesh does not see it"
        if len(chain) < 2 and failed:
            return f"the problem could not be solved on {failed.label}, to compare with. {advice}"
        if len(chain) < 2:
            amount = " to 1 or 2" if family.has_interfaces else ""
            return f"there is no coarser mesh to compare with. {advice}{amount}"
        if missed(unresolved, chain[0]) > 2 * _VAGUE:
            return f"the coefficients have detail that is finer than the mesh, so the result may be far off. {advice}"
        return f"the values on other meshes do not settle, so the result may be far off. {advice}"


def _comparing(meshes: Sequence[Geometry]) -> list[Step]:
    return [Step(mesh, Role.COMPARISON) for mesh in meshes]

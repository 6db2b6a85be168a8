"""The plan for a run on the level that the case asks for, and what it says about an error that is large or unknown."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

from driftcell.accuracy.limit import LEAD, Limit, settling
from driftcell.accuracy.refine import Answer, Obstacle, Plan
from driftcell.accuracy.samples import Role, Sample, Step
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.quantities.quantity import title

_DOUBTFUL = 0.1  # an estimate that deserves a warning
_FIT = "The formulas jump inside the cells of the mesh. Set mesh.fit: true, so that the mesh follows the jumps."


class WithoutEstimate(Plan):
    def steps(self) -> Iterator[Step]:
        yield Step(self.sampler.discretisation.geometry, Role.ASKED)

    def answer(self, obstacle: Obstacle | None) -> Answer:
        assert self.sampler.solved
        return Answer(self.sampler.discretisation, self.sampler.solved.generator, Limit(self.sampler.solved.values))


class OneLevel(WithoutEstimate):
    """Bounds are their own estimator. Without them, that of a subclass compares the level with others."""

    limit: Limit | None = None  # of the level itself, once it is judged
    cause = ""  # why that has no error

    @abstractmethod
    def comparisons(self, own: Sample) -> Iterator[Step]:
        """They end by setting `limit`, and `cause` if need be."""

    def needs_fit(self) -> bool:
        """Whether the mesh cuts or misses jumps that a fitted one would follow."""
        return False

    def steps(self) -> Iterator[Step]:
        yield from super().steps()
        sampler, solved = self.sampler, self.sampler.solved
        assert solved
        is_bounded = solved.values[LEAD].proven_error is not None
        if settling(solved.values) or not (is_bounded or solved.generator.is_sealed):
            sampler.observer.step("estimating the error")
            yield from self.comparisons(sampler.keep(solved))
            sampler.observer.mesh_built(solved.generator.geometry, solved.generator.level.vertices)

    def answer(self, obstacle: Obstacle | None) -> Answer:
        plain = super().answer(obstacle)
        proven, is_sealed = plain.limit.values[LEAD].proven_error, plain.generator.is_sealed
        if self.limit is None and proven is not None:
            return replace(plain, limit=replace(plain.limit, error=proven))
        if self.limit is None:
            return replace(plain, limit=Limit.exact(plain.limit.values), samples=[])
        limit = self.limit
        if proven is not None or is_sealed:
            limit = replace(limit, error=proven or 0.0)
        return replace(plain, limit=limit, samples=self.sampler.samples[::-1], remarks=list(self._remarks(limit)))

    def _remarks(self, limit: Limit) -> Iterator[Diagnostic]:
        needs_fit = self.needs_fit()
        cure = f" {_FIT}" if needs_fit else ""
        if limit.error is None:
            yield Diagnostic(Code.NO_ESTIMATE, f"There is no error estimate: {self.cause}.{cure}")
            return
        if limit.error > _DOUBTFUL:
            text = f"The error may be as large as {100 * limit.error:.0f} %.{cure or ' Use a finer mesh.'}"
            yield Diagnostic(Code.LARGE_ERROR, text)
        elif needs_fit:
            yield Diagnostic(Code.CUT_JUMPS, _FIT)
        for name, error in limit.stated_errors.items():
            if error is None:
                cause = "its values on other meshes do not settle. Use a finer mesh."
                yield Diagnostic(Code.NO_ESTIMATE, f"There is no error estimate for the {title(name)}: {cause}")

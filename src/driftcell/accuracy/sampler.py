"""Solving one problem on several meshes, and keeping only the numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from driftcell.accuracy.trend import Trend, distance, find_trend
from driftcell.accuracy.unresolved import Unresolved, bottleneck_error
from driftcell.base.arrays import Reals
from driftcell.linalg.options import Settings, SolverOptions
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.family import Family
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.schemes.problem import Problem, SolvedMesh

LEAST_ERROR = 1e-13  # no relative error is claimed to be smaller
_PRINTS = re.compile(r".*(monitor|view|converged_reason|converged_rate)")


@dataclass(frozen=True)
class Sample:
    """What is kept of the solution on one mesh."""

    geometry: Geometry
    spacing: float
    diffusion: Reals
    drift: Reals
    solver_error: float  # relative
    bottleneck_error: float = 0.0  # relative; it counts where the order cannot be observed

    @property
    def size(self) -> float:
        return distance(self.diffusion, 0 * self.diffusion)


class Sampler:
    """What the estimate, the search for a tolerance and a study share. Collective throughout."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unresolved = problem, Unresolved(problem)
        self.family = Family(problem, self.unresolved)
        self.uniform = isinstance(problem.geometry, UniformGeometry)

    def sample(self, solved: SolvedMesh) -> Sample:
        geometry, solution = solved.geometry, solved.solution
        self.family.idle_cells = max(self.family.idle_cells, math.ceil(solved.survey.cell_peclet))
        numbers = self.problem.comm.bcast((solution.effective_diffusion, solution.effective_drift))
        irregular = self.unresolved.may_have_corners and (
            not self.uniform or self.unresolved.is_cut(geometry.resolution)
        )
        bottleneck = bottleneck_error(self.problem, solved) if irregular else 0.0
        return Sample(geometry, self.spacing(geometry), numbers[0], numbers[1], solver_error(solved), bottleneck)

    def spacing(self, geometry: Geometry) -> float:
        """Only ratios of spacings mean anything."""
        if self.uniform:
            return self.family.spacing(geometry)
        spacing, coarser = 1.0, geometry.coarser()
        while coarser is not None:
            spacing, coarser = spacing / 2, coarser.coarser()
        return spacing

    def trend(self, chain: Sequence[Sample]) -> Trend:
        """From two or three samples, the finest first, with what that one misses of the coefficients."""
        unresolved, size = self.unresolved, chain[0].size
        cut = [sample.geometry.resolution for sample in chain if unresolved.is_cut(sample.geometry.resolution)]
        scatter = size * unresolved.cutting_noise(cut[-1], size) if cut else 0.0
        noise = size * max(sample.solver_error for sample in chain)
        values, spacings = [sample.diffusion for sample in chain], [sample.spacing for sample in chain]
        trend = find_trend(values, spacings, noise, unresolved.may_have_corners, scatter)
        missed = unresolved.missed(chain[0].geometry.resolution, size)
        if cut or len(chain) < 3:
            missed += chain[0].bottleneck_error
        return replace(trend, error=trend.error + size * (missed + chain[0].solver_error))


def solver_error(solved: SolvedMesh) -> float:
    """From the tolerances and not the residuals, which differ with the number of ranks."""
    settings = [solved.context.options.of(role) for role in ("measure", "corrector")]
    rtol = max(float(setting.get("ksp_rtol") or DEFAULT_RTOL) for setting in settings)
    # A solve without iterations had a load of pure round-off.
    residual = max((record.residual for record in solved.context.records if record.iterations), default=0.0)
    return max(LEAST_ERROR, (10 if rtol > DEFAULT_RTOL else 2) * rtol, residual)


class _Adjusted(SolverOptions):
    """The user's options with a tighter tolerance. It shares with the original the note of those that were used."""

    def __init__(self, original: SolverOptions, rtol: float, aside: bool) -> None:
        vars(self).update(vars(original))
        self._rtol, self._aside = rtol, aside

    def of(self, role: str) -> Settings:
        settings = super().of(role)
        if not self._aside:
            return {"ksp_rtol": repr(self._rtol), **settings}
        rtol = min(self._rtol, float(settings.get("ksp_rtol") or self._rtol))
        return {name: value for name, value in settings.items() if not _PRINTS.match(name)} | {"ksp_rtol": repr(rtol)}


def tightened(problem: Problem, rtol: float) -> Problem:
    """With `rtol` as the default of -ksp_rtol."""
    return replace(problem, options=_Adjusted(problem.options, rtol, aside=False))


def aside(problem: Problem) -> Problem:
    """For solves that only judge another: never looser than by default, and without monitors."""
    return replace(problem, options=_Adjusted(problem.options, DEFAULT_RTOL, aside=True))

"""Solving one problem on several meshes, and keeping only the numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from driftcell.accuracy.trend import Trend, distance, error_at_order, find_trend
from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError, SolveError
from driftcell.discrete.generator import Spectrum
from driftcell.discrete.problem import Problem, SolvedMesh
from driftcell.discrete.unresolved import Unresolved, bottleneck_error
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import relative_tolerance
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry

LEAST_ERROR = 1e-13  # no relative error is claimed to be smaller
_POROSITY_SAFETY = 1.5  # its order is 2, also at corners


@dataclass(frozen=True)
class Sample:
    """What is kept of the solution on one mesh."""

    geometry: Geometry
    spacing: float
    diffusion: Reals
    drift: Reals
    solver_error: float  # relative
    measure_residual: float  # relative; the solver's error in the drift is in proportion to it
    bottleneck_error: float = 0.0  # relative; it counts where the order cannot be observed
    spectrum: Spectrum | None = None  # in the Fourier basis
    porosity: float = 1.0  # of a fitted or curved mesh, in which it has an error too

    @property
    def size(self) -> float:
        return distance(self.diffusion, 0 * self.diffusion)

    @property
    def speed(self) -> float:
        """Of the drift and of diffusion across the cell. A relative error of Ā goes with this much in the drift."""
        return math.hypot(*self.drift) + self.size / min(self.geometry.unit_cell.sides)


class Sampler:
    """The one cache of solves, for the estimate, a tolerance, a study and `macro`. Collective throughout."""

    def __init__(self, problem: Problem, observer: Observer) -> None:
        self.problem, self._observer, self.unresolved = problem, observer, Unresolved(problem)
        self.family = self.unresolved.family
        self.failed: Geometry | None = None  # the last mesh on which `sample` found no solution
        self._samples: dict[float, Sample | None] = {}  # by spacing

    @property
    def samples(self) -> list[Sample]:
        """The finest first."""
        return [sample for _, sample in sorted(self._samples.items()) if sample]

    def solve(self, geometry: Geometry, before: SolvedMesh | None = None) -> SolvedMesh:
        """Always solves, and keeps the sample."""
        solved = self.problem.solve(geometry, self._observer, before)
        self.keep(solved)
        return solved

    def sample(self, geometry: Geometry, before: SolvedMesh | None = None) -> Sample | None:
        """Solves at most once. None after a failure: a mesh that the user did not ask for must not end the run."""
        spacing = self.family.spacing(geometry)
        if spacing not in self._samples:
            try:
                self.solve(geometry, before)
            except (SolveError, InputError, MemoryError) as error:
                if isinstance(error, MemoryError) and self.problem.comm.size > 1:
                    raise  # the other ranks may not have met it
                self._samples[spacing], self.failed = None, geometry
        return self._samples[spacing]

    def keep(self, solved: SolvedMesh) -> Sample:
        geometry, solution, family = solved.geometry, solved.solution, self.family
        family.allow_for(solved.survey.cell_peclet)
        diffusion, drift = self.problem.comm.bcast((solution.effective_diffusion, solution.effective_drift))
        irregular = self.unresolved.may_have_corners and (family.has_interfaces or family.cuts(geometry))
        irregular |= self.unresolved.has_loose_corners
        bottleneck = bottleneck_error(self.problem, solved) if irregular and not self.problem.scan else 0.0
        residual, spacing = solved.context.records[0].residual, family.spacing(geometry)
        porosity = solved.pores.porosity if solved.pores and (geometry.is_fitted or geometry.is_curved) else 1.0
        sample = Sample(
            geometry,
            spacing,
            diffusion,
            drift,
            _solver_error(solved),
            residual,
            bottleneck,
            solution.spectrum,
            porosity,
        )
        self._samples[spacing] = sample
        return sample

    def trend(self, chain: Sequence[Sample]) -> Trend:
        """From two or three samples, the finest first, with what that one misses of the coefficients."""
        unresolved, size = self.unresolved, chain[0].size
        trend = self._trend(chain, [sample.diffusion for sample in chain], size)
        missed = unresolved.missed(chain[0].geometry, size) + porosity_error(chain)
        if missed == math.inf:
            return Trend(math.inf)
        is_cut = any(self.family.cuts(sample.geometry) for sample in chain)
        if is_cut or unresolved.has_loose_corners or len(chain) < 3:
            missed += chain[0].bottleneck_error
        return replace(trend, error=trend.error + size * (missed + chain[0].solver_error))

    def drift_trend(self, chain: Sequence[Sample]) -> Trend:
        """The same for the drift, where there is a period in time."""
        if len(chain) < 2:
            return Trend(math.inf)
        trend = self._trend(chain, [sample.drift for sample in chain], chain[0].speed)
        return replace(trend, error=trend.error + self.hidden_drift(chain[0]))

    def _trend(self, chain: Sequence[Sample], values: Sequence[Reals], scale: float) -> Trend:
        """Of one value for each sample. A relative error of Ā goes with `scale` times as much in them."""
        unresolved = self.unresolved
        cut = [sample.geometry for sample in chain if self.family.cuts(sample.geometry)]
        scatter = scale * unresolved.cutting_noise(cut[-1], chain[0].size) if cut else 0.0
        noise = scale * max(sample.solver_error for sample in chain)
        # Loose corners scatter the values as cut cells do, by an amount that is not known.
        scatter = max(scatter, noise * unresolved.has_loose_corners)
        return find_trend(values, [sample.spacing for sample in chain], noise, unresolved.may_have_corners, scatter)

    def hidden_drift(self, sample: Sample) -> float:
        """The error of the drift that no other mesh shows: from what they all miss, and from round-off."""
        return sample.speed * (self.unresolved.missed(sample.geometry, sample.size) + LEAST_ERROR)


def porosity_error(chain: Sequence[Sample]) -> float:
    """Of the first, and relative. It is added to the error of Ā, so that the estimate covers the conductivity too."""
    porosities = [np.array(link.porosity) for link in chain]
    remaining = _POROSITY_SAFETY * error_at_order(porosities, [link.spacing for link in chain], 2)
    return remaining / chain[0].porosity


def _solver_error(solved: SolvedMesh) -> float:
    """From the tolerances and not the residuals, which differ with the number of ranks."""
    if spectrum := solved.solution.spectrum:
        return max(LEAST_ERROR, spectrum.solver_error)
    rtol = max(relative_tolerance(solved.context.options.of(role), DEFAULT_RTOL) for role in ("measure", "corrector"))
    # A solve without iterations had a load of pure round-off.
    errors = (record.energy_error or record.residual for record in solved.context.records if record.iterations)
    residual = max(errors, default=0.0)
    return max(LEAST_ERROR, (10 if rtol > DEFAULT_RTOL else 2) * rtol, residual)

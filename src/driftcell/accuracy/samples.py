"""Solving one problem on several levels, and keeping the numbers of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from driftcell.accuracy.limit import LEAD
from driftcell.base.arrays import Reals, entry_scales
from driftcell.base.diagnostics import Code
from driftcell.base.retries import attempt
from driftcell.discrete.discretisation import Discretisation
from driftcell.discrete.generator import Generator, Spectrum
from driftcell.discrete.levels import MeshFamily
from driftcell.discrete.unresolved import Unresolved
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.petsc import collect_garbage
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Tensor, Value

_FAR_BELOW = 1000  # the gap between two bounds over the solver's error, at least


class Role(Enum):
    """Why a level is solved."""

    ASKED = auto()  # the user chose it, so its failure is that of the run
    RUNG = auto()  # of a ladder. It may turn out to be the last, whose fields are stored
    COMPARISON = auto()  # only to judge another


class Step(NamedTuple):
    geometry: Geometry
    role: Role
    rtol: float | None = None  # the default of -ksp_rtol, if it is not the usual one
    starts_from_last: bool = False  # if so the last solution is kept meanwhile, and outlives a failure


class Solved(NamedTuple):
    """A level with its solution."""

    generator: Generator
    values: Mapping[str, Value]  # the same on all ranks
    spectrum: Spectrum | None


@dataclass(frozen=True)
class Sample:
    """What is kept of the solution on one level."""

    geometry: Geometry
    spacing: float
    values: Mapping[str, Value]
    of_elements: Reals  # Ā as the generator gives it. Between two bounds this is the upper one
    solver_error: float  # relative, and by entry. It includes round-off
    measure_residual: float  # relative; the solver's error in the drift is in proportion to it
    bottleneck_error: float = 0.0  # relative; it counts where the order cannot be observed
    spectrum: Spectrum | None = None
    porosity: float = 1.0  # of a fitted or curved mesh, in which it has an error too
    unseen_diffusion: float = 0.0  # as in `Generator`

    @property
    def diffusion(self) -> Reals:
        return self.values[LEAD].array

    def at_worst(self, effect: Callable[[float], float]) -> float:
        """A relative `effect` on an Ā of a given size, for the entry that feels it most."""
        sizes = float(entry_scales(self.diffusion).min()), math.hypot(*self.diffusion.ravel())
        return max(map(effect, dict.fromkeys(sizes)))

    def without_bounds(self) -> Sample:
        """With the value of the elements, whose error is a series in the spacing."""
        return replace(self, values={**self.values, LEAD: Tensor(self.of_elements)})


class Sampler:
    """The one cache of solves, for the estimate, a tolerance, a study and `macro`. Collective throughout."""

    def __init__(self, discretisation: Discretisation, quantities: Sequence[Quantity], observer: Observer) -> None:
        self.discretisation, self.observer, self._quantities = discretisation, observer, quantities
        self.solved: Solved | None = None  # the last level that was not a comparison
        self.failed: Geometry | None = None  # the last level without a solution
        self._samples: dict[tuple[float, int], Sample | None] = {}  # None after a failure

    @property
    def unresolved(self) -> Unresolved:
        return self.discretisation.unresolved

    @property
    def family(self) -> MeshFamily:
        return self.unresolved.family

    @property
    def samples(self) -> list[Sample]:
        """The finest first."""
        return [sample for _, sample in sorted(self._samples.items()) if sample]

    def at(self, geometry: Geometry) -> Sample | None:
        return self._samples.get(self._key(geometry))

    def take(self, step: Step) -> Exception | None:
        """Solves that level, and gives its failure if the run may go on after that. A comparison is solved once.

        The level that was asked for gives no sample until it is passed to `keep`, which needs a look at the formulas.
        """
        if step.role is Role.COMPARISON and self._key(step.geometry) in self._samples:
            return None
        if step.role is not Role.COMPARISON and not step.starts_from_last:
            self.solved = None  # its memory is needed
        if step.role is Role.ASKED:
            self.solved = self._solve(step)
            return None
        outcome = attempt(partial(self._solve, step), is_optional=True, ranks=self.discretisation.comm.size)
        if isinstance(outcome, Exception):
            self._samples[self._key(step.geometry)], self.failed = None, step.geometry
            return outcome
        self.keep(outcome)
        if step.role is Role.RUNG:
            self.solved = outcome
        return None

    def compared(self, geometry: Geometry) -> Sample | None:
        """The sample of a level that only judges another. None if it has no solution."""
        self.take(Step(geometry, Role.COMPARISON))
        return self.at(geometry)

    def keep(self, solved: Solved) -> Sample:
        generator, geometry, pores = solved.generator, solved.generator.geometry, solved.generator.pores
        if has_cells := solved.spectrum is None:
            self.family.allow_for(generator.survey.cell_peclet)
        sample = Sample(
            geometry,
            self.discretisation.spacing(geometry),
            solved.values,
            self.discretisation.comm.bcast(generator.effective_diffusion),
            generator.solver_error + _round_off(generator),
            generator.context.records[0].residual,
            generator.bottleneck_error() if has_cells and self.unresolved.may_have_bottlenecks(geometry) else 0.0,
            solved.spectrum,
            pores.porosity if pores and generator.has_porosity_error else 1.0,
            generator.unseen_diffusion,
        )
        self._samples[self._key(geometry)] = sample
        return sample

    def _key(self, geometry: Geometry) -> tuple[float, int]:
        """Less for a finer level."""
        return self.discretisation.spacing(geometry), -len(geometry.steps or ())

    def _solve(self, step: Step) -> Solved:
        discretisation = self.discretisation
        if step.role is Role.COMPARISON:
            discretisation = discretisation.for_comparison()
        if step.rtol is not None:  # which is chosen for the effect of a residual on Ā
            limits = (quantity.loosest_rtol for quantity in self._quantities)
            discretisation = discretisation.tightened(min(step.rtol, *limits))
        solved = self._solve_with(discretisation, step)
        if _blurs_bounds(solved):
            exact = discretisation.tightened(DEFAULT_RTOL)
            if not exact.footprint(step.geometry).obstacles(step.geometry, exact.comm):
                del solved
                return self._solve_with(exact, step)
        return solved

    def _solve_with(self, discretisation: Discretisation, step: Step) -> Solved:
        discretisation.require_room(step.geometry)
        collect_garbage(discretisation.comm)
        before = self.solved.generator if self.solved and step.starts_from_last else None
        with closing(discretisation.build(step.geometry, self.observer, before)) as generator:
            values: dict[str, Value] = {}
            for quantity in self._quantities:
                values |= quantity.values(generator, discretisation)
            return Solved(generator, discretisation.comm.bcast(values), generator.spectrum)


def _round_off(generator: Generator) -> float:
    """Relative. A small entry of Ā is the energy of a gradient e + ∇χ whose terms all but cancel."""
    if any(found.code is Code.ROUND_OFF for found in generator.context.diagnostics):
        return 1.0
    smallest = float(entry_scales(generator.effective_diffusion).min())
    in_gradient = math.ulp(1.0) * max(generator.geometry.resolution)
    return generator.survey.diffusion_size * in_gradient**2 / smallest if smallest else 0.0


def _blurs_bounds(solved: Solved) -> bool:
    """Whether the solver's error is a visible part of the gap between two bounds, as for layers of voxels."""
    gap = 2 * (solved.values[LEAD].proven_error or 0.0)
    return 0 < gap < _FAR_BELOW * max(record.energy_error or 0.0 for record in solved.generator.context.records)

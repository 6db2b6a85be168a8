"""The one loop over levels. A plan names them and judges their values; the loop minds their cost and failures."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpi4py import MPI

from driftcell.accuracy.limit import LEAD, Limit
from driftcell.accuracy.samples import Role, Sample, Sampler, Step
from driftcell.accuracy.work import FAILURE, FOR_FIELDS, Coarser, work_of
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import ABOUT_THE_MESH, Code, Diagnostic
from driftcell.base.errors import InputError, NegativeDensity, SolveError
from driftcell.case.goal import LARGEST_PLAIN_ERROR
from driftcell.discrete.discretisation import Discretisation
from driftcell.discrete.generator import Generator
from driftcell.mesh.fitted.mesh import NoPores
from driftcell.mesh.mesh import Geometry
from driftcell.quantities.quantity import title

_MARGIN = 2  # on the time per unknown of the last level
_SETTLED = 0.01  # an estimate that overrules what a single mesh made us fear
_WIDE = 0.05  # an error between two bounds that deserves a warning


class OutOfWork(SolveError):
    """Even the first level of a ladder is more work than is allowed."""


@dataclass
class Allowance:
    """What the ladders of one run may still spend."""

    deadline: float = math.inf  # a reading of `time.monotonic`
    work: float = math.inf  # see `work_of`


class Obstacle(NamedTuple):
    """Why a ladder ends early."""

    reason: str
    failure: Exception | None = None
    is_final: bool = False  # no other discretisation would get further
    is_of_work: bool = False  # a tolerance that was asked for would go on
    is_forecast: bool = False  # of the memory that the tolerance would need in the end


@dataclass(frozen=True)
class Answer:
    discretisation: Discretisation
    generator: Generator  # whose fields are stored
    limit: Limit
    samples: Sequence[Sample] | None = None  # the coarsest first, if the error was judged from other levels
    remarks: Sequence[Diagnostic] = ()  # on the estimate
    tolerance: float | None = None
    obstacle: Obstacle | None = None  # if the tolerance was not reached
    is_default: bool = False  # nobody asked for the tolerance
    parts: Mapping[str, Answer] = field(default_factory=dict)  # by the names of their axes, if these were solved apart

    @property
    def label(self) -> str:
        """Of the mesh of the numbers."""
        of_parts = (f"{part.label} along {axes}" for axes, part in self.parts.items())
        return "; ".join(of_parts) or self.generator.geometry.label

    @property
    def diagnostics(self) -> list[Diagnostic]:
        found = self.generator.context.diagnostics
        if self.limit.error is not None and self.limit.error <= _SETTLED:
            found = _overruled(found, *self.generator.density_range)
        if (proven := self.limit.values[LEAD].proven_error or 0.0) > _WIDE:
            text = (
                f"The bounds leave an error of up to {proven:.1%}: the voxels are coarse for this structure. "
                "Raising mesh.refine narrows the gap."
            )
            found = [*found, Diagnostic(Code.WIDE_BOUNDS, text)]
        if (miss := self._miss) and not self.shortfall:
            found = [*found, Diagnostic(Code.LARGE_ERROR, miss[0].upper() + miss[1:])]
        for axes, part in self.parts.items():
            found = [*found, *(replace(each, text=f"Along {axes}: {each.text}") for each in part.diagnostics)]
        return [*found, *self.remarks]

    @property
    def shortfall(self) -> str | None:
        """Why the run has failed, although it has values."""
        return None if self.is_default and self.limit.worst_error <= LARGEST_PLAIN_ERROR else self._miss

    @property
    def _miss(self) -> str | None:
        if self.obstacle is None or self.tolerance is None:
            return None
        missed = next((name for name, error in self.limit.relative_errors.items() if error > self.tolerance), LEAD)
        subject = "" if missed == LEAD else f" for the {title(missed)}"
        text = f"tolerance {self.tolerance:g} was not reached{subject}: {self.obstacle.reason}."
        if not self.is_default:
            return f"the {text}"
        error = self.limit.worst_error
        size = "There is no error estimate." if error == math.inf else f"The error may be {100 * error:.2g} %."
        return f"the default {text} {size} {self._way_on(error)}"

    def _way_on(self, error: float) -> str:
        one_mesh = spelt("--resolution N", "resolution=N")
        if self.generator.geometry.refine is not None:
            one_mesh = spelt("--refine K", "refine=K")
        if self.obstacle and self.obstacle.is_of_work:
            aim = max(self.tolerance or 0, 10 ** math.floor(math.log10(min(error, 1) / 2)))
            way = f"give {spelt(f'--tolerance {aim:g}', f'tolerance={aim:g}')}, which has no limit on its work"
        else:
            way = f"see in {spelt('`driftcell study`', '`driftcell.study`')} how the values change with the mesh"
        return f"To go on, {way}, or choose one mesh with {one_mesh}."


class Plan(ABC):
    """Collective. Its levels depend on the problem alone, so a resumed run meets its checkpoints again."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.is_reached = False  # the tolerance is, so that further rungs only improve the fields

    @abstractmethod
    def steps(self) -> Iterator[Step]:
        """Each is taken before the next is asked for, so the sampler then has its outcome."""

    @abstractmethod
    def answer(self, obstacle: Obstacle | None) -> Answer:
        """Once the steps have ended, or have met `obstacle`. Raises SolveError if there is none."""

    def obstacle(self, geometry: Geometry) -> Obstacle | None:
        """Why not to go on to that rung, though there is memory and time for it."""
        return None

    def outlasts(self, geometry: Geometry, failure: Exception) -> bool:
        """Whether a later rung may succeed where that one has failed."""
        return False


def refine(plan: Plan, allowance: Allowance, reserve: float = 0.0) -> Answer:
    """Collective. The work is taken from `allowance`, of which `reserve` is left for another plan."""
    sampler = plan.sampler
    budget = _Budget(sampler, allowance, reserve)
    for step in plan.steps():
        if step.role is not Role.RUNG:
            sampler.take(step)
            continue
        geometry, started = step.geometry, time.monotonic()
        if obstacle := budget.obstacle(geometry) or budget.admit(plan, geometry):
            return plan.answer(obstacle)
        failure = sampler.take(step)
        if failure is None:
            budget.note_solve(geometry, started)
            continue
        if not isinstance(failure, NegativeDensity):  # which the solver has found with no more work than usual
            budget.note_failure(geometry)
        if isinstance(failure, MemoryError):
            return plan.answer(Obstacle(f"memory ran out on the next mesh, {geometry.label}", failure))
        if isinstance(failure, InputError) and not isinstance(failure, NoPores):
            raise failure  # the case is at fault, and a coarser mesh only failed to notice
        if not (plan.outlasts(geometry, failure) and budget.seconds_left() > 0):
            return plan.answer(Obstacle(f"on {geometry.label}, {str(failure).rstrip('.')}", failure))
    return plan.answer(None)


class _Budget:
    """Memory, time and work. All methods are collective, so that the ranks stop at the same level."""

    def __init__(self, sampler: Sampler, allowance: Allowance, reserve: float) -> None:
        self._sampler, self._allowance, self._reserve = sampler, allowance, reserve
        self._discretisation, self._comm = sampler.discretisation, sampler.discretisation.comm
        self._coarser: Coarser | None = None
        self._pace = 0.0  # seconds per unknown, once a level is solved

    def seconds_left(self) -> float:
        return float(self._comm.allreduce(self._allowance.deadline - time.monotonic(), MPI.MIN))

    def note_solve(self, geometry: Geometry, started: float) -> None:
        self._pace = self._comm.allreduce(time.monotonic() - started, MPI.MAX) / geometry.unknowns
        assert self._sampler.solved
        self._coarser = Coarser(self._sampler.solved.generator.survey, geometry)

    def note_failure(self, geometry: Geometry) -> None:
        self._allowance.work -= (FAILURE - 1) * work_of(self._discretisation, geometry, self._coarser)

    def admit(self, plan: Plan, geometry: Geometry) -> Obstacle | None:
        """Counts the work of that level, unless the plan objects or too little is left for it."""
        obstacle = plan.obstacle(geometry)
        if self._allowance.work == math.inf:
            return obstacle
        if obstacle and not obstacle.is_forecast:  # a bounded run makes the most of its work, on any machine
            return obstacle
        if plan.is_reached:  # the rest is kept for any other part of the medium
            self._reserve = max(self._reserve, self._allowance.work - FOR_FIELDS)
        work = work_of(self._discretisation, geometry, self._coarser)
        if work > self._allowance.work - self._reserve:
            reason = f"the next mesh, {geometry.label}, is more work than a plain run takes on"
            return Obstacle(reason, None if self._sampler.samples else OutOfWork(reason), is_of_work=True)
        self._allowance.work -= work
        return None

    def obstacle(self, geometry: Geometry) -> Obstacle | None:
        if causes := self._discretisation.footprint(geometry).obstacles(geometry, self._comm):
            return Obstacle(f"the next mesh, {geometry.label}, is too large: {causes[0]}")
        if self._pace and _MARGIN * self._pace * geometry.unknowns > self.seconds_left():
            return Obstacle(f"the next mesh, {geometry.label}, would not be solved in the time allowed", is_final=True)
        return None


def _overruled(diagnostics: Sequence[Diagnostic], low: float, high: float) -> list[Diagnostic]:
    """The diagnostics of a mesh, whose density runs from `low` to `high`, once other meshes have confirmed its Ā."""
    kept = [found for found in diagnostics if found.code not in ABOUT_THE_MESH]
    if low < 0:
        text = (
            f"The density is slightly negative in places (down to {low / high:.1e} of its maximum). "
            "Other meshes confirm the effective diffusion."
        )
        kept.append(Diagnostic(Code.DENSITY_UNDERSHOOT, text))
    return kept

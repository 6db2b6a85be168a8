"""The generator L on one mesh, and the one order in which its cell problem is solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code
from driftcell.base.errors import InputError, SolveError
from driftcell.discrete.diagnostics import Symptoms
from driftcell.discrete.levels import family_of, skewed_axes
from driftcell.discrete.pencil import Pencil
from driftcell.discrete.pores import Pores
from driftcell.discrete.survey import Survey
from driftcell.fem.space import Space
from driftcell.flow.flow import Flow
from driftcell.formulas.expression import Expression
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.options import relative_tolerance
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry, Vertices
from driftcell.model.model import Model
from driftcell.parallel.petsc import stage

LEAST_ERROR = 1e-13  # no relative error is claimed to be smaller


@dataclass(frozen=True)
class Level:
    """A problem on one mesh, before anything is solved."""

    geometry: Geometry
    vertices: Vertices  # where the unknowns sit
    build_space: Callable[[], Space]  # collective, and always the same. Some generators need it only for their fields
    model: Model
    given: Model  # as the case has it; `model` may have moved a part of its potential into the drift
    survey: Survey
    context: SolverContext  # with the solves and the warnings
    symptoms: Symptoms
    pores: Pores | None = None  # for an image in divergence form, for fixed ends, and wherever there is solid
    flow: Callable[[], Flow] | None = None  # collective, and always the same


class Correctors(NamedTuple):
    values: Any  # in the generator's own layout
    drift: Reals  # b̄, without which their equation has no solution


class Bounds(NamedTuple):
    """Quadratic forms between which the exact Ā of this geometry lies."""

    lower: Reals | None  # None if it was not computed
    upper: Reals

    @property
    def lower_diagonal(self) -> list[float]:
        """Empty without a lower bound. Rounding must not take it above the upper one."""
        return [] if self.lower is None else np.clip(self.lower.diagonal(), 0, self.upper.diagonal()).tolist()


@dataclass(frozen=True)
class Spectrum:
    """How a solution in the Fourier basis falls off. By axis, there is a number for each wavenumber from 0."""

    energies: dict[int, Reals]  # relative: about the error in Ā if those waves were left out
    density_powers: dict[int, Reals]  # the squares of their amplitudes in ρ, whose mean is 1
    amplification: float  # from a relative residual to a relative error of Ā, at worst
    solver_error: float  # relative
    beyond: dict[int, float] = field(default_factory=dict)  # by axis, the relative effect of the ends of a window


class Frames(NamedTuple):
    """A solution through its period. Fields are indexed (time, owned vertex, ...)."""

    times: Reals
    measure: Reals
    density: Reals
    current: Reals
    corrector: Reals


class Generator(ABC):
    """Everything here is collective, and is solved for when it is first asked for. ⟨·⟩ is the mean with r.

    The unknowns, by scheme (w and γ are as in `Model` and `Material`):

    |            | regular               | Cordes                                     |
    | measure    | ρ, with r = wρ        | ρ, with r = γ(1 − ∇·ρ)/normalisation       |
    | correctors | χ_j, as [j]           | ξ_j ≈ ∇χ_j, as [j, axis]                   |
    | source     | σ, with u = wσ        | σ, with u = γ(source_offset − ∇·σ)         |
    """

    has_pencil = False

    def __init__(self, level: Level) -> None:
        self.level, self.geometry, self.model = level, level.geometry, level.model
        self.survey, self.context, self.pores = level.survey, level.context, level.pores
        self.dimension = level.model.unit_cell.dimension  # of space

    @cached_property
    def measure(self) -> Reals:
        with stage("Measure"):
            return self._solve_measure()

    @cached_property
    def correctors(self) -> Correctors:
        measure = self.measure
        with stage("Correctors"):
            return self._solve_correctors(measure)

    @cached_property
    def effective_drift(self) -> Reals:
        return self.pores.along_paths(self.correctors.drift) if self.pores else self.correctors.drift

    @cached_property
    def effective_diffusion(self) -> Reals:
        """Ā on this mesh. Its warnings join the context, and SolveError is raised if it is worthless."""
        measure, correctors = self.measure, self.correctors.values
        with stage("Effective"):
            diffusion = self._energy(measure, correctors)
        if not np.isfinite(diffusion).all():
            raise SolveError("the effective diffusion is not finite.")
        if self.geometry.fixed_ends:  # each axis is an experiment of its own
            diffusion = np.diag(diffusion.diagonal())
        judged = diffusion
        if self.pores:
            diffusion = self.pores.confined(diffusion)
            self.context.diagnostics += self.pores.diagnostics(self.level.given)
            # That nothing passes in a blocked direction is no sign of a bad solution.
            judged = diffusion + self.survey.diffusion_size * (np.eye(self.dimension) - self.pores.projector)
        self.context.diagnostics += self.level.symptoms.diagnose(judged, self.density_range, self.context.records)
        return diffusion

    @property
    def flow(self) -> Flow | None:
        """That through the pores, if the case asks for it."""
        return self.level.flow() if self.level.flow else None

    @property
    def records(self) -> list[SolveRecord]:
        """Of all its solves. Those of a flow are kept apart, since they are not judged by their effect on Ā."""
        return [*self.context.records, *(self.flow.records if self.flow else ())]

    @cached_property
    def pencil(self) -> Pencil:
        """For the quantities that take more than `mean` and `solve`. Raises InputError unless it `has_pencil`."""
        raise InputError("compute: this discretisation gives only observables and derivatives.")

    def mean(self, f: Expression, u: Any = None) -> float:
        """⟨f⟩, or ⟨fu⟩ for a result u of `solve`."""
        # All levels are equally coarse along the other axes, so they would agree on a wrong value.
        if idle := set(f.axes).difference(self._refined_axes):
            raise InputError(f"a quantity cannot depend on y{min(idle) + 1}, since no coefficient does.")
        return self._mean(f, u)

    @abstractmethod
    def solve(self, name: str, f: Expression) -> Any:
        """A u with −Lu = f − ⟨f⟩, up to a constant; in separate clusters, with the mean 0 in each.

        `name` is that of the solve, in checkpoints and messages.
        """

    def close(self) -> None:
        """Let go of the operators, which a later `solve` would build again. The solutions stay."""
        vars(self).pop("pencil", None)

    @property
    def _refined_axes(self) -> list[int]:
        return family_of(self.geometry, self.model.axes | skewed_axes(self.model, self.geometry)).axes

    @abstractmethod
    def _mean(self, f: Expression, u: Any) -> float:
        """As `mean`, which every `solve` calls too."""

    @abstractmethod
    def _solve_measure(self) -> Reals:
        """The unknown of the invariant measure. A source is solved for here too, with the same operator."""

    @abstractmethod
    def _solve_correctors(self, measure: Reals) -> Correctors:
        """The solutions of −Lχ_j = b_j − b̄_j."""

    @abstractmethod
    def _energy(self, measure: Reals, correctors: Any) -> Reals:
        """⟨(e_i + ∇χ_i)·A(e_j + ∇χ_j)⟩."""

    # What the error estimates ask.

    @property
    @abstractmethod
    def density_range(self) -> tuple[float, float]:
        """The least and the greatest r, without its positive factor w or γ."""

    @property
    def unseen_diffusion(self) -> float:
        """What Ā may lack because the level is too coarse for a drift that is solved on it."""
        return 0.0

    @property
    def solver_error(self) -> float:
        """The relative error in Ā, from the tolerances and not the residuals, which differ with the number of ranks."""
        options, records = self.context.options, self.context.records
        rtol = max(relative_tolerance(options.of(role), DEFAULT_RTOL) for role in ("measure", "corrector"))
        # A solve without iterations had a load of pure round-off.
        reached = [record.energy_error or record.residual for record in records if record.iterations]
        return max(LEAST_ERROR, (10 if rtol > DEFAULT_RTOL else 2) * rtol, *reached)

    @property
    def is_sealed(self) -> bool:
        """Whether every axis is blocked, so that Ā is exactly 0 on this mesh and on every other."""
        may_open = any(found.code == Code.UNSEEN_FEATURE for found in self.context.diagnostics)
        return self.pores is not None and all(self.pores.blocked) and not may_open

    @property
    def has_porosity_error(self) -> bool:
        """Whether the walls move as the mesh is refined."""
        return self.geometry.is_fitted or self.geometry.is_curved

    @property
    def spectrum(self) -> Spectrum | None:
        return None

    @property
    def bounds(self) -> Bounds | None:
        return None

    def bottleneck_error(self) -> float:
        """The relative error of Ā that may hide in a few cells where the correctors are singular."""
        return 0.0

    # What is stored. Fields have a row for each owned vertex of `space`, and are means over any further axes.

    @property
    def space(self) -> Space:
        return self.level.build_space()

    @property
    def vertex_count(self) -> int:
        return self.level.vertices.total

    @abstractmethod
    def attributes(self) -> dict[str, float | str]:
        """The constants with which the unknowns give the fields."""

    @abstractmethod
    def unknowns(self) -> dict[str, Reals]:
        """Those of the measure and of any source, by these names."""

    @abstractmethod
    def fields(self) -> dict[str, Reals]:
        """density, current, corrector, corrector_gradient, and source_solution if there is a source."""

    def fields_by_state(self) -> list[dict[str, Reals]]:
        """Those of each joint state, if the variables are states alone and the fields are stored for each."""
        return []

    def whole_arrays(self) -> dict[str, Reals]:
        """Any further datasets, by name. Every rank has all of each."""
        return {}

    def frames(self) -> Frames | None:
        """None unless the coefficients depend on time."""
        return None

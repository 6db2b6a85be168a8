"""What a discretisation is: a way to make generators, on the case's mesh and on coarser and finer ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

from mpi4py import MPI

from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import InputError
from driftcell.case.petsc_options import VIEWER
from driftcell.case.source_map import SourceMap
from driftcell.discrete.diagnostics import Symptoms
from driftcell.discrete.generator import Generator
from driftcell.discrete.levels import family_of
from driftcell.discrete.survey import Survey
from driftcell.discrete.unresolved import Unresolved
from driftcell.fem.capacity import Footprint
from driftcell.flow.flows import Flows
from driftcell.formulas.expression import Vector
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import FLOW, Settings, SolverOptions
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.model.analysis import Analysis
from driftcell.model.jumps import Break
from driftcell.model.model import Material, Model
from driftcell.model.reweighting import without_weight
from driftcell.model.time_change import diffusion_break
from driftcell.model.wells import find_wells
from driftcell.parallel.collective import on_first_rank

Kind = TypeVar("Kind", bound="Discretisation")


class Convergence(Enum):
    """How the error falls, which decides the estimator."""

    ORDER = auto()  # as a power of the spacing
    SPECTRAL = auto()  # as the spectrum of the solution


@dataclass(frozen=True)
class Request:
    """What a discretisation may object to. Nothing here is collective."""

    model: Model
    geometry: Geometry
    options: SolverOptions
    switches: tuple[float, ...]  # the times at which the coefficients jump

    @cached_property
    def diffusion_break(self) -> Break | None:
        """The evidence that the diffusion jumps, as this mesh sees it."""
        return diffusion_break(self.model, self.geometry.resolution)


@dataclass(frozen=True)
class Discretisation(ABC):
    """A model, ready to be solved on any level. Methods are collective, except for `objection`."""

    comm: MPI.Comm
    geometry: Geometry  # the level that the case asks for
    given: Model  # as the case has it
    analysis: Analysis  # of the same problem as it is solved: see `Reweighting`
    options: SolverOptions
    source_map: SourceMap
    fields: bool = True  # whether they may be asked for
    estimate: bool = True  # whether the error is
    flows: Flows = field(default_factory=Flows, kw_only=True)

    method: ClassVar[str] = "regular"
    basis: ClassVar[str] = "p1"
    convergence: ClassVar[Convergence] = Convergence.ORDER
    default_rtol: ClassVar[float] = DEFAULT_RTOL
    has_weight: ClassVar[bool] = True  # it takes the potential as a weight, and not as a drift

    @classmethod
    @abstractmethod
    def objection(cls, request: Request) -> InputError | None:
        """Why it cannot take this model on this mesh, if it cannot."""

    @abstractmethod
    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        """The generator on one level. It may start its solves from `before`, which is that of another."""

    @abstractmethod
    def preview(self) -> Survey | None:
        """A survey that costs little, even if the case's mesh is large. None if there is no room for one."""

    @abstractmethod
    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        """The memory that a level needs."""

    @staticmethod
    def drift(material: Material) -> Vector:
        """The drift that its forms integrate."""
        return material.velocity

    @property
    def model(self) -> Model:
        return self.analysis.model

    @property
    def bounds_solver_error(self) -> bool:
        """Whether its bounds include the solver's error, so that a tolerance need not tighten that."""
        return False

    @property
    def takes_finest_values(self) -> bool:
        """Whether a finer level that is solved for the estimate gives the values too, in place of its own."""
        return False

    @cached_property
    def unresolved(self) -> Unresolved:
        """Its levels, and what each of them misses of the coefficients."""
        return Unresolved(self.analysis, self.geometry, self.comm)

    def spacing(self, geometry: Geometry) -> float:
        """Of a level, in units of the sides."""
        return self.unresolved.family.spacing(geometry)

    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        """The levels of a convergence study, the coarsest first."""
        return self.unresolved.family.series(resolutions, refinements)

    def outside_theory(self, survey: Survey) -> list[Diagnostic]:
        """Warnings that need no solve."""
        return []

    def no_estimate(self, survey: Survey | None = None) -> str | None:
        """Why its levels may agree on a wrong value, if they may. Without a survey, it takes a `preview`."""
        return None

    def effort(self, survey: Survey) -> int:
        """Roughly how many times longer a vertex takes than in an easy scalar problem."""
        return 1

    def require_room(self, geometry: Geometry) -> None:
        """Raises InputError if the problem does not fit on that level."""
        self.footprint(geometry).require_room(geometry, self.comm)

    def fitted(self: Kind) -> Kind | None:
        """The same on a grid that follows the interfaces, if there are any and it can."""
        return None

    def in_elements(self) -> Discretisation:
        """The same with finite elements."""
        return self

    def with_wells(self: Kind) -> Kind | None:
        """The same with the wells of its drift in the weight, if there are any."""
        if not self.has_weight or self.geometry.has_holes or self.geometry.fixed_ends:
            return None
        found = on_first_rank(self.comm, lambda: find_wells(self.given, self.geometry.resolution))
        if found is None:
            return None
        return replace(self, analysis=Analysis(found.applied_to(self.given), self.drift))

    def without_weight(self: Kind) -> Kind | None:
        """The same with the potential as a drift, if that is another way to solve it."""
        if not self.has_weight:
            return None
        found = on_first_rank(self.comm, lambda: without_weight(self.given, self.geometry.resolution))
        if found is None or (other := found.applied_to(self.given)).potential is self.model.potential:
            return None
        return replace(self, analysis=Analysis(other, self.drift))

    def as_kind(self, kind: type[Kind], geometry: Geometry, **own: Any) -> Kind:
        """The same problem in another discretisation, whose forms integrate the same drift."""
        shared = self.given, self.analysis, self.options, self.source_map, self.fields, self.estimate
        return kind(self.comm, geometry, *shared, **own)

    def tightened(self: Kind, rtol: float) -> Kind:
        """The same with `rtol` as the default of -ksp_rtol."""
        return replace(self, options=_Tightened(self.options, rtol))

    def for_comparison(self: Kind) -> Kind:
        """The same for solves that only judge another: never looser than by default, and without monitors."""
        return replace(self, options=_Quiet(self.options, self.default_rtol))

    def _symptoms(self, geometry: Geometry, survey: Survey) -> Symptoms:
        return Symptoms(self.given, survey, self.outside_theory(survey), partial(self._finer_mesh, geometry, survey))

    def _finer_mesh(self, geometry: Geometry, survey: Survey, factor: float) -> str:
        """How to get cells that are smaller by `factor`, as a clause; or why there is no way."""
        finer, advice = family_of(geometry).refined_by(factor)
        if causes := self.footprint(finer, survey).obstacles(finer, self.comm):
            return f"a mesh that is fine enough is too large, since {causes[0]}"
        return advice


class _Tightened(SolverOptions):
    """The user's options with another default tolerance. It shares with them the note of those that were used."""

    def __init__(self, original: SolverOptions, rtol: float) -> None:
        vars(self).update(vars(original))
        self._rtol = float(rtol)

    def of(self, role: str) -> Settings:
        """A flow keeps its own tolerance."""
        return super().of(role) if role == FLOW else {"ksp_rtol": repr(self._rtol), **super().of(role)}


class _Quiet(_Tightened):
    """The user's options with no viewer, and with no tolerance above the default."""

    def of(self, role: str) -> Settings:
        settings = super().of(role)
        kept = {name: value for name, value in settings.items() if not (VIEWER.match(name) or name == "ksp_atol")}
        if role == FLOW:
            return kept
        return kept | {"ksp_rtol": repr(min(self._rtol, float(settings["ksp_rtol"] or self._rtol)))}

"""What the discretisations with linear elements share: their mesh, its survey and its memory."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cache, cached_property
from typing import ClassVar, TypeVar

import numpy as np

from driftcell.base.errors import CaseError, InputError
from driftcell.discrete.discretisation import Discretisation, Request
from driftcell.discrete.generator import Generator, Level
from driftcell.discrete.levels import family_of
from driftcell.discrete.pores import Pores, find_pores
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import HARDEST_FACTOR, Footprint
from driftcell.fem.space import Space
from driftcell.flow.flow import Flow
from driftcell.flow.flows import flow_bytes
from driftcell.linalg.context import SolverContext
from driftcell.linalg.ladder import suits_stencils
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import Regime
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.analysis import Analysis
from driftcell.model.axes import Time
from driftcell.model.family import Family
from driftcell.model.model import Model
from driftcell.parallel.memory import available_memory
from driftcell.parallel.petsc import stage

Kind = TypeVar("Kind", bound="Elements")

_KEPT_SHARE = 0.25
_PREVIEWED_VERTICES = 300_000  # a survey of as many takes under a second
_WORTH_A_PROOF, _CELLS_IN_A_WAVE = 200_000, 24  # vertices; and the cells that show the extremes of a wave


class Elements(Discretisation):
    generator: ClassVar[type[Generator]]

    @staticmethod
    def covers(model: Model) -> bool:
        """Whether there are elements for its axes."""
        return model.domain.dimension <= 4 and all(isinstance(axis, Time) for axis in model.further)

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        """That of the regular scheme."""
        if not cls.covers(request.model):
            return CaseError("basis", "p1 takes a period in time in 1 to 3 dimensions of space. Use basis: fourier.")
        if request.model.divergence_form:
            return None
        if walls := walls_of(request):
            return CaseError("form", f"{walls} needs form: divergence. The nondivergence form has no theory for walls.")
        if not request.model.changes_time and (found := request.diffusion_break) and found.certain:
            return CaseError(
                "method",
                "regular needs a continuous diffusion in the nondivergence form, or one that jumps only by a scalar "
                f"factor, but this one {found.description}. "
                "Use method: auto. A steep front that is continuous needs a finer mesh instead.",
            )
        return None

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        return self.generator(self._level(geometry, observer))

    def preview(self) -> Survey | None:
        """That of the case's mesh, or of a coarser relative if that is large."""
        sample = family_of(self.geometry).at_most(_PREVIEWED_VERTICES)
        if self._footprint(sample, None).obstacles(sample, self.comm):
            return None
        return self._survey(Space(sample.build(self.comm), sample.steps))

    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        """Hard media need more memory, so without `survey` they are looked for near the limit."""
        footprint = self._footprint(geometry, survey)
        needed = footprint.memory(geometry, self.comm.size)
        if survey is None and needed <= available_memory(self.comm) < HARDEST_FACTOR * needed:
            footprint = self._footprint(geometry, self._preview)
        return self._beside_flow(footprint, geometry)

    def fitted(self: Kind) -> Kind | None:
        grid = self.geometry
        is_plain_grid = isinstance(grid, UniformGeometry) and not grid.is_fitted and grid.unit_cell.dimension < 4
        if not (is_plain_grid and (interfaces := Analysis(self.given).interfaces).level_sets):
            return None
        geometry = FittedGeometry(grid.unit_cell, grid.resolution, interfaces)
        return replace(self, geometry=geometry.with_steps(grid.steps))

    @abstractmethod
    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        """Without a survey, that of an easy medium."""

    def _has_stencils(self, geometry: Geometry, regime: Regime) -> bool:
        """Whether the matrices on that mesh would be held as stencils."""
        span = geometry.unit_cell.length / np.divide(geometry.unit_cell.sides, geometry.resolution).min()
        return geometry.has_patch and suits_stencils(regime, span, *map(self.options.of, ("measure", "corrector")))

    @cached_property
    def _preview(self) -> Survey | None:
        """It is the same for every mesh, and builds one."""
        return self.preview()

    def _level(self, geometry: Geometry, observer: Observer) -> Level:
        with stage("Mesh"):
            with self.options.for_mesh(self.comm):
                space = Space(geometry.build(self.comm), geometry.steps)
                space.plex.view_if_asked()
            observer.mesh_built(geometry, space.mesh)
            observer.step("checking the coefficients")
            survey, pores = self._quick_survey(space, geometry), self._pores(space)
        symptoms = self._symptoms(geometry, survey)
        context = SolverContext(self.options, observer, advice=symptoms.failure_advice())
        if unseen := geometry.unseen(self.comm):
            context.diagnostics.append(unseen.diagnostic(geometry.unit_cell))
        observer.step("assembling the invariant measure")
        level = Level(geometry, space.mesh, lambda: space, self.model, self.given, survey, context, symptoms, pores)
        return self._with_flow(level)

    def _with_flow(self, level: Level) -> Level:
        if not (self.given.has_flow and level.pores):
            return level
        axes = [axis for axis, is_blocked in enumerate(level.pores.blocked) if not is_blocked]
        geometry, observer = level.geometry.with_steps(None), level.context.observer

        def flow() -> Flow:
            with self.source_map.locating():
                return self.flows.on(geometry, level.vertices, self.given, axes, self.options, observer)

        return replace(level, flow=cache(flow))

    def _beside_flow(self, footprint: Footprint, geometry: Geometry) -> Footprint:
        """The two solves take turns, but each keeps a part of its memory meanwhile."""
        if not self.given.has_flow:
            return footprint
        least, most = sorted([footprint.memory(geometry, 0), flow_bytes(geometry, self.given, self.options)])
        return replace(footprint, further_bytes=most + _KEPT_SHARE * least - footprint.memory(geometry, 0))

    def _quick_survey(self, space: Space, geometry: Geometry) -> Survey:
        """Where bounds prove the formulas sound and smooth, a coarser grid shows their sizes as well."""
        factor = _needless_fineness(self.model, geometry)
        if factor < 2:
            return self._survey(space)
        coarse = UniformGeometry(geometry.unit_cell, [round(count / factor) for count in geometry.resolution])
        return self._survey(Space(coarse.build(self.comm), None)).on_finer(space, self.model, factor)

    def _survey(self, space: Space) -> Survey:
        has_b = not (self.has_weight and self.model.divergence_form)
        with self.source_map.locating():
            return survey_coefficients(space, self.model, self.drift, has_b)

    def _pores(self, space: Space) -> Pores | None:
        geometry, model = self.geometry, self.given
        is_sample = geometry.fixed_ends or (geometry.is_sample and model.divergence_form)
        if geometry.has_holes or model.has_solid or is_sample:
            return find_pores(space, model, geometry)
        return None


def _needless_fineness(model: Model, geometry: Geometry) -> float:
    """How many times coarser a large plain grid could be for a survey. It is 0 unless that is known."""
    is_plain = isinstance(geometry, UniformGeometry) and not (geometry.is_fitted or model.further or model.source)
    if not (is_plain and len(model.materials) == 1 and geometry.vertex_count > _WORTH_A_PROOF):
        return 0.0
    (bands,) = Family(model, (), ()).bands(np.empty((1, 0)))
    return float((geometry.resolution / (_CELLS_IN_A_WAVE * np.maximum(bands, 1))).min())


def walls_of(request: Request) -> str | None:
    """What makes the walls of a case, in words, if it has any."""
    if request.geometry.has_holes:
        return "solid" if request.geometry.is_fitted else "a mesh with holes"
    return "solid material" if request.model.has_solid else None

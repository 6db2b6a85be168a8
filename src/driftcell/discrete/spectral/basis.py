"""The spectral discretisation: what it takes, its grids of points, and the survey that serves them all."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

from driftcell.base.errors import CaseError, InputError
from driftcell.discrete.discretisation import Convergence, Discretisation, Request, diffusion_break
from driftcell.discrete.generator import Generator, Level
from driftcell.discrete.p1.steady import Steady
from driftcell.discrete.spectral.collocation import SPECTRAL_RTOL
from driftcell.discrete.spectral.generator import SpectralGenerator
from driftcell.discrete.spectral.modes import FourierGeometry, Modes
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import Footprint, FourierFootprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import needing_entries
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.steps import Steps
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.continuity import FINEST, find_break
from driftcell.model.model import Model
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.petsc import stage

_SMOOTH_SAMPLE = 2**15  # quadrature points that show how hard smooth coefficients are
_IDLE = 3  # points along an axis on which nothing depends


@dataclass(frozen=True)
class Spectral(Discretisation):
    survey: Survey = field(kw_only=True)

    basis, convergence, default_rtol = "fourier", Convergence.SPECTRAL, SPECTRAL_RTOL

    @classmethod
    def beside(cls, elements: Discretisation) -> Spectral:
        """The problem of `elements`, with a point for each of its cells."""
        geometry = _grid(elements.model, elements.geometry.counts)
        return elements.as_kind(cls, geometry, survey=_survey(elements))

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        """It takes only what it converges on quickly."""
        if found := cls.objection_to_setting(request):
            return found
        model = request.model
        material, fine = model.fluids[0], (FINEST,) * model.unit_cell.dimension
        breaks = {
            material.diffusion_name: diffusion_break(model, fine),
            "drift": find_break(material.drift, model.domain, fine),
            "potential": find_break([model.potential], model.unit_cell, fine, [ONE]),
            "source": find_break(model.source or (), model.unit_cell, fine),
        }
        for name, jump in breaks.items():
            if jump and jump.certain:
                return _unsuited(f"smooth coefficients, but the {name} {jump.description}", model)
        return None

    @staticmethod
    def objection_to_setting(request: Request) -> InputError | None:
        """The part of `objection` that takes no look at the coefficients."""
        if not isinstance(request.geometry, UniformGeometry) or request.geometry.is_fitted:
            return _unsuited("formulas on a uniform cell, not a mesh file or an image", request.model)
        if request.switches:
            return _unsuited(f"smooth coefficients, but they switch at t = {request.switches[-1]:.6g}", request.model)
        for user in map(request.options.of, () if request.model.variables else ("measure", "corrector")):
            for name in needing_entries(user):
                if (name, user[name]) != ("pc_type", "none"):
                    cure = "Leave it out, or use basis: p1" if Steady.covers(request.model) else "Leave it out"
                    return InputError(
                        f"-{name} needs an assembled matrix, which the Fourier basis does not have. {cure}."
                    )
        return None

    def grid(self, counts: Mapping[int, int]) -> Geometry:
        """The level with these points along the axes that have waves."""
        return _grid(self.model, [counts.get(axis, _IDLE) for axis in range(self.model.domain.dimension)])

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        with stage("Mesh"):
            modes = Modes(self.model.domain, geometry.counts, self.model.waving_axes, self.comm)
            observer.mesh_built(geometry, modes)
        cure = "try more points, or basis: p1" if Steady.covers(self.model) else "try more points"
        context = SolverContext(
            self.options, observer, advice=f" The Fourier basis does not suit every medium: {cure}."
        )
        space = cache(partial(_space, self, geometry))
        symptoms = self._symptoms(geometry, self.survey)
        level = Level(geometry, modes, space, self.model, self.given, self.survey, context, symptoms)
        return SpectralGenerator(level, before if isinstance(before, SpectralGenerator) else None)

    def preview(self) -> Survey:
        return self.survey

    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        return FourierFootprint.of(geometry.unit_cell.dimension)

    def in_elements(self) -> Discretisation:
        """For a steady problem."""
        return self.as_kind(Steady, UniformGeometry(self.geometry.unit_cell, self.geometry.resolution))

    def without_weight(self) -> Spectral | None:
        other = super().without_weight()
        return other and replace(other, survey=_survey(other))


def other_basis(model: Model) -> str:
    """A sentence on what to do where this one will not serve."""
    if model.variables:
        return ""
    return "Use basis: p1." if Steady.covers(model) else "With a period in 4 dimensions there is no other basis."


def _unsuited(need: str, model: Model) -> CaseError:
    return CaseError("basis", f"fourier needs {need}. {other_basis(model)}".rstrip())


def _grid(model: Model, counts: Sequence[int]) -> Geometry:
    """With so many points along each axis of the domain. Those of a further axis are its steps."""
    steps = Steps(model.further[0].length, (counts[-1],)) if model.further else None
    return FourierGeometry(model.unit_cell, counts[: model.unit_cell.dimension]).with_steps(steps)


def _space(discretisation: Discretisation, geometry: Geometry) -> Space:
    return Space(geometry.build(discretisation.comm), geometry.steps)


def _survey(discretisation: Discretisation) -> Survey:
    """Collective. It is made on a small mesh, which is fine along the axes that matter."""
    model, unit_cell = discretisation.model, discretisation.model.unit_cell
    axes = [axis for axis in model.waving_axes if axis in unit_cell.space_axes] or [0]
    cells = _SMOOTH_SAMPLE / math.factorial(unit_cell.dimension + 1) / _IDLE ** (unit_cell.dimension - len(axes))
    counts = [round(cells ** (1 / len(axes))) if axis in axes else _IDLE for axis in unit_cell.space_axes]
    space = _space(discretisation, UniformGeometry(unit_cell, counts).with_steps(discretisation.geometry.steps))
    with discretisation.source_map.locating():
        survey = survey_coefficients(space, model, Spectral.drift, has_b=not model.divergence_form)
    # There are no cells, and an anisotropy that is the same everywhere does no harm.
    contrast = on_first_rank(discretisation.comm, model.fluids[0].relative_contrast)
    peclet = min(survey.cell_peclet, on_first_rank(discretisation.comm, partial(_peclet_by_axis, discretisation)))
    return replace(survey, mesh_peclet=0.0, force_peclet=lambda _: 0.0, contrast=contrast, cell_peclet=peclet)


def _peclet_by_axis(discretisation: Discretisation) -> float:
    """With each component of the drift beside the diffusion along its own axis, and not the weakest of all."""
    features, cell = discretisation.analysis.features, discretisation.model.unit_cell
    return cell.length * math.hypot(*(features.peclet(axis) / side for axis, side in enumerate(cell.sides)))

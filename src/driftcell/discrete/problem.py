"""A case made ready to solve: checked, and with its discretisation chosen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.case.compute import Compute
from driftcell.case.mesh_keys import DEFAULT_RESOLUTION
from driftcell.case.source_map import TOP
from driftcell.case.spec import Spec
from driftcell.discrete.choice import Choice, Way, choose, needs_fit, spectral_beside, ways
from driftcell.discrete.discretisation import Discretisation, Request
from driftcell.discrete.voxels.image_choices import settled
from driftcell.flow.flows import Flows, require_walls
from driftcell.formulas.expression import evaluate
from driftcell.linalg.options import SolverOptions
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.sources import open_geometry
from driftcell.mesh.steps import Steps
from driftcell.model.analysis import Analysis
from driftcell.model.ergodicity import require_one_measure
from driftcell.model.forms import require_clear_form
from driftcell.model.independent import independent_groups, restricted
from driftcell.model.model import Model
from driftcell.model.periodicity import refuse_misfits
from driftcell.model.reweighting import Reweighting, find_reweighting
from driftcell.model.sections import sections
from driftcell.model.soundness import check_coefficients
from driftcell.model.unit_cell import scattered_points
from driftcell.model.validity import check_mesh_lines
from driftcell.parallel.collective import on_first_rank, together
from driftcell.readers.sources import Grid

_STEADY = Diagnostic(
    Code.NOTHING_DEPENDS_ON_TIME,
    "No coefficient depends on t, so the steady problem was solved. The periods in space are given with the key cell.",
)


@dataclass(frozen=True)
class Problem:
    spec: Spec
    discretisation: Discretisation  # on the mesh that the case asks for
    reason: str  # for its method
    remarks: Sequence[Diagnostic]  # on the formulas
    asked: Compute = field(default_factory=Compute)

    @classmethod
    def prepare(cls, spec: Spec, comm: MPI.Comm) -> Problem:
        """Collective. Reads what the geometry needs and chooses the discretisation, but builds no mesh."""
        with spec.source_map.locating():
            geometry = open_geometry(spec.mesh, comm)
            with together(comm):  # each rank reads the data
                formulas = spec.formulas(geometry.unit_cell)
            if any(digests != formulas.data_digests for digests in comm.allgather(formulas.data_digests)):
                raise CaseError("data", "the ranks hold different values. Each needs the same, whole arrays.")
            model, geometry = formulas.model, settled(geometry, spec.mesh, formulas, comm)
            if model.has_flow:
                require_walls(model, geometry, isinstance(spec.mesh, Grid))
            if geometry.has_holes and not spec.states_form:
                model = model.in_divergence_form()
            if spec.functions and comm.size > 1:
                _require_same_functions(model, comm)
            problem = cls.of(spec, model, geometry, comm)
        remarks = [*formulas.diagnostics, _STEADY] if spec.period and not model.period else formulas.diagnostics
        return replace(problem, remarks=remarks, asked=formulas.compute)

    @classmethod
    def of(cls, spec: Spec, model: Model, geometry: Geometry, comm: MPI.Comm, method: str | None = None) -> Problem:
        """Collective. For a model on a mesh of its cell, with the settings of `spec`."""
        analysis, options = Analysis(model), SolverOptions(spec.petsc, spec.folder)
        if isinstance(spec.mesh, Grid) and spec.mesh.fit:
            shape = geometry.unit_cell, geometry.resolution, analysis.interfaces
            geometry = FittedGeometry(*shape, fixed_ends=spec.mesh.fixed_ends)

        def examine() -> tuple[Choice, Reweighting | None, tuple[float, ...]]:
            if model.variables:
                check_coefficients(model)
                require_one_measure(model)
            else:
                for material in model.fluids:
                    check_mesh_lines(material)
            for section in sections(model):
                geometry.check_model(section)
                if not geometry.fixed_ends:
                    refuse_misfits(section, geometry.materials_at_seam)
            if not spec.states_form:
                require_clear_form(model, geometry.resolution)
            choice = choose(Request(model, geometry, options, analysis.switches), method or spec.method, spec.basis)
            reweighting = find_reweighting(model, geometry.resolution) if choice.elements.has_weight else None
            return choice, reweighting, analysis.switches

        choice, reweighting, switches = on_first_rank(comm, examine)
        model = choice.applied_to(model)
        for axis in model.further[len(model.variables) :]:
            geometry = geometry.with_steps(Steps.planned(axis.length, switches, spec.steps, model.unit_cell.dimension))
        solved = Analysis(reweighting.applied_to(model) if reweighting else model, choice.elements.drift)
        elements = choice.elements(comm, geometry, model, solved, options, spec.source_map)
        return cls(spec, spectral_beside(elements) if choice.is_spectral else elements, choice.reason, ())

    @property
    def comm(self) -> MPI.Comm:
        return self.discretisation.comm

    @property
    def geometry(self) -> Geometry:
        return self.discretisation.geometry

    @property
    def model(self) -> Model:
        """As the case gives it."""
        return self.discretisation.given

    @property
    def options(self) -> SolverOptions:
        return self.discretisation.options

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those that hold on every mesh."""
        return [*self.geometry.diagnostics, *self.remarks]

    def wanting(self, fields: bool, estimate: bool = True) -> Problem:
        """The same problem for a run that does without one of these, which may need less time and memory."""
        return replace(self, discretisation=replace(self.discretisation, fields=fields, estimate=estimate))

    def sharing(self, flows: Flows) -> Problem:
        """The same problem, which looks for its flow among those that others have solved."""
        return replace(self, discretisation=replace(self.discretisation, flows=flows))

    def in_elements(self) -> Problem:
        return replace(self, discretisation=self.discretisation.in_elements())

    def on_one_mesh(self) -> Problem:
        """Collective. For a run that does not refine. Where A may jump, its grid is fitted if jumps cut it."""
        own, model = self.discretisation, self.model
        if self.leaves_fit_open and (model.divergence_form or model.changes_time) and needs_fit(own):
            return replace(self, discretisation=own.fitted() or own)
        return self

    def ways(self, refines: bool) -> Iterator[Way]:
        """Collective. The discretisations to try in turn. A run that `refines` chooses what the case leaves open."""
        return ways(self.discretisation, refines, refines and self.leaves_fit_open, refines and self._leaves_basis_open)

    @property
    def independent_groups(self) -> list[tuple[int, ...]]:
        """The groups of axes that may be solved apart. There are none if the case chooses its discretisation."""
        is_open = self._leaves_basis_open and self.leaves_fit_open and self.spec.method != "cordes"
        return independent_groups(self.model) if is_open and not self.spec.asks_for_mesh else []

    def along(self, axes: Sequence[int]) -> Problem:
        """Collective. That of one such group, as if it were a case of its own."""
        model = restricted(self.model, axes)
        grid = open_geometry(Grid(model.unit_cell, (DEFAULT_RESOLUTION[len(axes)],) * len(axes)), self.comm)
        method = "regular" if model.material(0).is_separable else None  # a change of time then takes out any jump
        part = Problem.of(self.spec, model, grid, self.comm, method).wanting(self.discretisation.fields)
        return replace(part, discretisation=replace(part.discretisation, options=self.options))

    def describe(self, geometry: Geometry) -> dict[str, Any]:
        """The keys of a result that describe the cell and this mesh of it. A key that does not apply is left out."""
        unit_cell = geometry.unit_cell
        optional = {
            "lattice": [*map(list, unit_cell.lattice or ())],
            "fitted": geometry.is_fitted,
            "period": self.spec.period,
            "ends": geometry.fixed_ends and "fixed",
        }
        if isinstance(geometry, ImageGeometry):
            optional["ends"] = "fixed" if geometry.fixed_ends else "periodic"
            optional["ends_reason"] = geometry.ends_reason
            optional["voxel_axes"] = [*map(list, geometry.directions)]
        return {
            "dimension": unit_cell.dimension,
            "cell": list(unit_cell.sides),
            "mesh": geometry.label,
            **size_keys(geometry),
            **{key: value for key, value in optional.items() if value},
        }

    @property
    def leaves_fit_open(self) -> bool:
        return isinstance(self.spec.mesh, Grid) and self.spec.mesh.fit is None

    @property
    def _leaves_basis_open(self) -> bool:
        return self.spec.basis == "auto" and not any("pc_" in name for name in self.options.given)


def size_keys(geometry: Geometry) -> dict[str, Any]:
    """`resolution`, and `refine` in its place where the cells along each side cannot be counted. And any `steps`."""
    steps = {"steps": len(geometry.steps)} if geometry.steps else {}
    if geometry.refine is None:
        return {"resolution": list(geometry.resolution), **steps}
    return {"resolution": None, "refine": geometry.refine, **steps}


def _require_same_functions(model: Model, comm: MPI.Comm) -> None:
    """Collective. They can only be sampled."""
    with together(comm):
        own = np.nan_to_num(
            evaluate([*model.formulas, model.solid], scattered_points(model.domain, 256)), posinf=0, neginf=0
        )
    first = comm.bcast(own)
    if comm.allreduce(bool((np.abs(own - first) > 1e-6 * np.abs(first).max(axis=0)).any())):
        raise CaseError(
            TOP,
            "a Python function gives different values on different ranks, but they solve one case together. "
            "For a case on each rank, give comm=MPI.COMM_SELF.",
        )

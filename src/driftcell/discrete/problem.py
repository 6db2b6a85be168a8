"""A case made ready to solve, and its solution on one mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from mpi4py import MPI

from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError, InputError, SolveError
from driftcell.case.petsc_options import VIEWER
from driftcell.case.source_map import TOP
from driftcell.case.spec import Spec
from driftcell.discrete.choice import Choice, choose_fourier, choose_scheme, refuse_walls
from driftcell.discrete.diagnostics import Judge
from driftcell.discrete.generator import CellProblem, CellSolution, Scheme
from driftcell.discrete.levels import family_of
from driftcell.discrete.p1.stepped import Midpoint
from driftcell.discrete.pores import Pores, find_pores
from driftcell.discrete.spectral.generator import Fourier
from driftcell.discrete.spectral.modes import FourierGeometry, Modes
from driftcell.discrete.survey import Survey
from driftcell.discrete.voxels.generator import Scan
from driftcell.discrete.voxels.image_choices import settled
from driftcell.discrete.voxels.solver import Goal, Stalled
from driftcell.fem.capacity import HARDEST_FACTOR, Footprint, ScanFootprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import evaluate
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import Settings, SolverOptions
from driftcell.linalg.recipes import DEFAULT_RTOL, Regime, needing_entries, suits_stencils
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry, Vertices
from driftcell.mesh.sources import open_geometry
from driftcell.mesh.steps import Steps
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.forms import require_clear_form
from driftcell.model.interfaces import find_interfaces
from driftcell.model.model import Model
from driftcell.model.periodicity import refuse_misfits
from driftcell.model.reweighting import Reweighting, find_reweighting, without_weight
from driftcell.model.switches import find_switches
from driftcell.model.unit_cell import scattered_points
from driftcell.model.validity import check_mesh_lines
from driftcell.parallel.collective import on_first_rank, together
from driftcell.parallel.memory import available_memory
from driftcell.parallel.petsc import collect_garbage, stage
from driftcell.readers.sources import Grid

_PREVIEWED_VERTICES = 300_000  # a survey of as many takes under a second
_SMOOTH_SAMPLE = 2**15  # quadrature points that show how hard smooth coefficients are
_STEADY = Diagnostic(
    Code.NOTHING_DEPENDS_ON_TIME,
    "No coefficient depends on t, so the steady problem was solved. The periods in space are given with the key cell.",
)


@dataclass(frozen=True)
class SolvedMesh:
    """The solution on one mesh."""

    geometry: Geometry
    vertices: Vertices
    # Collective, and always the same. A scan and the Fourier basis need one only for their fields.
    build_space: Callable[[], Space]
    survey: Survey
    solution: CellSolution
    context: SolverContext  # with the solves and the warnings
    pores: Pores | None = None  # for an image in divergence form, for fixed ends, and wherever there is solid

    @property
    def space(self) -> Space:
        return self.build_space()

    @property
    def vertex_count(self) -> int:
        """Of the mesh. In the Fourier basis, the unknowns do not sit at them."""
        return self.geometry.vertex_count if self.solution.spectrum else self.vertices.total

    @property
    def is_sealed(self) -> bool:
        """Every axis is blocked, so Ā is exactly 0 on this mesh and on every other."""
        may_open = any(found.code == Code.UNSEEN_FEATURE for found in self.context.diagnostics)
        return self.pores is not None and all(self.pores.blocked) and not may_open


@dataclass(frozen=True)
class Problem:
    spec: Spec
    comm: MPI.Comm
    geometry: Geometry  # the mesh that the case asks for
    model: Model  # as the case gives it
    solved_model: Model  # the same problem as the scheme takes it: see `Reweighting`
    choice: Choice
    options: SolverOptions
    remarks: Sequence[Diagnostic]  # on what the case may not have meant
    scan: Scan | None  # if the graph of an image can take the place of its mesh
    fields: bool = True  # whether they may be asked for
    smooth_survey: Survey | None = None  # in the Fourier basis, where one serves every grid

    @classmethod
    def prepare(cls, spec: Spec, comm: MPI.Comm) -> Problem:
        """Collective. Reads what the geometry needs and chooses the scheme, but builds no mesh."""

        def examine() -> tuple[Choice, Reweighting | None, tuple[float, ...]]:
            geometry.check_model(model)
            for material in model.fluids:
                check_mesh_lines(material)
            refuse_misfits(model, geometry.materials_at_seam)
            if geometry.has_holes:
                refuse_walls(model, spec.method, "solid" if geometry.is_fitted else "a mesh with holes")
            resolution, switches = geometry.resolution, find_switches(model) if model.period else ()
            if not spec.states_form:
                require_clear_form(model, resolution)
            if spec.basis == "fourier":
                choice = choose_fourier(model, spec.method, isinstance(geometry, UniformGeometry), switches)
            else:
                choice = choose_scheme(model, spec.method, resolution)
            return choice, find_reweighting(model, resolution) if choice.scheme.primal else None, switches

        with spec.source_map.locating():
            geometry = open_geometry(spec.mesh, comm)
            with together(comm):  # each rank reads the data
                formulas = spec.formulas(geometry.unit_cell)
            if any(digests != formulas.data_digests for digests in comm.allgather(formulas.data_digests)):
                raise CaseError("data", "the ranks hold different values. Each needs the same, whole arrays.")
            model, geometry = formulas.model, settled(geometry, spec.mesh, formulas, comm)
            if geometry.has_holes and not spec.states_form:
                model = model.in_divergence_form()
            if spec.functions and comm.size > 1:
                _require_same_functions(model, comm)
            geometry = _fitted(geometry, model) if isinstance(spec.mesh, Grid) and spec.mesh.fit else geometry
            choice, reweighting, switches = on_first_rank(comm, examine)
            if model.period:
                steps = Steps.planned(model.period, switches, spec.steps, model.unit_cell.dimension)
                geometry = geometry.with_steps(steps)
        solved_model = reweighting.applied_to(model) if reweighting else model
        scan = Scan.of(geometry, model) if choice.scheme.primal else None
        options = SolverOptions(spec.petsc, spec.folder)
        remarks = [*formulas.diagnostics, _STEADY] if spec.period and not model.period else formulas.diagnostics
        problem = cls(spec, comm, geometry, model, solved_model, choice, options, remarks, scan)
        if spec.basis != "fourier":
            return problem
        if names := problem.matrix_options:
            raise InputError(
                f"-{names[0]} needs an assembled matrix, which the Fourier basis does not have. "
                "Leave it out, or use basis: p1."
            )
        return problem.in_fourier_basis()

    def in_fourier_basis(self) -> Problem:
        """Collective, and for a uniform grid. The same problem, with a point for each cell."""
        unit_cell, steps = self.geometry.unit_cell, self.geometry.steps
        axes = [axis for axis in self.fourier_axes if axis in unit_cell.space_axes] or [0]
        cells = _SMOOTH_SAMPLE / math.factorial(unit_cell.dimension + 1) / 3 ** (unit_cell.dimension - len(axes))
        counts = [round(cells ** (1 / len(axes))) if axis in axes else 3 for axis in range(unit_cell.dimension)]
        survey = self._survey(self._space(UniformGeometry(unit_cell, counts).with_steps(steps)))
        # There are no cells, and an anisotropy that is the same everywhere does no harm.
        contrast = on_first_rank(self.comm, self.solved_model.fluids[0].relative_contrast)
        survey = replace(survey, mesh_peclet=0.0, force_peclet=lambda _: 0.0, contrast=contrast)
        return replace(self, geometry=self.fourier_geometry(self.geometry.counts), smooth_survey=survey)

    def fourier_geometry(self, counts: Sequence[int]) -> Geometry:
        """With so many points along each axis of the medium's domain."""
        unit_cell, period = self.model.unit_cell, self.model.period
        steps = Steps(period, (counts[-1],)) if period else None
        return FourierGeometry(unit_cell, counts[: unit_cell.dimension]).with_steps(steps)

    def fitted(self) -> Problem | None:
        """The same problem on a grid that follows its interfaces, if it has any and the case leaves that open."""
        source = self.spec.mesh
        if not (isinstance(source, Grid) and source.fit is None and source.unit_cell.dimension < 4):
            return None
        if self.geometry.basis == "fourier" or not self.scheme.primal:
            return None
        geometry = _fitted(self.geometry, self.model)
        if not geometry.interfaces.level_sets:
            return None
        return replace(self, geometry=geometry.with_steps(self.geometry.steps))

    def in_p1(self) -> Problem:
        """For a uniform grid. The same problem, with a cell for each point."""
        geometry = UniformGeometry(self.geometry.unit_cell, self.geometry.resolution).with_steps(self.geometry.steps)
        return replace(self, geometry=geometry, smooth_survey=None)

    @property
    def fourier_axes(self) -> list[int]:
        """Those along which that basis has waves. A constant medium still needs one."""
        return sorted(self.solved_model.axes) or [0]

    @property
    def matrix_options(self) -> list[str]:
        """Those of the user's PETSc options that rule out the Fourier basis."""
        given = [self.options.of(role) for role in ("measure", "corrector")]
        return [name for user in given for name in needing_entries(user) if (name, user[name]) != ("pc_type", "none")]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those that hold on every mesh."""
        return [*self.geometry.diagnostics, *self.remarks]

    @property
    def scheme(self) -> Scheme:
        if self.geometry.basis == "fourier":
            return Fourier()
        return Midpoint() if self.model.period else self.choice.scheme

    def without_weight(self) -> Problem | None:
        """Collective. The same problem with its potential as a drift, if that is another way to solve it."""
        if not self.scheme.primal:
            return None
        found = on_first_rank(self.comm, lambda: without_weight(self.model, self.geometry.resolution))
        other = found.applied_to(self.model) if found else self.solved_model
        if other.potential is self.solved_model.potential:
            return None
        problem = replace(self, solved_model=other)
        return problem.in_fourier_basis() if self.smooth_survey else problem

    def preview(self) -> Survey | None:
        """Collective. A survey of the case's mesh, or of a coarser relative if that is large. None if neither fits."""
        if self.scan:
            return self.scan.survey
        if self.smooth_survey:
            return self.smooth_survey
        sample = family_of(self.geometry).at_most(_PREVIEWED_VERTICES)
        if self._scheme_footprint(sample, None).obstacles(sample, self.comm):
            return None
        return self._survey(self._space(sample))

    def goal(self, geometry: Geometry) -> Goal | None:
        """How closely the graph of a scan is solved. None if the assembled matrix is, in its place."""
        return Goal.of(self.options, math.prod(geometry.resolution), self.scan.contrast) if self.scan else None

    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        """Collective. Hard media need more memory, so without `survey` they are looked for near the limit."""
        if goal := self.goal(geometry):
            return ScanFootprint.of(goal.precision, geometry.fixed_ends, self.fields)
        footprint = self._scheme_footprint(geometry, survey)
        needed = footprint.memory(geometry, self.comm.size)
        if survey is None and needed <= available_memory(self.comm) < HARDEST_FACTOR * needed:
            return self._scheme_footprint(geometry, self._preview)
        return footprint

    def _scheme_footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        def on_stencils(regime: Regime) -> bool:
            span = geometry.unit_cell.length / np.divide(geometry.unit_cell.sides, geometry.resolution).min()
            return geometry.has_lattice and suits_stencils(
                regime, span, *map(self.options.of, ("measure", "corrector"))
            )

        return self.scheme.footprint(geometry.unit_cell.dimension, survey, on_stencils)

    @cached_property
    def _preview(self) -> Survey | None:
        """Collective the first time. It is the same for every mesh, and a preview builds one."""
        return self.preview()

    def require_room(self, geometry: Geometry) -> None:
        """Collective. Raises InputError if the problem does not fit on `geometry`."""
        footprint, numbers_alone = self.footprint(geometry), replace(self, fields=False)
        if self.scan and self.fields and not numbers_alone.footprint(geometry).obstacles(geometry, self.comm):
            footprint.require_room(
                geometry, self.comm, advice=f"It fits without its fields: add {spelt('--no-fields', 'fields=False')}."
            )
        footprint.require_room(geometry, self.comm)

    def solve(self, geometry: Geometry, observer: Observer, before: SolvedMesh | None = None) -> SolvedMesh:
        """Collective. Solves on the case's own mesh or on a relative of it. The Fourier basis starts from `before`."""
        self.require_room(geometry)
        collect_garbage(self.comm)
        if self.smooth_survey:
            return self._solve_on_modes(self.smooth_survey, geometry, observer, before.solution if before else None)
        if not (self.scan and (goal := self.goal(geometry))):
            return self._solve_on_mesh(geometry, observer)
        try:
            return self._solve_on_graph(self.scan, goal, geometry, observer)
        except Stalled as error:
            failure = str(error)
        assembled = replace(self, scan=None)
        if causes := assembled.footprint(geometry).obstacles(geometry, self.comm):
            raise SolveError(f"{failure[0].lower()}{failure[1:]}, and the assembled matrix is too large: {causes[0]}.")
        solved = assembled.solve(geometry, observer)
        solved.context.diagnostics.append(Stalled.note(failure))
        return solved

    def _solve_on_graph(self, scan: Scan, goal: Goal, geometry: Geometry, observer: Observer) -> SolvedMesh:
        with stage("Mesh"):
            graph = scan.graph(geometry, self.comm)
            observer.mesh_built(geometry, graph)
            pores = scan.pores(graph, geometry)
        space, context = cache(lambda: Space(VoxelMesh(graph.block))), SolverContext(self.options, observer)
        solution = scan.solve(graph, space if self.fields else None, pores, goal, context)
        return self._judged(SolvedMesh(geometry, graph, space, scan.survey, solution, context, pores))

    def _solve_on_mesh(self, geometry: Geometry, observer: Observer) -> SolvedMesh:
        with stage("Mesh"):
            with self.options.for_mesh(self.comm):
                space = self._space(geometry)
                space.plex.view_if_asked()
            observer.mesh_built(geometry, space.mesh)
            observer.step("checking the coefficients")
            survey = self._survey(space)
            pores = self._pores(space)
        judge = self._judge(geometry, survey)
        context = SolverContext(self.options, observer, advice=judge.failure_advice())
        if unseen := geometry.unseen(self.comm):
            context.diagnostics.append(unseen.diagnostic(geometry.unit_cell))
        clusters = pores.clusters if pores else Clusters.whole(space.mesh, len(space.plex.owned))
        observer.step("assembling the invariant measure")
        solution = self.scheme.solve(
            CellProblem(
                geometry, space.mesh, lambda: space, self.solved_model, self.model, survey, clusters, context, judge
            )
        )
        return self._judged(SolvedMesh(geometry, space.mesh, lambda: space, survey, solution, context, pores))

    def _solve_on_modes(
        self, survey: Survey, geometry: Geometry, observer: Observer, before: CellSolution | None
    ) -> SolvedMesh:
        model = self.solved_model
        with stage("Mesh"):
            modes = Modes(model.domain, geometry.counts, self.fourier_axes, self.comm)
            observer.mesh_built(geometry, modes)
        space, context = cache(partial(self._space, geometry)), SolverContext(self.options, observer)
        context.advice = " The Fourier basis does not suit every medium: try more points, or basis: p1."
        clusters, judge = Clusters.whole(modes, 0), self._judge(geometry, survey)
        cell = CellProblem(geometry, modes, space, model, self.model, survey, clusters, context, judge, before)
        return self._judged(SolvedMesh(geometry, modes, space, survey, self.scheme.solve(cell), context))

    def _space(self, geometry: Geometry) -> Space:
        return Space(geometry.build(self.comm), geometry.steps)

    def _judge(self, geometry: Geometry, survey: Survey) -> Judge:
        return Judge(self.model, survey, self.scheme.foresee(survey), partial(self._finer_mesh, geometry, survey))

    def _judged(self, solved: SolvedMesh) -> SolvedMesh:
        """With its warnings, and confined to its pores. Raises SolveError if it is worthless."""
        solution, survey, context, pores = solved.solution, solved.survey, solved.context, solved.pores
        if not np.isfinite(solution.effective_diffusion).all():
            raise SolveError("the effective diffusion is not finite.")
        judged = solution.effective_diffusion
        if pores:
            solution = pores.confined(solution)
            context.diagnostics += pores.diagnostics(self.model)
            # That nothing passes in a blocked direction is no sign of a bad solution.
            judged = solution.effective_diffusion + survey.diffusion_size * (np.eye(len(judged)) - pores.projector)
        context.diagnostics += self.scheme.foresee(survey)
        judge = self._judge(solved.geometry, survey)
        context.diagnostics += judge.diagnose(judged, solution.density_range, context.records)
        return replace(solved, solution=solution)

    def _finer_mesh(self, geometry: Geometry, survey: Survey, factor: float) -> str:
        """Collective. How to get cells that are smaller by `factor`, as a clause; or why there is no way."""
        finer, advice = family_of(geometry).refined_by(factor)
        if causes := self.footprint(finer, survey).obstacles(finer, self.comm):
            return f"a mesh that is fine enough is too large, since {causes[0]}"
        return advice

    def _survey(self, space: Space) -> Survey:
        with self.spec.source_map.locating():
            return self.scheme.survey(space, self.solved_model)

    def _pores(self, space: Space) -> Pores | None:
        geometry, model = self.geometry, self.model
        is_sample = geometry.fixed_ends or (geometry.is_sample and model.divergence_form)
        if geometry.has_holes or model.has_solid or is_sample:
            return find_pores(space, model, geometry)
        return None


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


def _fitted(grid: Geometry, model: Model) -> FittedGeometry:
    interfaces = find_interfaces(model.formulas, model.unit_cell.dimension, model.solid)
    return FittedGeometry(grid.unit_cell, grid.resolution, interfaces)


class _Adjusted(SolverOptions):
    """The user's options with a tighter tolerance. It shares with the original the note of those that were used."""

    def __init__(self, original: SolverOptions, rtol: float, aside: bool) -> None:
        vars(self).update(vars(original))
        self._rtol, self._aside = float(rtol), aside

    def of(self, role: str) -> Settings:
        settings = super().of(role)
        if not self._aside:
            return {"ksp_rtol": repr(self._rtol), **settings}
        rtol = min(self._rtol, float(settings.get("ksp_rtol") or self._rtol))
        kept = {name: value for name, value in settings.items() if not (VIEWER.match(name) or name == "ksp_atol")}
        return kept | {"ksp_rtol": repr(rtol)}


def tightened(problem: Problem, rtol: float) -> Problem:
    """With `rtol` as the default of -ksp_rtol."""
    return replace(problem, options=_Adjusted(problem.options, rtol, aside=False))


def aside(problem: Problem, rtol: float = DEFAULT_RTOL) -> Problem:
    """For solves that only judge another: never looser than by default, and without monitors."""
    return replace(problem, options=_Adjusted(problem.options, rtol, aside=True))

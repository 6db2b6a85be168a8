"""A case made ready to solve, and its solution on one mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import SolveError
from driftcell.case.spec import Spec
from driftcell.fem.capacity import require_room
from driftcell.fem.space import Space
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import SolverOptions
from driftcell.medium.medium import Medium
from driftcell.medium.validity import check_mesh_lines
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.sources import open_geometry
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.petsc import collect_garbage, stage
from driftcell.schemes.choice import Choice, choose_scheme, refuse_walls
from driftcell.schemes.clustered import ClusteredScheme
from driftcell.schemes.cordes import CordesScheme
from driftcell.schemes.diagnostics import judge
from driftcell.schemes.pores import Pores, find_pores
from driftcell.schemes.regular import RegularScheme
from driftcell.schemes.scheme import CellSolution
from driftcell.schemes.survey import Survey, survey


@dataclass(frozen=True)
class SolvedMesh:
    """The solution on one mesh."""

    geometry: Geometry
    space: Space
    survey: Survey
    solution: CellSolution
    context: SolverContext  # with the solves and the warnings
    pores: Pores | None = None  # for an image in divergence form, and wherever there is solid


@dataclass(frozen=True)
class Problem:
    spec: Spec
    comm: MPI.Comm
    geometry: Geometry  # the mesh that the case asks for
    medium: Medium
    choice: Choice
    options: SolverOptions

    @classmethod
    def prepare(cls, spec: Spec, comm: MPI.Comm) -> Problem:
        """Collective. Reads what the geometry needs and chooses the scheme, but builds no mesh."""

        def examine() -> Choice:
            for material in medium.fluids:
                check_mesh_lines(material)
            if geometry.has_holes:
                refuse_walls(medium, spec.method, "a mesh with holes")
            return choose_scheme(medium, spec.method, geometry.resolution)

        with spec.source_map.locating():
            geometry = open_geometry(spec.mesh, comm)
            medium = spec.formulas(geometry.unit_cell).medium
            choice = on_first_rank(comm, examine)
        return cls(spec, comm, geometry, medium, choice, SolverOptions(spec.petsc, spec.folder))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those that hold on every mesh."""
        return [*self.geometry.diagnostics, *self.choice.diagnostics]

    def survey(self, space: Space) -> Survey:
        """Collective. Raises InputError unless the coefficients are sound."""
        with self.spec.source_map.locating():
            return survey(space, self.medium, self.choice.method)

    def solve(self, geometry: Geometry, observer: Observer) -> SolvedMesh:
        """Collective. Solves on the case's own mesh or on a relative of it."""
        require_room(geometry, self.choice.method, self.comm)
        collect_garbage(self.comm)
        with stage("Mesh"):
            space = Space(geometry.build(self.comm))
            observer.mesh_built(geometry, space.mesh)
            observer.step("checking the coefficients")
            found = self.survey(space)
            pores = self._pores(space)
        context = SolverContext(self.options, observer)
        observer.step("assembling the invariant measure")
        if pores and pores.clusters:
            solution = ClusteredScheme(space, self.medium, found, context, pores.clusters).solve()
        else:
            scheme = CordesScheme if self.choice.method == "cordes" else RegularScheme
            solution = scheme(space, self.medium, found, context).solve()
        if not np.isfinite(solution.effective_diffusion).all():
            raise SolveError("the effective diffusion is not finite.")
        judged = solution
        if pores:
            solution = pores.confined(solution)
            context.diagnostics += pores.diagnostics(self.medium)
            # That nothing passes in a blocked direction is no sign of a bad solution.
            blocked = found.diffusion_size * (np.eye(space.dimension) - pores.projector)
            judged = replace(solution, effective_diffusion=solution.effective_diffusion + blocked)
        context.diagnostics += judge(self.choice.method, found, judged, context.records)
        return SolvedMesh(geometry, space, found, solution, context, pores)

    def _pores(self, space: Space) -> Pores | None:
        geometry, medium = self.geometry, self.medium
        if geometry.has_holes or medium.has_solid or (geometry.is_sample and medium.divergence_form):
            return find_pores(space, medium, geometry.has_holes)
        return None

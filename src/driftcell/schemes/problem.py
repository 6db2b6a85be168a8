"""A case made ready to solve, and its solution on one mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from driftcell.base.errors import SolveError
from driftcell.case.case import Case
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
from driftcell.schemes.choice import Choice, choose_scheme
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
    case: Case
    comm: MPI.Comm
    geometry: Geometry  # the mesh that the case asks for
    medium: Medium
    choice: Choice
    options: SolverOptions

    @classmethod
    def prepare(cls, case: Case, comm: MPI.Comm) -> Problem:
        """Collective. Reads what the geometry needs and chooses the scheme, but builds no mesh."""
        geometry = open_geometry(case, comm)
        medium = case._medium(geometry.unit_cell)

        def examine() -> Choice:
            if case._mesh_kind != "file" and not case._materials:  # formulas need not hold in holes or other materials
                check_mesh_lines(medium.material(0))
            return choose_scheme(medium, case._method, geometry.resolution)

        choice = on_first_rank(comm, examine)
        return cls(case, comm, geometry, medium, choice, SolverOptions(case._petsc, case._folder))

    def solve(self, geometry: Geometry, observer: Observer) -> SolvedMesh:
        """Collective. Solves on the case's own mesh or on a relative of it."""
        require_room(geometry, self.choice.method, self.comm)
        collect_garbage(self.comm)
        with stage("Mesh"):
            space = Space(geometry.build(self.comm))
            observer.mesh_built(geometry, space.mesh)
            observer.step("checking the coefficients")
            found = survey(space, self.medium, self.choice.method)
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
            context.warnings += pores.warnings(self.medium)
            # That nothing passes in a blocked direction is no sign of a bad solution.
            blocked = found.diffusion_size * (np.eye(space.dimension) - pores.projector)
            judged = replace(solution, effective_diffusion=solution.effective_diffusion + blocked)
        context.warnings += judge(self.choice.method, found, judged, context.records)
        return SolvedMesh(geometry, space, found, solution, context, pores)

    def _pores(self, space: Space) -> Pores | None:
        kind, medium = self.case._mesh_kind, self.medium
        if kind == "resolution":
            return None
        pores = find_pores(space, medium, self.choice.method)
        may_have_solid = len(medium.fluids) < len(medium.materials) or (kind == "image" and medium.divergence_form)
        return pores if pores.clusters or may_have_solid else None

"""A case made ready to solve, and its solution on one mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from driftcell.case.case import Case
from driftcell.case.choice import Choice, choose_scheme
from driftcell.case.medium import Medium
from driftcell.case.validity import check_mesh_lines
from driftcell.errors import SolveError
from driftcell.fem.space import Space
from driftcell.fem.survey import Survey, survey
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.sources import open_geometry
from driftcell.observer import Observer
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.petsc import collect_garbage, stage
from driftcell.resources import require_room
from driftcell.schemes.cordes import CordesScheme
from driftcell.schemes.regular import RegularScheme
from driftcell.schemes.solution import CellSolution
from driftcell.schemes.trust import judge
from driftcell.solvers.options import SolverOptions
from driftcell.solvers.solver import SolverContext


@dataclass(frozen=True)
class Level:
    """The solution on one mesh."""

    geometry: Geometry
    space: Space
    survey: Survey
    solution: CellSolution
    context: SolverContext  # with the solves and the warnings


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
        medium = case._medium(geometry.box)

        def examine() -> Choice:
            if not case._materials:  # a material's formula need only hold where that material is
                check_mesh_lines(medium.material(0))
            return choose_scheme(medium, case._method, geometry.resolution)

        choice = on_first_rank(comm, examine)
        return cls(case, comm, geometry, medium, choice, SolverOptions(case._petsc, case._folder))

    def solve(self, geometry: Geometry, observer: Observer) -> Level:
        """Collective. Solves on the case's own mesh or on a relative of it."""
        require_room(geometry, self.choice.method, self.comm)
        collect_garbage(self.comm)
        with stage("Mesh"):
            space = Space(geometry.build(self.comm))
            observer.mesh_built(geometry, space.mesh)
            observer.step("checking the coefficients")
            found = survey(space, self.medium, self.choice.method)
        context = SolverContext(self.options, observer)
        scheme = CordesScheme if self.choice.method == "cordes" else RegularScheme
        observer.step("assembling the invariant measure")
        solution = scheme(space, self.medium, found, context).solve()
        if not np.isfinite(solution.effective_diffusion).all():
            raise SolveError("the effective diffusion is not finite.")
        context.warnings += judge(self.choice.method, geometry, found, solution, context.records)
        return Level(geometry, space, found, solution, context)

"""The Cordes scheme, for a diffusion that may jump anywhere.

On vector fields of mean zero, B(p, q) = ∫(∇·p) γ(A:Dq + b·q) + ½∫(Dp − Dpᵀ):(Dq − Dqᵀ).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.discrete.generator import CellProblem, CellSolution, Scheme
from driftcell.discrete.p1.cordes_system import MeanZeroSystem
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import Expression, Matrix, Vector
from driftcell.linalg.recipes import Regime, suits_stencils
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.model.model import Material, Model
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import stage

_BYTES_PER_VERTEX = {1: 1000, 2: 1700, 3: 3300, 4: 10000}
_STENCIL_BYTES = {1: 700, 2: 1250, 3: 2700, 4: 8500}
_OUTSIDE_CONDITION = 4  # times the iterations


class Cordes(Scheme):
    name, primal = "cordes", False

    def drift(self, material: Material) -> Vector:
        return material.full_drift

    def survey(self, space: Space, model: Model) -> Survey:
        return survey_coefficients(space, model, self.drift, has_b=True)

    def foresee(self, survey: Survey) -> list[Diagnostic]:
        if survey.meets_cordes_condition:
            return []
        text = (
            f"The Cordes condition fails (delta = {survey.cordes_delta:.3g}, but it must exceed "
            f"{survey.cordes_threshold:.3g}), so the theory does not cover this result."
        )
        return [Diagnostic(Code.CORDES_CONDITION, text)]

    def footprint(self, dimension: int, survey: Survey | None, on_stencils: Callable[[Regime], bool]) -> Footprint:
        return Footprint((_STENCIL_BYTES if on_stencils(Regime()) else _BYTES_PER_VERTEX)[dimension], dimension)

    def effort(self, dimension: int, survey: Survey) -> int:
        return dimension * (1 if survey.meets_cordes_condition else _OUTSIDE_CONDITION)

    def solve(self, cell: CellProblem) -> CellSolution:
        return _Solve(cell).run()


class _Solve:
    def __init__(self, cell: CellProblem) -> None:
        self.space, self.model, self.survey, self.context = cell.space, cell.model, cell.survey, cell.context

    def run(self) -> CellSolution:
        space, n, length = self.space, self.space.dimension, self.model.unit_cell.length
        with stage("Measure"):
            stencil = suits_stencils(Regime(), space.mesh.span, *map(self.context.options.of, ("measure", "corrector")))
            self.laplacian = ScalarSystem(space.mesh, space.laplacian(stencil), "both", Regime())
            local, loads, means = space.local_matrix(n, stencil), space.local_zeros(n + 2, n), np.zeros(n + 1)
            space.run(_kernels.cordes_system, self._terms, local.target, loads, means)
            operator, loads, means = space.assemble(local), space.plex.to_owners(loads), reduced(space.comm, means)
            del local
            operator.rescale(np.repeat(self.laplacian.scale, n))
            # divergences[:, 0] holds ∫γ∇·q, and divergences[:, j] holds ∫γb_j∇·q.
            generator, divergences = loads[:, 0], loads[:, 1:]

            with Solver(MeanZeroSystem(operator, self.laplacian, space.mass, False), "measure", self.context) as solver:
                (rho,) = solver.solve(Task("measure", self._admissible(generator), length, self._centred))
                normalisation, *current = means - self._paired(divergences, rho)
                drift = np.array(current) / normalisation
                unknowns, constants = {"measure": rho}, {"normalisation": float(normalisation)}
                if self.model.source is not None:
                    load = -np.stack([space.moments(component) for component in self.model.source], axis=1)
                    size = self.survey.source_size * length**2
                    (sigma,) = solver.solve(Task("source", self._admissible(load), size, self._centred))
                    # Add the multiple of r that gives mean zero.
                    constants["source_offset"] = float(self._paired(divergences, sigma)[0] / normalisation)
                    unknowns["source"] = sigma + constants["source_offset"] * rho

        with stage("Correctors"):
            xi = unknowns["correctors"] = np.empty((len(rho), n, n))
            with Solver(
                MeanZeroSystem(operator, self.laplacian, space.mass, True), "corrector", self.context
            ) as solver:
                for j in range(n):
                    load = drift[j] * divergences[:, 0] - divergences[:, j + 1]
                    (xi[:, j],) = solver.solve(Task(f"corrector_{j + 1}", load, 1.0, self._centred))
            operator.destroy()

        with stage("Effective"):
            effective, extremes = np.zeros((n, n)), np.array([np.inf, -np.inf])
            fields = space.plex.with_ghosts(rho), space.plex.with_ghosts(xi)
            space.run(_kernels.cordes_effective, lambda k: self._terms(k)[::2], *fields, effective, extremes)
        low, high = reduced(space.comm, extremes * [-1, 1], MPI.MAX) * [-1, 1] / normalisation
        return CellSolution(
            reduced(space.comm, effective) / normalisation,
            drift,
            (min(low, high), max(low, high)),
            lambda: unknowns,
            constants,
            lambda: self._fields(unknowns, constants),
        )

    def _terms(self, index: int) -> tuple[Matrix, Vector, Expression]:
        material = self.model.material(index)
        return material.diffusion, material.full_drift, material.gamma

    def _centred(self, values: Reals) -> Reals:
        return values - self.space.mean(values)

    def _admissible(self, load: Reals) -> Reals:
        """The load as test fields of mean zero see it."""
        space = self.space
        return load - np.outer(space.mass, reduced(space.comm, load.sum(axis=0)) / space.porosity)

    def _paired(self, loads: Reals, field: Reals) -> Reals:
        return reduced(self.space.comm, [np.vdot(loads[:, k], field) for k in range(loads.shape[1])])

    def _fields(self, unknowns: dict[str, Reals], constants: dict[str, float]) -> dict[str, Reals]:
        space, n = self.space, self.space.dimension
        moments = space.local_zeros(1 + 2 * n)
        local = [space.plex.with_ghosts(unknowns[name]) for name in ("measure", "correctors")]
        space.run(_kernels.cordes_fields, self._terms, *local, moments)
        moments = space.plex.to_owners(moments)
        averages = moments[:, : 1 + n] / (constants["normalisation"] * space.mass[:, None])
        # ∫∇χ_j·∇φ = ∫ξ_j·∇φ
        tasks = [
            Task(f"corrector_potential_{j + 1}", moments[:, 1 + n + j], side, self._centred)
            for j, side in enumerate(self.model.unit_cell.sides)
        ]
        with Solver(self.laplacian, "corrector", self.context) as solver:
            correctors = solver.solve(*tasks)
        fields = {
            "density": averages[:, 0],
            "current": averages[:, 1:],
            "corrector": np.stack(correctors, axis=1),
            "corrector_gradient": unknowns["correctors"],
        }
        if "source" in unknowns:
            fields["source_solution"] = (
                self._source_moments(unknowns["source"], constants["source_offset"]) / space.mass
            )
        return fields

    def _source_moments(self, sigma: Reals, offset: float) -> Reals:
        """∫γ(offset − ∇·σ)φ."""
        space, n = self.space, self.space.dimension
        components = [np.ascontiguousarray(component) for component in space.plex.with_ghosts(sigma).T]
        moments = space.local_zeros()
        for block, cells, (gamma,) in space.blocks(lambda k: self._terms(k)[2:]):
            divergence = sum(space.sample(block, cells, components[i])[1 + i] for i in range(n))
            _kernels.load(cells, gamma * (offset - divergence), [np.zeros(())] * n, moments)
        return space.plex.to_owners(moments)

"""The regular scheme, for a diffusion with a weak derivative or a problem in divergence form.

With v = b − div A and w = exp(−V), the density is r = wρ and its current β = w(ρv − A∇ρ).
"""

from __future__ import annotations

from contextlib import closing

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO, Expression, Matrix, Vector, evaluate
from driftcell.linalg.context import SolverContext
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver
from driftcell.medium.medium import Medium
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import stage
from driftcell.schemes.diagnostics import check_density, failure_advice
from driftcell.schemes.scheme import CellSolution
from driftcell.schemes.survey import Survey

# Beyond these ratios a barrier can hide an error from the residual.
ILL_CONDITIONED_CONTRAST = 1e7
_ILL_CONDITIONED_DENSITY = 1e3


class RegularScheme:
    def __init__(self, space: Space, medium: Medium, survey: Survey, context: SolverContext) -> None:
        self.space, self.medium, self.survey, self.context = space, medium, survey, context
        self.weight = medium.boltzmann_weight(survey.least_potential)
        self.reversible = medium.is_reversible
        self.contrast = survey.weighted_contrast
        context.advice = failure_advice(survey)

    def solve(self) -> CellSolution:
        space, n = self.space, self.space.dimension
        with stage("Measure"):
            unknowns = self._measure()
        rho = unknowns["measure"]
        low, high = self._range(rho)
        check_density(self.survey, (low, high))
        self.context.advice = failure_advice(self.survey, low < 0)
        self.contrast *= high / max(low, 1e-20 * high)
        with stage("Correctors"):
            unknowns["correctors"], drift = self._correctors(rho)
        with stage("Effective"):
            effective = np.zeros((n, n))
            local = [space.plex.with_ghosts(unknowns[name]) for name in ("measure", "correctors")]
            space.run(_kernels.regular_effective, lambda k: self._terms(k)[::2], *local, effective)
        constants = {"least_potential": self.survey.least_potential}
        return CellSolution(
            reduced(space.comm, effective), drift, (low, high), unknowns, constants, lambda: self._fields(unknowns)
        )

    def _terms(self, index: int) -> tuple[Matrix, Vector, Expression]:
        material = self.medium.material(index)
        return material.diffusion, material.velocity, self.weight

    def _range(self, rho: Reals) -> tuple[float, float]:
        low, high = reduced(self.space.comm, [-rho.min(initial=np.inf), rho.max(initial=-np.inf)], MPI.MAX).tolist()
        return -low, high

    def _is_ill_conditioned(self, rho: Reals) -> bool:
        low, high = self._range(rho)
        uneven = high > _ILL_CONDITIONED_DENSITY * abs(low)
        return uneven or self.contrast > ILL_CONDITIONED_CONTRAST

    def _system(self, matrix: PETSc.Mat, constants_both_sides: bool) -> ScalarSystem:
        survey = self.survey
        return ScalarSystem(
            self.space,
            matrix,
            "both" if constants_both_sides else "left",
            symmetric=self.reversible,
            cell_peclet=survey.cell_peclet,
            mesh_peclet=survey.mesh_peclet,
            contrast=self.contrast,
            equilibrate=self.context.equilibrates,
        )

    def _ratios(self, values: Reals, weights: Reals) -> Reals:
        """Collective. The sum of `values` over that of `weights`, in the connected part that each vertex is in."""
        sums = reduced(self.space.comm, [values.sum(), weights.sum()])
        return sums[0] / sums[1]

    def _check_drifts(self, loads: list[Reals], density: Reals) -> None:
        """Connected parts must share one effective drift, as a single one does."""

    def _measure(self) -> dict[str, Reals]:
        """∫w(A∇ρ − ρv)·∇φ = 0 with ∫wρ = 1, and the same form for a source."""
        space, source = self.space, self.medium.source
        weights = space.moments(self.weight) if self.weight.axes else space.mass
        level = 1 / float(reduced(space.comm, weights.sum()))
        rho = np.full_like(weights, level)
        if self.reversible and source is None:
            self.context.known("measure", rho)
            return {"measure": rho}

        # The constants are the left kernel only. The right kernel is ρ, so it is scaled and never shifted.
        def scaled(x: Reals) -> Reals:
            return x / self._ratios(weights * x, level * weights)

        def centred(x: Reals) -> Reals:
            return x - self._ratios(weights * x, weights * rho) * rho

        system = self._system(space.advection_diffusion(self._terms), self.reversible)
        with closing(system), Solver(system, "measure", self.context) as solver:
            rho = solver.solve("measure", 0 * rho, level, scaled, rho, self._is_ill_conditioned)
            unknowns = {"measure": rho}
            if source is not None:
                load = -space.load(lambda _: (ZERO, source))
                size = self.survey.source_size * self.medium.unit_cell.length / self.survey.diffusion_size
                unknowns["source"] = solver.solve(
                    "source", load, size, centred, ill_conditioned=lambda _: self._is_ill_conditioned(rho)
                )
        return unknowns

    def _correctors(self, rho: Reals) -> tuple[Reals, Reals]:
        """∫rA g_j·∇φ − ∫φβ·g_j = −b̄_j ∫rφ, with g_j = e_j + ∇χ_j and b̄ = ∫β."""
        space, n = self.space, self.space.dimension
        self.context.observer.step("assembling the corrector problem")
        local, sums, drift = space.local_matrix(), space.local_zeros(n + 1), np.zeros(n)
        space.run(_kernels.regular_correctors, self._terms, space.plex.with_ghosts(rho), local.target, sums, drift)
        matrix, (*loads, density) = space.assemble(local), space.plex.to_owners(sums).T
        del local, sums
        if not self.reversible:
            self._check_drifts(loads, density)
            _zero_column_sums(matrix)

        def centred(x: Reals) -> Reals:
            return x - self._ratios(space.mass * x, space.mass)

        system, ill_conditioned = self._system(matrix, True), self.contrast > ILL_CONDITIONED_CONTRAST
        correctors = np.empty((len(rho), n))
        with closing(system), Solver(system, "corrector", self.context) as solver:
            for j, side in enumerate(self.medium.unit_cell.sides):
                load = loads[j] - self._ratios(loads[j], density) * density  # the loads sum to ∫β
                correctors[:, j] = solver.solve(
                    f"corrector_{j + 1}", load, side, centred, ill_conditioned=lambda _: ill_conditioned
                )
        return correctors, reduced(space.comm, drift)

    def _fields(self, unknowns: dict[str, Reals]) -> dict[str, Reals]:
        space, n = self.space, self.space.dimension
        moments = space.local_zeros(n + 1, n)
        local = [space.plex.with_ghosts(unknowns[name]) for name in ("measure", "correctors")]
        space.run(_kernels.regular_fields, self._terms, *local, moments)
        averages = space.plex.to_owners(moments)
        averages /= space.mass[:, None, None]
        weight = evaluate([self.weight], space.mesh.coordinates())[:, 0] if self.weight.axes else 1.0
        return {
            "density": weight * unknowns["measure"],
            "current": averages[:, 0],
            "corrector": unknowns["correctors"],
            "corrector_gradient": averages[:, 1:],
            **({"source_solution": weight * unknowns["source"]} if "source" in unknowns else {}),
        }


def _zero_column_sums(matrix: PETSc.Mat) -> None:
    """The column sums are the residual of the measure. Without them the system is exactly solvable."""
    sums, ones = matrix.createVecs()
    ones.set(-1)
    matrix.multTranspose(ones, sums)
    matrix.setDiagonal(sums, PETSc.InsertMode.ADD_VALUES)

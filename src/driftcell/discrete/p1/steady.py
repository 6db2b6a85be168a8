"""The regular scheme, for a diffusion with a weak derivative or a problem in divergence form.

With v = b − div A and w = exp(−V), the density is r = wρ and its current β = w(ρv − A∇ρ).

Between walls, each connected cluster of pores is a cell problem of its own. No particle changes its cluster,
so each keeps its share of ∫w, and has its own constant in every solution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cached_property, partial
from typing import Literal

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import InputError, SolveError
from driftcell.discrete.generator import CellProblem, CellSolution, Scheme
from driftcell.discrete.p1.fixed_ends import correctors_between_ends
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO, Expression, Matrix, Vector, evaluate
from driftcell.linalg.operator import Adjustable, zero_column_sums
from driftcell.linalg.recipes import Regime, suits_stencils
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.model.model import Material, Model
from driftcell.parallel.collective import extremes, reduced
from driftcell.parallel.petsc import stage

# Beyond these ratios a barrier can hide an error from the residual.
ILL_CONDITIONED_CONTRAST = 1e7
_ILL_CONDITIONED_DENSITY = 1e3
_STENCIL_BYTES = {1: 400, 2: 430, 3: 650, 4: 1200}  # per vertex, by dimension
_NEGLIGIBLE = 1e-9  # of Ā
_SAME_DRIFT = 1e-6  # relative to the drift, or to the speed A/L of diffusion


class Regular(Scheme):
    name, primal = "regular", True

    def drift(self, material: Material) -> Vector:
        return material.velocity

    def survey(self, space: Space, model: Model) -> Survey:
        return survey_coefficients(space, model, self.drift, has_b=not model.divergence_form)

    def foresee(self, survey: Survey) -> list[Diagnostic]:
        return []

    def footprint(self, dimension: int, survey: Survey | None, on_stencils: Callable[[Regime], bool]) -> Footprint:
        regime = Regime(cell_peclet=survey.cell_peclet, contrast=survey.weighted_contrast) if survey else Regime()
        if on_stencils(regime):
            return Footprint(_STENCIL_BYTES[dimension])
        return Footprint.scalar(dimension, regime.contrast > ILL_CONDITIONED_CONTRAST)

    def effort(self, dimension: int, survey: Survey) -> int:
        return 1

    def solve(self, cell: CellProblem) -> CellSolution:
        return RegularSolve(cell).run()


class RegularSolve:
    """On one mesh. Its steps are also those of a problem with a period in time."""

    def __init__(self, cell: CellProblem) -> None:
        self.space, self.model, self.survey, self.context = cell.space, cell.model, cell.survey, cell.context
        self.cell, self.clusters, self.judge, self.given = cell, cell.clusters, cell.judge, cell.given
        self.weight = cell.model.boltzmann_weight(cell.survey.least_potential)
        self.reversible = cell.model.is_reversible
        self.contrast = cell.survey.weighted_contrast

    def run(self) -> CellSolution:
        space, n = self.space, self.space.dimension
        with stage("Measure"):
            unknowns = self._measure()
        rho = unknowns["measure"]
        density_range = self._accept(rho)
        with stage("Correctors"):
            if space.mesh.fixed_ends:
                unknowns["correctors"], current = correctors_between_ends(self.cell, self._has_high_contrast), None
            else:
                unknowns["correctors"], current = self._correctors(rho)
        with stage("Effective"):
            effective = np.zeros((n, n))
            local = [space.plex.with_ghosts(unknowns[name]) for name in ("measure", "correctors")]
            space.run(_kernels.regular_effective, lambda k: self._terms(k)[::2], *local, effective)
        effective = reduced(space.comm, effective)
        if space.mesh.fixed_ends:  # each axis is an experiment of its own
            effective = np.diag(effective.diagonal())
        self._check_ceiling(rho, effective)
        stored, constants = self._for_given_potential(unknowns)
        fields = partial(vertex_fields, space, self.weight, unknowns, current)
        drift = np.zeros(n) if current is None else reduced(space.comm, [part.sum() for part in current.T])
        return CellSolution(effective, drift, density_range, lambda: stored, constants, fields)

    def _accept(self, rho: Reals) -> tuple[float, float]:
        """Its range, which makes the correctors harder. Raises SolveError if it is clearly negative."""
        low, high = extremes(self.space.comm, rho)
        self.judge.check_density(low, high)
        self.context.advice = self.judge.failure_advice(low < 0)
        self.contrast *= high / max(low, 1e-20 * high)
        return low, high

    @cached_property
    def _given_weight(self) -> tuple[Expression, float]:
        """Only after a reweighting."""
        return self._weight_of(self.given)

    def _weight_of(self, model: Model) -> tuple[Expression, float]:
        """exp(−V) for its potential, and the least V, at which that is 1."""
        values = self.space.at_vertices(model.potential)
        least = float(reduced(self.space.comm, values[np.isfinite(values)].min(initial=np.inf), MPI.MIN))
        return model.boltzmann_weight(least), least

    def _check_ceiling(self, rho: Reals, effective: Reals) -> None:
        """Above its ceiling the potential is cut off, which is harmless only if next to no particle gets there."""
        survey, ceiling = self.survey, self.model.ceiling
        if self.reversible or survey.barrier <= ceiling:
            return
        heights = self.space.at_vertices(self.model.potential) - survey.least_potential
        density = math.exp(-ceiling) * reduced(self.space.comm, np.abs(rho[heights > ceiling]).max(initial=0), MPI.MAX)
        # What particles of that density could add to Ā, by Taylor dispersion.
        if density * survey.diffusion_size * max(1.0, survey.cell_peclet) ** 2 > _NEGLIGIBLE * np.trace(effective):
            raise SolveError(
                f"the result depends on barriers of more than {ceiling:g} kT, which are beyond double precision."
            )

    def _for_given_potential(self, unknowns: dict[str, Reals]) -> tuple[dict[str, Reals], dict[str, float]]:
        """Unknowns and constants with which r = wρ holds for the case's own potential, if only at the vertices."""
        if self.given is self.model:
            return unknowns, {"least_potential": self.survey.least_potential}
        weight, least = self._given_weight
        ratio = self.space.at_vertices(self.weight / weight)
        weighted = {name: ratio * values for name, values in unknowns.items() if name != "correctors"}
        return unknowns | weighted, {"least_potential": least, "reweighted": 1}

    def _terms(self, index: int) -> tuple[Matrix, Vector, Expression]:
        material = self.model.material(index)
        return material.diffusion, material.velocity, self.weight

    @property
    def _has_high_contrast(self) -> bool:
        return self.contrast > ILL_CONDITIONED_CONTRAST

    def _is_ill_conditioned(self, rho: Reals) -> bool:
        low, high = extremes(self.space.comm, rho)
        uneven = high > _ILL_CONDITIONED_DENSITY * abs(low)
        return uneven or self._has_high_contrast

    @property
    def _regime(self) -> Regime:
        return Regime(self.reversible, self.survey.cell_peclet, self.survey.mesh_peclet, self.contrast)

    def _on_stencils(self, role: str) -> bool:
        return suits_stencils(self._regime, self.space.mesh.span, self.context.options.of(role))

    def _system(self, operator: Adjustable, constants_both_sides: bool) -> ScalarSystem:
        constants: Literal["both", "left"] = "both" if constants_both_sides else "left"
        return ScalarSystem(self.space.mesh, operator, constants, self._regime, self.clusters)

    def _corrector_tasks(self, loads: Iterable[Reals], centred: Callable[[Reals], Reals]) -> list[Task]:
        return [
            Task(f"corrector_{j + 1}", load, side, centred, ill_conditioned=lambda _: self._has_high_contrast)
            for j, (load, side) in enumerate(zip(loads, self.model.unit_cell.sides, strict=True))
        ]

    def _check_drifts(self, loads: Iterable[Reals], density: Reals) -> None:
        """Clusters that lead through the cell must share one effective drift."""
        clusters = self.clusters
        channels = np.flatnonzero(clusters.is_open)
        if len(channels) < 2:
            return
        drifts = np.stack([clusters.sums(load)[channels] for load in loads]) / clusters.sums(density)[channels]
        scale = max(np.abs(drifts).max(), self.survey.diffusion_size / self.model.unit_cell.length)
        axis = int(np.ptp(drifts, axis=1).argmax())
        if np.ptp(drifts[axis]) > _SAME_DRIFT * scale:
            raise InputError(
                f"drift: the pores form {len(channels)} separate channels, whose mean velocities along y{axis + 1} "
                f"range from {drifts[axis].min():.6g} to {drifts[axis].max():.6g}. Particles in different channels "
                "part linearly in time, so no effective diffusion describes them. Solve for one channel at a time."
            )

    def _shares(self, weights: Reals) -> Reals:
        """Separate clusters share the particles as the case's own potential does. `weights` are ∫wφ."""
        shares = weights if self.given is self.model else self.space.moments(self._given_weight[0])
        return shares * (1 / float(reduced(self.space.comm, shares.sum())))

    def _measure(self) -> dict[str, Reals]:
        """∫w(A∇ρ − ρv)·∇φ = 0 with ∫wρ = 1, and the same form for a source."""
        space, source = self.space, self.model.source
        weights = space.moments(self.weight) if self.weight.axes else space.mass
        level = 1 / float(reduced(space.comm, weights.sum()))
        rho = np.full_like(weights, level)
        if self.reversible and source is None:
            self.context.known("measure", rho)
            return {"measure": rho}

        shares = self._shares(weights)

        # The constants are the left kernel only. The right kernel is ρ, so it is scaled and never shifted.
        def scaled(x: Reals) -> Reals:
            return x / self.clusters.ratios(weights * x, shares)

        def centred(x: Reals) -> Reals:
            return x - self.clusters.ratios(weights * x, weights * rho) * rho

        system = self._system(space.advection_diffusion(self._terms, self._on_stencils("measure")), self.reversible)
        with closing(system), Solver(system, "measure", self.context) as solver:
            (rho,) = solver.solve(Task("measure", 0 * rho, level, scaled, rho, self._is_ill_conditioned))
            unknowns = {"measure": rho}
            if source is not None:
                load = -space.load(lambda _: (ZERO, source))
                size = self.survey.source_size * self.model.unit_cell.length / self.survey.diffusion_size
                task = Task("source", load, size, centred, ill_conditioned=lambda _: self._is_ill_conditioned(rho))
                (unknowns["source"],) = solver.solve(task)
        return unknowns

    def _correctors(self, rho: Reals) -> tuple[Reals, Reals | None]:
        """∫rA g_j·∇φ − ∫φβ·g_j = −b̄_j ∫rφ, with g_j = e_j + ∇χ_j and b̄ = ∫β. Also gives ∫φβ, unless that vanishes."""
        space, n = self.space, self.space.dimension
        self.context.observer.step("assembling the corrector problem")
        local, sums = space.local_matrix(stencil=self._on_stencils("corrector")), space.local_zeros(2 * n + 1)
        space.run(_kernels.regular_correctors, self._terms, space.plex.with_ghosts(rho), local.target, sums)
        operator, sums = space.assemble(local), space.plex.to_owners(sums)
        loads, density, current = list(sums[:, :n].T), sums[:, -1], None
        if not self.reversible:
            current = sums[:, n:-1].copy()
            self._check_drifts(loads, density)
            zero_column_sums(operator)  # they were the residual of the measure
        loads = [load - self.clusters.ratios(load, density) * density for load in loads]  # they summed to ∫β
        del local, sums, density

        def centred(x: Reals) -> Reals:
            return x - self.clusters.ratios(space.mass * x, space.mass)

        tasks = self._corrector_tasks(loads, centred)
        del loads
        with closing(self._system(operator, True)) as system, Solver(system, "corrector", self.context) as solver:
            correctors = solver.solve(*tasks)
        if space.mesh.voxel_count:  # the checkpoints of a scan's graph have any constant in each cluster
            correctors = list(map(centred, correctors))
        return np.stack(correctors, axis=1), current


def vertex_fields(
    space: Space, weight: Expression, unknowns: dict[str, Reals], current: Reals | None = None
) -> dict[str, Reals]:
    """Collective. `weight` is w, and `current` has ∫φβ unless that vanishes."""
    n, correctors = space.dimension, unknowns["correctors"]
    gradients = space.local_zeros(n, n)
    space.run(_kernels.gradient_moments, lambda _: (), space.plex.with_ghosts(correctors), gradients)
    gradients = space.plex.to_owners(gradients)
    gradients /= space.mass[:, None, None]
    weights = evaluate([weight], space.mesh.coordinates())[:, 0] if weight.axes else 1.0
    return {
        "density": weights * unknowns["measure"],
        "current": np.zeros_like(correctors) if current is None else current / space.mass[:, None],
        "corrector": correctors,
        "corrector_gradient": gradients,
        **({"source_solution": weights * unknowns["source"]} if "source" in unknowns else {}),
    }

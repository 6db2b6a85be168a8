"""The regular scheme for coefficients that repeat in time, with the midpoint rule for its steps.

The names are those of regular.py, and w is steady. The unknown ρₖ is that at the end of step k, and
uₖ = θρₖ + (1 − θ)ρₖ₋₁ stands for the whole step. With the mass matrix M, the steady matrix Kₖ at the middle of the
step, and its share τₖ of the period T, the measure solves M(ρₖ − ρₖ₋₁)/T + τₖKₖuₖ = 0. The correctors, which are
constant in each step, take the transpose of that system. Values are indexed by vertex and then by step.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import numpy as np

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.discrete.generator import CellProblem, CellSolution, Frames
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST, Regular, RegularSolve, vertex_fields
from driftcell.discrete.p1.stepped_system import PeriodicSystem, SpaceLevels
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint
from driftcell.formulas.expression import ZERO, Expression, Matrix, Vector, constant, coordinate, substituted, total
from driftcell.linalg.operator import Adjustable, Assembled
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.steps import SpaceTimeVertices
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import stage


class Midpoint(Regular):
    def footprint(self, dimension: int, survey: Survey | None, on_stencils: Callable[[Regime], bool]) -> Footprint:
        return Footprint.in_time(dimension, survey is not None and survey.weighted_contrast > ILL_CONDITIONED_CONTRAST)

    def solve(self, cell: CellProblem) -> CellSolution:
        return _Solve(cell).run()


class _Solve(RegularSolve):
    def __init__(self, cell: CellProblem) -> None:
        super().__init__(cell)
        assert cell.geometry.steps
        self.steps = cell.geometry.steps
        self.vertices = SpaceTimeVertices(self.space.mesh, len(self.steps))
        self.clusters_in_time = replace(self.clusters, labels=self.clusters.labels.repeat(len(self.steps)))
        self.weights = self.space.moments(self.weight)
        length, survey = self.model.unit_cell.length, self.survey
        # The rate at which diffusion and drift relax the longest wave.
        rate = survey.diffusion_size * math.tau * (math.tau + survey.cell_peclet) / length**2
        self.theta = self.steps.implicitness(rate)

    def run(self) -> CellSolution:
        self.context.observer.mesh_built(self.cell.geometry, self.vertices)
        with stage("Measure"):
            transposed, loads = self._assemble()
            levels = SpaceLevels(self.space.mesh, self.contrast, self._mean_diffusion, self.context.options)
            rho = self._periodic_measure(transposed.transposed(), levels)
        u = self._in_steps(rho)
        density_range = self._accept(u)
        with stage("Correctors"):
            chi, drift = self._periodic_correctors(transposed, levels, loads, rho)
        with stage("Effective"):
            effective = self._effective(u, chi) + self._damped_energy(u, chi)
        self._check_ceiling(np.abs(u).max(axis=1), effective)
        means = {"measure": u @ self.steps.shares, "correctors": self.steps.shares @ chi}
        stored, constants = self._for_given_potential(means)
        currents = cache(partial(self._currents, u))

        def mean_fields() -> dict[str, Reals]:
            return vertex_fields(self.space, self.weight, means, self.steps.shares @ currents())

        frames = Frames(self.steps.times, lambda: self._frames(u, chi, currents()))
        return CellSolution(effective, drift, density_range, lambda: stored, constants, mean_fields, frames=frames)

    def _shares(self, weights: Reals) -> Reals:
        """As the mean of the potential does, so that they do not jump as a term begins to move."""
        moving, time = self.given.moving_potential, coordinate(self.space.dimension)
        if moving is ZERO or self.clusters.total == 1:
            return super()._shares(weights)
        instants = zip(self.steps.times.tolist(), self.steps.shares.tolist(), strict=True)
        mean = total(substituted(moving, {time: constant(t)}) * share for t, share in instants)
        shares = self.space.moments(self._weight_of(replace(self.given, potential=self.given.potential + mean))[0])
        return shares / reduced(self.space.comm, shares.sum())

    def _in_steps(self, rho: Reals) -> Reals:
        """The u of each step, from the flat unknowns."""
        rho, theta = rho.reshape(-1, len(self.steps)), self.theta
        return theta * rho + (1 - theta) * np.roll(rho, 1, axis=1)

    def _at_ends(self, moments: Reals) -> Reals:
        """Flat factors of ρ, whose sum with it is the mean over the period of `moments` times u."""
        theta, shares = self.theta, self.steps.shares
        weighted: Reals = moments * shares
        return np.ravel(theta * weighted + np.roll((1 - theta) * weighted, -1, axis=1))

    def _assemble(self) -> tuple[Assembled, list[Reals]]:
        """The correctors' matrix, and for each axis the load ∫w(φv_j − Ae_j·∇φ)."""
        space, steps, n = self.space, self.steps, self.space.dimension
        mass, ones, loads = space.local_matrix(), space.local_zeros() + 1, space.local_zeros(n, len(steps))
        space.run(_kernels.mass, lambda _: (self.weight,), mass.target)
        rate = mass.values / steps.period

        def blocks() -> Iterator[tuple[int, int, Reals]]:
            for k, ((share, instant), theta) in enumerate(zip(space.instants(), self.theta, strict=True)):
                local, sums = space.local_matrix(), space.local_zeros(2 * n + 1)
                instant.run(_kernels.regular_correctors, self._terms, ones, local.target, sums)
                loads[..., k] = sums[:, :n]
                yield k, k, share * theta * local.values + rate
                yield (k - 1) % len(steps), k, share * (1 - theta) * local.values - rate

        operator = space.assemble_in_time(blocks(), len(steps))
        return operator, [self._at_ends(load) for load in space.plex.to_owners(loads).swapaxes(0, 1)]

    def _mean_diffusion(self) -> Adjustable:
        """∫wA∇u·∇φ, averaged over the period."""
        local, still = self.space.local_matrix(), (ZERO,) * self.space.dimension

        def terms(share: float, index: int) -> tuple[Matrix, Vector, Expression]:
            return self.model.material(index).diffusion, still, self.weight * share

        for share, instant in self.space.instants():
            instant.run(_kernels.advection_diffusion, partial(terms, share), local.target)
        return self.space.assemble(local)

    def _periodic_system(self, operator: Adjustable, levels: SpaceLevels, measure: Reals | None = None) -> ScalarSystem:
        return PeriodicSystem(self.vertices, operator, levels, self._regime, self.clusters_in_time, measure)

    def _periodic_measure(self, operator: Adjustable, levels: SpaceLevels) -> Reals:
        weights, shares = (self._at_ends(each[:, None]) for each in (self.weights, self._shares(self.weights)))
        level = 1 / float(reduced(self.space.comm, self.weights.sum()))

        def scaled(x: Reals) -> Reals:
            return x / self.clusters_in_time.ratios(weights * x, shares)

        def ill_conditioned(x: Reals) -> bool:
            return self._is_ill_conditioned(self._in_steps(x))

        task = Task("measure", 0 * weights, level, scaled, np.full_like(weights, level), ill_conditioned)
        system = self._periodic_system(operator, levels)
        with closing(system), Solver(system, "measure", self.context) as solver:
            return solver.solve(task)[0]

    def _periodic_correctors(
        self, operator: Assembled, levels: SpaceLevels, loads: list[Reals], rho: Reals
    ) -> tuple[Reals, Reals]:
        """χ as (vertex, step, axis), and b̄."""
        comm, clusters, count = self.space.comm, self.clusters_in_time, len(self.steps)
        weights = self._at_ends(self.weights[:, None])
        self._check_drifts(
            [(load * rho).reshape(-1, count).sum(axis=1) for load in loads],
            (weights * rho).reshape(-1, count).sum(axis=1),
        )
        drift = reduced(comm, [load @ rho for load in loads])
        loads = [load - clusters.ratios(load * rho, weights * rho) * weights for load in loads]
        residual, volumes = operator.transposed_product(rho), np.outer(self.space.mass, self.steps.shares).ravel()

        def centred(x: Reals) -> Reals:
            return x - clusters.ratios(volumes * x, volumes)

        tasks = self._corrector_tasks(loads, centred)
        system = self._periodic_system(operator, levels, rho)
        with closing(system), Solver(system, "corrector", self.context) as solver:
            chi = np.stack(solver.solve(*tasks), axis=1)
        # A ratchet's drift is a small difference. With this term the solver's error enters it squared.
        return chi.reshape(-1, count, len(tasks)), drift - reduced(comm, residual @ chi)

    def _effective(self, u: Reals, chi: Reals) -> Reals:
        space, n = self.space, self.space.dimension
        u, chi, effective = space.plex.with_ghosts(u), space.plex.with_ghosts(chi), np.zeros((n, n))
        for k, (share, instant) in enumerate(space.instants()):
            local = share * u[:, k], np.ascontiguousarray(chi[:, k])
            instant.run(_kernels.regular_effective, lambda index: self._terms(index)[::2], *local, effective)
        return reduced(space.comm, effective)

    def _damped_energy(self, u: Reals, chi: Reals) -> Reals:
        """What the steps with θ > ½ damp within themselves. It is a part of Ā that no gradient of χ shows.

        Before a switch the correctors relax in a thin layer. All steps that are longer than it would miss its energy
        alike, and agree on a wrong value.
        """
        n, theta = self.space.dimension, self.theta
        energy = np.zeros((n, n))
        if not self.steps.switches:
            return energy

        def at_starts(end: Reals) -> Iterator[tuple[int, Reals, Reals]]:
            """Backwards through the steps, in each of which χ is θ times its start and 1 − θ times its end."""
            for k in reversed(range(len(theta))):
                start = (chi[:, k] - (1 - theta[k]) * end) / theta[k]
                yield k, start, start - end
                end = start

        ((_, from_zero, _),) = deque(at_starts(0 * chi[:, 0]), maxlen=1)
        for k, _, change in at_starts(from_zero / (1 - np.prod(1 - 1 / theta))):
            if theta[k] > 0.5:
                density = self.weights * u[:, k]
                # A change that is the same everywhere is the drift of the moment, and no relaxation.
                uneven = np.array([each - self.clusters.ratios(density * each, density) for each in change.T])
                energy += (theta[k] - 0.5) * (density * uneven) @ uneven.T
        return reduced(self.space.comm, energy + energy.T) / (2 * self.steps.period)

    def _currents(self, u: Reals) -> Reals:
        """∫φβ as (vertex, step, axis)."""
        space, n = self.space, self.space.dimension
        u, unused, currents = space.plex.with_ghosts(u), space.local_matrix(), space.local_zeros(len(self.steps), n)
        for k, (_, instant) in enumerate(space.instants()):
            sums = space.local_zeros(2 * n + 1)
            instant.run(_kernels.regular_correctors, self._terms, u[:, k].copy(), unused.target, sums)
            currents[:, k] = sums[:, n:-1]
        return space.plex.to_owners(currents)

    def _frames(self, u: Reals, chi: Reals, currents: Reals) -> dict[str, Reals]:
        return {
            "measure": self._for_given_potential({"measure": u.T})[0]["measure"],
            "density": self.space.at_vertices(self.weight) * u.T,
            "current": currents.swapaxes(0, 1) / self.space.mass[:, None],
            "corrector": chi.swapaxes(0, 1),
        }

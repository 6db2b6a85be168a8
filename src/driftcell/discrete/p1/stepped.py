"""The regular scheme for coefficients that repeat in time, with the midpoint rule for its steps.

The names are those of steady.py, and w is steady. The unknown ρₖ is that at the end of step k, and
uₖ = θρₖ + (1 − θ)ρₖ₋₁ stands for the whole step. With the mass matrix M, the steady matrix Kₖ at the middle of the
step, and its share τₖ of the period T, the measure solves M(ρₖ − ρₖ₋₁)/T + τₖKₖuₖ = 0. The correctors, which are
constant in each step, take the transpose of that system. Values are indexed by vertex and then by step.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.discrete.generator import Correctors, Frames, Level
from driftcell.discrete.p1.elements import Elements
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST, SteadyGenerator, weighted_load
from driftcell.discrete.p1.stepped_system import PeriodicSystem, SpaceLevels, SpaceTimeVertices
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO, Expression, Matrix, Vector, constant, coordinate, substituted, total
from driftcell.linalg.operator import Adjustable, Assembled
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import extremes, reduced

_INSTANTS = 4  # of a period, at which bottlenecks are looked for


class _Assembly(NamedTuple):
    """What the measure and the correctors share."""

    transposed: Assembled  # the correctors' matrix
    loads: list[Reals]  # for each axis j, ∫w(φv_j − Ae_j·∇φ)
    levels: SpaceLevels


class SteppedGenerator(SteadyGenerator):
    """`measure` is the flat ρ, and the correctors are indexed (vertex, step, axis)."""

    has_pencil = False

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        assert level.geometry.steps
        self.steps = level.geometry.steps
        self.vertices = SpaceTimeVertices(self.space.mesh, len(self.steps))
        self.weights = self._weighted_moments(self.space)
        length, survey = self.model.unit_cell.length, self.survey
        # The rate at which diffusion and drift relax the longest wave.
        rate = survey.diffusion_size * math.tau * (math.tau + survey.cell_peclet) / length**2
        self.theta = self.steps.implicitness(rate)
        self._assembly: _Assembly | None = None

    @cached_property
    def clusters_in_time(self) -> Clusters:
        return replace(self.clusters, labels=self.clusters.labels.repeat(len(self.steps)))

    @cached_property
    def in_steps(self) -> Reals:
        """The u of the measure."""
        return self._in_steps(self.measure)

    @cached_property
    def density_range(self) -> tuple[float, float]:
        return extremes(self.space.comm, self.in_steps)

    def _mean(self, f: Expression, u: Any) -> float:
        mean = 0.0
        for k, (share, instant) in enumerate(self.space.instants()):
            load = weighted_load(instant, self._weighted(f), self.in_steps[:, k])
            mean += share * (load.sum() if u is None else load @ u[:, k])
        return float(reduced(self.space.comm, mean))

    def solve(self, name: str, f: Expression) -> Reals:
        if self._system is None:
            self._system = self._corrector_system(self._assemble(), self.measure)
        moments = np.stack([self._weighted_moments(instant, f) for _, instant in self.space.instants()], axis=1)
        task = self._task(name, self._without_mean(self._at_ends(moments)), self._size_of_solution(f))
        (u,), density = self._solve_adjoint([task]), (self.weights[:, None] * self.in_steps * self.steps.shares).ravel()
        return (u - self.clusters_in_time.ratios(density * u, density)).reshape(moments.shape)

    def _solve_measure(self) -> Reals:
        self.context.observer.mesh_built(self.geometry, self.vertices)
        self._assembly = assembly = self._assemble()
        weights, shares = (self._at_ends(each[:, None]) for each in (self.weights, self._shares(self.weights)))
        level = 1 / float(reduced(self.space.comm, self.weights.sum()))

        def scaled(x: Reals) -> Reals:
            return x / self.clusters_in_time.ratios(weights * x, shares)

        def ill_conditioned(x: Reals) -> bool:
            return self._is_ill_conditioned(self._in_steps(x))

        task = Task("measure", 0 * weights, level, scaled, np.full_like(weights, level), ill_conditioned)
        operator = assembly.transposed.transposed()
        system = PeriodicSystem(self.vertices, operator, assembly.levels, self._regime, self.clusters_in_time, None)
        with closing(system), Solver(system, "measure", self.context) as solver:
            return solver.solve(task)[0]

    def _solve_correctors(self, measure: Reals) -> Correctors:
        self._accept_density()
        assembly, self._assembly = self._assembly, None  # the system takes its matrix over
        assert assembly, "the measure comes first"
        comm, count = self.space.comm, len(self.steps)

        def by_vertex(factors: Reals) -> Reals:
            return (factors * measure).reshape(-1, count).sum(axis=1)

        self._check_drifts(map(by_vertex, assembly.loads), by_vertex(self._at_ends(self.weights[:, None])))
        drift = reduced(comm, [load @ measure for load in assembly.loads])
        residual = assembly.transposed.transposed_product(measure)
        tasks = self._corrector_tasks(map(self._without_mean, assembly.loads))
        self._system = self._corrector_system(assembly, measure)
        chi = np.stack(self._solve_adjoint(tasks), axis=1)
        # A ratchet's drift is a small difference. With this term the solver's error enters it squared.
        return Correctors(chi.reshape(-1, count, self.dimension), drift - reduced(comm, residual @ chi))

    def _energy(self, measure: Reals, correctors: Reals) -> Reals:
        u, chi = map(self.space.plex.with_ghosts, (self.in_steps, correctors))
        energy = sum(
            self._energy_at(instant, share * u[:, k], np.ascontiguousarray(chi[:, k]))
            for k, (share, instant) in enumerate(self.space.instants())
        )
        energy = reduced(self.space.comm, energy) + self._damped_energy(self.in_steps, correctors)
        self._check_ceiling(np.abs(self.in_steps).max(axis=1), energy)
        return energy

    def fields(self) -> dict[str, Reals]:
        shares = self.steps.shares
        return self._fields(self._own_unknowns(), shares @ self.correctors.values, shares @ self._currents)

    def frames(self) -> Frames:
        u = self.in_steps.T
        return Frames(
            self.steps.times,
            measure=self._for_given_potential(u),
            density=self._vertex_weights() * u,
            current=self._currents.swapaxes(0, 1) / self.space.mass[:, None],
            corrector=self.correctors.values.swapaxes(0, 1),
        )

    def _own_unknowns(self) -> dict[str, Reals]:
        return {"measure": self.in_steps @ self.steps.shares}

    def _states(self) -> Iterable[tuple[Space, Reals, Reals]]:
        instants = [instant for _, instant in self.space.instants()]
        chosen = np.unique(np.arange(_INSTANTS) * len(instants) // _INSTANTS)
        return [(instants[k], self.in_steps[:, k], self.correctors.values[:, k]) for k in chosen]

    def _shares(self, weights: Reals) -> Reals:
        """As the mean of the potential does, so that they do not jump as a term begins to move."""
        moving, time = self.level.given.moving_potential, coordinate(self.space.dimension)
        if moving is ZERO or self.clusters.total == 1:
            return super()._shares(weights)
        instants = zip(self.steps.times.tolist(), self.steps.shares.tolist(), strict=True)
        mean = total(substituted(moving, {time: constant(t)}) * share for t, share in instants)
        averaged = replace(self.level.given, potential=self.level.given.potential + mean)
        shares = self.space.moments(averaged.boltzmann_weight(self._least_potential(averaged)))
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

    def _without_mean(self, load: Reals) -> Reals:
        weights, rho = self._at_ends(self.weights[:, None]), self.measure
        return load - self.clusters_in_time.ratios(load * rho, weights * rho) * weights

    def _centred(self, values: Reals) -> Reals:
        volumes = np.outer(self.space.mass, self.steps.shares).ravel()
        return values - self.clusters_in_time.ratios(volumes * values, volumes)

    def _corrector_system(self, assembly: _Assembly, measure: Reals) -> PeriodicSystem:
        return PeriodicSystem(
            self.vertices, assembly.transposed, assembly.levels, self._regime, self.clusters_in_time, measure
        )

    def _assemble(self) -> _Assembly:
        space, steps = self.space, self.steps
        mass, ones, loads = space.local_matrix(), space.local_zeros() + 1, space.local_zeros(self.dimension, len(steps))
        space.run(_kernels.mass, lambda index: (self._weighted()(index),), mass.target)
        rate = mass.values / steps.period

        def blocks() -> Iterator[tuple[int, int, Reals]]:
            for k, ((share, instant), theta) in enumerate(zip(space.instants(), self.theta, strict=True)):
                local = space.local_matrix()
                loads[..., k] = self._split(self._moments_at(instant, ones, local)).loads
                yield k, k, share * theta * local.values + rate
                yield (k - 1) % len(steps), k, share * (1 - theta) * local.values - rate

        operator = space.assemble_in_time(blocks(), len(steps))
        by_axis = [self._at_ends(load) for load in space.plex.to_owners(loads).swapaxes(0, 1)]
        levels = SpaceLevels(space.mesh, self.contrast, self._mean_diffusion, self.context.options)
        return _Assembly(operator, by_axis, levels)

    def _mean_diffusion(self) -> Adjustable:
        """∫wA∇u·∇φ, averaged over the period."""
        local, still = self.space.local_matrix(), (ZERO,) * self.space.dimension

        def terms(share: float, index: int) -> tuple[Matrix, Vector, Expression]:
            return self.model.material(index).diffusion, still, self._weighted(constant(share))(index)

        for share, instant in self.space.instants():
            instant.run(_kernels.advection_diffusion, partial(terms, share), local.target)
        return self.space.assemble(local)

    def _damped_energy(self, u: Reals, chi: Reals) -> Reals:
        """What the steps with θ > ½ damp within themselves. It is a part of Ā that no gradient of χ shows.

        Before a switch the correctors relax in a thin layer. All steps that are longer than it would miss its energy
        alike, and agree on a wrong value.
        """
        n, theta = self.space.dimension, self.theta
        energy = np.zeros((n, n))
        if not self.steps.switches:
            return energy

        def changes(end: Reals) -> Iterator[tuple[int, Reals]]:
            """Backwards through the steps, in each of which χ is θ times its start and 1 − θ times its end."""
            for k in reversed(range(len(theta))):
                start = (chi[:, k] - (1 - theta[k]) * end) / theta[k]
                yield k, start - end
                end = start

        # The start of the period is linear in its end, and equal to it.
        zero = np.zeros_like(chi[:, 0])
        from_zero = sum((change for _, change in changes(zero)), zero)
        for k, change in changes(from_zero / (1 - np.prod(1 - 1 / theta))):
            if theta[k] > 0.5:
                density = self.weights * u[:, k]
                # A change that is the same everywhere is the drift of the moment, and no relaxation.
                uneven = np.array([each - self.clusters.ratios(density * each, density) for each in change.T])
                energy += (theta[k] - 0.5) * (density * uneven) @ uneven.T
        return reduced(self.space.comm, energy + energy.T) / (2 * self.steps.period)

    @cached_property
    def _currents(self) -> Reals:
        """∫φβ as (vertex, step, axis)."""
        space = self.space
        u, unused = space.plex.with_ghosts(self.in_steps), space.local_matrix()
        currents = space.local_zeros(len(self.steps), self.dimension)
        for k, (_, instant) in enumerate(space.instants()):
            currents[:, k] = self._split(self._moments_at(instant, u[:, k].copy(), unused)).current
        return space.plex.to_owners(currents)


class Stepped(Elements):
    generator = SteppedGenerator

    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        is_refined = survey is not None and survey.weighted_contrast > ILL_CONDITIONED_CONTRAST
        return Footprint.in_time(geometry.unit_cell.dimension, is_refined)

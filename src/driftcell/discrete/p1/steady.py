"""The regular scheme, for a diffusion with a weak derivative or a problem in divergence form.

With v = b − div A and w = exp(−V), the density is r = wρ and its current β = w(ρv − A∇ρ). A change of time
divides w by the pace, and changes v.

Between walls, each connected cluster of pores is a cell problem of its own. No particle changes its cluster,
so each keeps its share of ∫w, and has its own constant in every solution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError, SolveError
from driftcell.discrete.generator import Correctors, Generator, Level
from driftcell.discrete.p1.elements import Elements
from driftcell.discrete.p1.fixed_ends import correctors_between_ends
from driftcell.discrete.p1.pencil import ElementPencil
from driftcell.discrete.pencil import Pencil
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import LocalMatrix, Space
from driftcell.formulas.expression import ONE, ZERO, Expression, Matrix, Vector, constant
from driftcell.linalg.ladder import suits_stencils
from driftcell.linalg.operator import zero_column_sums
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import METASTABLE_FLOOR, Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Model
from driftcell.parallel.collective import extremes, reduced, together

# Beyond these ratios a barrier can hide an error from the residual.
ILL_CONDITIONED_CONTRAST = 1e7
_ILL_CONDITIONED_DENSITY = 1e3
_BARRIER_CONTRAST = 1e3  # beyond it the solver's error can outweigh a drift that is taken as ∫β
_HIDDEN_BALANCE = 1e10  # a range of the density beyond which round-off in the loads shifts one well against another
_STENCIL_BYTES = {1: 400, 2: 430, 3: 650, 4: 1200}  # per vertex, by dimension
_MILD_CONTRAST = 8  # below it no corner brings the order far below 1
_HOT = 25  # times the mean density of energy; the steps in a curved surface stay below it
_LOWEST_ORDER = 0.125  # at a contrast of 100; beyond it the values do not settle at all
_NEGLIGIBLE = 1e-9  # of Ā
_SAME_DRIFT = 1e-6  # relative to the drift, or to the speed A/L of diffusion


class Moments(NamedTuple):
    """Integrals against each hat function φ, with a given ρ. Vectors have a column for each axis j."""

    loads: Reals  # ∫φβ_j − rAe_j·∇φ
    current: Reals  # ∫φβ_j
    density: Reals  # ∫φr


class SteadyGenerator(Generator):
    """The correctors take a matrix that is weighted by ρ, and not the transpose of the measure's."""

    has_pencil = True

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.weight = level.model.boltzmann_weight(level.survey.least_potential)
        self.contrast = level.survey.weighted_contrast  # of the latest system
        self._source: Reals | None = None
        self._current: Reals | None = None  # ∫φβ, unless it vanishes
        self._system: ScalarSystem | None = None  # of the correctors

    @cached_property
    def clusters(self) -> Clusters:
        return self.pores.clusters if self.pores else Clusters.whole(self.space.mesh, len(self.space.plex.owned))

    @cached_property
    def density_range(self) -> tuple[float, float]:
        return extremes(self.space.comm, self.measure)

    def _mean(self, f: Expression, u: Any) -> float:
        load = weighted_load(self.space, self._weighted(f), self.measure)
        return float(reduced(self.space.comm, load.sum() if u is None else load @ u))

    def solve(self, name: str, f: Expression) -> Reals:
        if self._system is None:
            self._assemble_correctors(self.measure)
        load, density = (weighted_load(self.space, self._weighted(factor), self.measure) for factor in (f, ONE))
        task = self._task(name, self._balanced(load, density), self._size_of_solution(f))
        (u,) = self._solve_adjoint([replace(task, highest_floor=METASTABLE_FLOOR)])
        return u - self.clusters.ratios(density * u, density)

    @cached_property
    def pencil(self) -> Pencil:
        return ElementPencil(self.level, self._weights, self.measure, self.clusters, self._regime)

    @property
    def _weights(self) -> list[Expression]:
        """w by material."""
        return [self._weighted()(index) if material else ZERO for index, material in enumerate(self.model.materials)]

    def close(self) -> None:
        super().close()
        if self._system is not None:
            self._system.close()
            self._system = None

    def _solve_measure(self) -> Reals:
        """∫w(A∇ρ − ρv)·∇φ = 0 with ∫wρ = 1, and the same form for a source."""
        space, source, is_reversible = self.space, self.model.source, self.model.is_reversible
        weights = self._weighted_moments(space) if self.weight.axes or self.model.changes_time else space.mass
        level = 1 / float(reduced(space.comm, weights.sum()))
        rho = np.full_like(weights, level)
        if is_reversible and source is None:
            self.context.known("measure", rho)
            return rho

        shares = self._shares(weights)

        # The constants are the left kernel only. The right kernel is ρ, so it is scaled and never shifted.
        def scaled(x: Reals) -> Reals:
            return x / self.clusters.ratios(weights * x, shares)

        def centred(x: Reals) -> Reals:
            return x - self.clusters.ratios(weights * x, weights * rho) * rho

        operator = space.advection_diffusion(self._terms, self._on_stencils("measure"))
        system = ScalarSystem(space.mesh, operator, "both" if is_reversible else "left", self._regime, self.clusters)
        with closing(system), Solver(system, "measure", self.context) as solver:
            (rho,) = solver.solve(Task("measure", 0 * rho, level, scaled, rho, self._is_ill_conditioned))
            if source is not None:
                load = -space.load(lambda _: (ZERO, source))
                size = self.survey.source_size * self.model.unit_cell.length / self.survey.diffusion_size
                task = Task("source", load, size, centred, ill_conditioned=lambda _: self._is_ill_conditioned(rho))
                (self._source,) = solver.solve(task)
        return rho

    def _solve_correctors(self, measure: Reals) -> Correctors:
        """∫rA g_j·∇φ − ∫φβ·g_j = −b̄_j ∫rφ, with g_j = e_j + ∇χ_j and b̄ = ∫β."""
        self._accept_density()
        drift = np.zeros(self.dimension)
        if self.geometry.fixed_ends:
            return Correctors(correctors_between_ends(self.level, self.clusters, self._has_high_contrast), drift)
        self.context.observer.step("assembling the corrector problem")
        moments = self._assemble_correctors(measure)
        if not self.model.is_reversible:
            self._check_drifts(moments.loads.T, moments.density)
            self._current = moments.current.copy()
            drift = reduced(self.space.comm, [part.sum() for part in self._current.T])
        tasks = self._corrector_tasks(self._balanced(load, moments.density) for load in moments.loads.T)
        density = moments.density.copy()
        del moments
        chi = np.stack(self._solve_adjoint(tasks), axis=1)
        if self.survey.wells > 1 and self.contrast > _HIDDEN_BALANCE * self.survey.contrast:
            defects = (self._balanced(defect, density) for defect in self._defects(measure, chi))
            tasks = [replace(task, name=f"balance_{j + 1}") for j, task in enumerate(self._corrector_tasks(defects))]
            chi += np.stack(self._solve_adjoint(tasks), axis=1)
        if not self.model.is_reversible and self.contrast > _BARRIER_CONTRAST:
            drift = reduced(self.space.comm, [defect.sum() for defect in self._defects(measure, chi)])
        return Correctors(chi, drift)

    def _defects(self, measure: Reals, correctors: Reals) -> list[Reals]:
        """∫φβ·g_j − rAg_j·∇φ. It should be b̄_j∫rφ, and adds up to b̄_j.

        In a well, the terms of β and of the loads cancel, and leave more round-off than flows over a barrier.
        But g_j vanishes there, so these integrals keep their digits.
        """
        space, n = self.space, self.dimension
        rho, *chi = (space.plex.with_ghosts(np.ascontiguousarray(each)) for each in (measure, *correctors.T))
        defects = [space.local_zeros() for _ in range(n)]

        def times(A: list[Reals], vector: Reals) -> list[Reals]:
            return [sum((A[i * n + k] * vector[k] for k in range(n)), np.zeros(())) for i in range(n)]

        with together(space.comm):
            for block, cells, (A, v, w) in space.blocks(self._terms):
                sampled = space.sample(block, cells, rho)
                r = w * sampled[0]
                current = [r * speed - w * flux for speed, flux in zip(v, times(A, sampled[1:]), strict=True)]
                for j, defect in enumerate(defects):
                    g = space.sample(block, cells, chi[j])[1:]
                    g[j] += 1
                    _kernels.load(cells, sum(map(np.multiply, current, g)), [-r * flux for flux in times(A, g)], defect)
        return [space.plex.to_owners(defect) for defect in defects]

    def _energy(self, measure: Reals, correctors: Reals) -> Reals:
        rho, chi = map(self.space.plex.with_ghosts, (measure, correctors))
        energy = reduced(self.space.comm, self._energy_at(self.space, rho, chi))
        self._check_ceiling(measure, energy)
        return energy

    def bottleneck_error(self) -> float:
        """The share of Ā that arises in hot cells, over the order with which a checkerboard converges."""
        trace, contrast = float(np.trace(self.effective_diffusion)), self.survey.contrast
        if contrast < _MILD_CONTRAST or not trace > 0:
            return 0.0
        # A layer of a few cells that carries all of the flux is no bottleneck.
        hot, greatest = trace * max(_HOT, max(self.geometry.resolution) / 4), 0.0
        for space, rho, chi in self._states():
            energy = self._energy_at(space, space.plex.with_ghosts(rho), space.plex.with_ghosts(chi), least=hot)
            greatest = max(greatest, float(reduced(space.comm, np.trace(energy))))
        return greatest / trace / max(8 / math.pi * math.atan(contrast**-0.5), _LOWEST_ORDER)

    def attributes(self) -> dict[str, float | str]:
        attributes: dict[str, float | str] = {"least_potential": self.survey.least_potential}
        if self.level.given is not self.model:
            attributes = {"least_potential": self._least_potential(self.level.given), "reweighted": 1}
        if self.model.changes_time:
            attributes["reference_pace"] = self.model.reference_pace
        return attributes

    def unknowns(self) -> dict[str, Reals]:
        return {name: self._for_given_potential(values) for name, values in self._own_unknowns().items()}

    def fields(self) -> dict[str, Reals]:
        return self._fields(self._own_unknowns(), self.correctors.values, self._current)

    def _own_unknowns(self) -> dict[str, Reals]:
        return {"measure": self.measure} if self._source is None else {"measure": self.measure, "source": self._source}

    def _states(self) -> Iterable[tuple[Space, Reals, Reals]]:
        """The space, ρ and χ at some times of the period."""
        return [(self.space, self.measure, self.correctors.values)]

    def _fields(self, unknowns: Mapping[str, Reals], correctors: Reals, current: Reals | None) -> dict[str, Reals]:
        space, n = self.space, self.dimension
        gradients = space.local_zeros(n, n)
        space.run(_kernels.gradient_moments, lambda _: (), space.plex.with_ghosts(correctors), gradients)
        gradients = space.plex.to_owners(gradients)
        gradients /= space.mass[:, None, None]
        weights = self._vertex_weights()
        fields = {
            "density": weights * unknowns["measure"],
            "current": np.zeros_like(correctors) if current is None else current / space.mass[:, None],
            "corrector": correctors,
            "corrector_gradient": gradients,
        }
        if "source" in unknowns:
            fields["source_solution"] = weights * unknowns["source"]
        return fields

    def _terms(self, index: int) -> tuple[Matrix, Vector, Expression]:
        material = self.model.material(index)
        return material.diffusion, material.velocity, self._weighted()(index)

    def _slowness(self, index: int) -> Expression:
        """What a change of time adds to the weight in one material. It has no units."""
        material = self.model.material(index)
        return constant(self.model.reference_pace) / material.pace if material.changes_time else ONE

    def _weighted(self, f: Expression = ONE) -> Callable[[int], Expression]:
        """wf, by material."""
        return lambda index: self.weight * self._slowness(index) * f

    def _weighted_moments(self, space: Space, f: Expression = ONE) -> Reals:
        """∫wfφ."""
        return space.load(lambda index: (self._weighted(f)(index), (ZERO,) * self.dimension))

    def _vertex_weights(self) -> Reals | float:
        """w at the vertices. One on a jump of the pace gets a mean of both sides."""
        space = self.space
        weights = space.at_vertices(self.weight) if self.weight.axes else 1.0
        if not self.model.changes_time:
            return weights
        return weights * space.load(lambda index: (self._slowness(index), (ZERO,) * self.dimension)) / space.mass

    def _moments_at(self, space: Space, rho: Reals, matrix: LocalMatrix) -> Reals:
        """Adds the correctors' form to `matrix`. Gives local sums for `_split`, from the local `rho`."""
        sums = space.local_zeros(2 * self.dimension + 1)
        space.run(_kernels.regular_correctors, self._terms, rho, matrix.target, sums)
        return sums

    def _split(self, sums: Reals) -> Moments:
        loads, current, density = np.split(sums, [self.dimension, 2 * self.dimension], axis=-1)
        return Moments(loads, current, density[..., 0])

    def _energy_at(self, space: Space, rho: Reals, chi: Reals, least: float = 0.0) -> Reals:
        """This rank's part, from local values. With `least`, that of the simplices with a greater density of it."""
        energy = np.zeros((self.dimension, self.dimension))
        space.run(_kernels.regular_effective, self._weighted_diffusion, rho, chi, least, energy)
        return energy

    def _weighted_diffusion(self, index: int) -> tuple[Matrix, Expression]:
        return self.model.material(index).diffusion, self._weighted()(index)

    def _assemble_correctors(self, measure: Reals) -> Moments:
        """Makes their system, and gives the integrals that come with it."""
        space = self.space
        local = space.local_matrix(stencil=self._on_stencils("corrector"))
        sums = self._moments_at(space, space.plex.with_ghosts(measure), local)
        operator = space.assemble(local)
        if not self.model.is_reversible:
            zero_column_sums(operator)  # they were the residual of the measure
        self._system = ScalarSystem(space.mesh, operator, "both", self._regime, self.clusters)
        return self._split(space.plex.to_owners(sums))

    def _solve_adjoint(self, tasks: list[Task]) -> list[Reals]:
        assert self._system is not None, "it is assembled with the loads"
        with Solver(self._system, "corrector", self.context) as solver:
            return solver.solve(*tasks)

    def _balanced(self, load: Reals, density: Reals) -> Reals:
        """The load without its mean in each cluster."""
        return load - self.clusters.ratios(load, density) * density

    def _centred(self, values: Reals) -> Reals:
        return values - self.clusters.ratios(self.space.mass * values, self.space.mass)

    def _task(self, name: str, load: Reals, size: float) -> Task:
        return Task(name, load, size, self._centred, ill_conditioned=lambda _: self._has_high_contrast)

    def _corrector_tasks(self, loads: Iterable[Reals]) -> list[Task]:
        sides = self.model.unit_cell.sides
        return [self._task(f"corrector_{j + 1}", load, sides[j]) for j, load in enumerate(loads)]

    def _size_of_solution(self, f: Expression) -> float:
        return math.sqrt(abs(self.mean(f * f))) * self.model.unit_cell.length**2 / self.survey.diffusion_size

    def _accept_density(self) -> None:
        """Raises SolveError if it is clearly negative. An uneven one makes the correctors harder."""
        low, high = self.density_range
        self.level.symptoms.check_density(low, high)
        self.context.advice = self.level.symptoms.failure_advice(low < 0)
        self.contrast *= high / max(low, 1e-20 * high)

    def _for_given_potential(self, rho: Reals) -> Reals:
        """The unknown with which r = wρ holds for the case's own potential, if only at the vertices."""
        if self.level.given is self.model:
            return rho
        return self.space.at_vertices(self.weight / self._given_weight) * rho

    @cached_property
    def _given_weight(self) -> Expression:
        """exp(−V) for the case's own potential, which differs from `weight` after a reweighting."""
        return self.level.given.boltzmann_weight(self._least_potential(self.level.given))

    def _least_potential(self, model: Model) -> float:
        values = self.space.at_vertices(model.potential)
        return float(reduced(self.space.comm, values[np.isfinite(values)].min(initial=np.inf), MPI.MIN))

    def _check_ceiling(self, rho: Reals, effective: Reals) -> None:
        """Above its ceiling the potential is cut off, which is harmless only if next to no particle gets there."""
        survey, ceiling = self.survey, self.model.ceiling
        if self.model.is_reversible or survey.barrier <= ceiling:
            return
        heights = self.space.at_vertices(self.model.potential) - survey.least_potential
        density = math.exp(-ceiling) * reduced(self.space.comm, np.abs(rho[heights > ceiling]).max(initial=0), MPI.MAX)
        # What particles of that density could add to Ā, by Taylor dispersion.
        if density * survey.diffusion_size * max(1.0, survey.cell_peclet) ** 2 > _NEGLIGIBLE * np.trace(effective):
            raise SolveError(
                f"the result depends on barriers of more than {ceiling:g} kT, which are beyond double precision."
            )

    @property
    def _has_high_contrast(self) -> bool:
        return self.contrast > ILL_CONDITIONED_CONTRAST

    def _is_ill_conditioned(self, rho: Reals) -> bool:
        low, high = extremes(self.space.comm, rho)
        uneven = high > _ILL_CONDITIONED_DENSITY * abs(low)
        return uneven or self._has_high_contrast

    @property
    def _regime(self) -> Regime:
        return Regime(self.model.is_reversible, self.survey.cell_peclet, self.survey.mesh_peclet, self.contrast)

    def _on_stencils(self, role: str) -> bool:
        return suits_stencils(self._regime, self.space.mesh.span, self.context.options.of(role))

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
        shares = weights if self.level.given is self.model else self.space.moments(self._given_weight)
        return shares * (1 / float(reduced(self.space.comm, shares.sum())))


class Steady(Elements):
    generator = SteadyGenerator

    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        dimension = geometry.unit_cell.dimension
        regime = Regime(cell_peclet=survey.cell_peclet, contrast=survey.weighted_contrast) if survey else Regime()
        if self._has_stencils(geometry, regime):
            return Footprint(_STENCIL_BYTES[dimension])
        return Footprint.scalar(dimension, regime.contrast > ILL_CONDITIONED_CONTRAST)


def weighted_load(space: Space, factor: Callable[[int], Expression], values: Reals) -> Reals:
    """Collective. ∫ factor·u·φ, for a factor by material and the P1 function u that has these values."""
    local, load = space.plex.with_ghosts(np.ascontiguousarray(values)), space.local_zeros()
    with together(space.comm):
        for block, cells, (factors,) in space.blocks(lambda index: (factor(index),)):
            _kernels.load(cells, factors * space.sample(block, cells, local)[0], [np.zeros(())] * space.dimension, load)
    return space.plex.to_owners(load)

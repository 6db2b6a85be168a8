"""Linear elements for a particle that switches between discrete states.

Each state that moves has the forms of steady.py, with a weight w and an unknown ρ of its own. A jump from s to t at
the rate k adds ∫k wₛρₛ(φₛ − φₜ) to the form of the measure, and the correctors take the transpose. The jumps are lumped
at the vertices, which keeps the density positive however fast they are. The states that rest have no unknowns: see
model/resting.py. Values are indexed by vertex, and then by moving state.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError, InputError
from driftcell.discrete.current import missing_current
from driftcell.discrete.discretisation import Request
from driftcell.discrete.generator import Correctors, Generator, Level
from driftcell.discrete.p1.elements import Elements, walls_of
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST, Moments, SteadyGenerator
from driftcell.discrete.p1.stepped_system import CoupledSystem, SpaceLevels, SpaceTimeVertices, within_vertices
from driftcell.discrete.p1.switching_checks import check_rates, objection_to_state, require_mixing
from driftcell.discrete.p1.switching_pencil import SwitchingPencil
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE, ZERO, Expression, Matrix, Vector, in_material
from driftcell.linalg.observer import Observer
from driftcell.linalg.operator import Adjustable, Assembled
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.mesh import Geometry
from driftcell.model.axes import States
from driftcell.model.model import Model
from driftcell.model.resting import ByState, Resting
from driftcell.model.sections import in_state, joint_states, sections, state_text
from driftcell.parallel.collective import extremes, reduced

_PLAIN_RATES = (0.1, 1e3)  # times A/L²; outside them a small residual can hide an error
_UNEVEN = 1e3  # and likewise beyond this range of ρ in a state
_EMPTY = 1e-6  # of the other states at a vertex


class _Moving(SteadyGenerator):
    """The forms and the fields of one state that moves. It solves nothing itself."""

    def moments(self, rho: Reals) -> tuple[Reals, Moments]:
        """The local entries of the correctors' form with this ρ, and the integrals that come with them."""
        space, matrix = self.space, self.space.local_matrix()
        sums = self._moments_at(space, space.plex.with_ghosts(rho), matrix)
        return matrix.values, self._split(space.plex.to_owners(sums))

    def carried(self, rho: Reals, chi: Reals) -> Reals:
        """This rank's part of ∫β·(e_j + ∇χ_j)."""
        return np.array([defect.sum() for defect in self._defects(rho, chi)])

    def adopt(self, rho: Reals, chi: Reals) -> Reals:
        """Takes its part of the solution, and gives its part of Ā."""
        self.measure = np.ascontiguousarray(rho)
        self.correctors = Correctors(np.ascontiguousarray(chi), np.zeros(self.dimension))
        return self._energy(self.measure, self.correctors.values)

    def fields(self) -> dict[str, Reals]:
        self._current = self.moments(self.measure)[1].current
        return super().fields()

    def require_one_drift(self, loads: Sequence[Reals], density: Reals) -> None:
        self._check_drifts(loads, density)


class Solution(NamedTuple):
    """A u with −Lu = f − ⟨f⟩."""

    values: Reals  # in the moving states
    f: ByState
    means: Reals  # ⟨f⟩ in the cluster of each vertex


class SwitchingGenerator(Generator):
    """`measure` is ρ as (vertex, state), and the correctors are indexed (vertex, state, axis)."""

    has_pencil = True

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._resting, parts = Resting(level.model), sections(level.model)
        check_rates(self.space, level.model, self._resting)
        self._states = [
            _Moving(replace(level, model=parts[k], given=parts[k], survey=_survey_of(self.space, parts[k])))
            for k in self._resting.moving
        ]
        self._clusters = self._states[0].clusters
        self._vertices = SpaceTimeVertices(self.space.mesh, len(self._states))
        self._weights = self._lumped(dict.fromkeys(self._resting.moving, ONE))
        self._occupancy = self._load(self._resting.everywhere)  # ρ times it is ∫rφ, with the particles that rest
        place = self._resting.moving.index
        self._jumps = {  # ∫kwφ, by the places of the two states among those that move
            (place(source), place(target)): self._lumped({source: rate})[:, place(source)]
            for (source, target), rate in self._resting.rates.items()
        }
        require_mixing(self._clusters, self._jumps, len(self._states))
        self._transposed: Assembled | None = None  # from the measure, until the correctors' system takes it over
        self._system: ScalarSystem | None = None
        self._loads = np.empty(0)  # ∫w(φv_j − Ae_j·∇φ), as (vertex, state, axis)

    @cached_property
    def density_range(self) -> tuple[float, float]:
        """Each state is measured beside its own greatest ρ. Its sign is noise where it alone has died out."""
        shares = self.measure / [max(extremes(self.space.comm, np.abs(rho))[1], 1e-300) for rho in self.measure.T]
        is_empty = np.abs(shares) < _EMPTY * shares.max(axis=1, keepdims=True)
        return extremes(self.space.comm, np.where(is_empty, np.abs(shares), shares).ravel())[0], 1.0

    @property
    def solver_error(self) -> float:
        """Jumps and diffusion share the entries of one matrix, so the weaker of the two loses digits."""
        slowest, fastest = self._mixing_rates
        return super().solver_error + math.ulp(1.0) * (self.space.mesh.span**2 / slowest + fastest)

    def solve(self, name: str, f: Expression) -> Solution:
        by_state, size = self._in_states(f), math.sqrt(abs(self.mean(f * f))) / self._diffusion_rate
        load = self._load(by_state)
        u = Solution(self._solve_adjoint({name: load}, [size])[0], by_state, self._means(load))
        return u._replace(values=u.values - self._means(self._product_load(self._resting.everywhere, u)))

    @cached_property
    def pencil(self) -> SwitchingPencil:
        particles = (self.measure * self._occupancy).sum(axis=1)
        return SwitchingPencil(self.level, particles, self._clusters, self._levels)

    def close(self) -> None:
        super().close()
        if self._system is not None:
            self._system.close()
            self._system = None

    def bottleneck_error(self) -> float:
        for state in self._states:
            state.effective_diffusion = self.effective_diffusion
        return sum(state.bottleneck_error() for state in self._states)

    @property
    def _refined_axes(self) -> list[int]:
        space = range(self.dimension)
        own = self.model.axes.intersection(space)
        return [*(own if own and self.geometry.has_patch else space), *self.model.variables]

    def _mean(self, f: Expression, u: Solution | None) -> float:
        by_state = self._in_states(f)
        return float(self._total(self._load(by_state) if u is None else self._product_load(by_state, u)))

    def _product_load(self, f: ByState, u: Solution) -> Reals:
        """That of fu, with the values that u has in the states that rest."""
        resting = self._resting

        def times_f(values: ByState) -> Reals:
            return self._load({state: value * f[state] for state, value in values.items()})

        factors = times_f(resting.extended({}, u.f)) - u.means * times_f(resting.waiting_times)
        for state, values in zip(resting.moving, u.values.T, strict=True):
            factors += times_f(resting.extended({state: ONE}, {})) * values[:, None]
        return factors

    def _solve_measure(self) -> Reals:
        """Separate clusters share the moving particles as their weights do."""
        self.context.observer.mesh_built(self.geometry, self._vertices)
        self._transposed, weights = self._assemble(), self._weights.ravel()
        clusters = replace(self._clusters, labels=self._clusters.labels.repeat(len(self._states)))
        level = 1 / float(reduced(self.space.comm, weights.sum()))

        def scaled(x: Reals) -> Reals:
            return level * x / clusters.ratios(weights * x, weights)

        task = Task("measure", 0 * weights, level, scaled, np.full_like(weights, level), self._is_ill_conditioned)
        system = self._system_of(self._transposed.transposed(), None)
        with closing(system), Solver(system, "measure", self.context) as solver:
            rho = solver.solve(task)[0].reshape(self._weights.shape)
        return rho / float(reduced(self.space.comm, np.vdot(rho, self._occupancy)))

    def _solve_correctors(self, measure: Reals) -> Correctors:
        low, high = self.density_range
        self.level.symptoms.check_density(low, high)
        self.context.advice = self.level.symptoms.failure_advice(low < 0)
        loads = {f"corrector_{j + 1}": self._loads[..., j] for j in range(self.dimension)}
        by_vertex = [(measure * load).sum(axis=1) for load in (*loads.values(), self._occupancy)]
        self._states[0].require_one_drift(by_vertex[:-1], by_vertex[-1])
        chi = np.stack(self._solve_adjoint(loads, self.model.unit_cell.sides), axis=-1)
        # As the mean rate at which y + χ changes, a drift keeps its digits however small it is beside the forces.
        drift = np.sum([state.carried(measure[:, k], chi[:, k]) for k, state in enumerate(self._states)], axis=0)
        for (source, target), rate in self._jumps.items():
            drift += measure[:, source] * rate @ (chi[:, target] - chi[:, source])
        return Correctors(chi, reduced(self.space.comm, drift))

    def _energy(self, measure: Reals, correctors: Reals) -> Reals:
        """The jumps add half the rate at which χ(end) − χ(start) − b̄τ varies, where τ is the rest in between."""
        resting, drifts = self._resting, self._drifts

        def products(weights: Reals, first: Reals, second: Reals) -> Reals:
            return (first.T * weights) @ second

        in_jumps = products((measure * self._load(resting.waiting_times)).sum(axis=1), drifts, drifts)
        for (source, target), rate in self._jumps.items():
            change = correctors[:, target] - correctors[:, source]
            times = self._load(resting.extended({resting.moving[target]: ONE}, {}))[:, source]
            in_jumps += products(measure[:, source] * rate / 2, change, change)
            in_jumps -= products(measure[:, source] * times, change, drifts)
        moving = sum(state.adopt(measure[:, k], correctors[:, k]) for k, state in enumerate(self._states))
        return moving + reduced(self.space.comm, in_jumps + in_jumps.T) / 2

    def attributes(self) -> dict[str, Any]:
        return {"state_probabilities": [float(self._total(self._load({k: ONE}))) for k in self._resting.states]}

    def unknowns(self) -> dict[str, Reals]:
        return {"measure": self.fields()["density"]}

    def fields(self) -> dict[str, Reals]:
        """The correctors are means with the density of each state."""
        sizes = [np.abs(fields["density"]) + np.finfo(float).tiny ** 0.5 for fields in self._fields]
        found = {name: np.sum([fields[name] for fields in self._fields], axis=0) for name in ("density", "current")}
        for name in ("corrector", "corrector_gradient"):
            weighted = sum(size * fields[name].T for size, fields in zip(sizes, self._fields, strict=True))
            found[name] = np.ascontiguousarray(np.transpose(weighted / sum(sizes)))
        return found

    def fields_by_state(self) -> list[dict[str, Reals]]:
        return self._fields

    @cached_property
    def _fields(self) -> list[dict[str, Reals]]:
        """Those of each joint state. Where it rests, a vertex has the means of the rates around it."""
        self.effective_diffusion  # noqa: B018  (it gives the states their solutions)
        resting, space, chi = self._resting, self.space, self.correctors.values
        found = {k: state.fields() for k, state in zip(resting.moving, self._states, strict=True)}
        densities = [fields["density"] for fields in found.values()]
        currents = np.sum([fields["current"] for fields in found.values()], axis=0)
        sizes = np.abs(densities) + np.finfo(float).tiny ** 0.5
        missing = missing_current(space, currents, sizes.sum(axis=0), self.effective_drift)
        for fields, share in zip(found.values(), sizes / sizes.sum(axis=0), strict=True):
            fields["current"] += share[:, None] * missing
        arrivals = [resting.extended({k: ONE}, {}) for k in resting.moving]

        def at_vertices(formula: Expression) -> Reals:
            return self._moments(formula) / space.mass

        for k in (k for k in resting.states if k not in resting.moving):
            shares = resting.gathered({k: ONE}).values()
            corrector = -at_vertices(resting.waiting_times[k])[:, None] * self._drifts
            corrector += sum(at_vertices(each[k])[:, None] * chi[:, m] for m, each in enumerate(arrivals))
            gradients = space.local_zeros(self.dimension, self.dimension)
            space.run(_kernels.gradient_moments, lambda _: (), space.plex.with_ghosts(corrector), gradients)
            found[k] = {
                "density": np.sum(np.multiply([*map(at_vertices, shares)], densities), axis=0),
                "current": np.zeros_like(corrector),
                "corrector": corrector,
                "corrector_gradient": space.plex.to_owners(gradients) / space.mass[:, None, None],
            }
        return [found[k] for k in resting.states]

    @cached_property
    def _drifts(self) -> Reals:
        """The effective drift of the cluster of each vertex, as (vertex, axis)."""
        return np.hstack([self._means(self._loads[..., j]) for j in range(self.dimension)])

    def _in_states(self, f: Expression) -> ByState:
        return {k: in_state(f, state) for k, state in enumerate(joint_states(self.model))}

    def _lumped(self, factors: ByState) -> Reals:
        """∫wfφ in each moving state, with f its factor."""
        found = np.zeros((len(self.space.plex.owned), len(self._states)))
        for column, k, state in zip(found.T, self._resting.moving, self._states, strict=True):
            if factors.get(k, ZERO) is not ZERO:
                column[:] = self._moments(state.weight * factors[k])
        return found

    def _moments(self, f: Expression) -> Reals:
        """∫fφ, with the rates of each material."""
        return self.space.load(lambda k: (in_material(f, self.model.material(k).key), (ZERO,) * self.dimension))

    def _load(self, f: ByState) -> Reals:
        """That of a function of all states. Its sum with ρ is ⟨f⟩."""
        return self._lumped(self._resting.gathered(f))

    def _total(self, load: Reals) -> Reals:
        return reduced(self.space.comm, np.vdot(self.measure, load))

    def _means(self, load: Reals) -> Reals:
        """A column with ⟨f⟩ in the cluster of each vertex, from the load of f."""
        sums = [(self.measure * each).sum(axis=1) for each in (load, self._occupancy)]
        return np.broadcast_to(self._clusters.ratios(*sums), len(load))[:, None]

    def _solve_adjoint(self, loads: Mapping[str, Reals], sizes: Sequence[float]) -> list[Reals]:
        """The solutions for these loads without their means, by the names of the solves."""
        if self._system is None:
            operator, self._transposed = self._transposed or self._assemble(), None
            self._system = self._system_of(operator, self.measure.ravel())

        def centred(x: Reals) -> Reals:
            values, mass = x.reshape(self._weights.shape), self.space.mass
            return np.ravel(values.T - self._clusters.ratios(mass * values.mean(axis=1), mass), order="F")

        is_hard = self._is_ill_conditioned(self.measure)
        tasks = [
            Task(name, np.ravel(load - self._means(load) * self._occupancy), size, centred, None, lambda _: is_hard)
            for (name, load), size in zip(loads.items(), sizes, strict=True)
        ]
        with Solver(self._system, "corrector", self.context) as solver:
            return [values.reshape(self._weights.shape) for values in solver.solve(*tasks)]

    def _assemble(self) -> Assembled:
        """The matrix of the correctors. It also makes their loads."""
        space, count, loads = self.space, len(self._states), []

        def blocks() -> Iterator[tuple[int, int, Reals]]:
            for k, state in enumerate(self._states):
                values, moments = state.moments(np.ones(len(space.plex.owned)))
                loads.append(moments.loads)
                yield k, k, values

        operator = space.assemble_in_time(blocks(), count)
        self._loads = np.stack(loads, axis=1)
        if self._jumps:
            operator.mat.axpy(1.0, self._jump_matrix(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return operator

    def _jump_matrix(self) -> PETSc.Mat:
        """∫kwφₛ(χₛ − χₜ), which joins only the states of one vertex."""
        plex, count = self.space.plex, len(self._states)
        entries = {(k, k): np.zeros(len(plex.owned)) for k in range(count)}
        for (source, target), rate in self._jumps.items():
            entries[source, target] = -rate
            entries[source, source] += rate
        return within_vertices(plex, count, entries)

    def _system_of(self, operator: Assembled, measure: Reals | None) -> ScalarSystem:
        """That of the measure, or of the correctors if the measure is given."""
        survey, (first, *others) = self.survey, self._states
        is_symmetric = not others and first.model.is_reversible
        regime = Regime(is_symmetric, survey.cell_peclet, survey.mesh_peclet, survey.weighted_contrast)
        if is_symmetric:
            return ScalarSystem(self.space.mesh, operator, "both", regime, self._clusters)
        clusters = replace(self._clusters, labels=self._clusters.labels.repeat(len(self._states)))
        return CoupledSystem(self._vertices, operator, self._levels, regime, clusters, measure)

    @cached_property
    def _levels(self) -> SpaceLevels:
        return SpaceLevels(self.space.mesh, self.survey.weighted_contrast, self._total_diffusion, self.context.options)

    def _total_diffusion(self) -> Adjustable:
        """∫wA∇u·∇φ, summed over the states."""
        local = self.space.local_matrix()

        def terms(state: _Moving, index: int) -> tuple[Matrix, Vector, Expression]:
            return state.model.material(index).diffusion, (ZERO,) * self.dimension, state.weight

        for state in self._states:
            self.space.run(_kernels.advection_diffusion, partial(terms, state), local.target)
        return self.space.assemble(local)

    @property
    def _diffusion_rate(self) -> float:
        return self.survey.diffusion_size / self.model.unit_cell.length**2

    @cached_property
    def _mixing_rates(self) -> tuple[float, float]:
        """The slowest and the fastest rate at which the mean jumps mix the moving states, in units of A/L²."""
        rates = np.zeros((len(self._states),) * 2)
        for pair, rate in self._jumps.items():
            rates[pair] = rate.sum()
        rates = reduced(self.space.comm, rates) / reduced(self.space.comm, self._weights.sum(axis=0))[:, None]
        decays = np.sort(np.abs(np.linalg.eigvals(rates - np.diag(rates.sum(axis=1))))) / self._diffusion_rate
        return (max(decays[1], 1e-300), decays[-1]) if self._jumps else (1.0, 1.0)

    def _is_ill_conditioned(self, rho: Reals) -> bool:
        ranges = [extremes(self.space.comm, column) for column in rho.reshape(self._weights.shape).T]
        return (
            self.survey.weighted_contrast > ILL_CONDITIONED_CONTRAST
            or any(high > _UNEVEN * abs(low) for low, high in ranges)
            or not all(_PLAIN_RATES[0] <= rate <= _PLAIN_RATES[1] for rate in self._mixing_rates)
        )


class Switching(Elements):
    generator = SwitchingGenerator

    @staticmethod
    def covers(model: Model) -> bool:
        return all(isinstance(axis, States) for axis in model.further)

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        """For a model that it covers."""
        model, parts = request.model, sections(request.model)
        if not model.divergence_form and (walls := walls_of(request)):
            return CaseError("form", f"{walls} needs form: divergence. The nondivergence form has no theory for walls.")
        if not (moving := Resting(model).moving):
            return CaseError("diffusion", "is 0 in every state, so the particle never moves.")
        for k in moving:
            if found := objection_to_state(parts[k], state_text(model, joint_states(model)[k]), request.geometry):
                return found
        return None

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        with self.source_map.locating():  # the rates are checked on each mesh
            return super().build(geometry, observer, before)

    def effort(self, survey: Survey) -> int:
        is_plain_grid = self.geometry.has_patch and self.model.fluids[0].fills_cell
        return self._count * (4 if is_plain_grid else 1)  # which has no stencils here

    @cached_property
    def _count(self) -> int:
        return len(Resting(self.model).moving)

    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        each = Footprint.in_time(geometry.unit_cell.dimension, refined=self._count > 1)
        return Footprint(self._count * each.bytes_per_vertex, self._count)

    def _survey(self, space: Space) -> Survey:
        """The worst of the states that move."""
        with self.source_map.locating():
            parts = sections(self.model)
            surveys = [_survey_of(space, parts[k]) for k in Resting(self.model).moving]
        names = ("contrast", "diffusion_size", "barrier", "wells", "mesh_peclet", "cell_peclet")
        worst: dict[str, Any] = {name: max(getattr(each, name) for each in surveys) for name in names}
        return Survey(
            least_potential=0.0, force_peclet=lambda height: max(each.force_peclet(height) for each in surveys), **worst
        )


def _survey_of(space: Space, section: Model) -> Survey:
    return survey_coefficients(space, section, Elements.drift, has_b=not section.divergence_form)

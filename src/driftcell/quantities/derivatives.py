"""The derivatives of b̄ and Ā by parameters.

Both are Taylor coefficients of the eigenvalue μ(k) = k·b̄ + k·Āk of (K(k) + μM)u = 0, whose derivative is
−ρ·(K′ + μM′)u with its own eigenvectors. These are expanded in k once, as u = 1 + k·χ + k·ψk and ρ + k·η. After that
a parameter costs only integrals.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.discrete.discretisation import Request
from driftcell.discrete.generator import Generator
from driftcell.formulas.expression import ZERO, Expression, constant, entries, evaluate, nodes, substituted
from driftcell.formulas.operations import may_jump
from driftcell.formulas.parameters import folded, parameter_derivative
from driftcell.linalg.observer import Aside
from driftcell.model.analysis import Analysis
from driftcell.model.model import Model
from driftcell.model.reweighting import as_drift
from driftcell.model.terms import Form, added, form_of, tilted, times
from driftcell.model.time_change import diffusion_break
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.collective import on_first_rank
from driftcell.quantities.differences import Outcome, Scales, by_differences, no_derivative
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Value

_UPPER = "upper_bound"
_BOUND_SAFETY = 2.0
_SAMPLES = 256
_STEP = 1e-3  # of a parameter, on one mesh
_SHORTER, _ROUND_OFF = 1e-3, 1e-13  # a second step, beside that one; and of a coefficient
_SOLVER_SHARE = {"p1": 0.03, "fourier": 3e-3}  # of the aim. Only a ladder of meshes shows the noise of its solves
_FINEST = 1e-13
_TIGHT = 1e-10  # the residual of the solves whose differences are taken


class Derivatives(Quantity):
    name, vectors = "derivatives", 80

    @property
    def is_asked(self) -> bool:
        return bool(self.asked.derivatives)

    def check(self) -> None:
        names = [name for name in self.asked.derivatives if name not in self.moving]
        for name in on_first_rank(self.problem.comm, lambda: list(filter(self._is_on_kink, names))):
            raise no_derivative(name, "a coefficient has a kink, a jump or the end of its range there")

    def _is_on_kink(self, name: str) -> bool:
        """As abs(F) is at F = 0. Over a shorter step, the differences of a coefficient then fall too slowly."""
        model, value = self._parametric, self.problem.spec.parameters[name]
        points = scattered_points(model.domain, _SAMPLES)
        formulas = [model.potential, *(factor for terms in form_of(model) for factor in terms.values())]
        own = [node for node in nodes(formulas) if node.operation == "parameter" and node.value == name]

        def at(change: float) -> Reals:
            moved = dict.fromkeys(own, constant(value + change))
            return evaluate([folded(substituted(each, moved)) for each in formulas], points)

        middle, step, sizes = at(0.0), self._step(name), []
        for change in (step, _SHORTER * step):
            above, below = (np.where(np.isfinite(middle), at(each) - middle, 0) for each in (change, -change))
            sizes.append((np.abs(above - below).mean(axis=0), np.abs(above + below).mean(axis=0)))
        (long_rise, long_bend), (rise, bend) = sizes
        floor = _ROUND_OFF * np.nan_to_num(np.abs(middle), posinf=0).mean(axis=0)
        is_steep = rise > floor + _SHORTER**0.75 * long_rise
        is_bent = bend > floor + _SHORTER * rise + _SHORTER**1.25 * long_bend
        return bool((is_steep | is_bent | np.isnan(rise)).any())

    @cached_property
    def moving(self) -> list[str]:
        """Collective. The parameters that no one mesh serves, as they move an interface or a side of the cell."""
        return on_first_rank(self.problem.comm, lambda: list(filter(self._moves, self.asked.derivatives)))

    @cached_property
    def _reversible(self) -> list[str]:
        """The parameters that leave a reversible medium so, and b̄ at 0."""
        velocities = [v for fluid in self._parametric.fluids for v in fluid.velocity]
        names = self.asked.derivatives if self.problem.model.is_reversible else ()
        names = tuple(name for name in names if not self._drives_flow(name))
        return [name for name in names if all(parameter_derivative(v, name) is ZERO for v in velocities)]

    def scales(self, name: str, diffusion: Reals) -> Scales:
        length = self.problem.model.unit_cell.length
        if name in self.moving:
            return Scales(diffusion, length, max(self.magnitude(name), min(1.0, length)), share=1.0)
        return Scales(diffusion, length, self._changing(name))

    def magnitude(self, name: str) -> float:
        """What a step of the parameter is a small part of."""
        return abs(self.problem.spec.parameters[name]) or min(1.0, self.problem.model.unit_cell.length)

    def _changing(self, name: str) -> float:
        """The change of the parameter that changes a coefficient by its own size, on average."""
        model = self._parametric
        points = scattered_points(model.domain, _SAMPLES)

        def size(formulas: Sequence[Expression]) -> float:
            return float(np.nan_to_num(np.abs(evaluate(formulas, points)), posinf=0).mean(axis=0).max())

        diffusions = [entry for fluid in model.fluids for entry in entries(fluid.diffusion)]
        drifts = [entry for fluid in model.fluids for entry in fluid.drift]
        groups = [(diffusions, size(diffusions)), (drifts, size(drifts) + size(diffusions) / model.unit_cell.length)]
        groups += [([model.potential], 1.0), *(([each], size([each])) for _, each in model.other_coefficients)]
        rates = [size([parameter_derivative(f, name) or ZERO for f in group]) / own for group, own in groups if own]
        return 1 / max(rates) if any(rates) else self.magnitude(name)

    def _step(self, name: str) -> float:
        return _STEP * min(abs(self.problem.spec.parameters[name]) or math.inf, self._changing(name))

    def compute(self, generator: Generator) -> dict[str, Value]:
        names, pores = [name for name in self.asked.derivatives if name not in self.moving], generator.pores
        # Separate clusters share out the particles by a convention, and bounds are no eigenvalue.
        is_one_process = pores is None or (pores.clusters.total == 1 and not generator.geometry.fixed_ends)
        expansion = None
        if names and generator.has_pencil and is_one_process and not (generator.bounds or generator.model.changes_time):
            expansion = _Expansion(generator, _SOLVER_SHARE[self.discretisation.basis] * self.aim)
        values: dict[str, Value] = {}
        for name in names:
            scales = self.scales(name, generator.effective_diffusion)
            if expansion and not self._drives_flow(name):
                arrays = expansion.derivatives(*self._changes(generator.model, name))
                judged = {key: scales.judged(key, array) for key, array in arrays.items()}
                found = {key: replace(value, own_error=self.aim / 10 * value.norm) for key, value in judged.items()}
            else:
                at = partial(self._beside, generator, name)
                found = by_differences(name, at, self._step(name), 2, scales, self.aim)
                found = (
                    _beside_bounds(found, EffectiveDiffusion(self.problem).compute(generator))
                    if generator.bounds
                    else found
                )
            if name in self._reversible:
                found[EffectiveDrift.name] = Value(np.zeros(generator.dimension), proven_error=0.0)
            values |= {f"{name}.{key}": value for key, value in found.items()}
        return values

    @cached_property
    def _parametric(self) -> Model:
        given = self.problem.model
        model = self.problem.spec.parametric_model(given.unit_cell)
        return model.in_divergence_form() if given.divergence_form else model

    def _changes(self, solved: Model, name: str) -> tuple[Form, Expression]:
        """The derivatives of the form over its weight, and of the logarithm of that weight.

        What the `solved` model has moved from the potential into the drift stays there. A potential may have steps,
        and so changes the weight; but one that depends on time acts by its force.
        """
        written = self._parametric.potential
        rise = parameter_derivative(written, name)
        assert rise is not None, "the parameter moves nothing"
        is_force = solved.time_axis in rise.axes
        moved = (written if is_force else folded(written)) - solved.potential
        further = (*self._parametric.variables.values(), *solved.further[len(solved.variables) :])
        form = form_of(as_drift(self._parametric.with_further(further), solved.potential, moved))
        changes = [{pair: parameter_derivative(c, name) or ZERO for pair, c in terms.items()} for terms in form]
        return changes, ZERO if is_force else -rise

    def _moves(self, name: str) -> bool:
        problem, parametric = self.problem, self._parametric
        parts = [parametric.solid, *parametric.formulas]
        parts += [factor for terms in form_of(parametric) for factor in terms.values()]
        if parametric.time_axis in parametric.potential.axes or problem.discretisation.method == "cordes":
            parts += parametric.unit_cell.gradient(parametric.potential)
        if problem.spec.sets_domain(name, parametric.unit_cell):
            return True
        if any(parameter_derivative(part, name) is None for part in parts):
            return True
        # A parameter may switch on what this scheme cannot take, such as a jump, a new phase or a drift in a scan.
        own, is_smooth = problem.discretisation, not any(may_jump(node.operation) for node in nodes(parts))
        if is_smooth and len(parametric.materials) == 1 and problem.spec.parameters[name]:
            return False
        other = self._model_at(name, self._step(name))
        if [*map(bool, other.materials)] != [*map(bool, problem.model.materials)]:
            return True
        if other.changes_time and (found := diffusion_break(other, own.geometry.resolution)) and found.certain:
            return True
        return own.objection(Request(other, own.geometry, own.options, own.analysis.switches)) is not None

    def _drives_flow(self, name: str) -> bool:
        """Whether it enters the velocity of the flow, which is no formula."""
        velocity = self.problem.model.flow_velocity
        return bool(velocity) and self._model_at(name, self._step(name)).flow_velocity != velocity

    def _model_at(self, name: str, change: float) -> Model:
        """The case's model with another value of the parameter, read as this one was."""
        spec, given = self.problem.spec, self.problem.model
        model = spec.with_parameters({name: spec.parameters[name] + change}).formulas(given.unit_cell).model
        model = model.in_divergence_form() if given.divergence_form else model
        return model.with_time_change() if given.changes_time else model

    def _beside(self, generator: Generator, name: str, change: float) -> Outcome:
        """On the same mesh, and with the same part of the potential in the weight."""
        own, given = self.discretisation, self._model_at(name, change)
        solved = given
        if own.model is not own.given:
            moved = own.given.potential - own.model.potential
            kept = own.model.potential + (given.potential - own.given.potential)
            solved = replace(as_drift(given, kept, moved), ceiling=own.model.ceiling)
        other = replace(own, given=given, analysis=Analysis(solved, own.drift), fields=False).for_comparison()
        if not own.bounds_solver_error:
            other = other.tightened(_TIGHT)
        with closing(other.build(generator.geometry, Aside(generator.context.observer))) as beside:
            found = {kind.name: kind(self.problem).compute(beside) for kind in (EffectiveDrift, EffectiveDiffusion)}
            if beside.bounds:
                found[_UPPER] = Value(beside.bounds.upper)
            sizes = {key: float(np.linalg.norm(value.array)) + value.reach for key, value in found.items()}
            return other.comm.bcast(
                {key: (value.array, beside.solver_error * sizes[key]) for key, value in found.items()}
            )


def _beside_bounds(found: dict[str, Value], central: Value) -> dict[str, Value]:
    """A scan has no other mesh to compare with. The derivative of its upper bound shows how far the voxels matter."""
    upper, diffusion = found.pop(_UPPER), found[EffectiveDiffusion.name]
    if central.proven_error is None:
        return found
    error = _BOUND_SAFETY * diffusion.distance(upper) + central.proven_error * diffusion.norm + diffusion.own_error
    return found | {EffectiveDiffusion.name: replace(diffusion, proven_error=error)}


class _Expansion:
    """Collective. `densities` are ρ and the η_i, and `functions` are 1, the χ_i and the ψ_ij."""

    def __init__(self, generator: Generator, rtol: float) -> None:
        self._generator, self._pencil = generator, generator.pencil
        pencil, n = self._pencil, generator.dimension
        self._pairs = list(itertools.combinations_with_replacement(range(n), 2))
        of_entries, diffusion = pencil.diffusion_loads(pencil.stiffness_form), generator.effective_diffusion.diagonal()
        # Where Ā is far below ⟨A⟩, the terms cancel as much.
        initial = pencil.pairings(pencil.measure, of_entries[range(n), range(n)])[0]
        least = min([1.0, *(slow / fast for slow, fast in zip(diffusion, initial, strict=True) if slow * fast > 0)])
        rtol = max(rtol * least, _FINEST)
        firsts = [pencil.operator(tilted(pencil.stiffness_form, e)) for e in pencil.directions]
        loads, pairings = pencil.drift_loads()
        self._drift = pencil.pairings(pencil.measure, loads)[0]
        with pencil.solver(0.0, rtol) as solve:
            chi = pencil.centred(solve(pencil.balanced(loads)))
            pushed = np.stack([first(chi) + b * pencil.mass(chi) for first, b in zip(firsts, self._drift, strict=True)])
            seconds = np.stack([of_entries[i, j] - (pushed[i, j] + pushed[j, i]) / 2 for i, j in self._pairs])
            self._diffusion = self._matrix(pencil.pairings(pencil.measure, seconds)[0])
            psi = solve(pencil.balanced(seconds))
        if pencil.model.is_reversible:
            eta = -chi * pencil.measure
        else:
            with pencil.solver(0.0, rtol, adjoint=True) as solve:
                eta = pencil.centred(solve(pencil.balanced(pairings, adjoint=True)), adjoint=True)
        self._densities, self._functions = np.concatenate([pencil.measure, eta]), np.concatenate([pencil.one, chi, psi])
        pencil.note("derivatives", np.concatenate([eta, psi]))

    def derivatives(self, changes: Form, growth: Expression) -> dict[str, Reals]:
        """For the derivatives of the form over its weight, and of the logarithm of the weight."""
        pencil, n, b = self._pencil, self._generator.dimension, self._drift
        growths = [growth] * len(changes)
        form = added(times(changes, pencil.weights), times(pencil.stiffness_form, growths))
        plain, mass = self._integrals(form), self._integrals(times(pencil.mass_form, growths))
        loads, pairings = pencil.drift_loads(form)
        # By the axis of the tilt: with each density and the function 1, and with ρ and each χ.
        with_one = np.outer(b, mass[:, 0]) - pencil.pairings(loads, self._densities)
        with_rho = np.outer(b, mass[0, 1 : n + 1]) - pencil.pairings(pairings, self._functions[1 : n + 1])
        mixed = plain[1:, 1 : n + 1] + with_rho + with_one[:, 1:]
        drift = -(plain[0, 1 : n + 1] + with_one[:, 0])
        diffusion = pencil.mean_diffusion(form) - self._diffusion * mass[0, 0] - self._matrix(plain[0, n + 1 :]) - mixed
        diffusion = (diffusion + diffusion.T) / 2
        if pores := self._generator.pores:
            drift, diffusion = pores.along_paths(drift), pores.confined(diffusion)
        return {EffectiveDrift.name: drift + 0.0, EffectiveDiffusion.name: diffusion + 0.0}

    def _integrals(self, form: Form) -> Reals:
        """(density, function)."""
        if not any(form):
            return np.zeros((len(self._densities), len(self._functions)))
        return self._pencil.pairings(self._pencil.operator(form)(self._densities, transposed=True), self._functions)

    def _matrix(self, by_pair: Reals) -> Reals:
        matrix = np.zeros((self._generator.dimension,) * 2)
        rows, columns = np.transpose(self._pairs)
        matrix[rows, columns] = matrix[columns, rows] = by_pair
        return matrix

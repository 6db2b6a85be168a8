"""The entropy production ∫j·A⁻¹j/r of the current j = w(ρv − A∇ρ).

The current has no divergence, so it does no work along ∇ ln ρ, and ∫j·A⁻¹v is left: the work of the force that has no
potential. That is linear in ρ, and needs no division by a density that may be round-off.
Likewise, a jump at the rate k adds k ln(wk/w′k′), with the primes for the jump back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.discrete.generator import Generator
from driftcell.formulas.expression import ZERO, Expression, apply, coordinate, evaluate, in_material, substituted, total
from driftcell.model.axes import Jump, States
from driftcell.model.model import Model
from driftcell.model.terms import Form, Terms, form_of, times
from driftcell.model.unit_cell import scattered_points
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Value

_SAMPLES = 2**12
_SINGULAR = 1e-12  # a pivot of A, beside its greatest value


class EntropyProduction(Quantity):
    name = "entropy_production"

    @property
    def is_asked(self) -> bool:
        return self.asked.entropy_production

    def check(self) -> None:
        self.require_steady_generator(self.name)
        model = self.problem.model
        if not model.variables:  # then a singular diffusion is refused in any case
            return
        points = scattered_points(model.domain, _SAMPLES)
        for rate, back, _ in (each for material in model.fluids for each in _jumps(model.with_rates_of(material))):
            forth, reverse = evaluate([model.in_pores(rate), back], points).T
            if ((forth > 0) & (reverse <= 0)).any():
                cause = (
                    "it is infinite, since a jump between two states has no jump back. Give that a rate, however small."
                )
                raise CaseError("compute.entropy_production", cause)
        for terms in filter(None, form_of(model)):
            for axis, (pivot, _) in _eliminated(terms).items():
                pivots = evaluate([model.in_pores(pivot)], points)
                if (pivots <= _SINGULAR * np.nanmax(pivots)).any():
                    raise CaseError(
                        "compute.entropy_production",
                        f"it needs the inverse of the diffusion, which is singular along {model.domain.axes[axis].name}"
                        ". Without noise in every direction, the entropy production depends on how time reverses the "
                        "variables. Give the work that you mean as an observable, such as F*v.",
                    )

    def compute(self, generator: Generator) -> Value:
        model = generator.model
        if model.is_reversible:
            return Value(np.array(0.0), proven_error=0.0)
        pencil, form = generator.pencil, form_of(model)
        in_jumps = total(
            apply("where", apply("less", 0, rate), rate * (apply("log", rate / back) + rise), 0)
            for rate, back, rise in _jumps(model)
        )
        power: Form = [
            {(None, None): _power(terms) + in_material(in_jumps, material.key)} if material else {}
            for terms, material in zip(form, model.materials, strict=True)
        ]
        against_slopes: Form = [
            {(None, a): factor for (a, b), factor in terms.items() if isinstance(a, int) and b is None}
            for terms in form
        ]
        gain, loss = (
            pencil.pairings(pencil.measure, pencil.operator(times(each, pencil.weights))(pencil.one)).item()
            for each in (power, against_slopes)
        )
        unit = float(np.abs(generator.effective_diffusion).max()) / model.unit_cell.length**2
        return replace(Value.signed(gain + loss, unit or abs(gain)), reach=abs(gain))


def _jumps(model: Model) -> Iterator[tuple[Expression, Expression, Expression]]:
    """For each step along each set of states: its rate, that of the jump back, and the rise of the potential."""
    for index, axis in model.variables.items():
        if not isinstance(axis, States):
            continue
        terms, state = axis.terms(index), coordinate(index)
        for step in range(1, axis.count):
            moved = {state: apply("mod", state + step, axis.count)}
            back = substituted(-terms[Jump(index, axis.count - step), None], moved)
            yield -terms[Jump(index, step), None], back, substituted(model.potential, moved) - model.potential


def _power(terms: Terms) -> Expression:
    """v·A⁻¹v."""
    return sum((v * v / pivot for pivot, v in _eliminated(terms).values() if v is not ZERO), ZERO)


def _eliminated(terms: Terms) -> dict[int, tuple[Expression, Expression]]:
    """By axis, the pivot of Gauss's elimination on A, and what it leaves of −v."""
    axes, left = sorted({a for a, _ in terms if isinstance(a, int)}), dict(terms)
    for place, k in enumerate(axes):
        for i in axes[place + 1 :]:
            if (entry := left.get((i, k), ZERO)) is not ZERO:
                for j in (*axes[place + 1 :], None):
                    left[i, j] = left.get((i, j), ZERO) - entry / left[k, k] * left.get((k, j), ZERO)
    return {k: (left.get((k, k), ZERO), left.get((k, None), ZERO)) for k in axes}

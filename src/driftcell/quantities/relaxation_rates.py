"""The slowest rates at which periodic disturbances decay: the eigenvalues of −L with the least real parts.

Shift and invert finds those nearest to a point, and each only once. So the search is repeated without those found,
until a new one lies so far out that no slower one can be left. An eigenvalue with the real part R has an imaginary
part of at most √(CR), where C is the greatest v·A⁻¹v.
"""

from __future__ import annotations

import math

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError, SolveError
from driftcell.discrete.generator import Generator
from driftcell.formulas.expression import coordinate, dot
from driftcell.linalg.eigen import DominantModes, missing_slepc
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.value import Value

_SPARE = 3  # eigenvalues beyond those wanted, in each search
_MOST = 300  # eigenvalues that may be found on the way
_FAR_SHIFT = 2.0  # times the greatest imaginary part; from there, near and slow mean nearly the same
_FREQUENCY_SAFETY = 2.0
_REAL = 1e-6  # an imaginary part, beside the real one, with which round-off has split a double eigenvalue
_TIES = 1e-5  # real parts this close are listed by their imaginary parts
_ALIASED = 8.0  # kT; beyond it the Fourier basis needs hundreds of points to be rid of such modes
_ROUND_OFF = 1e-15  # of the fastest rate of the mesh
_SOLVER_SHARE, _FINEST = 0.03, 1e-13


class _Frequency(Value):
    """An imaginary part. It is judged beside the whole eigenvalue, whose real part is its reach."""

    @property
    def norm(self) -> float:
        return math.hypot(super().norm, self.reach)


class RelaxationRates(Quantity):
    name, vectors = "relaxation_rates", 100

    @property
    def is_asked(self) -> bool:
        return bool(self.asked.relaxation)

    def check(self) -> None:
        self.require_steady_generator("relaxation")
        self.require_periodic_cell("relaxation")
        if cause := missing_slepc(self.problem.comm):
            raise CaseError("compute.relaxation", cause)

    def compute(self, generator: Generator) -> dict[str, Value]:
        pencil, count, survey = generator.pencil, self.asked.relaxation, generator.survey
        if self.discretisation.basis == "fourier" and self.problem.spec.basis == "auto" and survey.barrier > _ALIASED:
            raise SolveError("its points take wiggles on top of a barrier for slow modes.")
        steepness = survey.cell_peclet**2 * survey.diffusion_size / generator.model.unit_cell.length**2
        modes = DominantModes(
            pencil.comm, pencil.one.size, pencil.size - pencil.clusters.total, generator.context.options
        )
        frequency = _frequency(generator)
        found: list[tuple[complex, Reals]] = []
        shift, slowest, height = pencil.least_shift, math.inf, 0.0
        while modes.are_left:
            tolerance = max(_SOLVER_SHARE * self.aim / (1 + (shift + height) / slowest), _FINEST)
            with pencil.solver(shift, max(tolerance / 10, _FINEST)) as solve:

                def inverse(u: Reals) -> Reals:
                    return pencil.centred(solve(pencil.balanced(pencil.mass(u[None]))))[0]

                new = modes.find(inverse, _SPARE + len(found) // 4 if found else count + _SPARE, tolerance)
            nearest = min((abs(1 / value) for value, _ in new), default=math.inf)
            is_complete = len(_listed(found)) >= count and nearest > math.hypot(shift + slowest, height) * (1 - _TIES)
            found += [(1 / value - shift, vector) for value, vector in new]
            if is_complete:
                break
            if len(found) > _MOST:
                raise SolveError(
                    f"the drift is too strong for the relaxation rates: among the {len(found)} eigenvalues that are "
                    "nearest to 0, the slowest cannot be told."
                )
            slowest = abs(_listed(found)[:count][-1][0].real)
            height = math.sqrt(steepness * slowest)
            if generator.model.variables:  # for which that is no bound
                seen = max(rate.imag**2 / abs(rate.real) for rate, _ in _listed(found)[:count])
                height = max(height, _FREQUENCY_SAFETY * max(frequency, math.sqrt(seen * slowest), slowest))
            shift = max(pencil.least_shift, min(height**2 / slowest / 2, _FAR_SHIFT * height))
            if modes.next_size and len(_listed(found)) < count:  # those found are the slow hops between wells
                slowest = 1 / modes.next_size
                shift = max(shift, slowest / 100)
        if len(listed := _listed(found)[:count]) < count:
            raise SolveError(f"this mesh is too coarse to have {count} relaxation rates.")
        pencil.note("relaxation", np.stack([vector for _, vector in listed]))
        spacing = min(np.divide(generator.model.unit_cell.sides, generator.geometry.resolution))
        round_off, values = _ROUND_OFF * survey.diffusion_size / spacing**2, {}
        for k, (rate, _) in enumerate(listed):
            error = self.aim / 3 * abs(rate.real) + round_off
            values[f"{k}.0"] = Value(np.array(rate.real), own_error=error)
            values[f"{k}.1"] = _Frequency(np.array(rate.imag), reach=abs(rate.real), own_error=error)
        return values


def _frequency(generator: Generator) -> float:
    """How fast the longest wave along any axis turns, in a medium with variables. Other media go by their survey."""
    model, squares = generator.model, [0.0]
    if not model.variables or len(model.materials) > 1:
        return 0.0
    speed = generator.mean(dot(model.fluids[0].velocity, model.fluids[0].velocity))
    squares.append(speed * (math.tau / min(model.unit_cell.sides)) ** 2)
    for index, axis in model.continuous_variables.items():
        drift, place = model.drift_along(index), coordinate(index)
        if axis.is_periodic:
            squares.append(generator.mean(drift * drift) * (math.tau / axis.length) ** 2)
        else:  # less the part of the drift that only balances the noise
            variance = generator.mean((place - generator.mean(place)) ** 2)
            squares.append(generator.mean(drift * drift) / variance - (generator.mean(axis.diffusion) / variance) ** 2)
    return math.sqrt(max(squares))


def _listed(found: list[tuple[complex, Reals]]) -> list[tuple[complex, Reals]]:
    """By rising real part. A conjugate pair stands once, and a multiple eigenvalue as often as it occurs."""
    rounded = [(rate if abs(rate.imag) > _REAL * abs(rate.real) else complex(rate.real), u) for rate, u in found]
    upper = [(rate, u) for rate, u in rounded if rate.imag >= 0]
    reals = [rate.real for rate, _ in upper]

    def place(rate: complex) -> tuple[float, float]:
        return min(real for real in reals if abs(real - rate.real) <= _TIES * abs(real)), rate.imag

    return sorted(upper, key=lambda entry: place(entry[0]))

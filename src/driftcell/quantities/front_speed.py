"""The speed of a KPP front: the least (μ(k) + growth)/k, with μ(k) the principal eigenvalue of L + kL₁ + k²L₂.

One small space serves every k. It grows by Davidson's method, for the eigenfunction at the k that is best so far.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Generator
from driftcell.model.terms import scaled, tilted
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.subspace import ROUGH, Subspace
from driftcell.quantities.value import Value

_STEPS = 150
_SETTLED_STEPS = 3  # over which the speed must have stayed
_REACH = math.log(1.5)  # of one step in ln k; further away the space is not to be trusted
_STEEPEST = 1e4  # times the k of the effective diffusion
_ACROSS = 1e-12  # of a direction, along the pores


class _Mode(NamedTuple):
    k: float
    rate: float  # μ(k)
    coefficients: Reals  # of the eigenfunction, as a column


class FrontSpeed(Quantity):
    name = "front_speed"

    @property
    def is_asked(self) -> bool:
        return self.asked.front is not None

    def check(self) -> None:
        self.require_steady_generator("front")
        self.require_periodic_cell("front")

    def compute(self, generator: Generator) -> Value:
        assert self.asked.front
        growth, direction = self.asked.front
        if generator.pores and np.linalg.norm(generator.pores.directions @ direction) < _ACROSS:
            return Value(np.array(0.0), proven_error=0.0)
        pencil, diffusion = generator.pencil, float(direction @ generator.effective_diffusion @ direction)
        first = tilted(pencil.stiffness_form, direction)
        operators = [pencil.stiffness, pencil.operator(first), pencil.operator(scaled(tilted(first, direction), 0.5))]
        # No front passes through a closed pore, though the population in it grows.
        clusters = pencil.clusters
        inside = pencil.one * np.isin(clusters.labels, np.flatnonzero(clusters.is_open))
        space, unit = Subspace(pencil, operators), 2 * math.sqrt(growth * diffusion)
        space.add(inside)
        slowest = math.sqrt(growth / diffusion)
        k, speeds = min(slowest, 1 / generator.model.unit_cell.length), []
        with ExitStack() as stack:
            shifts = pencil.least_shift, max(growth, pencil.least_shift)
            solves = [stack.enter_context(pencil.solver(shift, ROUGH)) for shift in shifts]
            for _ in range(_STEPS):
                k, rate, coefficients = _best_mode(space, growth, k)
                speeds.append((rate + growth) / k)
                u = space.functions(coefficients)
                residual = rate * pencil.mass(u) + sum(k**j * operator(u) for j, operator in enumerate(operators))
                for solve in solves:
                    space.add(inside * pencil.centred(solve(pencil.balanced(residual))))
                # The eigenfunction has the norm 1, and the last correction would be its error.
                correction, change = math.sqrt(abs(space.matrices[0, -1, -1])), np.ptp(speeds[-_SETTLED_STEPS - 1 :])
                size = max(abs(speeds[-1]), unit / 100)
                if len(speeds) > _SETTLED_STEPS and change <= self.aim * size / 3 and correction**2 <= self.aim / 100:
                    pencil.note("front", u)
                    return replace(Value.signed(speeds[-1], unit, share=0.1), own_error=3 * float(change))
                if k > _STEEPEST * slowest:
                    break
        raise SolveError(
            "the speed of the front did not settle, since it is much thinner than the cell. Lower its growth rate."
        )


def _best_mode(space: Subspace, growth: float, near: float) -> _Mode:
    """At the k of the least speed, among those within a step of `near`."""
    from scipy.optimize import minimize_scalar

    left, right = space.bases()
    projected = -left @ space.matrices[1:] @ right

    def matrix(k: float) -> Reals:
        return np.asarray(projected[0] + k * projected[1] + k * k * projected[2])

    def speed(logarithm: float) -> float:
        k = near * math.exp(logarithm)
        return float(np.linalg.eigvals(matrix(k)).real.max() + growth) / k

    found = minimize_scalar(speed, bounds=(-_REACH, _REACH), method="bounded", options={"xatol": 1e-7})
    k = near * math.exp(found.x)
    rates, modes = np.linalg.eig(matrix(k))
    best = rates.real.argmax()
    return space.comm.bcast(_Mode(k, float(rates[best].real), right @ modes[:, [best]].real))

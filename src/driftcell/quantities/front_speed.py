"""The speed of a KPP front: the least (μ(k) + growth)/k, with μ(k) the principal eigenvalue of L + kL₁ + k²L₂.

One small space serves every k. It grows by Davidson's method, for the eigenfunction at the k that is best so far.
"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Generator
from driftcell.discrete.pencil import Solve
from driftcell.model.terms import added, scaled, tilted
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.subspace import ROUGH, Subspace
from driftcell.quantities.value import Value

_PLAIN_STEPS, _STEPS = 20, 150
_STALE = 0.1  # a change of k that takes a new solver
_CLOSE = 1e-3  # the residual of its solves
_SETTLED_STEPS = 3  # over which the speed must have stayed
_SAME = 1e-12  # eigenvalues this close are those of equal channels
_REACH = 0.5  # of one step in ln k; further away the space is not to be trusted
_STEEPEST = 1e4  # times the k of the effective diffusion
_ACROSS = 1e-12  # of a direction, along the pores


class _Mode(NamedTuple):
    rate: float  # μ(k)
    coefficients: Reals  # of the eigenfunction, as a column
    step: float  # in ln k, towards the least speed


class FrontSpeed(Quantity):
    name, vectors = "front_speed", 100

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
        search = _Search(generator, growth, direction, self.aim)
        if found := search.run(_PLAIN_STEPS, is_tilted=False) or search.run(_STEPS, is_tilted=True):
            return found
        raise SolveError(
            "the speed of the front did not settle, since it is much thinner than the cell. Lower its growth rate."
        )


class _Search:
    """Collective. For a wide front the solves of L itself will do. A thin one needs those of L + kL₁ + k²L₂."""

    def __init__(self, generator: Generator, growth: float, direction: tuple[float, ...], aim: float) -> None:
        pencil, length = generator.pencil, generator.model.unit_cell.length
        diffusion = float(direction @ generator.effective_diffusion @ direction)
        self._pencil, self._growth, self._aim = pencil, growth, aim
        self._unit, self._margin = 2 * math.sqrt(growth * diffusion), max(growth, diffusion / length**2)
        first = tilted(pencil.stiffness_form, direction)
        self._forms = first, scaled(tilted(first, direction), 0.5)
        self._operators = [pencil.stiffness, *map(pencil.operator, self._forms)]
        # No front passes through a closed pore, though the population in it grows.
        self._inside = np.isin(pencil.clusters.labels, np.flatnonzero(pencil.clusters.is_open))
        self._usual = math.sqrt(growth / diffusion)
        self._first_k = min(self._usual, 1 / length)

    def run(self, steps: int, is_tilted: bool) -> Value | None:
        pencil, growth, k, speeds = self._pencil, self._growth, self._first_k, []
        space = Subspace(pencil, self._operators)
        space.add(self._inside * pencil.one)
        with ExitStack() as stack:
            solve, solved_k, step = None, 0.0, _REACH
            for _ in range(steps):
                rate, coefficients, growing = _principal_mode(space, growth, k)
                speeds.append((rate + growth) / k)
                u = space.functions(coefficients)
                residual = rate * pencil.mass(u) + sum(k**j * operator(u) for j, operator in enumerate(self._operators))
                if solve is None or (is_tilted and abs(k - solved_k) > _STALE * k):
                    stack.close()
                    highest = max(speeds[-_SETTLED_STEPS:])
                    solve, solved_k = stack.enter_context(self._solver(k * is_tilted, k * highest - growth)), k
                # The eigenfunction has the norm 1, and the correction is about its error.
                square = space.add_rest(self._inside * solve(residual))
                change = float(np.ptp(speeds[-_SETTLED_STEPS - 1 :]))
                size = max(abs(speeds[-1]), self._unit / 100)
                if len(speeds) > _SETTLED_STEPS and change <= self._aim * size / 3 and square <= self._aim / 100:
                    pencil.note("front", u)
                    return replace(Value.signed(speeds[-1], self._unit, share=0.1), own_error=3 * change)
                # A step that turns back shows how far the space is to be trusted.
                reach = min(_REACH, abs(step) * (0.5 if step * growing < 0 else 2) + self._aim**0.5)
                step = float(np.clip(growing, -reach, reach))
                if (k := k * math.exp(step)) > _STEEPEST * self._usual:
                    break
        return None

    def _solver(self, k: float, rate: float) -> AbstractContextManager[Solve]:
        """Its shift is a little above the principal eigenvalue."""
        if not k:
            return self._pencil.solver(self._margin, ROUGH)
        first, second = self._forms
        pencil = self._pencil.with_terms(added(scaled(first, k), scaled(second, k * k)))
        return pencil.solver(rate + self._margin, _CLOSE)


def _principal_mode(space: Subspace, growth: float, k: float) -> _Mode:
    left, right = space.bases()
    plain, first, second = -left @ space.matrices[1:] @ right
    rates, modes = np.linalg.eig(plain + k * first + k * k * second)
    # Under a strong drift, waves decay hardly faster, and on a small space or a coarse mesh may seem to lead.
    best = np.lexsort([rates.real, rates.imag == 0])[-1]
    duals, mode, rate = np.linalg.inv(modes), modes[:, best], float(rates[best].real)
    slopes = first + 2 * k * second
    row, column, gaps = duals[best] @ slopes @ modes, duals @ slopes @ mode, rate - rates
    gaps[np.abs(gaps) <= _SAME * (abs(rate) + growth)] = np.inf
    curvature = 2 * (duals[best] @ second @ mode + (row * column / gaps).sum()).real
    # Newton's step for kμ′ − μ = growth, in k², in which a uniform medium is linear.
    excess = k * row[best].real - rate - growth
    change = -2 * excess / (k * k * curvature) if curvature > 0 else -math.copysign(math.inf, excess)
    return space.comm.bcast(_Mode(rate, right @ mode.real[:, None], math.log(np.clip(1 + change, 1e-2, 1e2)) / 2))

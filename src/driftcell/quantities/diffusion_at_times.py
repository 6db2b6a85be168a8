"""The covariance of X(t) − X(0) over 2t: D(t) = ⟨A⟩ + t⟨L₁ φ(tL) (L₁1 − b̄)⟩, with φ(z) = (eᶻ − 1 − z)/z².

One rational Krylov space serves all times. Its shifts are spread over the range of 1/t.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Complexes, Reals
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Generator
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.quantities.quantity import Quantity
from driftcell.quantities.subspace import ROUGH, Subspace
from driftcell.quantities.value import Tensor, Value

_SHIFT_RATIO = 30.0  # between neighbours, at most
_PER_SHIFT, _FEW_PER_SHIFT = 3, 2  # solves in each round; the latter for a loose aim
_LOOSE = 5e-4
_REACH = 2.0  # over t, the rate that matters most at the time t
_ROUNDS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2
_ROUND_OFF = 1e-13  # of ⟨A⟩, which cancels where there are barriers or walls
_BELOW_BOUNDS = 0.05  # of the error that the bounds of Ā leave
_AT_WALLS, _AT_CONTRAST, _ONSET = 0.35, 2.5, 0.05
_LAYER = 0.5  # of a cell: the distance of diffusion below which that layer is missed
_SERIES = 0.02  # below it φ is taken from its series


class DiffusionAtTimes(Quantity):
    name, vectors = "diffusion_at_times", 100

    @property
    def is_asked(self) -> bool:
        return bool(self.asked.times)

    def check(self) -> None:
        self.require_steady_generator("times")

    def compute(self, generator: Generator) -> dict[str, Value]:
        times, spreading = np.array(self.asked.times), Spreading(generator)
        central, pores = EffectiveDiffusion(self.problem).compute(generator), generator.pores
        # The bounds of Ā say nothing of the throats along a blocked axis.
        if central.proven_error is None or not pores or len(pores.directions) < generator.dimension:
            values = spreading.at(times, self.aim)
            family = self.discretisation.unresolved.family if self.discretisation.basis == "p1" else None
            if family and (pores or family.jumps or family.has_interfaces or generator.geometry.is_fitted):
                values = _with_thin_layers(_crossing_time(generator, family.axes), spreading.initial, times, values)
        else:
            values = spreading.at(times, max(self.aim, _BELOW_BOUNDS * central.proven_error))
            values = _on_voxels(generator, central, spreading.initial_fall(), times, values)
        return {str(k): value for k, value in enumerate(values)}


def _with_thin_layers(crossing: float, initial: Reals, times: Reals, values: list[Tensor]) -> list[Tensor]:
    """At a wall or a jump, D(t) first falls as √t. Until a cell is crossed, all meshes agree that it falls as t."""
    shortfalls = np.maximum(_LAYER * np.sqrt(crossing / times) - 1, 0)
    return [
        replace(value, own_error=value.own_error + float(shortfall) * value.length(value.array - initial))
        for value, shortfall in zip(values, shortfalls, strict=True)
    ]


def _crossing_time(generator: Generator, axes: Iterable[int]) -> float:
    """Of a cell of the mesh, in the best conductor. Along other `axes` nothing changes, and the cells stay long."""
    spacings = np.divide(generator.geometry.unit_cell.sides, generator.geometry.resolution)
    return float(spacings[[*axes]].max() ** 2 / generator.survey.diffusion_size)


def _on_voxels(generator: Generator, central: Value, fall: Reals, times: Reals, values: list[Tensor]) -> list[Tensor]:
    """A scan has no other mesh to compare with. But its elements overestimate D(t) by about the share that they do Ā.

    That sets in as a voxel is crossed. Beside it there is the layer along each interface that no voxel resolves, whose
    size the initial `fall` of D(t) measures. The factors were fitted to refined images, and the estimate is no bound.
    """
    assert central.proven_error is not None
    crossing = _crossing_time(generator, range(generator.dimension))
    excess = generator.effective_diffusion.diagonal() / central.array.diagonal() - 1
    in_layers = crossing * fall.max() * (_AT_WALLS + _AT_CONTRAST * (1 - generator.survey.contrast**-0.2))
    found = []
    for onset, value in zip(np.sqrt(times / (times + _ONSET * crossing)), values, strict=True):
        roots = np.sqrt(1 + onset * excess)
        error = onset * max(central.proven_error, in_layers) + value.own_error
        found.append(Tensor(value.array / np.outer(roots, roots), proven_error=float(error)))
    return found


class Spreading:
    """Collective."""

    def __init__(self, generator: Generator) -> None:
        self._generator, self._pencil, self.initial = generator, generator.pencil, generator.pencil.mean_diffusion()
        if self._pencil.is_by_axis:
            self.initial = np.diag(self.initial.diagonal())
        sizes = [np.trace(self.initial), np.trace(generator.effective_diffusion), math.inf]
        crossing = min(size for size in sizes if size > 0) / generator.model.unit_cell.length**2
        self._slow = max(float(crossing), self._pencil.least_shift)  # the rate at which the cell is crossed
        # Round-off may bring a constant into the space. It never decays, so it must count on neither side.
        loads, pairings = self._pencil.drift_loads()
        self._loads, self._pairings = self._pencil.balanced(loads), self._pencil.balanced(pairings, adjoint=True)
        self._space = Subspace(self._pencil, [self._pencil.stiffness])
        self._inputs = self._outputs = np.zeros((0, len(loads)))  # the loads by test, and the pairings by function

    def at(self, times: Reals, aim: float) -> list[Tensor]:
        """Each round is judged by a smaller space, which lacks one of the solves at each shift. Raises SolveError."""
        pencil, space, shifts = self._pencil, self._space, self._shifts(times)
        count = _PER_SHIFT if aim < _LOOSE else _FEW_PER_SHIFT
        for done in range(_ROUNDS):
            kept = [np.eye(len(space))]
            for shift in shifts:
                with pencil.solver(shift, ROUGH) as solve:
                    for k in range(count):
                        # Each solve aims at another shift near its own, which the space does not yet serve.
                        spread = _SHIFT_RATIO ** ((k + (done * _GOLDEN + 0.5) % 1) / count - 0.5)
                        near = (shift if shift > pencil.least_shift else 1 / times.max()) / spread
                        residuals = self._residuals(near)
                        self._add(pencil.centred(solve(residuals if shift else pencil.balanced(residuals))))
                        if k != 1:
                            kept.append(self._resolvents(near))
            smaller = np.hstack([np.pad(each, [(0, len(space) - len(each)), (0, 0)]) for each in kept])
            values, before = self._projected(times, None), self._projected(times, smaller)
            changes = [value.distance(other) for value, other in zip(values, before, strict=True)]
            noise = [value.length(_ROUND_OFF * self.initial) for value in values]
            if all(change <= max(aim, 10 * floor) for change, floor in zip(changes, noise, strict=True)):
                pencil.note("spreading", space.functions(self._resolvents(1 / times.min())))
                errors = np.add(changes, noise).tolist()
                return [Tensor(value.array, own_error=error) for value, error in zip(values, errors, strict=True)]
        raise SolveError(
            f"the diffusion at the time {times[np.argmax(changes)]:g} did not settle in {len(space)} solves, since it "
            "oscillates for too long. Leave that time out, or loosen the tolerance."
        )

    def initial_fall(self) -> Reals:
        """By axis, −D′(0)/D(0) for pure diffusion, with a lumped mass."""
        pencil = self._pencil
        squares = pencil.pairings(self._loads / pencil.mass(pencil.one), self._loads).diagonal()
        return np.asarray(
            squares / pencil.pairings(pencil.one, pencil.mass(pencil.one))[0] / self.initial.diagonal() / 2
        )

    def _shifts(self, times: Reals) -> list[float]:
        """Falling. Below the rate at which the cell is crossed, there are at most a few slow modes, which 0 finds."""
        slow, least = self._slow, self._pencil.least_shift
        highest, lowest = 1 / times.min(), max(1 / times.max(), slow)
        if highest <= slow:
            return [least]
        count = max(1, math.ceil(math.log(highest / lowest) / math.log(_SHIFT_RATIO)))
        shifts = (_REACH * np.geomspace(highest, lowest, 2 * count + 1)[1::2]).tolist()
        return [*shifts, least] if 1 / times.max() < slow else shifts

    def _resolvents(self, shift: float) -> Reals:
        """The coefficients of what the space gives for (shift − L)⁻¹ of the loads."""
        space = self._space
        left, right = space.bases()
        matrix = shift * np.eye(len(left)) + left @ space.matrices[1] @ right
        loads = left @ self._inputs
        return np.asarray(space.comm.bcast(right @ np.linalg.lstsq(matrix, loads, rcond=1e-15)[0]))

    def _residuals(self, shift: float) -> Reals:
        if not len(self._space):
            return self._loads
        u = self._space.functions(self._resolvents(shift))
        return self._loads - self._pencil.stiffness(u) - shift * self._pencil.mass(u)

    def _add(self, functions: Reals) -> None:
        pencil = self._pencil
        self._space.add(functions)
        coupled = np.eye(len(functions)) if pencil.is_by_axis else 1.0
        self._inputs = np.vstack([self._inputs, coupled * pencil.pairings(pencil.weighted(functions), self._loads)])
        self._outputs = np.vstack([self._outputs, coupled * pencil.pairings(functions, self._pairings)])

    def _projected(self, times: Reals, spanning: Reals | None) -> list[Tensor]:
        space = self._space
        left, right = space.bases(spanning)
        rates, modes = np.linalg.eig(left @ space.matrices[1] @ right)
        rates = np.abs(rates.real) + 1j * rates.imag  # a mode that grows is the mesh's, and carries next to nothing
        inputs = np.linalg.solve(modes, left @ self._inputs)
        outputs = self._outputs.T @ right @ modes
        gains = [((outputs * t * _phi(-t * rates)) @ inputs).real for t in times]
        if not self._generator.model.is_reversible and times.max() * self._slow > 1:
            # Under a drift, the elements give this form another limit than Ā. Along a blocked axis that would be all.
            limit = ((outputs / np.where(rates, rates, np.inf)) @ inputs).real
            offset = self._generator.effective_diffusion - self.initial - limit
            gains = [gain + offset * t / (t + 1 / self._slow) for gain, t in zip(gains, times, strict=True)]
        return self._pencil.comm.bcast([Tensor(self.initial + (gain + gain.T) / 2) for gain in gains])


def _phi(z: Complexes) -> Complexes:
    is_small = np.abs(z) < _SERIES
    small, large = np.where(is_small, z, 0), np.where(is_small, 1, z)
    series = sum(small**k / math.factorial(k + 2) for k in range(7))
    return np.where(is_small, series, ((np.exp(large) - 1) / large - 1) / large)

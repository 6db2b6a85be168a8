"""Solving for the flow under a unit force, by flexible conjugate gradients with the block preconditioner.

The matrix is indefinite, but the preconditioner's steps have little divergence, and on such flows it is definite.

The permeability is taken from load·x + x·residual, whose error is the square of the residual. So residuals are measured
in that way: as the root of the relative error which they leave in it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from driftcell.base.arrays import Reals, Values
from driftcell.base.errors import SolveError
from driftcell.flow.assembled import StokesOperator
from driftcell.flow.preconditioner import BlockPreconditioner
from driftcell.linalg.context import SolverContext
from driftcell.linalg.krylov import Watcher, run_as_ksp
from driftcell.linalg.observer import Iterate, SolveRecord
from driftcell.linalg.options import FLOW, Settings
from driftcell.linalg.solver import RESTORED_SLACK
from driftcell.parallel.collective import reduced

_KEPT_STEPS = {np.float32: 2, np.float64: 4}  # each takes two vectors
_WIDE = 1e3  # a mobility beyond which single precision loses the curvature of the velocity
_PATIENCE = 15  # steps within which the error must halve
_NOTHING = 1e-14  # of the flux that the force would drive if no pressure built up
_PIECE = 2**12  # nodes
_PASSES = 4  # each from the true residual of the one before


class Stalled(SolveError):
    """All ranks raise it together."""


def solve_flow(
    preconditioner: BlockPreconditioner, axis: int, name: str, rtol: float, context: SolverContext
) -> Values:
    """Collective. Raises Stalled."""
    stokes = preconditioner.stokes
    solve = _Solve(preconditioner, axis, name, rtol, context)
    precision = "single" if stokes.precision is np.float32 else "double"
    description = f"flexible CG on the staggered grid, in {precision} precision, with {preconditioner.description}"
    settings: Settings = {"ksp_type": "python", "ksp_rtol": str(rtol), "pc_type": "none"} | context.options.of(FLOW)
    context.settings[name] = settings
    with context.options.applied(FLOW, settings, stokes.grid.comm):
        if not run_as_ksp(StokesOperator(stokes), FLOW, description, solve.run):
            raise Stalled(
                f"the solve '{name}' failed: a relative residual of {solve.residual:.1e} after {solve.count} "
                f"iterations, where {rtol:.1e} is needed. Try -flow_pc_type fieldsplit, or lu for a small grid."
            )
    context.records.append(SolveRecord(name, solve.count, solve.residual, solve.is_restored))
    context.observer.solved(context.records[-1], solve.stored_form())
    return solve.values


class _Solve:
    def __init__(
        self, preconditioner: BlockPreconditioner, axis: int, name: str, rtol: float, context: SolverContext
    ) -> None:
        self._preconditioner, self._stokes, self._comm = (
            preconditioner,
            preconditioner.stokes,
            preconditioner.stokes.grid.comm,
        )
        self._axis, self._name, self._rtol, self._observer = axis, name, rtol, context.observer
        self.values, self.count, self.residual, self.is_restored = self._stokes.zeros(), 0, math.inf, False
        if stored := context.observer.stored(name):
            for lane, (is_free, unit) in enumerate(zip(self._stokes.free, self._stokes.grid.units, strict=True)):
                self.values[1:, lane] = is_free[1:] * stored[0][:, lane] / unit
            self.count, self.is_restored = stored[1], True

    def stored_form(self) -> Reals:
        return self._stokes.grid.stored_form(self.values)

    def run(self, monitor: Watcher) -> bool:
        """The recurrence drifts, so only a true residual that needs no further step ends the solve."""
        stokes = self._stokes
        if stokes.precision is np.float32 and self._preconditioner.greatest_mobility > _WIDE:
            return False
        kept = [(stokes.zeros(), stokes.zeros()) for _ in range(_KEPT_STEPS[stokes.precision])]
        for count in range(_PASSES):
            before, is_fresh = self.count, not (count or self.is_restored)
            residual = stokes.load(self._axis) if is_fresh else stokes.residual(self.values, self._axis, kept[0][1])
            if not self._iterate(residual, kept, monitor, is_repeat=count > 0):
                return False
            if self.count == before:
                return True
            del residual
        return False

    def _iterate(self, residual: Values, kept: list[tuple[Values, Values]], monitor: Watcher, is_repeat: bool) -> bool:
        """`kept` has room for the latest steps and their images. The steps are conjugate to each other."""
        errors: list[float] = []
        curvatures: dict[int, float] = {}  # by the place of a step in `kept`
        for done in itertools.count():
            step, image = kept[place := done % len(kept)]
            errors.append(self._preconditioner.begin(residual, step))
            if not min(errors[-_PATIENCE:]) < min(errors[:-_PATIENCE], default=math.inf) / 2 or math.isnan(errors[-1]):
                break
            self._judge(residual, errors[-1])
            if done or not is_repeat:
                self._report(monitor, done)
            if self.residual <= self._rtol * (1 if done else RESTORED_SLACK):
                return True
            self._preconditioner.finish(step)
            self._stokes.multiply(step, image)
            curvatures.pop(place, None)
            products = reduced(self._comm, [np.vdot(kept[other][0], image) for other in curvatures])
            for (other, curvature), product in zip(curvatures.items(), products, strict=True):
                _add(step, -product / curvature, kept[other][0])
                _add(image, -product / curvature, kept[other][1])
            curvatures[place], along = reduced(self._comm, [np.vdot(step, image), np.vdot(step, residual)])
            if not abs(curvatures[place]) > 0:
                break
            _add(self.values, along / curvatures[place], step)
            _add(residual, -along / curvatures[place], image)
            self.count, self.is_restored = self.count + 1, False
        return False

    def _judge(self, residual: Values, error: float) -> None:
        own = self._stokes.flux(self.values, self._axis) + np.vdot(self.values, residual)
        size = max(float(reduced(self._comm, own)), error)
        if size <= _NOTHING * self._preconditioner.unhindered[self._axis]:
            raise Stalled(
                f"the solve '{self._name}' found no flow: the pores lead through the cell along {'xyz'[self._axis]} "
                "only by throats that are too narrow for the grid."
            )
        self.residual = math.sqrt(error / size)

    def _report(self, monitor: Watcher, done: int) -> None:
        monitor(self.count, self.residual)
        if done:
            self._observer.iteration(Iterate(self._name, self.count, self.residual, self._rtol, self.stored_form))


def _add(target: Values, factor: float, values: Values) -> None:
    """In pieces that stay in the cache, since NumPy would make the whole product first."""
    for first in range(0, len(target), _PIECE):
        target[first : first + _PIECE] += float(factor) * values[first : first + _PIECE]

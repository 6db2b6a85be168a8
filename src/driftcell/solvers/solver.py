"""Solving a system to a verified accuracy, or failing with the name of the solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import TracebackType

import numpy as np
from petsc4py import PETSc

from driftcell.arrays import Reals
from driftcell.errors import InputError, SolveError
from driftcell.observer import Observer, SolveRecord
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import error_cause, event
from driftcell.solvers import recipes
from driftcell.solvers.options import ROLES, Settings, SolverOptions
from driftcell.solvers.scalar import System

_ROUND_OFF = 4 * np.finfo(float).eps  # the residual that storing the solution leaves, relative to it
_PASSES = 6  # of the Krylov method, each on the true residual of the one before
_BAD_OPTION = {56, 62, 63, 75, 86, 92}  # PETSc's codes for unsupported, wrong or unknown settings
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


@dataclass
class SolverContext:
    """What the solves on one mesh share, and what they have to report."""

    options: SolverOptions
    observer: Observer
    records: list[SolveRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Settings] = field(default_factory=dict)  # the options in force, by solve
    skipped_recipes: int = 0  # that have failed on this mesh

    @property
    def equilibrates(self) -> bool:
        """hypre takes the constants for the smoothest function, so its unknowns are scaled uniformly."""
        return all(self.options.of(role).get("pc_type") != "hypre" for role in ROLES)


@dataclass
class _Attempt:
    """One right-hand side on its way to a solution."""

    name: str
    load: Reals
    values: Reals
    normalise: Callable[[Reals], Reals]
    reference: float = 0.0  # what residuals are relative to
    floor: float = 0.0  # the residual that round-off alone explains
    iterations: int = 0


class Solver:
    """Solves `system` for any number of right-hand sides with one set-up. `role` is its options prefix."""

    def __init__(self, system: System, role: str, context: SolverContext) -> None:
        self._system, self._role, self._context = system, role, context
        self._user = context.options.of(role)
        ladder = recipes.ladder(system.traits)
        self._ladder = (
            ladder[:1]
            if context.options.chooses_method(role)
            else ladder[min(context.skipped_recipes, len(ladder) - 1) :]
        )
        self._ksp: PETSc.KSP | None = None
        self._correction, self._residual = system.operator.createVecs()
        try:
            self._rtol = float(self._user.get("ksp_rtol") or recipes.DEFAULT_RTOL)
        except ValueError:
            self._rtol = math.nan
        if not 0 <= self._rtol < 1:
            raise InputError(f"-ksp_rtol must be a number from 0 to below 1, not '{self._user['ksp_rtol']}'.")

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if error is None:  # destroying is collective, and an error may not be
            self._release()

    def solve(
        self,
        name: str,
        load: Reals,
        size: float,
        normalise: Callable[[Reals], Reals] = lambda values: values,
        start: Reals | None = None,
    ) -> Reals:
        """Values with K·values = load. `normalise` picks the one solution wanted of a singular system.

        `size` is a natural size of the unknown; a load that is round-off beside it counts as zero.
        """
        start = np.zeros_like(load) if start is None else start
        attempt = _Attempt(name, load, start, normalise)
        attempt.floor = _ROUND_OFF * size * self._norm(np.broadcast_to(1 / self._system.scale, load.shape))
        attempt.reference = max(self._true_residual(attempt), attempt.floor / recipes.DEFAULT_RTOL)
        if stored := self._context.observer.stored(name):
            attempt.values, attempt.iterations = stored[0].reshape(load.shape), stored[1]
        residual = self._true_residual(attempt) if stored else self._residual.norm()
        # Another rank count changes the last digits of a residual that was only just small enough.
        restored = bool(stored) and residual <= 1.5 * self._target(attempt)
        while not restored:
            residual, failure = self._iterate(attempt, residual)
            if not failure:
                break
            self._step_down(name, failure)
            attempt.values = start
            residual = self._true_residual(attempt)
        record = SolveRecord(name, attempt.iterations, residual / attempt.reference if residual else 0.0, restored)
        self._context.records.append(record)
        self._context.observer.solved(record, attempt.values)
        return attempt.values

    def _target(self, attempt: _Attempt) -> float:
        return max(self._rtol * attempt.reference, attempt.floor)

    def _iterate(self, attempt: _Attempt, residual: float) -> tuple[float, str | None]:
        """Correct the values until the true residual is small. Returns it, and why not if it is not."""
        traits, comm = self._system.traits, self._system.space.comm
        first = self._ladder[0] == recipes.ladder(traits)[0] and not self._ladder[0].sturdy
        suited = self._system.space.mesh.solver_defaults if first and "pc_type" not in self._user else {}
        settings = recipes.settings(
            self._ladder[0], traits, {**suited, **self._user}, len(self._ladder) == 1, comm.size
        )
        self._context.settings[attempt.name] = settings
        with self._context.options.applied(self._role, settings):
            try:
                for count in range(_PASSES):
                    if residual <= self._target(attempt):
                        return residual, None
                    reason = self._correct(attempt, settings, residual, margin=0.3 if count else 1.0)
                    previous, residual = residual, self._true_residual(attempt)
                    if reason < 0 or not residual < 0.5 * previous:
                        break
            except PETSc.Error as error:
                if error.ierr in _BAD_OPTION and self._context.options.chooses_method(self._role):
                    raise InputError(f"PETSc refused the solver options: {error_cause(error)}") from None
                return math.nan, f"PETSc reported: {error_cause(error)}"
        if residual <= self._target(attempt) or (reason > 0 and residual <= 10 * attempt.floor):
            return residual, None
        verdict = _REASONS.get(reason, reason) if reason < 0 else "PETSc reported convergence"
        return residual, (
            f"{verdict} after {attempt.iterations} iterations, with a true relative residual of "
            f"{residual / attempt.reference:.1e} where {self._target(attempt) / attempt.reference:.1e} is needed"
        )

    def _correct(self, attempt: _Attempt, settings: Settings, residual: float, margin: float) -> int:
        """One run of the Krylov method on the current residual. Returns its converged reason."""
        ksp = self._ksp = self._ksp or self._set_up(settings)
        target, interruptions = self._target(attempt), []

        def corrected(correction: PETSc.Vec) -> Reals:
            return attempt.normalise(
                attempt.values + self._system.scale * correction.array_r.reshape(attempt.load.shape)
            )

        def monitor(_: PETSc.KSP, count: int, norm: float) -> None:
            # An exception must not cross PETSc, so the solve is cut short and it is raised afterwards.
            try:
                if count and not interruptions:
                    self._context.observer.iteration(
                        attempt.name,
                        attempt.iterations + count,
                        norm / attempt.reference,
                        target / attempt.reference,
                        lambda: corrected(ksp.buildSolution(self._correction.duplicate())),
                    )
            except BaseException as error:
                interruptions.append(error)
                ksp.setTolerances(max_it=count)

        self._monitor: Callable[[PETSc.KSP, int, float], None] | None = monitor
        ksp.setTolerances(rtol=min(0.5, margin * target / residual))
        try:
            ksp.solve(self._residual, self._correction)
        finally:
            self._monitor = None
        if interruptions:
            raise interruptions[0]
        attempt.iterations += ksp.getIterationNumber()
        with np.errstate(all="ignore"):  # a solve that blew up is caught by its residual
            attempt.values = corrected(self._correction)
        return int(ksp.getConvergedReason())

    def _set_up(self, settings: Settings) -> PETSc.KSP:
        with event("SolverSetUp"):
            ksp = PETSc.KSP().create(self._system.space.comm)
            ksp.setOptionsPrefix(f"{self._role}_")
            ksp.setFromOptions()
            self._system.precondition(ksp, settings)
            ksp.setInitialGuessNonzero(False)
            ksp.setMonitor(lambda *state: self._monitor(*state) if self._monitor else None)
        return ksp

    def _step_down(self, name: str, failure: str) -> None:
        failed, *self._ladder = self._ladder
        if not self._ladder:
            advice = (
                " Change the PETSc options, or leave them out."
                if self._context.options.chooses_method(self._role)
                else ""
            )
            raise SolveError(f"the solve '{name}' failed: {failure}.{advice}")
        self._context.skipped_recipes += 1
        self._context.warnings.append(
            f"The solve '{name}' failed with {failed.description} ({failure}), so {self._ladder[0].description} was tried."
        )
        self._release()

    def _true_residual(self, attempt: _Attempt) -> float:
        """Leaves the scaled residual in `self._residual`, and returns its norm."""
        system = self._system
        with np.errstate(all="ignore"):
            self._correction.setArray(attempt.values / system.scale)
            system.operator.mult(self._correction, self._residual)
            self._correction.setArray(attempt.load * system.scale)
        self._residual.aypx(-1, self._correction)
        if (kernel := system.operator.getTransposeNullSpace()).handle:
            kernel.remove(self._residual)  # round-off in the load, which no solution can match
        return self._norm(self._residual.array_r)

    def _norm(self, values: Reals) -> float:
        return math.sqrt(reduced(self._system.space.comm, np.vdot(values, values)))

    def _release(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

"""Solving a system to a verified accuracy, or failing with the name of the solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError, SolveError
from driftcell.linalg import recipes
from driftcell.linalg.context import SolverContext
from driftcell.linalg.krylov import Krylov, reason_name
from driftcell.linalg.observer import Iterate, SolveRecord
from driftcell.linalg.options import relative_tolerance
from driftcell.linalg.scalar import System
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import error_cause, event

STORAGE_RESIDUAL = 4 * math.ulp(1.0)  # the residual that storing the solution leaves, relative to it
_PASSES = 6  # of the Krylov method, each on the true residual of the one before
_SETTLED = 1e-7  # the relative size of a correction that ends iterative refinement
_UNSETTLED = 1e-3  # and of one that may not persist; it enters the effective diffusion squared
_HIGHEST_FLOOR = 1e-7  # the largest relative residual that may be blamed on round-off
FLOOR_SLACK = 10  # a Krylov method stalls a little above the round-off of storage
RESTORED_SLACK = 1.5  # another rank count changes the last digits of a residual that was only just small enough
_FOREIGN = 1e3  # stored values with a residual this much above the first are those of other unknowns
_STALLED_PASS = 0.5  # a pass that leaves more of the residual has met round-off
_STALLED_REFINEMENT = 0.3  # likewise for a step of refinement, in the size of its correction
_BAD_OPTION = {56, 62, 63, 75, 86, 92}  # PETSc's codes for unsupported, wrong or unknown settings


@dataclass
class _Attempt:
    """One right-hand side on its way to a solution. Norms are those of the scaled system."""

    name: str
    load: Reals
    values: Reals
    normalise: Callable[[Reals], Reals]
    size: float  # the natural norm of the solution
    reference: float = 0.0  # what residuals are relative to
    residual: float = 0.0
    iterations: int = 0
    norm: float = 0.0  # of the values

    @property
    def floor(self) -> float:
        """The residual that round-off explains. Values that blew up must not raise it without limit."""
        return max(STORAGE_RESIDUAL * self.size, min(_HIGHEST_FLOOR * self.reference, STORAGE_RESIDUAL * self.norm))


class Solver:
    """Solves `system` for any number of right-hand sides with one set-up. `role` is its options prefix."""

    def __init__(self, system: System, role: str, context: SolverContext) -> None:
        self._system, self._role, self._context = system, role, context
        self._user, self._tuned = context.options.of(role), context.options.chooses_method(role)
        ladder = recipes.ladder(system.traits)
        untried = [recipe for recipe in ladder if recipe.description not in context.failed_recipes]
        self._ladder = ladder[:1] if self._tuned else untried or ladder[-1:]
        plain = self._ladder[0] == ladder[0] and not ladder[0].robust and "pc_type" not in self._user
        self._first_attempt = recipes.first_attempt(system.traits) if plain else {}
        self._krylov: Krylov | None = None
        self._correction, self._residual = system.mat.createVecs()
        self._rtol = relative_tolerance(self._user, recipes.default_rtol(system.traits))

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if error is None:  # destroying is collective, and an error may not be
            self._release()

    def solve(
        self,
        name: str,
        load: Reals,
        size: float,
        normalise: Callable[[Reals], Reals] = lambda values: values,
        start: Reals | None = None,
        ill_conditioned: Callable[[Reals], bool] = lambda values: False,
    ) -> Reals:
        """Values with K·values = load. `normalise` picks the one solution wanted of a singular system.

        `size` is a natural size of the unknown; a load that is round-off beside it counts as zero.
        `ill_conditioned` says that a small residual does not prove a solution accurate: see `_refine_iteratively`.
        """
        start = np.zeros_like(load) if start is None else start
        ones = self._norm(1 / self._system.scale) * math.sqrt(self._system.traits.components)
        attempt = _Attempt(name, load, start, normalise, size * ones)
        self._measure(attempt)
        attempt.reference = max(attempt.residual, attempt.floor / recipes.DEFAULT_RTOL)
        if stored := self._context.observer.stored(name):
            with np.errstate(all="ignore"):
                attempt.values, attempt.iterations = normalise(stored[0].reshape(load.shape)), stored[1]
            self._measure(attempt)
            if not attempt.residual <= _FOREIGN * attempt.reference:
                stored, attempt.values, attempt.iterations = None, start, 0
                self._measure(attempt)
        restored = bool(stored) and attempt.residual <= RESTORED_SLACK * self._acceptable(attempt)
        fallback = attempt.values if attempt.residual <= attempt.reference else start
        while not restored and (failure := self._iterate(attempt)):
            self._step_down(name, failure)
            attempt.values = fallback
            self._measure(attempt)
        if attempt.reference and (ill_conditioned(attempt.values) or self._system.traits.very_fine):
            self._refine_iteratively(attempt)
        record = SolveRecord(
            name, attempt.iterations, attempt.residual and attempt.residual / attempt.reference, restored
        )
        self._context.records.append(record)
        self._context.observer.solved(record, attempt.values)
        return attempt.values

    def _target(self, attempt: _Attempt) -> float:
        return max(self._rtol * attempt.reference, attempt.floor)

    def _acceptable(self, attempt: _Attempt) -> float:
        return max(self._target(attempt), FLOOR_SLACK * attempt.floor)

    def _iterate(self, attempt: _Attempt) -> str | None:
        """Correct the values until the true residual is small. Returns why not, if it is not."""
        target, reason = self._target(attempt), 0
        if attempt.residual <= target:
            return None
        try:
            with self._configured(attempt.name) as krylov:
                for count in range(_PASSES):
                    previous = attempt.residual
                    reason = self._correct(attempt, krylov, min(0.5, (0.3 if count else 1) * target / previous))
                    self._measure(attempt)
                    if attempt.residual <= target or reason < 0 or not attempt.residual < _STALLED_PASS * previous:
                        break
        except PETSc.Error as error:
            if error.ierr in _BAD_OPTION and self._tuned:
                raise InputError(f"PETSc refused the solver options: {error_cause(error)}") from None
            if self._system.comm.size > 1:
                raise  # the other ranks may not have met it, and would not follow to the next recipe
            return f"PETSc reported: {error_cause(error)}"
        if attempt.residual <= self._acceptable(attempt):
            return None
        return (
            f"{reason_name(reason) if reason < 0 else 'PETSc reported convergence'} after {attempt.iterations} "
            f"iterations, with a true relative residual of {attempt.residual / attempt.reference:.1e} "
            f"where {target / attempt.reference:.1e} is needed"
        )

    def _refine_iteratively(self, attempt: _Attempt) -> None:
        """Correct until the values stop changing.

        The balance between regions that a barrier separates, or the smoothest error on a very fine
        mesh, hardly shows in the residual. So the iteration goes on below the residual's round-off.
        """
        system, change = self._system, math.inf
        product = system.careful_product()
        with self._configured(attempt.name) as configured:
            krylov = Krylov(recipes.refinement_ksp(product, configured.ksp.getPC()))
            for _ in range(_PASSES):
                before, previous = attempt.values, change
                self._measure(attempt, product)
                reason = self._correct(attempt, krylov, _SETTLED)
                change = self._norm((attempt.values - before) / system.scale) / max(attempt.size, attempt.norm)
                if reason < 0 or change <= _SETTLED or _UNSETTLED >= change > _STALLED_REFINEMENT * previous:
                    break
            krylov.destroy()
        self._measure(attempt)
        if reason < 0 or not (change <= _UNSETTLED and attempt.residual <= self._acceptable(attempt)):
            raise SolveError(
                f"the solve '{attempt.name}' failed: parts of the cell are so weakly connected that round-off "
                f"decides their balance.{self._context.advice}"
            )

    def _correct(self, attempt: _Attempt, krylov: Krylov, rtol: float) -> int:
        """One run of the Krylov method on the current residual. Returns its converged reason."""

        def corrected(correction: PETSc.Vec) -> Reals:
            with np.errstate(all="ignore"):  # a solve that blew up is caught by its residual
                step = self._system.scale * correction.array_r.reshape(attempt.load.shape)
                return attempt.normalise(attempt.values + step)

        def watch(count: int, norm: float) -> None:
            self._context.observer.iteration(
                Iterate(
                    attempt.name,
                    attempt.iterations + count,
                    norm / attempt.reference,
                    self._target(attempt) / attempt.reference,
                    lambda: corrected(krylov.ksp.buildSolution(self._correction.duplicate())),
                )
            )

        reason, iterations = krylov.solve(self._residual, self._correction, rtol, watch)
        attempt.iterations += iterations
        attempt.values = corrected(self._correction)
        return reason

    @contextmanager
    def _configured(self, name: str) -> Iterator[Krylov]:
        """The KSP of the current recipe, with its options in PETSc's database."""
        system, user = self._system, {**self._first_attempt, **self._user}
        settings = recipes.settings(self._ladder[0], system.traits, user, len(self._ladder) == 1, system.comm.size)
        self._context.settings[name] = settings
        with self._context.options.applied(self._role, settings):
            if self._krylov is None:
                with event("SolverSetUp"):
                    ksp = PETSc.KSP().create(system.comm)
                    ksp.setOptionsPrefix(f"{self._role}_")
                    ksp.setFromOptions()
                    system.precondition(ksp, settings)
                self._krylov = Krylov(ksp)
            yield self._krylov

    def _step_down(self, name: str, failure: str) -> None:
        (failed, *self._ladder), context = self._ladder, self._context
        if not self._ladder:
            advice = " Change the PETSc options, or leave them out." if self._tuned else ""
            raise SolveError(f"the solve '{name}' failed: {failure}.{advice}{context.advice}")
        context.failed_recipes.add(failed.description)
        context.diagnostics.append(
            Diagnostic(
                Code.SOLVER_FALLBACK,
                f"The solve '{name}' failed with {failed.description} ({failure}), "
                f"so more robust settings were tried: {self._ladder[0].description}.",
            )
        )
        self._first_attempt = {}
        self._release()

    def _measure(self, attempt: _Attempt, product: PETSc.Mat | None = None) -> None:
        """Computes the true residual, in `self._residual`, and its norm."""
        system = self._system
        with np.errstate(all="ignore"):
            self._correction.setArray(attempt.values / system.scale)
            attempt.norm = self._norm(self._correction.array_r)
            (product or system.mat).mult(self._correction, self._residual)
            self._correction.setArray(attempt.load * system.scale)
            self._residual.aypx(-1, self._correction)
            system.project_on_range(self._residual)
            attempt.residual = self._norm(self._residual.array_r)

    def _norm(self, values: Reals) -> float:
        return math.sqrt(reduced(self._system.comm, np.vdot(values, values)))

    def _release(self) -> None:
        if self._krylov is not None:
            self._krylov.destroy()
            self._krylov = None

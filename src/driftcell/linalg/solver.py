"""Solving a system to a verified accuracy, or failing with the name of the solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import DriftcellError, InputError, SolveError
from driftcell.base.retries import first_success
from driftcell.linalg.context import SolverContext
from driftcell.linalg.krylov import Krylov, reason_name, refinement_ksp
from driftcell.linalg.observer import Iterate, SolveRecord
from driftcell.linalg.options import relative_tolerance
from driftcell.linalg.recipes import DEFAULT_RTOL, Recipe
from driftcell.linalg.system import System
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import LARGEST_INDEX, callback_errors, error_cause, event

STORAGE_RESIDUAL = 4 * math.ulp(1.0)  # the residual that storing the solution leaves, relative to it
_PASSES = 6  # of the Krylov method, each on the true residual of the one before
_SETTLED = 1e-7  # the relative size of a correction that ends iterative refinement
_UNSETTLED = 1e-3  # and of one that may not persist; it enters the effective diffusion squared
_HIGHEST_FLOOR = 1e-7  # the largest relative residual that may be blamed on round-off
METASTABLE_FLOOR = 1e-2  # the same where a load may drive the hops between wells, whose solution is then huge
FLOOR_SLACK = 10  # a Krylov method stalls a little above the round-off of storage
RESTORED_SLACK = 1.5  # another rank count changes the last digits of a residual that was only just small enough
_FOREIGN = 1e3  # stored values with a residual this much above the first are those of other unknowns
_STALLED_PASS = 0.5  # a pass that leaves more of the residual has met round-off
_STALLED_REFINEMENT = 0.3  # likewise for a step of refinement, in the size of its correction
_BAD_OPTION = {56, 62, 63, 75, 86, 92}  # PETSc's codes for unsupported, wrong or unknown settings


@dataclass
class Task:
    """A request for the values with K·values = load.

    The solver takes it over, and may replace its load so that a large one is not held twice.
    `normalise` picks the one solution wanted of a singular system.
    `size` is a natural size of the unknown; a load that is round-off beside it counts as zero.
    `ill_conditioned` says that a small residual does not prove a solution accurate: see `_refine_iteratively`.
    """

    name: str
    load: Reals
    size: float
    normalise: Callable[[Reals], Reals] = lambda values: values
    start: Reals | None = None
    ill_conditioned: Callable[[Reals], bool] = lambda values: False
    guess: Reals | None = None  # taken in place of `start` if it is better; residuals stay relative to that of `start`
    highest_floor: float = _HIGHEST_FLOOR


@dataclass
class _Attempt:
    """A task on its way to a solution. Norms are those of the scaled system."""

    task: Task
    values: Reals
    size: float  # the natural norm of the solution
    load_factor: Reals | float  # takes the task's load to that of the scaled system
    reference: float = 0.0  # what residuals are relative to
    residual: float = 0.0
    iterations: int = 0
    norm: float = 0.0  # of the values
    restored: bool = False
    defect: Reals | None = None  # the residual itself, until a correction uses it up
    fallback: Reals | None = None  # the values from which the next recipe starts, should this one fail

    @property
    def floor(self) -> float:
        """The residual that round-off explains. Values that blew up must not raise it without limit."""
        return max(
            STORAGE_RESIDUAL * self.size, min(self.task.highest_floor * self.reference, STORAGE_RESIDUAL * self.norm)
        )


class _Failure(NamedTuple):
    name: str  # of the solve
    cause: str


class Solver:
    """Solves `system` for any number of right-hand sides with one set-up. `role` is its options prefix."""

    def __init__(self, system: System, role: str, context: SolverContext, rtol: float | None = None) -> None:
        """`rtol` overrules the options, for a solve whose accuracy is not the user's to choose."""
        self._system, self._role, self._context = system, role, context
        self._user, self._tuned = context.options.of(role), context.options.chooses_method(role)
        self._ladder = self._recipes_to_try()  # the first is in use
        self._krylov: Krylov | None = None
        self._copies = 0  # vectors in one of `_krylov`
        self._norm_of_ones = self._norm(1 / system.scale) * math.sqrt(system.components)
        self._rtol = rtol or relative_tolerance(self._user, system.rtol)

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        # Destroying is collective, and only our own errors are sure to be.
        if error is None or isinstance(error, DriftcellError) or self._system.comm.size == 1:
            self._release()

    def solve(self, *tasks: Task) -> list[Reals]:
        """The values for each task. They share each pass over the matrix if the recipe can, or else take turns."""
        batches = [tasks] if self._can_stack(len(tasks)) else [(task,) for task in tasks]
        with callback_errors():
            return [values for batch in batches for values in self._solve_batch(batch)]

    def _recipes_to_try(self) -> list[Recipe]:
        ladder = self._system.recipes()
        if self._tuned:  # the user's method stands, but doing without the entries was our choice
            return [ladder[0], ladder[0].with_entries] if ladder[0].with_entries else ladder[:1]
        untried = [recipe for recipe in ladder if recipe.description not in self._context.failed_recipes]
        return untried or ladder[-1:]

    def _can_stack(self, count: int) -> bool:
        return self._ladder[0].stacks and not self._tuned and count * self._system.mat.size[0] <= LARGEST_INDEX

    def _solve_batch(self, tasks: Sequence[Task]) -> list[Reals]:
        attempts = [self._begin(task) for task in tasks]
        pending = [attempt for attempt in attempts if not attempt.restored]
        for attempt in pending:
            attempt.fallback = attempt.values if attempt.residual <= attempt.reference else self._start(attempt.task)
        first_success([partial(self._converge, pending, self._ladder[k:]) for k in range(len(self._ladder))])
        for attempt in attempts:
            task = attempt.task
            if attempt.reference and (task.ill_conditioned(attempt.values) or self._system.hides_errors):
                self._refine_iteratively(attempt)
            residual = attempt.residual / attempt.reference if attempt.residual else 0.0
            self._context.records.append(SolveRecord(task.name, attempt.iterations, residual, attempt.restored))
            self._context.observer.solved(self._context.records[-1], attempt.values)
        return [np.ascontiguousarray(attempt.values) for attempt in attempts]

    def _start(self, task: Task) -> Reals:
        return np.broadcast_to(0.0, task.load.shape) if task.start is None else task.start

    def _begin(self, task: Task) -> _Attempt:
        """Starts from stored values, if there are any that belong to these unknowns, or else from the guess."""
        attempt = _Attempt(task, self._start(task), task.size * self._norm_of_ones, self._system.scale)
        self._measure(attempt)
        attempt.reference = max(attempt.residual, attempt.floor / DEFAULT_RTOL)
        if stored := self._context.observer.stored(task.name):
            resumed = replace(attempt, values=stored[0].reshape(task.load.shape), iterations=stored[1])
            self._measure(resumed)
            if resumed.residual <= _FOREIGN * attempt.reference:
                return replace(resumed, restored=resumed.residual <= RESTORED_SLACK * self._acceptable(resumed))
        if task.guess is not None:
            guessed = replace(attempt, values=task.guess)
            self._measure(guessed)
            return guessed if guessed.residual < attempt.residual else attempt
        return attempt

    def _target(self, attempt: _Attempt) -> float:
        return max(self._rtol * attempt.reference, attempt.floor)

    def _acceptable(self, attempt: _Attempt) -> float:
        return max(self._target(attempt), FLOOR_SLACK * attempt.floor)

    def _converge(self, pending: list[_Attempt], ladder: list[Recipe]) -> None:
        """Solves by the first recipe of `ladder`, or raises SolveError. What has converged leaves `pending`."""
        self._ladder = ladder
        while pending:
            group = pending if self._can_stack(len(pending)) else pending[:1]
            if failure := self._iterate(group):
                if len(ladder) > 1:
                    self._prepare_next_recipe(group, failure)
                advice = " Change the PETSc options, or leave them out." if self._tuned else ""
                raise SolveError(f"the solve '{failure.name}' failed: {failure.cause}.{advice}{self._context.advice}")
            for attempt in group:
                attempt.fallback = None
            del pending[: len(group)]

    def _prepare_next_recipe(self, group: list[_Attempt], failure: _Failure) -> None:
        failed, following = (recipe.description for recipe in self._ladder[:2])
        self._context.failed_recipes.add(failed)
        self._context.diagnostics.append(
            Diagnostic(
                Code.SOLVER_FALLBACK,
                f"The solve '{failure.name}' failed with {failed} ({failure.cause}), "
                f"so more robust settings were tried: {following}.",
            )
        )
        self._release()
        for attempt in group:
            assert attempt.fallback is not None, "it is kept until the solve has converged"
            attempt.values = attempt.fallback
            self._measure(attempt)

    def _iterate(self, attempts: list[_Attempt]) -> _Failure | None:
        """Corrects the values until the true residuals are small. Returns the failure of one that is not."""
        attempts = [attempt for attempt in attempts if not attempt.residual <= self._target(attempt)]
        if not attempts:
            return None
        targets, reason = np.array([self._target(attempt) for attempt in attempts]), 0
        # Free of units: vectors that are solved as one must weigh alike, and -ksp_atol must mean the same everywhere.
        weights = targets[0] / attempts[0].reference / targets
        try:
            for count in range(_PASSES):
                previous = math.hypot(*([attempt.residual for attempt in attempts] / targets))
                with self._configured(attempts) as krylov:
                    reason = self._correct(attempts, weights, krylov, min(0.5, (0.3 if count else 1) / previous))
                    for attempt in attempts:
                        self._measure(attempt)
                excess = [attempt.residual for attempt in attempts] / targets
                if excess.max() <= 1 or reason < 0 or not math.hypot(*excess) < _STALLED_PASS * previous:
                    break
        except PETSc.Error as error:
            if error.ierr in _BAD_OPTION and self._tuned:
                raise InputError(f"PETSc refused the solver options: {error_cause(error)}") from None
            if self._system.comm.size > 1:
                raise  # the other ranks may not have met it, and would not follow to the next recipe
            return _Failure(attempts[0].task.name, f"PETSc reported: {error_cause(error)}")
        for attempt, target in zip(attempts, targets, strict=True):
            if not attempt.residual <= self._acceptable(attempt):
                return _Failure(
                    attempt.task.name,
                    f"{reason_name(reason) if reason < 0 else 'PETSc reported convergence'} after {attempt.iterations} "
                    f"iterations, with a true relative residual of {attempt.residual / attempt.reference:.1e} "
                    f"where {target / attempt.reference:.1e} is needed",
                )
        return None

    def _refine_iteratively(self, attempt: _Attempt) -> None:
        """Correct until the values stop changing.

        The balance between regions that a barrier separates, or the smoothest error on a very fine
        mesh, hardly shows in the residual. So the iteration goes on below the residual's round-off.
        """
        system, change = self._system, math.inf
        if assembled := self._ladder[0].with_entries:  # single precision cannot see that balance either
            self._ladder = [assembled]
            self._release()
        product = system.careful_product()
        with self._configured([attempt]) as configured:
            krylov = Krylov(refinement_ksp(product, configured.ksp.getPC()))
            for _ in range(_PASSES):
                before, previous = attempt.values, change
                self._measure(attempt, product)
                reason = self._correct([attempt], np.ones(1), krylov, _SETTLED)
                change = self._norm((attempt.values - before) / system.scale) / max(attempt.size, attempt.norm)
                if reason < 0 or change <= _SETTLED or _UNSETTLED >= change > _STALLED_REFINEMENT * previous:
                    break
            krylov.destroy()
        self._measure(attempt)
        if reason < 0 or not (change <= _UNSETTLED and attempt.residual <= self._acceptable(attempt)):
            raise SolveError(
                f"the solve '{attempt.task.name}' failed: parts of the cell are so weakly connected that round-off "
                f"decides their balance.{self._context.advice}"
            )

    def _correct(self, attempts: list[_Attempt], weights: Reals, krylov: Krylov, rtol: float) -> int:
        """One run of the Krylov method on the current residuals, times `weights`. Returns its converged reason."""
        shape, matrix = (len(attempts), *attempts[0].values.shape), krylov.ksp.getOperators()[0]
        correction, defects = matrix.createVecRight(), np.empty(shape)
        for part, attempt, weight in zip(defects, attempts, weights, strict=True):
            assert attempt.defect is not None, "each correction follows a measurement"
            np.multiply(attempt.defect, weight * self._system.balance, out=part)
            attempt.defect = None
            if len(attempts) > 1 and not attempt.norm:  # the residual of 0 is the load
                attempt.task.load, attempt.load_factor = part, 1 / weight

        def corrected(k: int, steps: Reals) -> Reals:
            with np.errstate(all="ignore"):  # a solve that blew up is caught by its residual
                step = self._system.scale * (self._system.balance / weights[k]) * steps.reshape(shape)[k]
                return attempts[k].task.normalise(attempts[k].values + step)

        def state(k: int, count: int, norm: float) -> Iterate:
            attempt = attempts[k]
            residual, target = norm / weights[k] / attempt.reference, self._target(attempt) / attempt.reference
            name, count = attempt.task.name, attempt.iterations + count
            return Iterate(name, count, residual, target, lambda: corrected(k, krylov.iterate(correction)))

        def watch(count: int, norm: float) -> None:
            self._context.observer.iteration(*(state(k, count, norm) for k in range(len(attempts))))

        with self._wrapped(defects, matrix) as load:
            reason, iterations = krylov.solve(load, correction, rtol, watch)
        if len(attempts) > 1:  # its vectors make room for the new values
            self._release()
        for k, attempt in enumerate(attempts):
            attempt.iterations += iterations
            attempt.values = corrected(k, correction.array_r)
        correction.destroy()
        return reason

    @contextmanager
    def _configured(self, attempts: list[_Attempt]) -> Iterator[Krylov]:
        """The KSP of the current recipe, with its options in PETSc's database."""
        system, is_last = self._system, len(self._ladder) == 1
        settings = self._ladder[0].settings(
            self._user, system.symmetric, system.rtol, is_last, system.comm.size, len(attempts)
        )
        self._context.settings |= {attempt.task.name: settings for attempt in attempts}
        if self._copies != len(attempts):
            self._release()
        with self._context.options.applied(self._role, settings, system.comm), callback_errors():
            if self._krylov is None:
                with event("SolverSetUp"):
                    ksp = PETSc.KSP().create(system.comm)
                    ksp.setOptionsPrefix(f"{self._role}_")
                    ksp.setFromOptions()
                    system.precondition(ksp, settings, len(attempts))
                self._krylov, self._copies = Krylov(ksp), len(attempts)
            yield self._krylov

    def _measure(self, attempt: _Attempt, product: PETSc.Mat | None = None) -> None:
        """Computes the true residual, and its norm."""
        system = self._system
        with np.errstate(all="ignore"):
            scaled = np.divide(attempt.values, system.scale, order="C")
            attempt.defect = np.multiply(attempt.task.load, attempt.load_factor, order="C")
            attempt.norm = self._norm(scaled)
            with self._wrapped(attempt.defect) as defect:
                if attempt.norm:
                    with self._wrapped(scaled) as values, self._wrapped(np.empty_like(scaled)) as image:
                        (product or system.mat).mult(values, image)
                        defect.axpy(-1, image)
                system.project_on_range(defect)
            attempt.residual = self._norm(attempt.defect)

    @contextmanager
    def _wrapped(self, values: Reals, matrix: PETSc.Mat | None = None) -> Iterator[PETSc.Vec]:
        """A vector of PETSc's in the memory of `values`, for `matrix` or that of the system."""
        assert values.flags.c_contiguous, "a copy would not see the changes"
        matrix = matrix or self._system.mat
        vector = PETSc.Vec().createWithArray(values.reshape(-1), matrix.sizes[0], matrix.block_size, self._system.comm)
        yield vector
        vector.destroy()

    def _norm(self, values: Reals) -> float:
        return math.sqrt(reduced(self._system.comm, np.vdot(values, values)))

    def _release(self) -> None:
        if self._krylov is not None:
            self._krylov.destroy()
            self._krylov = None

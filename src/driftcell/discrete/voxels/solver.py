"""The potentials on the graph of an image, for a mean gradient along each axis.

They minimise an energy, which for P1 elements is Ā itself. Each step of conjugate gradients lowers it by a known
amount, so a large image is solved to an error of Ā and not to a residual.
"""

from __future__ import annotations

import itertools
import math
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from driftcell.base.arrays import Precision, Reals, Values
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.base.retries import first_success
from driftcell.linalg.context import SolverContext
from driftcell.linalg.graph.laplacian import GraphLaplacian
from driftcell.linalg.graph.multigrid import ConjugateGradients, Multigrid
from driftcell.linalg.krylov import Watcher, run_as_ksp
from driftcell.linalg.observer import Iterate, SolveRecord
from driftcell.linalg.operator import Assembled
from driftcell.linalg.options import SOLVER_PREFIXES, Settings, SolverOptions, relative_tolerance
from driftcell.linalg.recipes import DEFAULT_RTOL, Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import FLOOR_SLACK, RESTORED_SLACK, STORAGE_RESIDUAL, Solver, Task
from driftcell.mesh.image.graph import LANES, VoxelGraph
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event

ENERGY_TOLERANCE = 1e-6  # relative; a single voxel of a scan matters more

_SMALL = 200_000  # voxels up to which all digits cost no noticeable time
_SINGLE_CONTRAST = 1e3  # of the weights; beyond it single precision loses the gradient in a good conductor
_HARD_ENERGY_TOLERANCE = 1e-9  # there the energy may also rest for some steps, and then fall again
_PASSES = 4  # each from the true residual of the one before
_PATIENCE = 300  # iterations before the assembled matrix takes over
_SLOWEST = 0.99  # the factor between the gains of two steps, at most
_SETTLED_DEPTH = 2
_UNDERSTOOD = re.compile(r"ksp_(rtol|monitor|monitor_short|view|converged_reason)")
_ROLE = "corrector"


class Stalled(SolveError):
    """The multigrid of the graph did not converge. All ranks raise it together."""

    @staticmethod
    def note(failure: str) -> Diagnostic:
        """What to tell the user once the assembled matrix has taken over from that failure."""
        sentence = failure[0].upper() + failure[1:]
        return Diagnostic(Code.SOLVER_FALLBACK, f"{sentence}, so the matrix was assembled for PETSc's solvers.")


@dataclass(frozen=True)
class Goal:
    """A relative residual, or else a relative error of the energy."""

    precision: Precision
    rtol: float | None = None
    energy: float = 0.0

    @classmethod
    def of(cls, options: SolverOptions, voxels: int, contrast: float) -> Goal | None:
        """The goal for an image, or None if the options ask for something that only an assembled matrix has."""
        user = options.of(_ROLE)
        if any(
            name.startswith((*SOLVER_PREFIXES, "mat_", "vec_", "dm_")) and not _UNDERSTOOD.fullmatch(name)
            for name in user
        ):
            return None
        if "ksp_rtol" in user or voxels <= _SMALL:
            return cls(np.float64, rtol=relative_tolerance(user, DEFAULT_RTOL))
        if contrast > _SINGLE_CONTRAST:
            return cls(np.float64, energy=_HARD_ENERGY_TOLERANCE)
        return cls(np.float32, energy=ENERGY_TOLERANCE)


def solve_graph(
    graph: VoxelGraph, names: dict[int, str], passable: Sequence[bool], goal: Goal, context: SolverContext
) -> tuple[Values, Reals]:
    """Collective. The potentials for the axes in `names`, which names their solves, and their energies.

    The energy vanishes along an axis that is not `passable`. Raises Stalled.
    """
    potentials = _Potentials(graph, names, passable, goal, context)
    precisions: list[Precision] = [np.float32, np.float64] if goal.precision is np.float32 else [np.float64]
    first_success([partial(potentials.solve, precision) for precision in precisions])
    return potentials.finish()


def solve_assembled(graph: VoxelGraph, names: dict[int, str], contrast: float, context: SolverContext) -> Values:
    """Collective. The same potentials at the centres of the voxels, by any of PETSc's solvers."""
    laplacian = GraphLaplacian.of(graph, np.float64)
    loads, values = laplacian.zeros(), laplacian.zeros()
    graph.balance(None, loads)
    # With fixed ends each axis has electrodes, and so a matrix, of its own.
    sharing_a_matrix = [[axis] for axis in names] if graph.fixed_ends else [list(names)]
    for axes in sharing_a_matrix:
        laplacian.lane = axes[0]
        operator, regime = Assembled(laplacian.assembled(), graph.comm), Regime(contrast=contrast)
        system = ScalarSystem(graph, operator, "none" if graph.fixed_ends else "left", regime)
        with closing(system), Solver(system, _ROLE, context) as solver:
            for axis in axes:
                spacing, side = graph.spacing[axis], graph.unit_cell.sides[axis]
                values[:, axis] = solver.solve(Task(names[axis], spacing * loads[:, axis], side))[0] / spacing
    return values


class _Potentials:
    """The potentials of all lanes on their way to the goal.

    Arrays of numbers have an entry for each lane, and are the same on all ranks.
    """

    def __init__(
        self, graph: VoxelGraph, names: dict[int, str], passable: Sequence[bool], goal: Goal, context: SolverContext
    ) -> None:
        self._graph, self._names, self._goal, self._context = graph, names, goal, context
        self._passable = np.pad(passable, (0, LANES - len(passable)))
        self._open = np.isin(np.arange(LANES), list(names))  # the lanes that are not yet solved
        self._restored, self._iterations = np.zeros(LANES, bool), np.zeros(LANES, int)
        self._errors = np.full(LANES, np.inf)  # of the energies, by estimate
        self._values: Values = np.zeros((0, LANES))

    def solve(self, precision: Precision) -> None:
        """Starts in the goal's precision, and in any other goes on from the values so far. Raises Stalled."""
        graph, context = self._graph, self._context
        context.observer.step("building the multigrid levels")
        laplacian = GraphLaplacian.of(graph, precision)
        with event("SolverSetUp"):
            multigrid = Multigrid(laplacian, graph.last_stage)
        residual = laplacian.zeros()
        if precision is not self._goal.precision:
            self._values = self._values.astype(precision)
            self._measure(laplacian, residual)
        else:
            self._start(laplacian, residual)
        stop = "" if self._goal.rtol is not None else f", to a relative error of {self._goal.energy:g} in the energy"
        description = (
            f"conjugate gradients on the graph of the voxels, in {'single' if precision is np.float32 else 'double'} "
            f"precision{stop}, with aggregation multigrid on {', '.join(map(str, multigrid.sizes))} nodes"
        )
        settings: Settings = {"ksp_type": "python", "ksp_rtol": str(self._goal.rtol or 0), "pc_type": "none"}
        settings |= context.options.of(_ROLE)
        context.settings |= dict.fromkeys(self._names.values(), settings)
        with context.options.applied(_ROLE, settings, laplacian.comm):
            converged = run_as_ksp(laplacian, _ROLE, description, partial(self._passes, multigrid, residual))
        if not converged:
            worst = max(self._names, key=lambda lane: (self._open[lane], self._relative[lane]))
            raise Stalled(
                f"the solve '{self._names[worst]}' failed with multigrid on the graph of the voxels (a relative "
                f"residual of {self._relative[worst]:.1e} after {self._iterations[worst]} iterations)"
            )

    def finish(self) -> tuple[Values, Reals]:
        for lane, name in self._names.items():
            error = (
                None if self._goal.rtol is not None else float(self._errors[lane] / self._sizes(self._energies)[lane])
            )
            record = SolveRecord(
                name, int(self._iterations[lane]), float(self._relative[lane]), bool(self._restored[lane]), error
            )
            self._context.records.append(record)
            self._context.observer.solved(record, self._stored_form(lane))
        return self._values, self._matrix

    def _start(self, laplacian: GraphLaplacian, residual: Values) -> None:
        graph, self._values = self._graph, laplacian.zeros()
        self._measure(laplacian, residual, zero=True)
        self._unrelaxed = self._energies
        # As for any solve, a load that is round-off beside the natural size of the unknown counts as zero.
        sides = np.pad(graph.block.resolution, (0, LANES - graph.dimension), constant_values=1)
        self._floor = STORAGE_RESIDUAL * sides * math.sqrt(2 * self._energies.sum())
        self._reference = np.maximum(self._norms, np.maximum(self._floor / DEFAULT_RTOL, sys.float_info.min))
        for lane, name in self._names.items():
            if stored := self._context.observer.stored(name):
                with np.errstate(over="ignore"):
                    self._values[:, lane] = stored[0].ravel() / graph.spacing[lane]
                self._restored[lane], self._iterations[lane] = True, stored[1]
        if self._restored.any():
            self._measure(laplacian, residual)
            # Values that are worse than none belong to other unknowns.
            if (foreign := self._restored & ~(self._energies <= 2 * self._unrelaxed)).any():
                self._values[:, foreign], self._restored[foreign], self._iterations[foreign] = 0, False, 0
                self._measure(laplacian, residual)

    def _measure(self, laplacian: GraphLaplacian, residual: Values, zero: bool = False) -> None:
        """Finds the true energies and residuals."""
        self._matrix = self._graph.balance(None if zero else self._values, residual)
        self._energies = np.append(self._matrix.diagonal(), 0)
        self._norms = np.sqrt(reduced(laplacian.comm, laplacian.kernel.square(residual)))

    @property
    def _relative(self) -> Reals:
        return self._norms / self._reference

    def _sizes(self, energies: Reals) -> Reals:
        """What errors of the energy are relative to."""
        return np.maximum(np.where(self._passable, energies, self._unrelaxed), sys.float_info.min)

    def _passes(self, multigrid: Multigrid, residual: Values, monitor: Watcher) -> bool:
        """The recurrences drift, so each pass ends with the true residual, and only that decides."""
        goal, steps = self._goal, itertools.count()
        target = np.maximum((goal.rtol or 0) * self._reference, self._floor)
        acceptable = np.maximum(target, FLOOR_SLACK * self._floor)

        def report() -> None:
            monitor(next(steps), float(self._relative[list(self._names)].max()))

        report()
        if goal.rtol is not None:
            self._open &= ~(self._norms <= np.where(self._restored, RESTORED_SLACK * acceptable, target))
        for count in range(_PASSES):
            if not self._open.any():
                break
            self._iterate(multigrid, residual, (0.3 if count else 1) * target, report)
            foreseen, changed = self._energies, self._open & ~self._restored
            if changed.any():
                if self._graph.centres and goal.rtol is None:
                    # Balancing the currents along trees would magnify a smooth error many thousand times.
                    residual[:, ~changed] = 0
                    multigrid.add_settled(residual, self._values, _SETTLED_DEPTH)
                self._measure(multigrid.laplacian, residual)
            if goal.rtol is not None:
                self._open &= ~(self._norms <= acceptable)
            else:
                drift = np.abs(self._energies - foreseen) / 3
                self._open &= ~(np.maximum(self._errors, drift) <= goal.energy * self._sizes(self._energies))
        return not self._open.any()

    def _iterate(self, multigrid: Multigrid, residual: Values, target: Reals, report: Callable[[], None]) -> None:
        method, active = ConjugateGradients(multigrid, self._values, residual), self._open.copy()
        history = [np.zeros(LANES)] * 2  # the gains of the latest steps
        least = ENERGY_TOLERANCE * self._energies  # lest round-off make an energy negative
        for _ in range(_PATIENCE // _PASSES):
            gains = method.propose()
            if self._goal.rtol is None:  # a stored solution stands if no step would improve it
                standing = active & self._restored & (gains <= self._goal.energy * self._sizes(self._energies))
                self._errors, active = np.where(standing, gains, self._errors), active & ~standing
            if not active.any():
                return
            self._restored &= ~active
            self._norms = np.where(active, method.step(active), self._norms)
            self._energies = np.maximum(self._energies - np.where(active, gains, 0), least)
            self._iterations[active] += 1
            history = [gains, *history[:2]]
            self._errors = np.where(active, _remaining(*history), self._errors)
            if self._goal.rtol is None:  # the energy's error falls as the square of the residual
                wanted = self._goal.energy * self._sizes(self._energies)
                target = self._norms * np.sqrt(wanted / np.maximum(self._errors, wanted / 2))
            report()
            self._context.observer.iteration(*(self._state(lane, target) for lane in self._names if self._open[lane]))
            active &= (self._norms > target) & (gains > 0)
            if not active.any():
                return

    def _state(self, lane: int, target: Reals) -> Iterate:
        residual, wanted = float(self._relative[lane]), float(target[lane] / self._reference[lane])
        return Iterate(
            self._names[lane], int(self._iterations[lane]), residual, wanted, partial(self._stored_form, lane)
        )

    def _stored_form(self, lane: int) -> Reals:
        return np.multiply(self._values[:, lane], self._graph.spacing[lane], dtype=float)


def _remaining(last: Reals, before: Reals, earlier: Reals) -> Reals:
    """The error of the energy after steps with these gains: the rest of their series, and at least the last."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = np.fmin(np.fmax(last / before, np.sqrt(last / np.where(earlier > 0, earlier, np.nan))), _SLOWEST)
    return last * np.maximum(1, rate / (1 - rate))

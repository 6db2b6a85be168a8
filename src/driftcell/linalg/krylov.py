"""PETSc's KSP from Python: one whose iterations can be watched and interrupted, and one that runs our own method."""

from __future__ import annotations

import mmap
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Operator, describe
from driftcell.linalg.storage import typed_like
from driftcell.parallel.petsc import call, callback_errors

Watcher = Callable[[int, float], None]  # of the iteration count and the residual norm

_DIVERGED_MAX_IT = -3


class Krylov:
    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp = ksp
        self._watcher: Watcher | None = None
        self._interruption: BaseException | None = None
        ksp.setInitialGuessNonzero(False)
        call("KSPSetErrorIfNotConverged", ksp, 0)  # the caller reports that, and a solve that is cut short is no error
        ksp.setMonitor(self._monitor)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, rtol: float, watcher: Watcher) -> tuple[int, int]:
        """Returns the converged reason and the iterations. An exception of `watcher` ends the solve."""
        self.ksp.setTolerances(rtol=rtol)
        self._watcher = watcher
        if load.getType() != solution.getType():
            load = typed_like(self.ksp.getOperators()[0], load)
        try:
            with callback_errors():
                self.ksp.solve(load, solution)
        except PETSc.Error:
            self.ksp.incRef()  # never to be freed: multigrid that failed in a cycle would crash on borrowed vectors
            raise
        finally:
            self._watcher = None
        if self._interruption:
            raise self._interruption
        reason, count = int(self.ksp.getConvergedReason()), self.ksp.getIterationNumber()
        gave_up = self.ksp.getType() == "gcr" and count >= self.ksp.getTolerances()[3]  # which it calls convergence
        return _DIVERGED_MAX_IT if gave_up else reason, count

    def iterate(self, solution: PETSc.Vec) -> Reals:
        """The current values during a solve. Some methods keep them apart from `solution` until the end."""
        copy = self.ksp.buildSolution(solution.duplicate())
        values = np.array(copy.array_r)
        copy.destroy()
        return values

    def destroy(self) -> None:
        self.ksp.monitorCancel()
        self.ksp.destroy()

    def _monitor(self, ksp: PETSc.KSP, count: int, norm: float) -> None:
        if self._interruption and count > ksp.getTolerances()[3] + 1:
            raise self._interruption  # some methods read their limit only once
        # An exception should not cross PETSc, so the solve is cut short and it is raised afterwards.
        try:
            if count and self._watcher and not self._interruption:
                self._watcher(count, norm)
        except BaseException as error:
            self._interruption = error
            ksp.setTolerances(max_it=count)


def refinement_ksp(operator: PETSc.Mat, preconditioner: PETSc.PC) -> PETSc.KSP:
    """FGMRES on `operator`, with a preconditioner that is already set up for its matrix."""
    operator.setVecType(preconditioner.getOperators()[0].getVecType())
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(200)
    ksp.setTolerances(atol=0, divtol=1e30, max_it=1000)
    # Orthogonalise twice, always: the modes span the whole range of a double.
    family = "KSPOrthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "KSPGMRES"
    call(f"{family}SetCGSRefinementType", ksp, 2)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(SimpleNamespace(apply=lambda _, x, y: preconditioner.apply(x, y)))
    return ksp


def run_as_ksp(operator: Operator, role: str, description: str, method: Callable[[Watcher], bool]) -> bool:
    """Collective. Runs `method` as the solve of a KSP, so that monitors, viewers and the log see it.

    It gets the KSP's monitors and returns whether it converged. It keeps its own vectors, in its own precision.
    `operator` is destroyed afterwards.
    """
    errors: list[BaseException] = []

    def solve(ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        def monitor(count: int, norm: float) -> None:
            ksp.setIterationNumber(count)
            ksp.setResidualNorm(norm)
            ksp.monitor(count, norm)

        reasons = PETSc.KSP.ConvergedReason
        ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN)
        try:
            with callback_errors():
                if method(monitor):
                    ksp.setConvergedReason(reasons.CONVERGED_RTOL)
        except BaseException as error:  # which should not cross PETSc
            errors.append(error)

    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOptionsPrefix(f"{role}_")
    ksp.setOperators(operator.mat)
    ksp.setFromOptions()
    ksp.setPythonContext(SimpleNamespace(solve=solve, view=lambda _, viewer: describe(viewer, description)))
    ksp.setInitialGuessNonzero(True)
    # Nothing writes to these, so they take no memory. The C library would clear a gap in its heap for them.
    nothing = np.frombuffer(mmap.mmap(-1, 8 * (operator.rows + 1), mmap.MAP_PRIVATE))[:-1]
    sizes = operator.rows, operator.total
    with callback_errors():
        ksp.solve(*(PETSc.Vec().createWithArray(nothing, sizes, comm=operator.comm) for _ in range(2)))
    if errors:
        raise errors.pop()
    converged = ksp.getConvergedReason() > 0
    operator.destroy()
    ksp.destroy()
    return bool(converged)


def reason_name(reason: int) -> str:
    names = (name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
    return next((name for name in names if name.startswith("DIVERGED")), f"converged reason {reason}")

"""A PETSc KSP whose iterations can be watched and interrupted from Python."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

Watcher = Callable[[int, float], None]  # of the iteration count and the residual norm


class Krylov:
    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp = ksp
        self._watcher: Watcher | None = None
        self._interruption: BaseException | None = None
        ksp.setInitialGuessNonzero(False)
        ksp.setMonitor(self._monitor)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, rtol: float, watcher: Watcher) -> tuple[int, int]:
        """Returns the converged reason and the iterations. An exception of `watcher` ends the solve."""
        self.ksp.setTolerances(rtol=rtol)
        self._watcher = watcher
        try:
            self.ksp.solve(load, solution)
        finally:
            self._watcher = None
        if self._interruption:
            raise self._interruption
        return int(self.ksp.getConvergedReason()), self.ksp.getIterationNumber()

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


def reason_name(reason: int) -> str:
    names = (name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
    return next((name for name in names if name.startswith("DIVERGED")), f"converged reason {reason}")

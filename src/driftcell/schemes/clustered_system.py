"""A scalar system whose left kernel has a constant for each cluster of pores."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from driftcell.linalg.conservative import conservative_operator
from driftcell.linalg.options import Settings
from driftcell.linalg.scalar import ScalarSystem
from driftcell.mesh.connectivity import Clusters


class ClusteredSystem:
    """`system` in all else."""

    def __init__(self, system: ScalarSystem, clusters: Clusters) -> None:
        self._system, self._clusters, self._constants = system, clusters, 1 / system.scale
        self._norms = clusters.sums(self._constants**2)
        system.operator.setTransposeNullSpace(PETSc.NullSpace())  # or every smoothing step would remove it

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def careful_operator(self) -> PETSc.Mat:
        return conservative_operator(self._system.operator, self._system.scale)

    def project_on_range(self, residual: PETSc.Vec) -> None:
        amounts = self._clusters.sums(self._constants * residual.array_r) / self._norms
        residual.array[:] -= amounts.take(self._clusters.labels) * self._constants
        residual.stateIncrease()

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        self._system.precondition(ksp, settings)
        if not self._system.traits.symmetric:
            pc = PETSc.PC().create(self._system.space.comm)
            pc.setOperators(self._system.operator)
            pc.setType("python")
            pc.setPythonContext(_OnRange(ksp.getPC(), self))
            ksp.setPC(pc)


class _OnRange:
    """A nearly singular coarse level magnifies the round-off in a Krylov vector, and with a drift that stalls GMRES."""

    def __init__(self, inner: PETSc.PC, system: ClusteredSystem) -> None:
        self._inner, self._system, self._work = inner, system, system.operator.createVecLeft()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(self._work)
        self._system.project_on_range(self._work)
        self._inner.apply(self._work, y)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)

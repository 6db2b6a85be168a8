"""The Cordes system on vector fields of mean zero, preconditioned by the scalar Laplacian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Adjustable, Assembled, Operator, shell, shifted
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import DIRECT
from driftcell.linalg.scalar import ScalarSystem
from driftcell.parallel.collective import reduced


class MeanZeroSystem:
    """PᵀKP or its transpose, where P removes each component's mean. `mass` is ∫φ.

    Constant trial fields are in the kernel of K but constant test fields are not, so K alone has no
    solution. `operator` is SKS, with the S of `laplacian`.
    """

    def __init__(self, operator: Adjustable, laplacian: ScalarSystem, mass: Reals, transposed: bool) -> None:
        self.comm, self.scale = operator.comm, laplacian.scale[:, None]
        self.traits = replace(
            laplacian.traits, unknowns=operator.total, symmetric=False, components=operator.components
        )
        self._operator, self._laplacian, self._transposed = operator, laplacian, transposed
        self._constants, self._mass = 1 / laplacian.scale, mass * laplacian.scale / reduced(self.comm, mass.sum())
        self.mat = shell(operator, _ProjectedProduct(operator, self._constants, self._mass, transposed).apply)

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        pc, prefix = PETSc.PC().create(self.comm), ksp.getOptionsPrefix()
        if settings.get("redundant_pc_type", settings["pc_type"]) in DIRECT:
            self._factorise(pc, prefix)
        else:
            # Only a norm of the preconditioned residual would see the constants that round-off adds.
            centred = settings.get("ksp_norm_type") != "unpreconditioned"
            pc.setOperators(self.mat)
            pc.setType("python")
            pc.setPythonContext(_ByComponent(self._laplacian.preconditioner(prefix, settings), centred))
        ksp.setPC(pc)

    def careful_product(self) -> PETSc.Mat:
        return self.mat

    def project_on_range(self, residual: PETSc.Vec) -> None:
        _project(residual, self._constants, self._mass, self._operator)

    def _factorise(self, pc: PETSc.PC, prefix: str) -> None:
        """As ε → 0, solving with K + ε·mass inverts the projected system, up to constants."""
        matrix = self._operator.assembled().convert("aij", PETSc.Mat())
        if self._transposed:
            matrix.transpose()
        scaled_mass = self._mass * self._laplacian.scale
        mean = reduced(self.comm, np.vdot(self._mass, self._mass))
        pc.setOptionsPrefix(prefix)
        pc.setOperators(self.mat, matrix)
        with shifted(Assembled(matrix, self.comm), np.repeat(scaled_mass / mean, self._operator.components)):
            pc.setFromOptions()
            pc.setUp()
        pc.setReusePreconditioner(True)


def _project(vector: PETSc.Vec, measured: Reals, removed: Reals, operator: Operator) -> None:
    """I − removed·measuredᵀ on each component: Pᵀ if the constants measure, and P if the mass does."""
    with vector as array:
        values = array.reshape(-1, operator.components)
        for component, amount in zip(values.T, reduced(operator.comm, measured @ values), strict=True):
            component -= amount * removed


class _ProjectedProduct:
    """KP = K, which leaves one projection to each product."""

    def __init__(self, operator: Adjustable, constants: Reals, mass: Reals, transposed: bool) -> None:
        self._operator, self._constants, self._mass, self._transposed = operator, constants, mass, transposed
        self._work = operator.mat.createVecRight()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._transposed:
            x.copy(self._work)
            _project(self._work, self._mass, self._constants, self._operator)
            self._operator.apply_transpose(self._work, y)
        else:
            self._operator.apply(x, y)
            _project(y, self._constants, self._mass, self._operator)


class _ByComponent:
    def __init__(self, scalar: PETSc.PC, centred: bool) -> None:
        self._scalar = scalar
        self._kernel = scalar.getOperators()[0].getNullSpace() if centred else None
        self._source, self._image = scalar.getOperators()[0].createVecs()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        n = x.size // self._source.size
        for component in range(n):
            self._source.setArray(x.array_r[component::n])
            self._scalar.apply(self._source, self._image)
            if self._kernel is not None:
                self._kernel.remove(self._image)
            y.array[component::n] = self._image.array_r

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("applied to each component, for the scalar Laplacian:\n")
        self._scalar.view(viewer)

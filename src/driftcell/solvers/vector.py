"""The Cordes system on vector fields of mean zero, preconditioned by the scalar Laplacian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from driftcell.parallel.collective import reduced
from driftcell.solvers.options import Settings
from driftcell.solvers.recipes import DIRECT
from driftcell.solvers.scalar import ScalarSystem, shifted


class MeanZeroSystem:
    """PᵀKP or its transpose, where P removes each component's mean.

    Constant trial fields are in the kernel of K but constant test fields are not, so K alone has no
    solution. `matrix` is SKS, with the S of `laplacian`: see `scale_like`.
    """

    def __init__(self, matrix: PETSc.Mat, laplacian: ScalarSystem, transposed: bool) -> None:
        self.space, self.scale = laplacian.space, laplacian.scale[:, None]
        self.traits = replace(laplacian.traits, unknowns=matrix.size[0], symmetric=False, components=matrix.block_size)
        self._matrix, self._laplacian, self._transposed = matrix, laplacian, transposed
        product = _ProjectedProduct(matrix, laplacian, transposed)
        self.operator = PETSc.Mat().createPython(matrix.getSizes(), product, comm=self.space.comm)
        self.operator.setUp()

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        pc, prefix = PETSc.PC().create(self.space.comm), ksp.getOptionsPrefix()
        if settings.get("redundant_pc_type", settings["pc_type"]) in DIRECT:
            self._factorise(pc, prefix)
        else:
            pc.setOperators(self.operator)
            pc.setType("python")
            pc.setPythonContext(_ByComponent(self._laplacian.preconditioner(prefix, settings)))
        ksp.setPC(pc)

    def _factorise(self, pc: PETSc.PC, prefix: str) -> None:
        """As ε → 0, solving with K + ε·mass inverts the projected system, up to constants."""
        matrix = self._matrix.convert("aij", PETSc.Mat())
        if self._transposed:
            matrix.transpose()
        mass = self.space.mass * self._laplacian.scale**2
        pc.setOptionsPrefix(prefix)
        pc.setOperators(self.operator, matrix)
        with shifted(matrix, np.repeat(mass / self.space.mean(mass), self.space.dimension)):
            pc.setFromOptions()
            pc.setUp()
        pc.setReusePreconditioner(True)


def scale_like(matrix: PETSc.Mat, laplacian: ScalarSystem) -> None:
    scale = matrix.createVecRight()
    scale.array[:] = np.repeat(laplacian.scale, matrix.block_size)
    matrix.diagonalScale(scale, scale)


class _ProjectedProduct:
    """KP = K, which leaves one projection to each product."""

    def __init__(self, matrix: PETSc.Mat, laplacian: ScalarSystem, transposed: bool) -> None:
        space = laplacian.space
        self._matrix, self._transposed, self._comm = matrix, transposed, space.comm
        constants, mass = 1 / laplacian.scale, space.mass * laplacian.scale / space.porosity
        self._measured, self._removed = (mass, constants) if transposed else (constants, mass)
        self._work = matrix.createVecRight()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._transposed:
            x.copy(self._work)
            self._project(self._work)
            self._matrix.multTranspose(self._work, y)
        else:
            self._matrix.mult(x, y)
            self._project(y)

    def _project(self, vector: PETSc.Vec) -> None:
        values = vector.array.reshape(-1, self._matrix.block_size)
        for component, amount in zip(values.T, reduced(self._comm, self._measured @ values), strict=True):
            component -= amount * self._removed
        vector.stateIncrease()


class _ByComponent:
    def __init__(self, scalar: PETSc.PC) -> None:
        self._scalar = scalar
        self._source, self._image = scalar.getOperators()[0].createVecs()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        n = x.size // self._source.size
        for component in range(n):
            self._source.setArray(x.array_r[component::n])
            self._scalar.apply(self._source, self._image)
            y.array[component::n] = self._image.array_r

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("applied to each component, for the scalar Laplacian:\n")
        self._scalar.view(viewer)

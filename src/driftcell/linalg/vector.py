"""The Cordes system on vector fields of mean zero, preconditioned by the scalar Laplacian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import DIRECT
from driftcell.linalg.scalar import ScalarSystem, shifted
from driftcell.parallel.collective import reduced


class MeanZeroSystem:
    """PᵀKP or its transpose, where P removes each component's mean.

    Constant trial fields are in the kernel of K but constant test fields are not, so K alone has no
    solution. `matrix` is SKS, with the S of `laplacian`: see `scale_like`.
    """

    def __init__(self, matrix: PETSc.Mat, laplacian: ScalarSystem, transposed: bool) -> None:
        self.space, self.scale = laplacian.space, laplacian.scale[:, None]
        self.traits = replace(laplacian.traits, unknowns=matrix.size[0], symmetric=False, components=matrix.block_size)
        self._matrix, self._laplacian, self._transposed = matrix, laplacian, transposed
        self._constants, self._mass = 1 / laplacian.scale, self.space.mass * laplacian.scale / self.space.porosity
        product = _ProjectedProduct(matrix, self._constants, self._mass, transposed, self.space.comm)
        self.operator = PETSc.Mat().createPython(matrix.getSizes(), product, comm=self.space.comm)
        self.operator.setUp()

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        pc, prefix = PETSc.PC().create(self.space.comm), ksp.getOptionsPrefix()
        if settings.get("redundant_pc_type", settings["pc_type"]) in DIRECT:
            self._factorise(pc, prefix)
        else:
            # Only a norm of the preconditioned residual would see the constants that round-off adds.
            centred = settings.get("ksp_norm_type") != "unpreconditioned"
            pc.setOperators(self.operator)
            pc.setType("python")
            pc.setPythonContext(_ByComponent(self._laplacian.preconditioner(prefix, settings), centred))
        ksp.setPC(pc)

    def careful_operator(self) -> PETSc.Mat:
        return self.operator

    def project_on_range(self, residual: PETSc.Vec) -> None:
        _project(residual, self._constants, self._mass, self.space.dimension, self.space.comm)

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


def _project(vector: PETSc.Vec, measured: Reals, removed: Reals, components: int, comm: MPI.Comm) -> None:
    """I − removed·measuredᵀ on each component: Pᵀ if the constants measure, and P if the mass does."""
    with vector as array:
        values = array.reshape(-1, components)
        for component, amount in zip(values.T, reduced(comm, measured @ values), strict=True):
            component -= amount * removed


class _ProjectedProduct:
    """KP = K, which leaves one projection to each product."""

    def __init__(self, matrix: PETSc.Mat, constants: Reals, mass: Reals, transposed: bool, comm: MPI.Comm) -> None:
        self._matrix, self._constants, self._mass, self._transposed, self._comm = (
            matrix,
            constants,
            mass,
            transposed,
            comm,
        )
        self._work = matrix.createVecRight()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._transposed:
            x.copy(self._work)
            _project(self._work, self._mass, self._constants, self._matrix.block_size, self._comm)
            self._matrix.multTranspose(self._work, y)
        else:
            self._matrix.mult(x, y)
            _project(y, self._constants, self._mass, self._matrix.block_size, self._comm)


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

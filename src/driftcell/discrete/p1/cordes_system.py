"""The Cordes system on vector fields of mean zero, preconditioned by the scalar Laplacian."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.ladder import DIRECT_SOLVER, can_factorise
from driftcell.linalg.operator import Adjustable, Assembled, Operator, describe, python_pc, shell, shifted, weakly
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import Recipe, is_direct
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.stencil.multigrid import StencilMultigrid
from driftcell.linalg.storage import Storage
from driftcell.linalg.system import System
from driftcell.parallel.collective import reduced

_PATIENCE = 600  # iterations; the Laplacian only resembles this system, however well it is inverted


class MeanZeroSystem(System):
    """PᵀKP or its transpose, where P removes each component's mean. `mass` is ∫φ.

    Constant trial fields are in the kernel of K but constant test fields are not, so K alone has no
    solution. `operator` is SKS, with the S of `laplacian`.
    """

    def __init__(self, operator: Adjustable, laplacian: ScalarSystem, mass: Reals, transposed: bool) -> None:
        self.comm, self.scale = operator.comm, laplacian.scale[:, None]
        self.symmetric, self.components, self.condition = False, operator.components, laplacian.condition
        self._operator, self._laplacian, self._transposed = operator, laplacian, transposed
        self._constants, self._mass = 1 / laplacian.scale, mass * laplacian.scale / reduced(self.comm, mass.sum())
        self._product = _ProjectedProduct(operator, self._constants, self._mass, transposed)
        self.mat = shell(operator, weakly(self._product.apply))

    def recipes(self) -> list[Recipe]:
        """The Laplacian's quickest recipe on each component, and then a direct solver on the whole."""
        quick = self._laplacian.recipes()[0]
        assembled = replace(quick.with_entries, patience=_PATIENCE) if quick.with_entries else None
        recipes = [replace(quick, patience=_PATIENCE, stacks=False, with_entries=assembled)]
        if can_factorise(self._laplacian.mesh.dimension, self._operator.total):
            recipes.append(DIRECT_SOLVER)
        return recipes

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        prefix = ksp.getOptionsPrefix()
        storage = Storage.from_options(prefix, symmetric=False)
        products = self._products(storage)
        if is_direct(settings):
            ksp.setPC(self._factorised(prefix, products, storage))
            return
        scalar = self._laplacian.stencil_multigrid(settings) or self._laplacian.preconditioner(prefix, settings)
        # Only a norm of the preconditioned residual would see the constants that round-off adds.
        centred = settings.get("ksp_norm_type") != "unpreconditioned"
        constants = self._constants / math.sqrt(reduced(self.comm, np.vdot(self._constants, self._constants)))
        self._by_component = _ByComponent(scalar, self._operator, constants if centred else None)
        ksp.setPC(python_pc(products, self._by_component))

    def project_on_range(self, residual: PETSc.Vec) -> None:
        _project(residual, self._constants, self._mass, self._operator)

    def _products(self, storage: Storage) -> PETSc.Mat:
        """`mat`, by way of a matrix of the chosen type."""
        if storage.is_default:
            return self.mat
        stored = Assembled(storage.for_products(self._operator.assembled()), self.comm)
        self._stored_product = _ProjectedProduct(stored, self._constants, self._mass, self._transposed)
        products = shell(self._operator, weakly(self._stored_product.apply))
        products.setVecType(stored.mat.getVecType())
        return products

    def _factorised(self, prefix: str, products: PETSc.Mat, storage: Storage) -> PETSc.PC:
        """As ε → 0, solving with K + ε·mass inverts the projected system, up to constants."""
        matrix = self._operator.assembled().convert("aij", PETSc.Mat())
        if self._transposed:
            matrix.transpose()
        scaled_mass = self._mass * self._laplacian.scale
        mean = reduced(self.comm, np.vdot(self._mass, self._mass))
        pc = PETSc.PC().create(self.comm)
        pc.setOptionsPrefix(prefix)
        with shifted(Assembled(matrix, self.comm), np.repeat(scaled_mass / mean, self._operator.components)):
            pc.setOperators(products, storage.for_preconditioner(matrix))
            pc.setFromOptions()
            pc.setUp()
        pc.setReusePreconditioner(True)
        return pc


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
    """Applies `scalar` to each component, and takes `constants`, of norm 1, out of each result."""

    def __init__(self, scalar: PETSc.PC | StencilMultigrid, operator: Operator, constants: Reals | None) -> None:
        self._scalar, self._operator, self._constants = scalar, operator, constants

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if isinstance(self._scalar, StencilMultigrid):
            self._scalar.apply(pc, x, y, interleaved=True)
        else:
            n, (source, image) = self._operator.components, self._scalar.getOperators()[0].createVecs()
            for component in range(n):
                source.setArray(x.array_r[component::n])
                self._scalar.apply(source, image)
                y.array[component::n] = image.array_r
            source.destroy()
            image.destroy()
        if self._constants is not None:
            _project(y, self._constants, self._constants, self._operator)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, "applied to each component, for the scalar Laplacian:")
        if isinstance(self._scalar, StencilMultigrid):
            self._scalar.view(pc, viewer)
        else:
            self._scalar.view(viewer)

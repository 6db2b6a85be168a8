"""A scalar P1 system, with its null spaces and its preconditioners."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.linalg.conservative import conservative_product
from driftcell.linalg.ladder import STENCILS, UPWIND, assembled_ladder, is_last_level
from driftcell.linalg.multigrid import build_levels, chosen_levels
from driftcell.linalg.operator import Adjustable, python_pc, shell, shifted, unit_diagonal, weakly
from driftcell.linalg.options import Settings, level_count
from driftcell.linalg.recipes import DEFAULT_RTOL, Recipe, Regime, is_direct
from driftcell.linalg.stencil.multigrid import StencilMultigrid
from driftcell.linalg.stencil.operator import Stencil
from driftcell.linalg.storage import Storage
from driftcell.linalg.system import System
from driftcell.linalg.upwind import UpwindMultigrid
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import Mesh, Vertices
from driftcell.parallel.collective import reduced

_DIRECT_SHIFT = 1e-3  # of the usual one, which would hide the balance between deep wells from a factorisation
_INEXACT_KERNEL = 1e-8  # the image of the constants, of norm 1, under a matrix with a unit diagonal


class ScalarSystem(System):
    """Takes over `operator`. `constants` says on which sides the constants are in its kernel.

    Between walls there is one such constant for each of `clusters`.
    """

    def __init__(
        self,
        mesh: Vertices,
        operator: Adjustable,
        constants: Literal["left", "both", "none"],
        regime: Regime,
        clusters: Clusters | None = None,
    ) -> None:
        self.comm, self.mat = mesh.comm, operator.mat
        self.mesh, self.regime, self.symmetric = mesh, regime, regime.symmetric
        self.condition = mesh.span**2
        if regime.symmetric or regime.is_carried:
            self.rtol = mesh.sufficient_rtol(regime.contrast) or DEFAULT_RTOL
        self._operator = operator
        self._conserves, self._kills_constants = constants != "none", constants == "both"
        self._preconditioners: dict[frozenset[tuple[str, str | None]], PETSc.PC] = {}
        self._multigrid: StencilMultigrid | None = None
        self._upwind: UpwindMultigrid | None = None
        self._unscaled: list[_Unscaled] = []
        self.scale = unit_diagonal(operator)
        self._constants = self.mat.createVecRight()
        self._constants.array[:] = 1 / self.scale
        self._constants.normalize()
        self._kernel = PETSc.NullSpace().create(vectors=[self._constants], comm=self.comm)
        # Between walls we remove the constants ourselves. PETSc would do so in every smoothing step.
        self._walled = ClusterConstants(clusters, 1 / self.scale) if clusters and clusters.walled else None
        if self._conserves and not self._walled:
            self.mat.setTransposeNullSpace(self._kernel)
        if self._kills_constants and not self._walled:
            self.mat.setNullSpace(self._kernel)

    def recipes(self) -> list[Recipe]:
        recipes = assembled_ladder(self.mesh, self.regime)
        if isinstance(self._operator, Stencil):
            return [replace(STENCILS, stacks=True, with_entries=recipes[0]), *recipes]
        return recipes

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        if multigrid := self.stencil_multigrid(settings):
            ksp.setPC(python_pc(self._stacked(copies), multigrid))
            return
        pc = self.preconditioner(ksp.getOptionsPrefix(), settings)
        inexact = self._constants_are_inexact
        if inexact or (self._walled and not self.symmetric):
            kernel = self._walled or self._kernel
            self._on_range = OnRange(pc, kernel, kernel if inexact else None)
            pc = python_pc(pc.getOperators()[0], self._on_range)
        ksp.setPC(pc)

    def careful_product(self) -> PETSc.Mat:
        return conservative_product(self._operator, self.scale) if self._conserves else self.mat

    def project_on_range(self, residual: PETSc.Vec) -> None:
        if self._conserves:
            (self._walled or self._kernel).remove(residual)

    def stencil_multigrid(self, settings: Settings) -> StencilMultigrid | None:
        """The multigrid on stencils, if that is the preconditioner of `settings`. It is set up once."""
        if not isinstance(self._operator, Stencil) or settings["pc_type"] != STENCILS.preconditioner:
            return None
        self._multigrid = self._multigrid or StencilMultigrid(self._operator, self._constants.array_r)
        return self._multigrid

    def preconditioner(self, prefix: str, settings: Settings) -> PETSc.PC:
        """PETSc's preconditioner for `settings`. It is set up once for all solves that ask for the same."""
        key = frozenset(item for item in settings.items() if not item[0].startswith("ksp_"))
        if key not in self._preconditioners and self.regime.is_carried and settings["pc_type"] == UPWIND.preconditioner:
            assert isinstance(self.mesh, Mesh)
            self._upwind = UpwindMultigrid(self._operator.assembled(), self.scale, self.mesh)
            self._preconditioners[key] = python_pc(self.mat, self._upwind)
        if key not in self._preconditioners:
            pc, operator = PETSc.PC().create(self.comm), self._operator
            pc.setOptionsPrefix(prefix)
            storage, count = Storage.from_options(prefix, self.symmetric), level_count(settings)
            products = storage.for_products(self.mat)
            share = _DIRECT_SHIFT if is_direct(settings) else 1.0
            with shifted(operator, share * operator.diagonal()):
                entries = operator.assembled()
                entries.setNearNullSpace(self._kernel)
                if settings["pc_type"] == "hypre":
                    entries = entries.copy()
                    entries.diagonalScale(self._constants, self._constants)
                pc.setOperators(products, storage.for_preconditioner(entries))
                if settings["pc_type"] == "mg":
                    pc.setType("mg")
                    self._add_levels(pc, settings, storage)
                pc.setFromOptions()
                if count and pc.getType() == "gamg":
                    pc.setGAMGLevels(count)
                pc.setUp()
            pc.setReusePreconditioner(True)
            if settings["pc_type"] == "hypre":
                self._unscaled.append(_Unscaled(pc, self._constants))
                pc = python_pc(products, self._unscaled[-1])
            self._preconditioners[key] = pc
        return self._preconditioners[key]

    def close(self) -> None:
        for pc in (*self._preconditioners.values(), *(each.inner for each in self._unscaled)):
            pc.destroy()
        self._operator.destroy()
        self._multigrid = self._upwind = None

    def _add_levels(self, pc: PETSc.PC, settings: Settings, storage: Storage) -> None:
        if (levels := self.mesh.interpolations()) is None:
            raise InputError("-pc_type mg needs a uniform mesh; use -pc_type gamg on this one.")
        is_last = partial(is_last_level, self.regime, self.mesh.dimension)
        interpolations = chosen_levels(levels, level_count(settings), is_last)
        build_levels(pc, self._operator, self._constants.array_r, interpolations, storage)

    @cached_property
    def _constants_are_inexact(self) -> bool:
        """Whether the matrix should send the constants to zero, and misses that by enough to stall a solve.

        Slivers do so by round-off. The matrix of the correctors sends them to the residual of the measure.
        """
        if not self._kills_constants:
            return False
        if self.mesh.has_slivers:
            return True
        if self.symmetric:
            return False
        image = self.mat.createVecLeft()
        self.mat.mult(self._constants, image)
        return bool(image.norm() > _INEXACT_KERNEL)

    def _stacked(self, copies: int) -> PETSc.Mat:
        """The matrix that has `copies` of this one on its diagonal."""
        if copies == 1:
            return self.mat
        matrix = shell(self._operator, weakly(self._operator.apply), copies=copies)
        if self.mat.getNullSpace().handle:
            kernel = PETSc.NullSpace().create(comm=self.comm)
            kernel.setFunction(weakly(self._remove_constants))
            matrix.setNullSpace(kernel)
        return matrix

    def _remove_constants(self, _: PETSc.NullSpace, stacked: PETSc.Vec) -> None:
        constants = self._constants.array_r
        with stacked as array:
            parts = array.reshape(stacked.size // self._operator.total, len(constants))
            for part, amount in zip(parts, reduced(self.comm, parts @ constants), strict=True):
                part -= amount * constants


class TransposedSystem(ScalarSystem):
    """The transpose of a measure's system, whose left kernel is that `measure`. Without one, that system itself.

    One that `is_regular` has been shifted, and has no kernel.
    """

    def __init__(
        self,
        mesh: Vertices,
        operator: Adjustable,
        regime: Regime,
        clusters: Clusters,
        measure: Reals | None,
        is_regular: bool = False,
    ) -> None:
        super().__init__(mesh, operator, "left" if measure is None and not is_regular else "none", regime, clusters)
        self._measure = None if measure is None else ClusterConstants(clusters, measure / self.scale)

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        if self._measure is None:
            super().precondition(ksp, settings, copies)
            return
        pc = self.preconditioner(ksp.getOptionsPrefix(), settings)
        self._on_range = OnRange(pc, self._measure, self._walled or self._kernel)
        projected = self.careful_product()
        projected.setVecType(pc.getOperators()[0].getVecType())
        ksp.setPC(python_pc(projected, self._on_range))

    def careful_product(self) -> PETSc.Mat:
        """The measure is the left kernel only as closely as it was solved for, so each product is made to agree."""
        return super().careful_product() if self._measure is None else shell(self._operator, weakly(self._projected))

    def project_on_range(self, residual: PETSc.Vec) -> None:
        if self._measure is None:
            super().project_on_range(residual)
        else:
            self._measure.remove(residual)

    def _projected(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mat.mult(x, y)
        self.project_on_range(y)


class ClusterConstants:
    """A null space with a vector for each cluster: `constants` there, and zero elsewhere."""

    def __init__(self, clusters: Clusters, constants: Reals) -> None:
        self._clusters, self._constants, self._norms = clusters, constants, clusters.sums(constants**2)

    def remove(self, vector: PETSc.Vec) -> None:
        amounts = self._clusters.sums(self._constants * vector.array_r) / self._norms
        vector.array[:] -= amounts.take(self._clusters.labels) * self._constants
        vector.stateIncrease()


Kernel: TypeAlias = PETSc.NullSpace | ClusterConstants


class _Unscaled:
    """hypre takes the constants for the smoothest function, so it works in unknowns in which they are."""

    def __init__(self, inner: PETSc.PC, constants: PETSc.Vec) -> None:
        self.inner, self._constants = inner, constants
        self._work = inner.getOperators()[0].createVecLeft()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.pointwiseMult(x, self._constants)
        self.inner.apply(self._work, y)
        y.pointwiseMult(y, self._constants)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.inner.view(viewer)


class OnRange:
    """A nearly singular coarse level magnifies the round-off in a Krylov vector, and with a drift that stalls GMRES.

    So the `left` kernel is removed first. The level also adds much of the `right` kernel, which must go if the
    matrix would notice it.
    """

    def __init__(self, inner: PETSc.PC, left: Kernel, right: Kernel | None) -> None:
        self._inner, self._left, self._right = inner, left, right
        self._work = inner.getOperators()[0].createVecLeft()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(self._work)
        self._left.remove(self._work)
        self._inner.apply(self._work, y)
        if self._right:
            self._right.remove(y)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)

"""A scalar P1 system, with its null spaces and its preconditioners."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, Protocol

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.fem.space import Space
from driftcell.linalg.conservative import conservative_operator
from driftcell.linalg.multigrid import build_levels, unit_diagonal
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import Traits

SHIFT = 1e-11  # of the diagonal: enough to factorise a singular matrix, too little to slow the iteration


class System(Protocol):
    """Kx = f in the form (SKS)y = Sf, x = Sy. The diagonal S frees it of units, weights and contrasts."""

    space: Space
    traits: Traits
    operator: PETSc.Mat  # SKS
    scale: Reals  # S; broadcasts against the values

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        """Set up a preconditioner from the options, and give it to `ksp` with the operator."""

    def careful_operator(self) -> PETSc.Mat:
        """The operator with the least harmful round-off, at any cost."""

    def project_on_range(self, residual: PETSc.Vec) -> None:
        """Remove the round-off that no solution can match."""


class ScalarSystem:
    """Takes over `matrix`. `constants` says on which sides the constants are in its kernel."""

    def __init__(
        self,
        space: Space,
        matrix: PETSc.Mat,
        constants: Literal["left", "both", "none"],
        symmetric: bool,
        cell_peclet: float = 0.0,
        contrast: float = 1.0,
        equilibrate: bool = True,
        mesh_peclet: float = 0.0,
    ) -> None:
        self.space, self.operator = space, matrix
        has_levels = space.mesh.interpolations() is not None
        self.traits = Traits(
            space.dimension,
            space.plex.total,
            space.mesh.span,
            has_levels,
            symmetric,
            cell_peclet,
            mesh_peclet,
            contrast,
            space.mesh.is_scan,
        )
        self._preconditioners: dict[frozenset[tuple[str, str | None]], PETSc.PC] = {}
        if equilibrate:
            self.scale = unit_diagonal(matrix).array.copy()
        else:
            largest = matrix.getDiagonal().norm(PETSc.NormType.INFINITY)
            matrix.scale(1 / largest)
            self.scale = np.full(len(space.plex.owned), largest**-0.5)
        self._constants = matrix.createVecRight()
        self._constants.array[:] = 1 / self.scale
        self._constants.normalize()
        kernel = PETSc.NullSpace().create(vectors=[self._constants], comm=space.comm)
        matrix.setNearNullSpace(kernel)
        if constants != "none":
            matrix.setTransposeNullSpace(kernel)
        if constants == "both":
            matrix.setNullSpace(kernel)

    def precondition(self, ksp: PETSc.KSP, settings: Settings) -> None:
        ksp.setPC(self.preconditioner(ksp.getOptionsPrefix(), settings))

    def careful_operator(self) -> PETSc.Mat:
        conserves = self.operator.getTransposeNullSpace().handle
        return conservative_operator(self.operator, self.scale) if conserves else self.operator

    def project_on_range(self, residual: PETSc.Vec) -> None:
        if (kernel := self.operator.getTransposeNullSpace()).handle:
            kernel.remove(residual)

    def preconditioner(self, prefix: str, settings: Settings) -> PETSc.PC:
        """Set up once for all solves that ask for the same."""
        key = frozenset(item for item in settings.items() if not item[0].startswith("ksp_"))
        if key not in self._preconditioners:
            pc = PETSc.PC().create(self.space.comm)
            pc.setOptionsPrefix(prefix)
            pc.setOperators(self.operator)
            with shifted(self.operator, self.operator.getDiagonal().array):
                if settings["pc_type"] == "mg":
                    if (levels := self.space.mesh.interpolations()) is None:
                        raise InputError("-pc_type mg needs a uniform mesh; use -pc_type gamg on this one.")
                    pc.setType("mg")
                    build_levels(pc, self.operator, self._constants, levels, self.traits.is_last_level)
                pc.setFromOptions()
                pc.setUp()
            pc.setReusePreconditioner(True)
            self._preconditioners[key] = pc
        return self._preconditioners[key]

    def close(self) -> None:
        for pc in self._preconditioners.values():
            pc.destroy()
        self.operator.destroy()


@contextmanager
def shifted(matrix: PETSc.Mat, weights: Reals) -> Iterator[None]:
    """Make `matrix` regular for a while, so that no factorisation below meets a zero pivot."""
    diagonal = matrix.getDiagonal()
    raised = diagonal.copy()
    raised.array[:] += SHIFT * weights
    matrix.setDiagonal(raised)
    try:
        yield
    finally:
        matrix.setDiagonal(diagonal)

"""What the solver asks of a linear system, whatever discretisation it comes from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import DEFAULT_RTOL, Recipe


class System(ABC):
    """Kx = f in the form (SKS)y = Sf, x = Sy. The diagonal S frees it of units, weights and contrasts."""

    comm: MPI.Comm
    mat: PETSc.Mat  # SKS
    scale: Reals  # S; broadcasts against the values
    balance: Reals | float = 1.0  # a further factor on the rows and columns of the matrix that `precondition` has set
    symmetric: bool
    components = 1  # the unknowns of a field at one vertex, which share an entry of `scale`
    rtol = DEFAULT_RTOL  # the relative residual to reach, unless the user asks for another
    condition = 1.0  # roughly the condition number that the resolution alone gives SKS

    @property
    def hides_errors(self) -> bool:
        """Whether round-off in a residual can hide an error beyond the default tolerance."""
        return self.condition * math.ulp(1.0) > DEFAULT_RTOL

    @abstractmethod
    def recipes(self) -> list[Recipe]:
        """Collective. The recipes to try in turn, from the quickest to the most robust."""

    @abstractmethod
    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        """Set up a preconditioner from the options, and give it to `ksp` with the operator.

        Only a recipe that stacks gets several `copies`: that many vectors in one.
        """

    def careful_product(self) -> PETSc.Mat:
        """`mat` with the least harmful round-off, at any cost."""
        return self.mat

    def project_on_range(self, residual: PETSc.Vec) -> None:
        """Remove the round-off that no solution can match. A regular matrix leaves none."""
        return

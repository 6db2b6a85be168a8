"""The linear systems of a form in the product of bases, and their preconditioners.

One is the LU factorisation of the whole sparse matrix. The other is that of its mean over space, in which the waves
do not mix: each has one small matrix in the variables.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.discrete.spectral.collocation import SPECTRAL_RTOL
from driftcell.discrete.spectral.tensor.form import Form
from driftcell.discrete.spectral.tensor.space import TensorGeometry
from driftcell.linalg.context import SolverContext
from driftcell.linalg.operator import Operator, describe, python_pc
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import Recipe
from driftcell.linalg.system import System
from driftcell.model.bases import Pieces, Waves
from driftcell.parallel.collective import together
from driftcell.parallel.petsc import event

_NARROW = 400  # the half-width of a band that is factorised sooner than iterated on
_MOST_FLOPS = 1e11  # of a factorisation to fall back on
_PATIENCE, _POLISHING, _LONG_PATIENCE = 1500, 30, 20_000  # iterations
_TUNING = {"diag_pivot_thresh": 0.01, "panel_size": 4, "relax": 1}  # of SuperLU, for narrow supernodes
_SHIFT, _NO_SHIFT = 1e-9, 1e-40  # of the largest entry, for a mean that may be singular; and for the matrix itself


class Method(NamedTuple):
    averaged: tuple[int, ...]  # the axes along which the preconditioner takes means
    band: int  # the half-width that its matrix has, at best

    @property
    def description(self) -> str:
        return "the means of the coefficients, wave by wave" if self.averaged else "a direct solver"


def methods(geometry: TensorGeometry, reaches: Mapping[int, int]) -> list[Method]:
    """Those to try in turn. `reaches` are by axis the highest level that the coefficients have."""
    bases, n = geometry.bases, geometry.unit_cell.dimension

    banded = [k for k in reaches if not isinstance(bases[k], Pieces)]  # the derivative of polynomials is dense

    def method(averaged: Sequence[int]) -> Method:
        coupled = {k: basis.size for k, basis in enumerate(bases) if k not in averaged}
        shares = [bases[k].stride * max(reaches[k], 1) / size for k, size in coupled.items() if k in banded]
        return Method(tuple(averaged), math.ceil(math.prod(coupled.values()) * min([1, *shares])))

    direct, waves = method(()), [k for k in geometry.refined_axes if isinstance(bases[k], Waves)]
    if direct.band <= _NARROW or not waves:
        return [direct]
    mean = method([k for k in waves if k < n] or waves[:1])
    mean = mean if mean.band <= _NARROW else method(waves)
    return [mean, direct] if geometry.unknowns * direct.band**2 < _MOST_FLOPS else [mean]


class Matrix:
    """That of a form, over its largest entry. If it `is_singular`, the entry of the two constants is made 1.

    It keeps its factors, which serve the transpose too.
    """

    def __init__(self, form: Form, methods: Sequence[Method], is_singular: bool) -> None:
        self.form, self.space, self.methods, self.size = form, form.space, methods, form.size
        self.method, self._is_singular = methods[0], is_singular
        self._factors: dict[Method, Any] = {}

    def times(self, own: Reals, transposed: bool) -> Reals:
        """Collective, as is `inverse`. Both are from and to this rank's entries."""
        image = self.form.on_own(own, transposed) / self.size
        if self._is_singular and len(image) and self.space.own[0] == 0:
            image[0] += own[0]
        return image

    def inverse(self, own: Reals, transposed: bool) -> Reals:
        """That of the preconditioner in use."""
        space, how, factors = self.space, "T" if transposed else "N", self.factorised()
        if self.method.averaged:
            return factors.solve(own, how) if len(own) else own
        entries, solved = space.gathered(own), np.empty(len(own))
        space.comm.Scatterv([factors.solve(entries, how), space.counts] if factors else None, solved)
        return solved

    def factorised(self) -> Any:
        """Collective. The first rank has the factors of the whole matrix, and each rank those of its own waves."""
        if self.method not in self._factors:
            space, is_own = self.space, bool(self.method.averaged)
            with together(space.comm):
                has_any = len(space.own) if is_own else space.comm.rank == 0
                self._factors = {self.method: self._factorise(is_own) if has_any else None}
        return self._factors[self.method]

    def entries(self, averaged: Sequence[int], is_own: bool) -> Any:
        """As `Form.assembled`."""
        from scipy import sparse

        matrix = self.form.assembled(averaged, is_own) / self.size
        if self._is_singular and (self.space.own if is_own else self.space.all)[0] == 0:
            matrix += sparse.csc_matrix(([1.0], ([0], [0])), matrix.shape)
        return matrix

    def _factorise(self, is_own: bool) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = self.entries(self.method.averaged, is_own)
        # SuperLU is not safe on a matrix whose very pattern is singular.
        matrix += sparse.diags((matrix.diagonal() == 0) * (_SHIFT if is_own else _NO_SHIFT), format="csc")
        try:
            return splu(matrix, **_TUNING)
        except RuntimeError:
            return splu(matrix + _SHIFT * sparse.identity(matrix.shape[0], format="csc"), **_TUNING)


class TensorSystem(Operator, System):
    """With the `matrix` for densities, and with its transpose for functions."""

    rtol, symmetric = SPECTRAL_RTOL, False

    def __init__(self, matrix: Matrix, transposed: bool, context: SolverContext) -> None:
        super().__init__(matrix.space.comm, len(matrix.space.own), matrix.space.total)
        self._matrix, self._transposed, self._failed = matrix, transposed, context.failed_recipes
        self._is_tuned = context.options.chooses_method("corrector" if transposed else "measure")
        self._preconditioner = _Inverse(matrix, transposed)
        self.scale = np.full(self.rows, matrix.size**-0.5)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with event("FourierMult"):
            y.setArray(self._matrix.times(x.array_r, self._transposed))

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._matrix.times(x.array_r, not self._transposed))

    def assembled(self) -> PETSc.Mat:
        """For a preconditioner of the user's. It approximates a factor that does not come apart."""
        from scipy import sparse

        entries, first = self._matrix.entries((), is_own=False), self.comm.exscan(self.rows) or 0
        rows = (entries.T if self._transposed else entries).tocsr()[first : first + self.rows]
        rows += sparse.eye(*rows.shape, k=first) * np.finfo(float).tiny  # PETSc's preconditioners need a diagonal
        pointers, columns = (each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ([(self.rows, self.total)] * 2, csr=(pointers, columns, rows.data), comm=self.comm)

    def recipes(self) -> list[Recipe]:
        patience = _LONG_PATIENCE if self._is_tuned else None  # the user's method may be a slow one
        return [
            Recipe(
                each.description,
                "python",
                patience or (_PATIENCE if each.averaged else _POLISHING),
                "gmres",
                gives_up=True,
            )
            for each in self._matrix.methods
        ]

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        if settings["pc_type"] == "none" or settings["ksp_type"] == "lsqr":
            ksp.getPC().setType("none")
            ksp.setOperators(self.mat)
            return
        if settings["pc_type"] != "python":
            ksp.setOperators(self.mat, self.assembled())
            return
        untried = [method for method in self._matrix.methods if method.description not in self._failed]
        self._matrix.method = (untried or self._matrix.methods[-1:])[0]
        self._matrix.factorised()
        ksp.setPC(python_pc(self.mat, self._preconditioner))

    def close(self) -> None:
        self.destroy()


class _Inverse:
    def __init__(self, matrix: Matrix, transposed: bool) -> None:
        self._matrix, self._transposed = matrix, transposed

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._matrix.inverse(np.array(x.array_r), self._transposed))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, self._matrix.method.description)

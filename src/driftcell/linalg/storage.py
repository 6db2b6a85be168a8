"""The types of matrix and vector that the user asks for, such as those of a GPU."""

from __future__ import annotations

import re
from dataclasses import dataclass

from petsc4py import PETSc

from driftcell.base.errors import InputError
from driftcell.parallel.petsc import error_cause

_ON_A_DEVICE = re.compile("aij(cusparse|hipsparse|kokkos|viennacl)")


@dataclass(frozen=True)
class Storage:
    """PETSc's solvers get copies of these types. The original stays AIJ, and the true residual is computed with it."""

    mat_type: str | None
    vec_type: str | None
    symmetric: bool

    @classmethod
    def from_options(cls, prefix: str, symmetric: bool) -> Storage:
        """The types in PETSc's database. As in PETSc, the option of the object itself wins over that of the DM."""
        options = PETSc.Options(prefix)
        mat, dm_mat, vec, dm_vec = (
            options.getString(name, "") or None for name in ("mat_type", "dm_mat_type", "vec_type", "dm_vec_type")
        )
        return cls(mat or dm_mat, vec or dm_vec, symmetric)

    @property
    def is_default(self) -> bool:
        return not (self.mat_type or self.vec_type)

    def for_products(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Collective. `matrix` in the chosen type, with its null spaces."""
        if "sbaij" in (self.mat_type or "") and not self.symmetric:
            raise InputError(
                f"-mat_type {self.mat_type} keeps half of a symmetric matrix, and this system is not symmetric. "
                "Use aij or baij."
            )
        return self._converted(matrix, self.mat_type)

    def for_preconditioner(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Collective. `matrix` as AIJ, or in a device's type. Few preconditioners know the other formats."""
        return self._converted(matrix, self.mat_type if _ON_A_DEVICE.search(self.mat_type or "") else None)

    def _converted(self, matrix: PETSc.Mat, kind: str | None) -> PETSc.Mat:
        if self.is_default:
            return matrix
        try:
            copy = matrix.convert("aij", PETSc.Mat())
            if kind:
                if "sbaij" in kind:
                    copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                copy = copy.convert(kind, PETSc.Mat())
            if self.vec_type:
                copy.setVecType(self.vec_type)
            copy.createVecRight().destroy()
        except PETSc.Error as error:
            asked = " and ".join(f"-{name} {text}" for name, text in vars(self).items() if isinstance(text, str))
            raise InputError(
                f"PETSc cannot hold the system with {asked}: {error_cause(error)} Choose a type that this PETSc has."
            ) from None
        for name in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if (space := getattr(matrix, f"get{name}")()).handle:
                vectors = [typed_like(copy, vector) for vector in space.getVecs()]
                getattr(copy, f"set{name}")(PETSc.NullSpace().create(vectors=vectors, comm=copy.comm))
        return copy


def typed_like(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    """A copy of `vector` in the type that `matrix` multiplies."""
    copy = matrix.createVecRight()
    copy.setArray(vector.array_r)
    return copy

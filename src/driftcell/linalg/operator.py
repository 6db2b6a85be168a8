"""A square matrix on the owned vertices, however it is held."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Reals

Product = Callable[[PETSc.Vec, PETSc.Vec], None]  # of x, into y

_SHIFT = 1e-11  # of the diagonal: enough to factorise a singular matrix, too little to slow the iteration


class Operator(ABC):
    """A square matrix. All methods are collective.

    With several `components`, those of one vertex are next to each other.
    A kind that stores no entries still gives PETSc's preconditioners a matrix, through `assembled`.
    """

    def __init__(self, comm: MPI.Comm, rows: int, total: int, components: int = 1) -> None:
        self.comm, self.rows, self.total, self.components = comm, rows, total, components

    @abstractmethod
    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Kx."""

    @abstractmethod
    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Kᵀx."""

    @abstractmethod
    def assembled(self) -> PETSc.Mat:
        """The entries. Each call returns the same matrix, until the operator is changed."""

    def coarsened(self, interpolation: PETSc.Mat) -> Assembled:
        """The Galerkin operator PᵀKP."""
        return Assembled(self.assembled().ptap(interpolation, fill=2.0), self.comm)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """What a KSP multiplies by. It carries the null spaces."""
        return shell(self, weakly(self.apply), weakly(self.apply_transpose))

    def destroy(self) -> None:
        self.mat.destroy()


class Adjustable(Operator):
    """An operator whose diagonal and scale can be changed, as the set-up of PETSc's preconditioners needs."""

    @abstractmethod
    def diagonal(self) -> Reals:
        """A copy of the entries in this rank's rows."""

    @abstractmethod
    def set_diagonal(self, values: Reals) -> None:
        """Leaves all other entries as they are."""

    @abstractmethod
    def rescale(self, factors: Reals) -> None:
        """K becomes SKS, where S has `factors` on its diagonal."""


class Assembled(Adjustable):
    """A sparse matrix of PETSc's, which it takes over."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        super().__init__(comm, matrix.local_size[0], matrix.size[0], matrix.block_size)
        self.mat = matrix

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mat.mult(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mat.multTranspose(x, y)

    def diagonal(self) -> Reals:
        return np.array(self.mat.getDiagonal().array_r)

    def set_diagonal(self, values: Reals) -> None:
        self.mat.setDiagonal(self._vector(values))

    def rescale(self, factors: Reals) -> None:
        # PETSc would smooth alike rows as one block, which for a whole tiny system or pore is singular.
        if self.components == 1:
            self.mat.setOption(PETSc.Mat.Option.USE_INODES, False)
        scale = self._vector(factors)
        self.mat.diagonalScale(scale, scale)

    def assembled(self) -> PETSc.Mat:
        return self.mat

    def transposed(self) -> Assembled:
        """The transpose, as a copy."""
        return Assembled(self.mat.transpose(PETSc.Mat()), self.comm)

    def transposed_product(self, values: Reals) -> Reals:
        image = self.mat.createVecRight()
        self.apply_transpose(self._vector(values), image)
        return np.array(image.array_r)

    def _vector(self, values: Reals) -> PETSc.Vec:
        vector = self.mat.createVecRight()
        vector.setArray(values)
        return vector


def preallocated(comm: MPI.Comm, kind: str, rows: int, total: int, block_size: int, lengths: Any) -> PETSc.Mat:
    """An empty square matrix. `lengths` counts each row's entries in this rank's columns, and in the others."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(rows, total)] * 2, bsize=block_size)
    matrix.setType(kind)
    matrix.setPreallocationNNZ(lengths)
    # Preallocation sets this only on ranks that have rows, and ranks that disagree on it hang.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def weakly(method: Callable[..., None]) -> Callable[..., None]:
    """A callback for PETSc that keeps nothing alive, since PETSc frees its objects late and unseen by Python."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: Any) -> None:
        bound = reference()
        assert bound, "its owner keeps it for as long as PETSc uses it"
        bound(*arguments)

    return call


def shell(like: Operator, apply: Product, apply_transpose: Product | None = None, copies: int = 1) -> PETSc.Mat:
    """A PETSc matrix of `copies` times the sizes of `like`, of which only the products are known."""
    context = SimpleNamespace(mult=lambda _, x, y: apply(x, y))
    if apply_transpose:
        context.multTranspose = lambda _, x, y: apply_transpose(x, y)
    matrix = PETSc.Mat().createPython([(copies * like.rows, copies * like.total)] * 2, context, comm=like.comm)
    matrix.setUp()
    return matrix


def python_pc(matrix: PETSc.Mat, context: Any) -> PETSc.PC:
    """A preconditioner of `matrix` that calls the methods `apply` and `view` of `context`, which the caller keeps."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType("python")
    pc.setPythonContext(SimpleNamespace(apply=weakly(context.apply), view=weakly(context.view)))
    return pc


def unit_diagonal(operator: Adjustable) -> Reals:
    """Scale rows and columns alike so that the diagonal is ±1, and return the factors."""
    size = np.abs(operator.diagonal())
    factors = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    operator.rescale(factors)
    return factors


def zero_column_sums(operator: Adjustable) -> None:
    """Take the sum of each column off its diagonal entry, so that the constants are exactly a left kernel.

    For the correctors those sums are the residual of the measure. Without them their system has an exact solution.
    """
    sums, ones = operator.mat.createVecs()
    ones.set(1)
    operator.apply_transpose(ones, sums)
    operator.set_diagonal(operator.diagonal() - sums.array_r)


@contextmanager
def shifted(operator: Adjustable, weights: Reals) -> Iterator[None]:
    """Make a singular operator regular for a while, so that no factorisation meets a zero pivot."""
    diagonal = operator.diagonal()
    operator.set_diagonal(diagonal + _SHIFT * weights)
    try:
        yield
    finally:
        operator.set_diagonal(diagonal)


def describe(viewer: PETSc.Viewer, text: str) -> None:
    """A line for -ksp_view, unless that writes binary or draws."""
    if viewer.getType() == "ascii":
        viewer.printfASCII(f"  {text}\n")

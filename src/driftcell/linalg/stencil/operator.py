"""A matrix on a uniform periodic grid, held as a value for each neighbour of each vertex."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.linalg.operator import Adjustable, Assembled, preallocated
from driftcell.mesh.patch import Patch, by_slot
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event
from driftcell.simplicial.simplices import box_corners

Offsets = list[list[int]]  # to the neighbours, by axis; the first is the vertex itself


def kuhn_offsets(dimension: int) -> Offsets:
    """The offsets to the neighbours on the Kuhn mesh, in the order in which the element loops store them."""
    corners = box_corners(dimension)
    return np.concatenate([corners, -corners[1:]]).astype(int).tolist()


class Stencil(Adjustable):
    """SKS, where `entries` hold K and `factors` S. Each offset has a square block of slots, by rows."""

    def __init__(self, patch: Patch, offsets: Offsets, entries: Reals, components: int = 1) -> None:
        """Collective. Takes over `entries`, which have been summed over the ranks."""
        super().__init__(patch.comm, patch.count * components, math.prod(patch.grid.shape) * components, components)
        self.patch, self.offsets, self.entries = patch, offsets, entries
        self.factors = np.broadcast_to(1.0, patch.count)
        self.used = used_slots(patch, entries)
        self._kernel = _kernels.Stencil(patch.kernel, offsets, components)
        self._assembled: PETSc.Mat | None = None
        self._has_halo = False  # of the entries, which only the transpose reads

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """A scalar matrix also takes up to four vectors, one after the other on each rank, in one pass."""
        self._multiply(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._has_halo:
            self.patch.fill_halo(by_slot(self.entries))
            self._has_halo = True
        self._multiply(x, y, transposed=True)

    def diagonal(self) -> Reals:
        return (self._diagonal().reshape(self.components, -1) * self.factors**2).T.ravel()

    def set_diagonal(self, values: Reals) -> None:
        diagonal, self._assembled = self._diagonal(), None
        diagonal[...] = (values.reshape(-1, self.components).T / self.factors**2).reshape(diagonal.shape)

    def rescale(self, factors: Reals) -> None:
        """The components of a vertex share one factor."""
        factors, self._assembled = np.ascontiguousarray(factors[:: self.components]), None
        self.factors = factors if self.factors.strides == (0,) else self.factors * factors  # at first it needs no copy

    def assembled(self) -> PETSc.Mat:
        if self._assembled is None:
            matrix = Assembled(self._unscaled_matrix(), self.comm)
            matrix.rescale(self.factors.repeat(self.components))
            self._assembled = matrix.mat
        return self._assembled

    def destroy(self) -> None:
        """Lets go of the entries at once."""
        super().destroy()
        self.entries = np.empty(0)
        self._assembled = None

    def _diagonal(self) -> Reals:
        return self.patch.inner(by_slot(self.entries)[: self.components**2 : self.components + 1])

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        patch, count = self.patch, x.size * self.components // self.total
        padded = patch.scratch(count, np.float64)
        with event("StencilMult"), y as product:
            patch.kernel.copy_in(vectors_of(x.array_r, count, self.components > 1), self.factors, padded)
            patch.fill_halo(padded)
            images = vectors_of(product, count, self.components > 1)
            self._kernel.multiply(self.entries, self.used, transposed, padded, self.factors, images)

    def _unscaled_matrix(self) -> PETSc.Mat:
        patch, size, planes = self.patch, self.components, by_slot(self.entries)
        numbers = patch.vectors(1, PETSc.IntType)
        own = patch.inner(numbers)
        own[...] = (self.comm.exscan(patch.count) or 0) + np.arange(patch.count).reshape(own.shape)
        patch.fill_halo(numbers)
        neighbours = np.stack([patch.inner(numbers, offset).ravel() for offset in self.offsets], axis=1)
        # As (vertex, its component, offset, the neighbour's component).
        values = patch.inner(planes).reshape(len(self.offsets), size, size, -1).transpose(3, 1, 0, 2)
        columns = np.broadcast_to(
            size * neighbours[:, None, :, None] + np.arange(size, dtype=PETSc.IntType), values.shape
        )
        kept = values != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=(2, 3)))).astype(PETSc.IntType)
        first = size * (self.comm.exscan(patch.count) or 0)
        outside = (kept & ((columns < first) | (columns >= first + self.rows))).sum(axis=(2, 3)).ravel()
        lengths = np.minimum(np.diff(starts) - outside, self.rows), np.minimum(outside, self.total - self.rows)

        matrix = preallocated(self.comm, "aij", self.rows, self.total, size, [n.astype(PETSc.IntType) for n in lengths])
        matrix.setValuesCSR(starts, columns[kept], values[kept], PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        return matrix


def vectors_of(values: Reals, count: int, interleaved: bool) -> Reals:
    """A view as (vector, vertex)."""
    rows = len(values) // count
    return values.reshape(rows, count).T if interleaved else values.reshape(count, rows)


def used_slots(patch: Patch, entries: Reals) -> list[int]:
    """Collective. The slots that are not zero everywhere, as many are for a diagonal diffusion."""
    # One line nearly always settles it.
    planes = patch.inner(by_slot(entries))
    used = [bool(plane[(slice(1),) * (plane.ndim - 1)].any() or plane.any()) for plane in planes]
    return np.flatnonzero(reduced(patch.comm, used)).tolist()

"""The P1 space on a mesh: loops over its cells, and the vectors and matrices they fill."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Indices, Reals, zeros
from driftcell.formulas.expression import (
    ONE,
    ZERO,
    Evaluator,
    Expression,
    Matrix,
    Vector,
    diagonal,
    entries,
    evaluate,
    regrouped,
)
from driftcell.linalg.operator import Adjustable, Assembled, preallocated
from driftcell.linalg.stencil.operator import Stencil, kuhn_offsets
from driftcell.mesh.mesh import Block, Mesh
from driftcell.mesh.patch import Patch, by_slot
from driftcell.mesh.steps import Steps
from driftcell.parallel.collective import reduced, together
from driftcell.parallel.petsc import event

Coefficient = Expression | Vector | Matrix
Coefficients = Callable[[int], Sequence[Coefficient]]  # by material


@dataclass(frozen=True)
class LocalMatrix:
    """What this rank's cells contribute to a matrix of square blocks."""

    block_size: int
    values: Reals
    target: Any  # as the kernels take it
    patch: Patch | None = None  # if it is a stencil


class Space:
    """Arrays of values have a row per vertex: per *owned* vertex, unless they are called local."""

    def __init__(self, mesh: Mesh, steps: Steps | None = None) -> None:
        self.mesh, self.plex, self.comm, self.dimension = mesh, mesh.plex, mesh.comm, mesh.dimension
        self.steps = steps
        self._time: list[Reals] = []  # the coordinate that follows those of the mesh, if there is one

    def instants(self) -> Iterator[tuple[float, Space]]:
        """For each step, its share of the period and the space in which coefficients have their values of then."""
        if not self.steps:
            yield 1.0, self
            return
        for time, share in zip(self.steps.times, self.steps.shares, strict=True):
            instant = copy.copy(self)
            vars(instant)["_time"] = [np.array(time)]
            yield float(share), instant

    def bare_blocks(self) -> Iterator[Block]:
        """The blocks of the mesh, with Cartesian gradients, and with the time among their points at an instant."""
        unit_cell = self.mesh.unit_cell
        for block in self.mesh.blocks():
            if unit_cell.lattice:
                slopes = block.gradients.reshape(-1, self.dimension, *block.gradients.shape[1:])
                block = replace(
                    block, gradients=unit_cell.cartesian_gradients(slopes, 1).reshape(block.gradients.shape)
                )
            yield replace(block, points=[*block.points, *self._time]) if self._time else block

    def blocks(self, coefficients: Coefficients) -> Iterator[tuple[Block, Any, list[Any]]]:
        """For each block: itself, its form for the kernels, and the coefficients at its quadrature points.

        A scalar comes as an array, and a vector or a matrix as a flat list of them.
        """
        evaluators: dict[int, Callable[[Sequence[Reals]], list[Any]]] = {}
        for block in self.bare_blocks():
            if block.material not in evaluators:
                evaluators[block.material] = _grouped_evaluator(coefficients(block.material))
            cells = _kernels.Cells(
                block.cells, self.mesh.simplices_of(block), block.gradients, block.volumes, self.plex.vertex_count
            )
            yield block, cells, evaluators[block.material](block.points)

    def run(self, kernel: Callable[..., None], coefficients: Coefficients, *arguments: Any) -> None:
        """Call `kernel(cells, *coefficients, *arguments)` on every block."""
        with event("CellKernels"), together(self.comm):
            for _, cells, values in self.blocks(coefficients):
                kernel(cells, *values, *arguments)

    def local_zeros(self, *shape: int) -> Reals:
        return zeros((self.plex.vertex_count, *shape), np.float64)

    def at_vertices(self, expression: Expression) -> Reals:
        """Collective. The values of `expression` at the owned vertices."""
        with together(self.comm):
            return evaluate([expression], self.mesh.coordinates())[:, 0]

    def load(self, terms: Callable[[int], tuple[Expression, Vector]]) -> Reals:
        """∫ fφ + F·∇φ, with (f, F) by material."""
        local = self.local_zeros()
        self.run(_kernels.load, terms, local)
        return self.plex.to_owners(local)

    def moments(self, weight: Expression) -> Reals:
        """∫ weight φ."""
        return self.load(lambda _: (weight, (ZERO,) * self.dimension))

    @cached_property
    def mass(self) -> Reals:
        """∫φ, with ∫ the average over the box, solid included."""
        if patch := self.mesh.patch:
            return np.broadcast_to(1 / self.plex.total, patch.count)
        return self.moments(ONE)

    @cached_property
    def porosity(self) -> float:
        """The fraction of the box that the mesh fills."""
        return float(reduced(self.comm, self.mass.sum()))

    def dot(self, weights: Reals, values: Reals) -> Reals:
        """The sum over all vertices of `weights` times each component of `values`."""
        return reduced(self.comm, np.tensordot(weights, values, axes=1))

    def mean(self, values: Reals) -> Reals:
        return self.dot(self.mass, values) / self.porosity

    def sample(self, block: Block, cells: Any, local: Reals) -> Reals:
        """A P1 function and then its gradient at the quadrature points of a block, stacked."""
        samples = np.empty((1 + self.dimension, self.mesh.simplices_of(block).size, *block.cells.shape[:2]))
        _kernels.interpolate(cells, local, samples)
        return samples

    def local_matrix(self, block_size: int = 1, stencil: bool = False) -> LocalMatrix:
        if stencil and (patch := self.mesh.patch):
            values = patch.entries(len(kuhn_offsets(self.dimension)) * block_size**2, np.float64)
            # The local vertices are those of the block, and a layer of ghosts along each axis that is cut.
            shape = [
                width + 1 if parts > 1 else width for width, parts in zip(patch.widths, patch.grid.parts, strict=True)
            ]
            return LocalMatrix(block_size, values, _kernels.Matrix(patch.kernel, shape, values), patch)
        offsets, columns = self._pattern
        values = np.zeros(len(columns) * block_size**2)
        return LocalMatrix(block_size, values, _kernels.Matrix(offsets, columns, values))

    def assemble(self, local: LocalMatrix) -> Adjustable:
        """The sum of all ranks' contributions. Scalar zeros off the diagonal are not stored."""
        with event("CellMatrix"):
            if local.patch:
                local.patch.add_halo(by_slot(local.values))
                return Stencil(local.patch, kuhn_offsets(self.dimension), local.values, local.block_size)
            size, (offsets, columns), values = local.block_size, self._pattern, local.values
            if size == 1 and not values.all():
                # A drift can cancel a diagonal entry, which the solvers must still be able to shift.
                on_diagonal = columns == np.arange(len(offsets) - 1, dtype=columns.dtype).repeat(np.diff(offsets))
                kept = np.flatnonzero((values != 0) | on_diagonal)
                offsets, columns, values = np.searchsorted(kept, offsets), columns[kept], values[kept]
            kind = "aij" if size == 1 else "baij"
            rows, total = size * len(self.plex.owned), size * self.plex.total
            matrix = preallocated(self.comm, kind, rows, total, size, self._row_lengths(offsets, columns))
            numbers = PETSc.LGMap().create(self.plex.global_numbers, bsize=size, comm=self.comm)
            matrix.setLGMap(numbers, numbers)
            add = matrix.setValuesLocalCSR if size == 1 else matrix.setValuesBlockedLocalCSR
            add(offsets.astype(PETSc.IntType), columns, values, PETSc.InsertMode.ADD_VALUES)
            matrix.assemble()
        return Assembled(matrix, self.comm)

    def assemble_in_time(self, blocks: Iterable[tuple[int, int, Reals]], count: int) -> Assembled:
        """A matrix on the vertices at `count` times each, from its blocks: (row's time, column's time, local values).

        There are two in each row of blocks.
        """
        (offsets, columns), plex = self._pattern, self.plex
        lengths = tuple(2 * each.repeat(count) for each in self._row_lengths(offsets, columns))
        matrix = preallocated(self.comm, "aij", count * len(plex.owned), count * plex.total, 1, lengths)
        rows = plex.global_numbers.astype(PETSc.IntType) * count
        offsets, columns = offsets.astype(PETSc.IntType), rows[columns]
        for row, column, values in blocks:
            with event("CellMatrix"):
                matrix.setValuesIJV(offsets, columns + column, values, PETSc.InsertMode.ADD_VALUES, rows + row)
        matrix.assemble()
        return Assembled(matrix, self.comm)

    def advection_diffusion(
        self, terms: Callable[[int], tuple[Matrix, Vector, Expression]], stencil: bool = False
    ) -> Adjustable:
        """∫ w (A∇u − uv)·∇φ, with (A, v, w) by material."""
        local = self.local_matrix(stencil=stencil)
        self.run(_kernels.advection_diffusion, terms, local.target)
        return self.assemble(local)

    def laplacian(self, stencil: bool = False) -> Adjustable:
        n = self.dimension
        return self.advection_diffusion(lambda _: (diagonal([ONE] * n), (ZERO,) * n, ONE), stencil)

    @cached_property
    def _pattern(self) -> tuple[Indices, Indices]:
        with event("CellPattern"):
            offsets = np.empty(self.plex.vertex_count + 1, np.int64)
            return offsets, _kernels.pattern(self.plex.cells, self.mesh.simplices, offsets)

    def _row_lengths(self, offsets: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Bounds on the entries of each owned row within this rank's columns, and outside them."""
        plex = self.plex
        is_ghost = np.ones(plex.vertex_count, bool)
        is_ghost[plex.owned] = False
        lengths = np.diff(offsets)
        to_ghosts = np.diff(np.searchsorted(np.flatnonzero(is_ghost.take(columns)), offsets))[plex.owned]
        from_others = plex.to_owners(np.where(is_ghost, lengths, 0.0))
        inside = np.minimum(lengths[plex.owned] - to_ghosts + from_others, len(plex.owned))
        outside = np.minimum(to_ghosts + from_others, plex.total - len(plex.owned))
        return inside.astype(PETSc.IntType), outside.astype(PETSc.IntType)


def _grouped_evaluator(coefficients: Sequence[Coefficient]) -> Callable[[Sequence[Reals]], list[Any]]:
    flat: list[Any] = []
    places: list[int | slice] = []
    for coefficient in coefficients:
        if isinstance(coefficient, Expression):
            places.append(len(flat))
            flat.append(coefficient)
        else:
            parts: Any = coefficient
            parts = parts if isinstance(parts[0], Expression) else entries(parts)
            places.append(slice(len(flat), len(flat) + len(parts)))
            flat += parts
    evaluator = Evaluator([regrouped(expression) for expression in flat])

    def grouped(points: Sequence[Reals]) -> list[Any]:
        values = evaluator(points)
        return [values[place] for place in places]

    return grouped

"""A V-cycle on Galerkin stencils, in single precision, for up to four vectors in each pass.

The levels are those of `mesh/coarsening.py`. It works on the unscaled matrix, whose smooth functions are those of the
grid, and smooths with Gauss–Seidel.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Reals, Values
from driftcell.linalg.operator import describe
from driftcell.linalg.stencil.operator import Offsets, Stencil, used_slots, vectors_of
from driftcell.mesh.coarsening import halved_grid, is_coarsest
from driftcell.mesh.partition import Partition
from driftcell.mesh.patch import Patch, by_slot
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event

_SWEEPS, _OVERRELAXATION = 2, 1.15  # each way; they cost less than the products in double precision that they save
# Coarser levels sweep more often, which saves a quarter of the iterations, but each costs only a share of the last.
_WORK_SHARE, _MOST_SWEEPS = 0.4, 12
_OVERHEAD = 10_000  # vertices that take as long as calling a sweep and exchanging its halo
_GATHERED = 8000  # vertices that every rank would rather solve for alone than exchange halos of
_NARROW = 3  # a block with fewer layers across a cut would be smoothed as by Jacobi, which is not at all


class StencilMultigrid:
    """The context of a PETSc preconditioner."""

    def __init__(self, operator: Stencil, constants: Reals) -> None:
        """Collective. `constants` is the function 1 in the scaled unknowns, at the norm 1."""
        self._total, self._factors = operator.total, constants
        # They undo the scaling but for one factor, which also frees the entries of their units.
        scale = float(reduced(operator.comm, (constants[:1] * operator.factors[:1]).sum(), MPI.MAX)) ** 2
        self._finest = _Level(operator.patch, operator.offsets, operator.entries, operator.used, scale)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, interleaved: bool = False) -> None:
        """One cycle on vectors that follow each other, or else on the components of a field."""
        level, count = self._finest, x.size // self._total
        loads, values = np.split(level.patch.scratch(2 * count, np.float32), 2)
        with event("StencilCycle"), y as image:
            level.patch.kernel.copy_in(vectors_of(x.array_r, count, interleaved), self._factors, loads)
            level.solve(loads, values)
            level.patch.kernel.copy_out(values, self._factors, vectors_of(image, count, interleaved))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        levels = ", ".join(" x ".join(map(str, shape)) for shape in self._finest.shapes)
        describe(viewer, f"multigrid on stencils, in single precision, with the levels {levels}")


class _Level:
    def __init__(
        self, patch: Patch, offsets: Offsets, entries: Reals, used: list[int], scale: float = 1.0, work: float = 0.0
    ) -> None:
        """`work` is what its sweeps may cost each way, in vertices of one rank."""
        self.patch, cost = patch, math.prod(patch.grid.shape) / patch.comm.size + _OVERHEAD
        self._sweeps = min(max(_SWEEPS, round(work / cost)), _MOST_SWEEPS)
        used = sorted(used, key=lambda slot: _place(offsets[slot]))
        self._entries = patch.entries(len(used), np.float32)
        _kernels.round_entries(entries, used, scale, self._entries)
        self._kernel = _kernels.Stencil(patch.kernel, [offsets[slot] for slot in used], 1)

        self._relaxation = 1.0 if _is_narrow(patch.grid) else _OVERRELAXATION

        grid, halved = halved_grid(patch.grid)
        self._gathers = patch.comm.size > 1 and (_is_narrow(grid) or math.prod(grid.shape) <= _GATHERED)
        if self._gathers:
            coarse = Patch(Partition.slabs(grid.shape, grid.spacing, 1), MPI.COMM_SELF)
        else:
            coarse = Patch(grid, patch.comm)
        self._transfer = _kernels.Transfer(self._kernel, coarse.kernel, _ends(patch, coarse, halved))
        offsets = [list(offset[::-1]) for offset in itertools.product((-1, 0, 1), repeat=len(halved))]
        sums = coarse.entries(len(offsets), np.float64)
        self._transfer.galerkin(self._entries, sums)
        self._add_up(coarse, sums, by_slot(sums))
        if is_coarsest(grid.shape):
            self._below: _Level | _Coarsest = _Coarsest(coarse, offsets, sums)
        else:
            work = _WORK_SHARE * self._sweeps * cost
            self._below = _Level(coarse, offsets, sums, used_slots(coarse, sums), work=work)
        self.shapes: list[tuple[int, ...]] = [patch.grid.shape, *self._below.shapes]

    def solve(self, loads: Values, values: Values) -> None:
        """Collective. Sets the values at the owned vertices."""
        below = self._below
        sums, corrections = np.split(below.patch.scratch(2 * len(loads), np.float32), 2)
        values.view(np.uint8).fill(0)
        for k in range(self._sweeps):
            self._sweep(loads, values, backwards=False, from_zero=k == 0)
            self.patch.fill_halo(values)
        sums.view(np.uint8).fill(0)
        self._transfer.restrict(self._entries, loads, values, sums)
        self._add_up(below.patch, sums, sums)
        below.solve(sums, corrections)
        below.patch.fill_halo(corrections)
        self._transfer.prolong(corrections, values)
        for _ in range(self._sweeps):
            self.patch.fill_halo(values)
            self._sweep(loads, values, backwards=True, from_zero=False)

    def _sweep(self, loads: Values, values: Values, backwards: bool, from_zero: bool) -> None:
        self._kernel.sweep(self._entries, loads, values, backwards, from_zero, self._relaxation)

    def _add_up(self, coarse: Patch, memory: Values, sums: Values) -> None:
        coarse.add_halo(sums)
        if self._gathers:
            self.patch.comm.Allreduce(MPI.IN_PLACE, memory)


class _Coarsest:
    """The last level, which each rank factorises alone."""

    def __init__(self, patch: Patch, offsets: Offsets, entries: Reals) -> None:
        self.patch, self.shapes = patch, [patch.grid.shape]
        first_vertex, diagonal = (1,) * len(patch.widths), by_slot(entries)[len(offsets) // 2]
        diagonal[first_vertex] *= 2  # which picks the solution that is 0 there
        order = sorted(range(len(offsets)), key=lambda slot: _place(offsets[slot]))
        matrix = Stencil(patch, [offsets[slot] for slot in order], entries.take(order, axis=-2)).assembled()
        self._factors = PETSc.PC().create(MPI.COMM_SELF)
        self._factors.setType("lu")
        self._factors.setFactorShift(PETSc.Mat.FactorShiftType.NONZERO)
        self._factors.setOperators(matrix)
        self._factors.setUp()
        self._load, self._solution = matrix.createVecs()

    def solve(self, loads: Values, values: Values) -> None:
        for load, solution in zip(self.patch.inner(loads), self.patch.inner(values), strict=True):
            self._load.setArray(load.ravel())
            self._factors.apply(self._load, self._solution)
            solution[...] = self._solution.array_r.reshape(solution.shape)


def _is_narrow(grid: Partition) -> bool:
    return any(len(cuts) > 2 and np.diff(cuts).min() < _NARROW for cuts in grid.cuts)


def _place(offset: list[int]) -> tuple[bool, bool, bool]:
    """The order of the slots: the diagonal, and then the earlier neighbours, from the one along x."""
    is_neighbour, is_later, leaves_line = any(offset), offset[::-1] > [0] * len(offset), any(offset[1:])
    return is_neighbour, is_later, leaves_line


def _ends(fine: Patch, coarse: Patch, halved: list[bool]) -> list[list[list[int]]]:
    """The two coarse indices of each fine one, as [end][axis][index] and counted from the halos.

    An odd axis ends in one narrow coarse cell.
    """
    ends: list[list[list[int]]] = [[], []]
    for axis, (owned, halve) in enumerate(zip(fine.owned, halved, strict=True)):
        periods, indices = np.divmod(np.arange(-1, len(owned) + 1) + owned[:1].sum(), fine.grid.shape[axis])
        start = periods * coarse.grid.shape[axis] - coarse.owned[axis][:1].sum() + 1
        for end, listed in enumerate(ends):
            listed.append((start + ((indices + end) // 2 if halve else indices)).tolist())
    return ends

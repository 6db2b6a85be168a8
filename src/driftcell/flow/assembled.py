"""Stokes's equations for PETSc's own solvers, such as -flow_pc_type fieldsplit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals, Values
from driftcell.flow.stokes import Stokes
from driftcell.linalg.context import SolverContext
from driftcell.linalg.operator import Operator
from driftcell.linalg.options import FLOW, Settings
from driftcell.linalg.recipes import Recipe
from driftcell.linalg.solver import Solver, Task
from driftcell.linalg.system import System
from driftcell.mesh.image.graph import LANES

_COMPRESSIBILITY = 1e-13  # it fixes the constant in the pressure of each cluster, and gives a factorisation its pivots


class StokesOperator(Operator):
    """M on the n + 1 unknowns of each cell. Those that are not free have the equation x = 0."""

    def __init__(self, stokes: Stokes) -> None:
        grid, components = stokes.grid, stokes.grid.dimension + 1
        super().__init__(grid.comm, components * (grid.count - 1), components * grid.total, components)
        self._stokes = stokes

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        stokes, given = self._stokes, x.array_r.reshape(-1, self.components)
        free, values = np.transpose(stokes.free)[1:], stokes.zeros()
        values[1:, : self.components] = free * given
        y.setArray(np.where(free, stokes.multiply(values, stokes.zeros())[1:, : self.components], given).ravel())

    apply_transpose = apply

    def assembled(self) -> PETSc.Mat:
        from scipy.sparse import csr_matrix

        first = self.comm.exscan(self.rows) or 0
        rows, columns, values = map(np.concatenate, zip(*self._entries(first), strict=True))
        entries = csr_matrix((values, (rows - first, columns)), (self.rows, self.total))
        csr = entries.indptr.astype(PETSc.IntType), entries.indices.astype(PETSc.IntType), entries.data
        return PETSc.Mat().createAIJ([(self.rows, self.total)] * 2, csr=csr, comm=self.comm)

    def _entries(self, first: int) -> Iterator[tuple[Indices, Indices, Reals]]:
        stokes, grid, n = self._stokes, self._stokes.grid, self._stokes.grid.dimension
        own = first + self.components * np.arange(-1, grid.count - 1)
        # By lane: one more than the number of each unknown, or 0 if it is not free.
        numbers = [np.where(is_free, own + lane + 1, 0) for lane, is_free in enumerate(stokes.free)]

        def coupling(lane: int, others: Indices, values: Reals | float) -> tuple[Indices, Indices, Reals]:
            kept = stokes.free[lane] & (others > 0)
            return own[kept] + lane, others[kept] - 1, np.broadcast_to(values, grid.count)[kept]

        for lane, slope in enumerate(grid.slopes):
            shares = np.ones(grid.count)
            for nodes in stokes.ends.values():
                shares[nodes] = 0.5
            yield own[1:] + lane, own[1:] + lane, np.where(stokes.free[lane], self._halved(lane, shares), 1.0)[1:]
            for step in (-1, 1):
                for axis, conductance in enumerate(grid.conductances):
                    share = shares if lane == stokes.through != axis else 1.0
                    yield coupling(lane, grid.shifted(numbers[lane], axis, step), -conductance * share)
            yield coupling(lane, numbers[n], slope)
            yield coupling(lane, grid.shifted(numbers[n], lane, -1), -slope)
            yield coupling(n, numbers[lane], slope)
            yield coupling(n, grid.shifted(numbers[lane], lane, 1), -slope)
        yield own[1:] + n, own[1:] + n, np.where(stokes.free[n], -_COMPRESSIBILITY, -1.0)[1:]

    def _halved(self, lane: int, shares: Reals) -> Reals:
        return self._stokes.diagonal(lane) * (shares if lane == self._stokes.through else 1.0)


def solve_assembled(stokes: Stokes, axis: int, name: str, context: SolverContext) -> Values:
    """Collective. The flow under a unit force, by the user's options."""
    system, values = _StokesSystem(stokes), np.zeros((stokes.grid.count, LANES))
    lanes = slice(len(system.scale))
    with closing(system), Solver(system, FLOW, context) as solver:
        (found,) = solver.solve(Task(name, stokes.load(axis)[1:, lanes] / system.scale, 0.0))
    values[1:, lanes] = found / system.scale * np.transpose(stokes.free)[1:]
    return values


@dataclass(frozen=True)
class _SaddlePoint(Recipe):
    def preconditioner_settings(self, pc: str, ksp: str, user: Settings) -> Settings:
        if pc != "fieldsplit":
            return super().preconditioner_settings(pc, ksp, user)
        settings: Settings = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
        settings |= {"pc_fieldsplit_schur_precondition": "selfp"}
        for field in "01":
            settings |= {f"fieldsplit_{field}_ksp_type": "preonly", f"fieldsplit_{field}_pc_type": "gamg"}
            settings |= {f"fieldsplit_{field}_mg_coarse_sub_pc_factor_shift_type": "nonzero"}
        return settings


class _StokesSystem(System):
    symmetric = False  # it is indefinite, and so no matter for conjugate gradients

    def __init__(self, stokes: Stokes) -> None:
        self.comm, self.mat, self.scale = stokes.grid.comm, StokesOperator(stokes).assembled(), stokes.grid.units

    def recipes(self) -> list[Recipe]:
        return [_SaddlePoint("a Schur complement", "fieldsplit", 2000, gives_up=True)]

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        """The velocities are field 0, and the pressures field 1."""
        ksp.setOperators(self.mat)
        if settings["pc_type"] == "fieldsplit":
            rows = np.arange(*self.mat.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, len(self.scale))
            fields = [PETSc.IS().createGeneral(part.ravel(), self.comm) for part in (rows[:, :-1], rows[:, -1])]
            ksp.getPC().setFieldSplitIS(*zip("01", fields, strict=True))
        ksp.setUp()

    def close(self) -> None:
        self.mat.destroy()

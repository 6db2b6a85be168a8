"""P1 elements on the box Ω, with given values on its boundary."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.case.macro import MacroSpec
from driftcell.fem.space import Space
from driftcell.formulas.expression import Expression, evaluate
from driftcell.linalg.context import SolverContext
from driftcell.linalg.operator import Assembled, Operator
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.uniform import UniformGeometry, UniformMesh
from driftcell.parallel.collective import extremes, reduced, together


class BoxGeometry(UniformGeometry):
    """The uniform mesh with its opposite faces left apart."""

    def __init__(self, setting: MacroSpec) -> None:
        super().__init__(setting.box, setting.resolution)
        self.vertex_count = math.prod(count + 1 for count in self.resolution)

    def build(self, comm: MPI.Comm) -> UniformMesh:
        return UniformMesh(self.unit_cell, self.resolution, comm, periodic=False)


class Domain:
    """Every method is collective. Values have a row per owned vertex, as in `Space`."""

    def __init__(self, setting: MacroSpec, comm: MPI.Comm) -> None:
        """Raises InputError unless f and g are finite wherever they are used."""
        self.setting, self.comm, self.geometry = setting, comm, BoxGeometry(setting)
        self.mesh = self.geometry.build(comm)
        self.space = Space(self.mesh)
        steps = np.rint(self.mesh.coordinates() / self.mesh.grid.spacing) / setting.resolution
        self.points: Reals = steps * setting.box.sides  # exactly on the far faces, where g may switch
        self.on_boundary = ((steps == 0) | (steps == 1)).any(axis=1)
        with together(comm):
            self.boundary_values = _finite(setting.boundary, self.points[self.on_boundary], "macro.boundary")
        self.load = self._load()

    def _load(self) -> Reals:
        local, n = self.space.local_zeros(), self.space.dimension
        with together(self.comm):
            for block, cells, (f,) in self.space.blocks(lambda _: [self.setting.load]):
                if not np.isfinite(f).all():
                    points = np.stack(np.broadcast_arrays(*block.points), axis=-1).reshape(-1, n)
                    _finite(self.setting.load, points, "macro.load")
                _kernels.load(cells, f, [np.zeros(())] * n, local)
        return self.space.plex.to_owners(local)

    def solve(
        self,
        name: str,
        operator: Operator,
        regime: Regime,
        load: Reals,
        guess: Reals,
        size: float,
        context: SolverContext,
    ) -> Reals:
        """Takes over `operator`. `guess` has the boundary values; the tolerance applies to what it lacks."""
        matrix = operator.assembled()
        values, applied = matrix.createVecs()
        values.array[:] = guess
        matrix.mult(values, applied)
        remainder = np.where(self.on_boundary, 0, load - applied.array)
        # The boundary keeps its diagonal, so that it weighs as much as its neighbours on coarse levels.
        diagonal = matrix.getDiagonal()
        rows = self.space.plex.first_owned + np.flatnonzero(self.on_boundary)
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        matrix.setDiagonal(diagonal)
        system = ScalarSystem(self.mesh, Assembled(matrix, self.comm), "none", regime)
        with closing(system), Solver(system, "macro", context) as solver:
            return guess + solver.solve(Task(name, remainder, size, lambda x: np.where(self.on_boundary, 0, x)))[0]

    def norms(self, values: Reals) -> tuple[float, float]:
        """In L²(Ω) and H¹(Ω). The quadrature is exact for them."""
        space, squares = self.space, np.zeros(1 + self.space.dimension)
        size = max(map(abs, extremes(self.comm, values))) or 1.0  # so that no square overflows or vanishes
        local = space.plex.with_ghosts(values / size)
        for block, cells, _ in space.blocks(lambda _: []):
            squares += np.square(space.sample(block, cells, local)).sum(axis=(1, 2, 3))
        squares = reduced(self.comm, squares) * self.mesh.grid.spacing.prod() / self.mesh.simplices.size
        return size * math.sqrt(squares[0]), size * math.sqrt(squares.sum())


def vertex_gradient(space: Space, values: Reals) -> Reals:
    """Collective. At each vertex, the mean over the simplices round it: of second order inside a uniform mesh."""
    n = space.dimension
    local, moments = space.plex.with_ghosts(values), [space.local_zeros() for _ in range(n)]
    for block, cells, _ in space.blocks(lambda _: []):
        for slope, moment in zip(space.sample(block, cells, local)[1:], moments, strict=True):
            _kernels.load(cells, slope, [np.zeros(())] * n, moment)
    return np.stack([space.plex.to_owners(moment) / space.mass for moment in moments], axis=1)


def _finite(expression: Expression, points: Reals, key: str) -> Reals:
    values = evaluate([expression], points)[:, 0] if len(points) else np.zeros(0)
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{key}: is not finite at x = ({', '.join(f'{x:.6g}' for x in points[finite.argmin()])}).")
    return values

"""The generator in divergence form: r (A:D²u + b·∇u) = Σ ∂_i(Q_ij ∂_j u), for either scheme.

The left side is ∇·(rA∇u) + β·∇u, with the current β = rb − div(rA). This has no divergence and, once
b̄ is taken off, no mean. So β_j = Σ_i ∂_i S_ij for S_ij = ∂_iφ_j − ∂_jφ_i with Δφ_j = β_j, and Q = rA + S.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.fem.space import Space
from driftcell.formulas.expression import entries
from driftcell.linalg.context import SolverContext
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.macroscopic.domain import vertex_gradient
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Model
from driftcell.model.unit_cell import IRRATIONALS
from driftcell.parallel.collective import reduced
from driftcell.parallel.ordering import Ordering
from driftcell.results.fields import Fields
from driftcell.results.location import Location


class Transformation:
    """r and Q at any points of the cell, on any rank alone. `slopes` gives ∂_iφ_j, and is None if S = 0."""

    def __init__(self, fields: Fields, model: Model, slopes: Callable[[Location], Reals] | None) -> None:
        self.fields, self.model, self.slopes = fields, model, slopes

    def __call__(self, points: Reals) -> tuple[Reals, Reals]:
        """Of shapes (m,) and (m, n, n)."""
        points = self._nudged(points)
        n, at = self.model.unit_cell.dimension, self.fields.locate(points)
        r = np.abs(self.fields.density(points))  # it may undershoot zero; `check_form` sees whether that matters
        A = self.fields.coefficients(at, lambda material: entries(material.diffusion))
        Q = r[:, None, None] * A.reshape(-1, n, n)
        if self.slopes:
            slopes = self.slopes(at)
            Q += slopes - slopes.swapaxes(1, 2)
        return r, Q

    def corrector(self, points: Reals) -> Reals:
        return self.fields.corrector(self._nudged(points))

    def _nudged(self, points: Reals) -> Reals:
        """Off the lines of symmetry of the cell's mesh, so that round-off does not choose the simplex."""
        unit_cell = self.model.unit_cell
        return points + 1e-10 * IRRATIONALS[: unit_cell.dimension] * unit_cell.sides


def transform(
    fields: Fields, model: Model, geometry: Geometry, comm: MPI.Comm, context: SolverContext
) -> Transformation:
    """Collective. `geometry` is the mesh on which `fields` were computed."""
    n = model.unit_cell.dimension
    if n == 1 or (fields.primal and model.is_reversible):
        return Transformation(fields, model, None)
    space = Space(geometry.build(comm))
    context.observer.mesh_built(geometry, space.mesh)
    unwrapped = space.mesh.unwrapped()

    # The stored current is ∫βψ/∫ψ for each hat function ψ, which is all that the weak form needs.
    local = np.full((space.plex.vertex_count, n), -np.inf)
    local[unwrapped.vertices] = fields.arrays["fields/current"][unwrapped.point_ids, :n]
    current = space.plex.to_owners(local, MPI.MAX)
    current -= space.mean(current)

    size = float(reduced(comm, np.abs(current).max(initial=0), MPI.MAX)) * model.unit_cell.length**2
    system = ScalarSystem(space.mesh, space.laplacian(), "both", Regime())
    tasks = [
        Task(f"macro_stream_{j + 1}", -space.mass * current[:, j], size, lambda x: x - space.mean(x)) for j in range(n)
    ]
    with closing(system), Solver(system, "corrector", context) as solver:
        columns = solver.solve(*tasks)
    # Steps of S from cell to cell would stir the medium where r is small. But S jumps with A in the Cordes scheme.
    if fields.primal:
        columns = [vertex_gradient(space, column) for column in columns]
    # A rank's part of Ω spans whole periods, so it needs the whole cell.
    rows = space.plex.with_ghosts(np.stack(columns, axis=-1))[unwrapped.vertices]
    ordering = Ordering(unwrapped.point_ids, unwrapped.point_count, comm)
    whole = ordering.whole(ordering.to_slab(rows))
    return Transformation(fields, model, lambda at: at.values(whole) if fields.primal else at.gradients(whole))

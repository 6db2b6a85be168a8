"""A check of the divergence form: Q must have the effective diffusion of the medium that it stands for.

Where r is many orders below its peak, the error in S can exceed rA and carry more than the medium does.
No mesh of Ω shows that, since all of them see the same Q.
"""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO
from driftcell.linalg.context import SolverContext
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.macroscopic.domain import Domain
from driftcell.macroscopic.equations import assemble
from driftcell.macroscopic.transformation import Transformation
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.parallel.collective import on_first_rank, reduced

_UNEVEN = 30  # the contrast in r below which the regular scheme's Q is as good as its Ā
_DOUBTFUL, _WORTHLESS = 0.02, 0.25


def check_form(
    cell: Transformation, effective: Reals, geometry: Geometry, domain: Domain, context: SolverContext
) -> float:
    """Collective. Q's relative error, with a warning or SolveError if it is large. `geometry` is the cell run's."""
    comm = domain.comm
    density = cell.fields.arrays["fields/density"]
    even = on_first_rank(comm, lambda: density.max() < _UNEVEN * density.min())
    if cell.fields.primal and (even or cell.model.is_reversible):
        return 0.0
    # A finer mesh also sees what happens within the cells, as the mesh of Ω may.
    finer = geometry.finer()
    chosen = finer if finer.vertex_count < domain.geometry.vertex_count else geometry
    error = _mismatch(cell, effective, chosen, comm, SolverContext(context.options, context.observer))
    fault = (
        "mesh is too coarse to put the oscillating problem in divergence form: the effective diffusion "
        f"of that form is off by {error:.0%}."
    )
    if not error < _WORTHLESS:
        raise SolveError(f"the cell's {fault} Refine the cell's mesh, or leave out macro.epsilon.")
    if error > _DOUBTFUL:
        context.diagnostics.append(
            Diagnostic(
                Code.MACRO_COARSE_CELL, f"The cell's {fault} The distances may be far off; refine the cell's mesh."
            )
        )
    return error


def require_seen(
    cell: Transformation, effective: Reals, domain: Domain, epsilon: float, context: SolverContext
) -> None:
    """Collective. Raises SolveError if the cells of Ω miss a part of the medium, as a coarser mesh then does too."""
    unit_cell, setting = cell.model.unit_cell, domain.setting
    per_period = np.minimum(epsilon / domain.mesh.grid.spacing * unit_cell.sides, setting.resolution)
    geometry = UniformGeometry(unit_cell, [max(3, round(count)) for count in per_period])
    error = _mismatch(cell, effective, geometry, domain.comm, SolverContext(context.options, context.observer))
    if not error < _WORTHLESS:
        raise SolveError(
            f"the macro mesh misses a part of the medium at epsilon = {epsilon:g}, such as a thin layer: its cells "
            f"change the homogenized equation by {error:.0%}. Raise macro.resolution, or leave out macro.epsilon."
        )


def _mismatch(
    cell: Transformation, effective: Reals, geometry: Geometry, comm: MPI.Comm, context: SolverContext
) -> float:
    """The largest relative difference between Ā_jj and ∫e_j·Q(e_j + ∇χ_j), with Q's own correctors.

    Or else that between ∫r and 1, if that is larger, since r weighs the load.
    """
    space, n = Space(geometry.build(comm)), geometry.unit_cell.dimension
    context.observer.mesh_built(geometry, space.mesh)
    columns, rows, diagonal = ([space.local_zeros() for _ in range(n)] for _ in range(3))
    mass = space.local_zeros()

    def add_loads(cells: Any, r: Reals, Q: list[Reals], zero: Reals) -> None:
        _kernels.load(cells, r, [zero] * n, mass)
        for j in range(n):
            _kernels.load(cells, zero, Q[j::n], columns[j])
            _kernels.load(cells, zero, Q[j * n : (j + 1) * n], rows[j])
            _kernels.load(cells, Q[j * n + j], [zero] * n, diagonal[j])

    operator, regime = assemble(space, cell, 1.0, 1 / np.array(geometry.resolution), ZERO, add_loads)
    system, found = ScalarSystem(space.mesh, operator, "both", regime), np.empty(n)
    with closing(system), Solver(system, "corrector", context) as solver:
        for j, side in enumerate(geometry.unit_cell.sides):
            load = -space.plex.to_owners(columns[j])
            (chi,) = solver.solve(Task(f"macro_check_{j + 1}", load, side, lambda x: x - space.mean(x)))
            found[j] = reduced(comm, diagonal[j].sum()) + space.dot(space.plex.to_owners(rows[j]), chi)
    return float(np.abs(np.append(found / effective.diagonal(), reduced(comm, mass.sum())) - 1).max())

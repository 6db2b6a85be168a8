"""How much the inverse of a matrix can magnify a residual, from one solve with a load of noise.

The solution is at least as large as the norm of the inverse, times the part of the load along the worst direction.
Noise has a part of about 1 along any direction. Its other parts only add to the solution, so the bound is generous.
"""

from __future__ import annotations

import math

from driftcell.discrete.spectral.collocation import Collocation
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.linalg.solver import Solver, Task
from driftcell.parallel.collective import reduced

_LEAST_PART = 0.1  # of the noise along a given direction, but for bad luck
_RESIDUAL = 0.02  # so far below that part that the solver cannot have passed it over


def inverse_norm(system: Collocation, context: SolverContext) -> float:
    """Collective. A bound for the scaled matrix. The solve leaves no trace in `context`, and no checkpoint."""
    load = system.noise()
    rtol = _RESIDUAL / math.sqrt(reduced(system.comm, ((system.scale * load) ** 2).sum()))
    apart = SolverContext(context.options, Observer(), failed_recipes=context.failed_recipes, advice=context.advice)
    with Solver(system, "measure", apart, rtol) as solver:
        (response,) = solver.solve(Task("probe", load, 0.0))
    return math.sqrt(reduced(system.comm, ((response / system.scale) ** 2).sum())) / _LEAST_PART

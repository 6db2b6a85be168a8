"""Places where the flux passes through a few cells, as where the corners of two good conductors touch.

There the error falls so slowly that meshes which cut the jumps at random do not show it.
"""

from __future__ import annotations

import math

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.expression import entries
from driftcell.parallel.collective import reduced, together
from driftcell.problem import Level, Problem

_MILD_CONTRAST = 8  # below it no corner brings the order far below 1
_HOT = 25  # times the mean density of energy; the steps in a curved surface stay below it


def bottleneck_error(problem: Problem, level: Level) -> float:
    """Collective. Relative to Ā: the share of it that arises at such places, over the order that they allow."""
    contrast, total = level.survey.contrast, float(np.trace(level.solution.effective_diffusion))
    if problem.choice.method != "regular" or contrast < _MILD_CONTRAST or not total > 0:
        return 0.0
    space, medium, n = level.space, problem.medium, level.space.dimension
    weight = medium.boltzmann_weight(level.survey.least_potential)
    rho = space.plex.with_ghosts(level.solution.unknowns["measure"])
    correctors = [np.ascontiguousarray(chi) for chi in space.plex.with_ghosts(level.solution.unknowns["correctors"]).T]
    # A layer of a few cells that carries all of the flux is no bottleneck.
    hot, share = total * max(_HOT, max(level.geometry.resolution) / 4), 0.0

    def per_simplex(values: Reals) -> Reals:
        return values[:: n + 1] if values.ndim == 3 else values

    with together(space.comm):
        for block, cells, (A, w) in space.sweep(lambda k: (entries(medium.material(k).diffusion), weight)):
            density = per_simplex(w) * per_simplex(space.sample(block, cells, rho)[0])
            energy = np.zeros_like(density)
            for j, chi in enumerate(correctors):
                g = space.sample(block, cells, chi)[1:, :: n + 1]
                g[j] += 1
                energy += density * sum(per_simplex(a) * g[k // n] * g[k % n] for k, a in enumerate(A) if a.any())
            share += float((np.where(energy > hot, energy, 0.0) * block.volumes).sum()) / total
    slowest_order = 8 / math.pi * math.atan(contrast**-0.5)  # that of a checkerboard
    return float(reduced(space.comm, share)) / max(slowest_order, 0.125)

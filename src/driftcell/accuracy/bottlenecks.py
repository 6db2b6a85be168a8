"""Places where the flux passes through a few cells, as where the corners of two good conductors touch.

There the error falls so slowly that meshes which cut the jumps at random do not show it.
"""

from __future__ import annotations

import math

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.expression import Evaluator, entries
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
    chi = space.plex.with_ghosts(level.solution.unknowns["correctors"])
    # A layer of a few cells that carries all of the flux is no bottleneck.
    hot, share = total * max(_HOT, max(level.geometry.resolution) / 4), 0.0
    evaluators = {
        index: Evaluator([weight, *entries(material.diffusion)])
        for index, material in enumerate(medium.materials)
        if material
    }
    # One point in each of two simplices stands for a box, which is close enough and much quicker.
    simplices = space.mesh.simplices
    chosen = sorted({0, len(simplices) - 1})
    with together(space.comm):
        for block, k in ((block, k) for block in space.mesh.blocks() for k in chosen):
            w, *A = evaluators[block.material]([_item(axis, k * (n + 1)) for axis in block.points])
            corners = [block.cells[..., corner] for corner in simplices[k]]
            values = [chi[corner].transpose(2, 0, 1) for corner in corners]
            g = [
                sum(_item(block.gradients, (k * (n + 1) + c) * n + i) * values[c] for c in range(n + 1))
                + np.eye(n)[i, :, None, None]
                for i in range(n)
            ]
            energy = (
                w * rho[corners[0]] * sum(a * (g[m // n] * g[m % n]).sum(axis=0) for m, a in enumerate(A) if a.any())
            )
            volumes = _item(block.volumes, k) * len(simplices) / len(chosen)
            share += float((np.where(energy > hot, energy, 0.0) * volumes).sum()) / total
    slowest_order = 8 / math.pi * math.atan(contrast**-0.5)  # that of a checkerboard
    return float(reduced(space.comm, share)) / max(slowest_order, 0.125)


def _item(values: Reals, item: int) -> Reals:
    """Of an array that broadcasts to (item, row, column)."""
    return values[min(item, len(values) - 1)] if values.ndim == 3 else values

"""The correctors of the experiment between two electrodes.

For each axis j, u = y_j + χ_j has χ_j = 0 on the two faces across j, and no flux through the others.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.discrete.generator import Level
from driftcell.formulas.expression import ONE, ZERO
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.connectivity import Clusters


def correctors_between_ends(level: Level, clusters: Clusters, ill_conditioned: bool) -> Reals:
    """Collective. χ_j as [vertex, j]. Each axis holds other vertices, and so has a system of its own."""
    space = level.build_space()
    on_faces, correctors = space.mesh.on_faces, space.mesh.coordinates() - level.model.unit_cell.origin
    for j, side in enumerate(level.model.unit_cell.sides):
        # No current flows in a cluster that does not join the faces, so u is constant there.
        y, (near, far) = correctors[:, j], clusters.touching(j)
        u = np.select([near & far, near, far], [y, 0.0, side], clusters.ratios(space.mass * y, space.mass))
        held = on_faces[:, j].any(axis=1) | ~(near & far)
        if clusters.passable[j]:
            correctors[:, j] = np.where(held, u - y, _solve(level, j, held, u - y, ill_conditioned))
        else:
            correctors[:, j] = u - y
            level.context.known(f"corrector_{j + 1}", u - y)
    return correctors


def _solve(level: Level, j: int, held: NDArray[np.bool_], start: Reals, ill_conditioned: bool) -> Reals:
    """∫A(e_j + ∇χ)·∇φ = 0, with χ = `start` where it is held. That is 0 next to any free vertex."""
    space, model, context = level.build_space(), level.model, level.context
    context.observer.step("assembling the corrector problem")
    operator = space.advection_diffusion(lambda k: (model.material(k).diffusion, (ZERO,) * space.dimension, ONE))
    diagonal = operator.diagonal()
    operator.rescale((~held).astype(float))
    operator.set_diagonal(diagonal)  # a held row keeps its size, for the coarse levels to weigh it rightly
    load = np.where(held, diagonal * start, -space.load(lambda k: (ZERO, model.material(k).diffusion[j])))

    system = ScalarSystem(space.mesh, operator, "none", Regime(contrast=level.survey.contrast))
    with closing(system), Solver(system, "corrector", context) as solver:
        return solver.solve(
            Task(
                f"corrector_{j + 1}",
                load,
                model.unit_cell.sides[j],
                lambda values: np.where(held, start, values),
                start,
                lambda _: ill_conditioned,
            )
        )[0]

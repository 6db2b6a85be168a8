"""The block preconditioner: multigrid for the velocities, the pressure for what they leave, and the velocities again.

With the local mobility w ≈ A⁻¹1, the inverse of the Schur complement GᵀA⁻¹G is close to I + (GᵀwG)⁻¹. The first term
serves within a pore, and the second is Darcy's law between the pores.
"""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Precision, Reals, Values
from driftcell.flow.stokes import Stokes
from driftcell.linalg.graph.laplacian import GraphLaplacian
from driftcell.linalg.graph.multigrid import ConjugateGradients, Multigrid
from driftcell.mesh.image.graph import LANES
from driftcell.parallel.collective import extremes, reduced

_BOOST = 1.5  # walls leave the coarse levels of the velocities less stiff than those of a diffusion
_MOBILITY_STEPS = 3
_CRAMPED = 0.5  # of the diagonal that GᵀA⁻¹G has in free fluid, if A is taken for its own diagonal


class BlockPreconditioner:
    """Collective throughout."""

    def __init__(self, stokes: Stokes) -> None:
        self.stokes, grid, n = stokes, stokes.grid, stokes.grid.dimension
        self._viscous = Multigrid(stokes.viscous, grid.last_stage, boost=_BOOST)
        mobilities = self._mobilities()
        alone: Values = np.zeros(grid.count, stokes.precision)
        for lane, conductance in enumerate(grid.conductances):
            least = np.divide(
                1, stokes.diagonal(lane), out=np.zeros_like(alone), where=stokes.free[lane], casting="same_kind"
            )
            np.maximum(mobilities[:, lane], least, out=mobilities[:, lane])  # the exact ones are, too
            alone += conductance * (least + grid.shifted(least, lane, 1))
        # A cell whose faces all but touch a wall takes far more pressure for the same flux.
        self._local = np.divide(_CRAMPED, alone, out=np.zeros_like(alone), where=alone > 0).clip(1)
        self.greatest_mobility = extremes(grid.comm, mobilities)[1]
        # By axis, the flux that a unit force would drive if no pressure built up.
        self.unhindered = reduced(grid.comm, [stokes.flux(mobilities, axis) for axis in range(n)])
        self._darcy = Multigrid(darcy_laplacian(stokes, mobilities, stokes.precision), grid.last_stage)
        self._load, self._work = stokes.zeros(), stokes.zeros()

    @property
    def description(self) -> str:
        viscous, darcy = (", ".join(map(str, each.sizes)) for each in (self._viscous, self._darcy))
        return f"aggregation multigrid on {viscous} nodes for the velocities, and on {darcy} for Darcy's law"

    def begin(self, residual: Values, step: Values) -> float:
        """Overwrites `step`. Returns about the error in load·values that goes with the residual."""
        stokes, n = self.stokes, self.stokes.grid.dimension
        self._viscous.cycle(residual, step)
        step[:, n] = 0
        of_velocities = np.vdot(residual, step)
        excess = stokes.inflows(step) - residual[:, n]
        self._load[:, 0] = excess
        pressures = self._darcy.cycle(self._load, self._work)[:, 0] + self._local * excess
        step[:, n] = pressures
        return float(np.abs(reduced(stokes.grid.comm, [of_velocities, excess @ pressures])).sum())

    def finish(self, step: Values) -> None:
        """Adds the flow that its pressure drives. That takes off most of its divergence."""
        stokes, n = self.stokes, self.stokes.grid.dimension
        pressures = step[:, n].copy()
        for axis in range(n):
            self._load[:, axis] = stokes.slope(pressures, axis)
        step -= self._viscous.cycle(self._load, self._work)  # whose lane n stays 0

    def _mobilities(self) -> Values:
        stokes = self.stokes
        mobilities, ones = stokes.zeros(), stokes.zeros()
        for lane, is_free in enumerate(stokes.free[:-1]):
            ones[:, lane] = is_free
        method = ConjugateGradients(self._viscous, mobilities, ones)
        for _ in range(_MOBILITY_STEPS):
            method.step(method.propose() > 0)
        return mobilities


def darcy_laplacian(stokes: Stokes, mobilities: Values, precision: Precision) -> GraphLaplacian:
    """Collective. GᵀwG, in all lanes but the last."""
    grid, through = stokes.grid, stokes.through
    weights = [conductance * mobilities[:, axis] for axis, conductance in enumerate(grid.conductances)]
    if through is None:
        return grid.laplacian(weights, None, precision)
    to_ends: Reals = np.zeros(grid.count)
    for step, nodes in stokes.ends.items():
        of_faces = np.zeros(grid.count)
        of_faces[nodes], weights[through][nodes] = weights[through][nodes], 0
        to_ends += of_faces if step > 0 else grid.shifted(of_faces, through, 1)
    nodes = np.flatnonzero(to_ends).astype(np.int32)
    return grid.laplacian(weights, [(nodes, to_ends[nodes])] * (LANES - 1), precision)

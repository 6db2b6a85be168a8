"""Making the stored current carry the effective drift through every cross-section of the cell.

In a deep well the current is a small difference between drift and diffusion, so at a vertex the error of the mesh
can exceed it. But the scheme's flux through a whole cross-section is the same everywhere, and free of that error.
"""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.fem.space import Space
from driftcell.parallel.collective import reduced


def missing_current(space: Space, current: Reals, density: Reals, drift: Reals) -> Reals:
    """Collective. What to add at the vertices. Each cross-section shares it out by density, as the error arises."""
    mesh = space.mesh
    if mesh.dimension == 1:
        return drift - current
    missing, weights = np.zeros_like(current), np.abs(density) + np.finfo(float).tiny ** 0.5
    for axis, (count, sections) in enumerate(mesh.cross_sections()):
        dual, direction = mesh.unit_cell.duals[:, axis], mesh.unit_cell.directions[axis]
        lacking = drift @ dual - current @ dual
        sums = reduced(space.comm, [np.bincount(sections, space.mass * each, count) for each in (lacking, weights)])
        shares = weights * (sums[0] / sums[1])[sections]
        for k in np.flatnonzero(direction):
            missing[:, k] += direction[k] * shares
    return missing

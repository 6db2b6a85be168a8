"""A count of the work of a level, which bounds a plain run.

It is made before the solve, from the size of the level and from the coefficients. Iterations and seconds would differ
with the ranks, the machine and the checkpoints, and the result must not. The unit is about a second on one core.
"""

from __future__ import annotations

import math

from driftcell.discrete.discretisation import Convergence, Discretisation
from driftcell.discrete.survey import Survey
from driftcell.mesh.mesh import Geometry

PLAIN_RUN = 60.0
FOR_FIELDS = 0.5  # once the numbers have reached their tolerance


def work_of(discretisation: Discretisation, geometry: Geometry, survey: Survey | None) -> float:
    """`survey` is that of a coarser level, if one was solved."""
    n = geometry.unit_cell.dimension
    if discretisation.convergence is Convergence.SPECTRAL:
        survey = discretisation.preview()
        assert survey
        points = math.prod(geometry.counts[axis] for axis in discretisation.model.waving_axes)
        return 2e-8 * points * (n + 1) * (100 + survey.cell_peclet)
    effort = discretisation.effort(survey) if survey else 1
    return 3e-6 * geometry.unknowns * math.factorial(n) * effort * (4 if geometry.steps else 1)

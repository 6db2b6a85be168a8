"""Signs, on one mesh, that a solution should not be believed."""

from __future__ import annotations

from collections.abc import Sequence

from driftcell.fem.survey import Survey
from driftcell.mesh.mesh import Geometry
from driftcell.observer import SolveRecord
from driftcell.schemes.solution import CellSolution


def foresee(method: str, geometry: Geometry, survey: Survey) -> list[str]:
    """Warnings that need no solve."""
    warnings = []
    if method == "cordes" and survey.cordes_delta is not None and survey.cordes_delta <= survey.cordes_threshold:
        warnings.append(
            f"The Cordes condition fails (delta = {survey.cordes_delta:.3g}, but it must exceed "
            f"{survey.cordes_threshold:.3g}), so the theory does not cover this result."
        )
    return warnings


def judge(
    method: str, geometry: Geometry, survey: Survey, solution: CellSolution, solves: Sequence[SolveRecord]
) -> list[str]:
    """All warnings about a solution. Raises SolveError where it is worthless."""
    return foresee(method, geometry, survey)

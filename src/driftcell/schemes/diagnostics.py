"""Signs, on one mesh, that a solution should not be believed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.linalg.observer import SolveRecord
from driftcell.schemes.scheme import CellSolution
from driftcell.schemes.survey import Survey

_CLEARLY_NEGATIVE = 0.05  # of the largest density
_UNEVEN = 1.5  # a density that varies less is that of a nearly incompressible flow
_STEEP = 1e3  # a density that varies more has barriers, and Ā follows its value on them
_TOLERABLE = 0.1  # the error foreseen in the density beyond which we warn
_LOOSE_RESIDUAL = 2e-5  # above every default
_ABOVE_PASSES = 5.0  # kT
_LEAST_DIFFUSION = 1e-22  # Ā/A that the square of the round-off in e + ∇χ can reach
_ROUND_OFF_DIFFUSION = 2e-15  # Ā/A below which round-off in one well can outweigh the flux between two


def foresee(method: str, survey: Survey) -> list[Diagnostic]:
    """Warnings that need no solve."""
    if method == "cordes" and survey.cordes_delta is not None and survey.cordes_delta <= survey.cordes_threshold:
        return [
            Diagnostic(
                Code.CORDES_CONDITION,
                f"The Cordes condition fails (delta = {survey.cordes_delta:.3g}, but it must exceed "
                f"{survey.cordes_threshold:.3g}), so the theory does not cover this result.",
            )
        ]
    return []


def failure_advice(survey: Survey, negative_density: bool = False) -> str:
    """What to add to the message of a failed solve."""
    if negative_density:
        return f" The density is negative in places. {_negative_density_advice(survey)}"
    if survey.mesh_peclet > 1:
        return f" The mesh may be too coarse for the drift: {_finer_mesh(survey, survey.mesh_peclet)}."
    return ""


def check_density(survey: Survey, density_range: tuple[float, float]) -> None:
    """A clearly negative density makes everything after it worthless."""
    low, high = density_range
    if not low >= -_CLEARLY_NEGATIVE * high:
        raise SolveError(_negative_density(survey, density_range))


def judge(method: str, survey: Survey, solution: CellSolution, solves: Sequence[SolveRecord]) -> list[Diagnostic]:
    """All warnings about a solution. Raises SolveError where it is worthless."""
    diagnostics = foresee(method, survey)
    check_density(survey, solution.density_range)
    low, high = solution.density_range
    eigenvalues = np.linalg.eigvalsh(solution.effective_diffusion)
    if low < 0:
        sentence = _negative_density(survey, solution.density_range)
        if eigenvalues[0] <= 0:
            raise SolveError(sentence)
        diagnostics.append(Diagnostic(Code.NEGATIVE_DENSITY, sentence[0].upper() + sentence[1:]))

    # A slope of the potential matters only up to the passes, whose height the effective diffusion reveals.
    slowing = max(eigenvalues[0] / survey.diffusion_size, _LEAST_DIFFUSION)
    factor = (
        max(_shortfall(survey, high / low), survey.force_peclet(_ABOVE_PASSES - math.log(slowing))) if low > 0 else 0
    )
    if factor > 1 and any(record.iterations for record in solves):
        diagnostics.append(
            Diagnostic(
                Code.COARSE_MESH,
                f"The mesh is too coarse for the drift, so the result may be far off: {_finer_mesh(survey, factor)}.",
            )
        )
    if survey.barrier > 0 and eigenvalues[0] < _LEAST_DIFFUSION * survey.diffusion_size:
        diagnostics.append(
            Diagnostic(
                Code.ROUND_OFF,
                "The barriers are so high that, in at least one direction, the effective diffusion is round-off. "
                f"All that can be said of it there is that it is below {_LEAST_DIFFUSION:g} of the diffusion.",
            )
        )
    elif survey.wells > 1 and eigenvalues[0] < _ROUND_OFF_DIFFUSION * survey.diffusion_size:
        diagnostics.append(
            Diagnostic(
                Code.ROUND_OFF,
                "The potential has several wells, and barriers so high that round-off may decide the balance "
                "between them. The result is not to be trusted.",
            )
        )
    if loose := [record for record in solves if record.residual > _LOOSE_RESIDUAL]:
        diagnostics.append(
            Diagnostic(
                Code.LOOSE_SOLVE,
                f"The solve '{loose[0].name}' stopped at a relative residual of {loose[0].residual:.1e}, "
                "which limits the accuracy of the result. Tighten -ksp_rtol.",
            )
        )
    return diagnostics


def _shortfall(survey: Survey, density_ratio: float) -> float:
    """How many times finer the mesh must be to follow the drift; at most 1 if it does."""
    peclet = survey.mesh_peclet
    if density_ratio >= _STEEP:
        # Each cell adds a relative error of Pe²/3 to the fall of log r across it.
        peclet *= max(1.0, math.sqrt(math.log(density_ratio) / 3 / _TOLERABLE))
    elif density_ratio < _UNEVEN and survey.cell_peclet:
        # An incompressible flow only needs its boundary layers resolved, and they are L/√Pe wide.
        peclet *= min(1.0, 4 / math.sqrt(survey.cell_peclet))
    return peclet


def _negative_density_advice(survey: Survey) -> str:
    steepest = math.exp(min(survey.cell_peclet / math.pi, 40))  # the density that such a drift could make
    advice = f"The mesh is too coarse for the drift: {_finer_mesh(survey, _shortfall(survey, steepest))}."
    if survey.barrier > 0:
        return advice
    return f"{advice} A drift that is a gradient is resolved far better when it is given as a potential."


def _negative_density(survey: Survey, density_range: tuple[float, float]) -> str:
    low, high = density_range
    return (
        f"the density is negative in places (down to {low / high:.1e} of its maximum), so the effective "
        f"diffusion is not to be trusted. {_negative_density_advice(survey)}"
    )


def _finer_mesh(survey: Survey, factor: float) -> str:
    factor = max(2.0, 1.5 * factor)
    if survey.resolution is None:
        return f"raise mesh.refine by {math.ceil(math.log2(factor))}"
    counts = [8 * math.ceil(factor * count / 8) for count in survey.resolution]
    return f"a resolution of {counts[0] if len(set(counts)) == 1 else counts} should do"

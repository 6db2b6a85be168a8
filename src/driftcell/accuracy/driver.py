"""The answer to a problem: one solution, and how far it can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from driftcell.accuracy.bounds import Bracket, image_bracket
from driftcell.accuracy.estimate import Estimate, estimate_error
from driftcell.accuracy.sampler import Sample
from driftcell.accuracy.tolerance import refine
from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.linalg.observer import Observer
from driftcell.schemes.problem import Problem, SolvedMesh

_DOUBTFUL = 0.1  # an estimate that deserves a warning


@dataclass(frozen=True)
class Answer:
    solved: SolvedMesh  # whose fields are stored
    effective_diffusion: Reals
    effective_drift: Reals
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)  # beyond those of the level
    report: dict[str, Any] = field(default_factory=dict)  # further keys of the result
    shortfall: str | None = None  # why a tolerance was not reached


def find_answer(
    problem: Problem, observer: Observer, estimate: bool, tolerance: float | None, seconds: float | None
) -> Answer:
    """Collective. `seconds` is the time left to the run, if it is limited."""
    if tolerance is not None and not estimate:
        raise InputError("tolerance: it is reached by estimating the error, so the estimate cannot be left out.")
    if tolerance is None:
        return _on_own_mesh(problem, observer, estimate)
    return _to_tolerance(problem, observer, tolerance, seconds)


def _on_own_mesh(problem: Problem, observer: Observer, estimate: bool) -> Answer:
    solved = problem.solve(problem.geometry, observer)
    bracket = image_bracket(problem, solved, observer, estimate)
    warnings, report = _of_bracket(bracket)
    found = Estimate(None)
    if estimate and bracket:
        found = Estimate(bracket.error_estimate)
    elif estimate:
        found = estimate_error(problem, solved, observer)
        observer.mesh_built(solved.geometry, solved.space.mesh)
        report |= _evidence(problem, found.samples, found.order, False, found.drift_error)
    if found.obstacle:
        warnings.append(f"There is no error estimate: {found.obstacle}.")
    elif found.error is not None and found.error > _DOUBTFUL and not bracket:
        warnings.append(f"The error may be as large as {100 * found.error:.0f} %. Use a finer mesh.")
    solution = solved.solution
    return Answer(solved, solution.effective_diffusion, solution.effective_drift, found.error, warnings, report)


def _to_tolerance(problem: Problem, observer: Observer, tolerance: float, seconds: float | None) -> Answer:
    found = refine(problem, observer, tolerance, seconds)
    limit, (warnings, report) = found.limit, _of_bracket(found.bracket)
    evidence = _evidence(problem, found.samples[::-1], limit.order, limit.extrapolated, limit.drift_error)
    report |= {"tolerance": tolerance, **evidence}
    return Answer(found.solved, limit.diffusion, limit.drift, limit.error, warnings, report, found.shortfall)


def _of_bracket(bracket: Bracket | None) -> tuple[list[str], dict[str, Any]]:
    return (list(bracket.warnings), {"lower_bound": bracket.lower_bound}) if bracket else ([], {})


def _evidence(
    problem: Problem, samples: Sequence[Sample], order: float | None, extrapolated: bool, drift_error: float | None
) -> dict[str, Any]:
    evidence: dict[str, Any] = {
        "meshes": [sample.report() for sample in samples],
        "order": order,
        "extrapolated": extrapolated,
        "drift_error": drift_error,
    }
    if problem.case._mesh_kind == "file":
        evidence["note"] = "The estimate does not cover the error with which the mesh file follows a curved shape."
    return {"convergence": evidence}

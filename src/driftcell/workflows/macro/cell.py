"""The cell run behind a macroscopic one: found finished, or made."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from driftcell.base.errors import InputError
from driftcell.discrete.levels import family_of
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import on_first_rank, together
from driftcell.results.fields import Fields
from driftcell.results.report import Report
from driftcell.results.same_case import Fingerprint
from driftcell.store.folder import RunFolder, holds_finished_run
from driftcell.workflows.kept import (
    answers,
    is_outdated,
    is_tighter,
    kept_texts,
    of_the_cell,
    require_answer,
    with_kept_note,
)
from driftcell.workflows.result import load
from driftcell.workflows.run import RunSettings, run_problem

_LOOSEST_REUSED = 100 * DEFAULT_RTOL  # residual


@dataclass(frozen=True)
class CellRun:
    report: Report  # without what an earlier macroscopic run added
    fields: Fields
    geometry: Geometry | None  # that of the fields, unless the oscillating problem cannot use them
    reused: Path | None


def cell_run(
    problem: Problem, case: Fingerprint, settings: RunSettings, folder: RunFolder | None, elsewhere: Sequence[Path]
) -> CellRun:
    """Collective. Afterwards `folder` holds it. Raises OSError if a run found `elsewhere` cannot be copied."""
    if folder and (found := _reusable(problem, settings, folder, elsewhere)):
        return found
    result = run_problem(problem, settings, time.monotonic(), case)
    # A tighter result may have been kept, and its fields added just now.
    reused = folder.path if folder and kept_texts(result.report) else None
    report = with_kept_note(result.report, None)
    return CellRun(report, result.fields, _mesh_of(problem, report, result.fields), reused)


def _reusable(problem: Problem, settings: RunSettings, folder: RunFolder, elsewhere: Sequence[Path]) -> CellRun | None:
    stored, places, goal = folder.earlier_result, [folder.path, *elsewhere], settings.goal(problem.spec)
    if stored and is_tighter(stored, goal):
        if settings.overwrite:
            return None
        require_answer(stored, goal, is_solved_again=False, folder=folder.path)
        places = [folder.path]  # no run from elsewhere may take its place
    for path in places:
        found = _finished(problem, folder.case, path)
        if found and (answers(found.report, goal, estimate=False) or (stored and is_tighter(stored, goal))):
            if path != folder.path:
                folder.copy_run(path, found.report)
            return found
    return None


def with_p1_fields(cell: CellRun, problem: Problem, progress: Observer) -> CellRun:
    """Collective. The oscillating problem is built from P1 fields, so waves or parts give only their Ā."""
    if cell.geometry:
        return cell
    settings = RunSettings(estimate=False, progress=progress)
    result = run_problem(problem, settings, time.monotonic(), cell.report["fingerprint"])
    report = result.report.copy()
    report["effective_diffusion"] = cell.report["effective_diffusion"]
    report["error_estimate"] = cell.report["error_estimate"]
    return CellRun(report, result.fields, problem.geometry, None)


def _finished(problem: Problem, case: Fingerprint, path: Path) -> CellRun | None:
    if not on_first_rank(problem.comm, lambda: holds_finished_run(path, case)):
        return None
    try:
        with together(problem.comm):
            result = load(path)
            fields = Fields(result.fields.attributes, result.fields.arrays, problem.model)
    except InputError:  # damaged, so it is solved again
        return None
    report = of_the_cell(result.report)
    # In the Fourier basis, a run to a tolerance chooses its residuals and counts them. So may each of its parts.
    is_counted = (report["basis"] == "fourier" or "parts" in report) and "tolerance" in report
    if is_outdated(report):
        return None
    geometry = _mesh_of(problem, report, fields)
    if geometry is None and "tolerance" not in report and report["basis"] == "p1":  # it is fitted otherwise
        return None
    if not is_counted and any(solve["residual"] > _LOOSEST_REUSED for solve in report["solves"]):
        return None
    return CellRun(report, fields, geometry, path)


def _mesh_of(problem: Problem, report: Report, fields: Fields) -> Geometry | None:
    """Collective. That of P1 fields, if it is of the kind of the case's own. A run that refines may choose another."""
    own = problem.on_one_mesh().geometry
    if report["basis"] != "p1" or "parts" in report or own.is_fitted != report.get("fitted", False):
        return None
    return family_of(own).with_resolution(tuple(map(int, fields.attributes["resolution"])))

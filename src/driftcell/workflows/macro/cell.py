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
from driftcell.workflows.kept import is_outdated, is_tighter, kept_texts, of_the_cell, require_answer, with_kept_note
from driftcell.workflows.result import load
from driftcell.workflows.run import RunSettings, run_problem

_LOOSEST_REUSED = 100 * DEFAULT_RTOL  # residual


@dataclass(frozen=True)
class CellRun:
    report: Report  # without what an earlier macroscopic run added
    fields: Fields
    geometry: Geometry  # that of the fields; a run to a tolerance chose its own
    reused: Path | None
    fields_suit: bool = True  # false if they lie on a mesh that the oscillating problem cannot use


def cell_run(
    problem: Problem, case: Fingerprint, settings: RunSettings, folder: RunFolder | None, elsewhere: Sequence[Path]
) -> CellRun:
    """Collective. Afterwards `folder` holds it. Raises OSError if a run found `elsewhere` cannot be copied."""
    if folder and (found := _reusable(problem, settings, folder, elsewhere)):
        return found
    result = run_problem(problem, settings, time.monotonic(), case)
    if folder and kept_texts(result.report):  # a tighter result, whose fields may have been added just now
        unsuited = CellRun(with_kept_note(result.report, None), result.fields, problem.geometry, folder.path, False)
        return _finished(problem, case, folder.path) or unsuited
    geometry = _mesh_of(problem, result.fields) or problem.geometry
    return CellRun(result.report, result.fields, geometry, None)


def _reusable(problem: Problem, settings: RunSettings, folder: RunFolder, elsewhere: Sequence[Path]) -> CellRun | None:
    stored, places = folder.earlier_result, [folder.path, *elsewhere]
    if stored and is_tighter(stored, None):
        if settings.overwrite:
            return None
        require_answer(stored, None, is_solved_again=False, folder=folder.path)
        places = [folder.path]  # no run from elsewhere may take its place
    for path in places:
        if found := _finished(problem, folder.case, path):
            if path != folder.path:
                folder.copy_run(path, found.report)
            return found
    return None


def with_p1_fields(cell: CellRun, problem: Problem, progress: Observer) -> CellRun:
    """Collective. The oscillating problem is built from P1 fields, so a Fourier run gives only its Ā."""
    if cell.fields_suit and cell.report["basis"] != "fourier":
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
    report, geometry = of_the_cell(result.report), _mesh_of(problem, fields)
    # In the Fourier basis, a run to a tolerance chooses its residuals and counts them in its estimate.
    is_counted = report["basis"] == "fourier" and "tolerance" in report
    if is_outdated(report):
        return None
    # A tolerance may have fitted the stored mesh.
    if geometry is None or problem.describe(geometry).get("fitted") != report.get("fitted"):
        return None
    if not is_counted and any(solve["residual"] > _LOOSEST_REUSED for solve in report["solves"]):
        return None
    return CellRun(report, fields, geometry, path)


def _mesh_of(problem: Problem, fields: Fields) -> Geometry | None:
    return family_of(problem.geometry).with_resolution(tuple(map(int, fields.attributes["resolution"])))

"""The cell run behind a macroscopic one: found finished, or made."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from driftcell.base.errors import InputError
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.family import family_of
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import together
from driftcell.results.fields import Fields
from driftcell.results.report import Report, stored_diagnostics, warning_keys
from driftcell.results.result import load
from driftcell.schemes.problem import Problem
from driftcell.store.folder import RunFolder, holds_finished_run
from driftcell.workflows.run import RunSettings, run_problem

SOLVE_PREFIX = "macro_"
_LOOSEST_REUSED = 100 * DEFAULT_RTOL  # residual


@dataclass(frozen=True)
class CellRun:
    report: Report  # without what an earlier macroscopic run added
    fields: Fields
    geometry: Geometry  # that of the fields; a run to a tolerance chose its own
    reused: Path | None


def cell_run(problem: Problem, settings: RunSettings, folder: RunFolder | None, elsewhere: Sequence[Path]) -> CellRun:
    """Collective. Afterwards `folder` holds it. Raises OSError if a run found `elsewhere` cannot be copied."""
    for path in [folder.path, *elsewhere] if folder else []:
        if found := _finished(problem, path):
            if folder and path != folder.path:
                folder.copy_run(path, found.report)
            return found
    result = run_problem(problem, settings, time.monotonic())
    geometry = _mesh_of(problem, result.fields) or problem.geometry
    return CellRun(result.report, result.fields, geometry, None)


def with_p1_fields(cell: CellRun, problem: Problem, progress: Observer) -> CellRun:
    """Collective. The oscillating problem is built from P1 fields, so a Fourier run gives only its Ā."""
    if cell.report["basis"] != "fourier":
        return cell
    result = run_problem(problem, RunSettings(estimate=False, progress=progress), time.monotonic())
    report = result.report.copy()
    report["effective_diffusion"] = cell.report["effective_diffusion"]
    report["error_estimate"] = cell.report["error_estimate"]
    return CellRun(report, result.fields, problem.geometry, None)


def _finished(problem: Problem, path: Path) -> CellRun | None:
    if not holds_finished_run(path, problem):
        return None
    try:
        with together(problem.comm):
            result = load(path)
            fields = Fields(result.fields.attributes, result.fields.arrays, problem.medium)
    except InputError:  # damaged, so it is solved again
        return None
    report, geometry = _of_the_cell(result.report), _mesh_of(problem, fields)
    # In the Fourier basis, a run to a tolerance chooses its residuals and counts them in its estimate.
    is_counted = report["basis"] == "fourier" and "tolerance" in report
    if geometry is None or geometry.is_fitted != report.get("fitted", False):  # a tolerance may have fitted it
        return None
    if not is_counted and any(solve["residual"] > _LOOSEST_REUSED for solve in report["solves"]):
        return None
    return CellRun(report, fields, geometry, path)


def _of_the_cell(stored: Report) -> Report:
    report = stored.copy()
    homogenized = report.pop("homogenized", {})
    added = [*homogenized.get("warnings", ()), *(note["text"] for note in homogenized.get("notes", ()))]
    report.pop("epsilon", None)
    report.pop("reused_cell_run", None)
    return {
        **report,
        **warning_keys(found for found in stored_diagnostics(report) if found.text not in added),
        "solves": [solve for solve in report["solves"] if not solve["name"].startswith(SOLVE_PREFIX)],
        "solver_options": {k: v for k, v in report["solver_options"].items() if not k.startswith(SOLVE_PREFIX)},
    }


def _mesh_of(problem: Problem, fields: Fields) -> Geometry | None:
    return family_of(problem.geometry).with_resolution(tuple(map(int, fields.attributes["resolution"])))

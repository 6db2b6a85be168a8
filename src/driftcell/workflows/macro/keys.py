"""Telling the keys of a cell run from those that a macroscopic run has added to them."""

from __future__ import annotations

from driftcell.results.report import Report, stored_diagnostics, warning_keys

SOLVE_PREFIX = "macro_"


def of_the_cell(stored: Report) -> Report:
    """The report without what a macroscopic run has added."""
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

"""A stored result that was asked for with a tighter tolerance answers a looser request, and is not replaced by it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftcell import __version__
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.results.report import Report, drift_error_of, stored_diagnostics, warning_keys
from driftcell.results.tables.digits import speed_of

_PLAIN_ERROR = 0.01  # a result that has missed its tolerance still answers a run without one, up to this error


def is_tighter(stored: Report | None, tolerance: float | None) -> bool:
    """Whether `stored` was asked for with a tighter tolerance. Any tolerance is tighter than none."""
    return stored is not None and stored.get("tolerance", math.inf) < (tolerance or math.inf)


def is_outdated(stored: Report) -> bool:
    """Whether another release solved a case with Python functions, in which this one may see finer features."""
    return bool(stored["python_functions"]) and stored["versions"]["driftcell"] != __version__


def reaches(stored: Report, tolerance: float) -> bool:
    """Whether the estimated error is within `tolerance`. With a period in time, that of the drift counts too."""
    errors = [stored["error_estimate"]]
    if "period" in stored:
        drift_error = drift_error_of(stored)
        errors.append(drift_error and drift_error / speed_of(stored))
    return all(error is not None and error <= tolerance for error in errors)


def require_answer(stored: Report, tolerance: float | None, is_solved_again: bool, folder: Path) -> None:
    """Refuse if a tighter result has missed its tolerance by so much that it cannot stand for the one asked for."""
    enough = stored["tolerance"] if is_solved_again else tolerance or max(stored["tolerance"], _PLAIN_ERROR)
    if not reaches(stored, enough):
        lack = (
            "would have to be solved again for this run"
            if is_solved_again
            else "is not accurate enough for this run either"
        )
        raise InputError(
            f"{folder} holds a result of this case that was asked for with the tighter tolerance "
            f"{stored['tolerance']:g}. It missed that, and {lack}. Choose another output folder, or replace it with "
            f"{spelt('--overwrite', 'overwrite=True')}."
        )


def kept_note(stored: Report, folder: Path) -> Diagnostic:
    missed = "" if reaches(stored, stored["tolerance"]) else ", which it missed"
    return Diagnostic(
        Code.RESULT_KEPT,
        f"The result in {folder} was kept, since it was asked for with the tighter tolerance "
        f"{stored['tolerance']:g}{missed}. To replace it, give {spelt('--overwrite', 'overwrite=True')}.",
    )


def with_kept_note(report: Report, note: Diagnostic | None) -> Report:
    """The report with this note in place of any earlier one."""
    if note is None and not kept_texts(report):
        return report.copy()
    others = [found for found in stored_diagnostics(report) if found.code is not Code.RESULT_KEPT]
    return {**report, **warning_keys([*others, note] if note else others)}


def kept_texts(keys: Mapping[str, Any]) -> list[str]:
    """What a result, or a point of a sweep, says of having been kept."""
    return [note["text"] for note in keys.get("notes", ()) if note["code"] == Code.RESULT_KEPT]

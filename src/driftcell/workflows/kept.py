"""The stored results that a new one of the same case does not replace.

- One that was asked for with a tighter tolerance answers the looser request. Nobody asked for the default tolerance,
  so its results are replaced like those of one mesh.
- One that is more accurate outlasts a result that has missed its tolerance.
- One with macroscopic numbers answers a run that asks for no more of its cell. Any other run is refused, and so is
  another macroscopic problem.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftcell import __version__
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.case.goal import LARGEST_PLAIN_ERROR, Goal
from driftcell.results.report import Report, stored_diagnostics, warning_keys
from driftcell.results.same_case import Fingerprint, alike
from driftcell.results.writing.destination import refusal

_PLAIN_ERROR = 0.01  # a result that has missed its tolerance still answers a run without one, up to this error
_MACRO_SOLVE = "macro_"  # of the solves that a macroscopic run adds


def goal_of(stored: Report) -> Goal | None:
    return Goal(stored["tolerance"], stored.get("default_tolerance", False)) if "tolerance" in stored else None


def is_tighter(stored: Report, goal: Goal | None) -> bool:
    """Whether `stored` was asked for with a tighter tolerance. Any is tighter than none, or than an equal default."""
    theirs = goal_of(stored)
    return theirs is not None and not theirs.is_default and (goal is None or theirs < goal)


def is_outdated(stored: Report) -> bool:
    """Whether another release solved a case with Python functions, in which this one may see finer features."""
    return bool(stored["python_functions"]) and stored["versions"]["driftcell"] != __version__


def why_better(stored: Report | None, new: Report, folder: Path) -> str | None:
    """Why `stored` is kept, if `new` has missed its tolerance and is less accurate."""
    has_missed = _error(new) > new.get("tolerance", math.inf)
    if stored is None or is_outdated(stored) or not has_missed or _error(new) <= _error(stored):
        return None
    return (
        f"The earlier result in {folder} was kept, since its error estimate of {_error(stored):.1e} is smaller. "
        f"To replace it, give {_overwrite()}."
    )


def require_answer(stored: Report, goal: Goal | None, is_solved_again: bool, folder: Path) -> None:
    """Refuse if a tighter result has missed its tolerance by so much that it cannot stand for the one asked for."""
    if is_solved_again:
        enough, lack = stored["tolerance"], "would have to be solved again for this run"
    else:
        enough = goal.tolerance if goal and not goal.is_default else max(stored["tolerance"], _PLAIN_ERROR)
        lack = "is not accurate enough for this run either"
    if _error(stored) > enough:
        raise InputError(
            f"{folder} holds a result of this case that was asked for with the tighter tolerance "
            f"{stored['tolerance']:g}. It missed that, and {lack}. Choose another output folder, or replace it with "
            f"{_overwrite()}."
        )


def kept_note(stored: Report, folder: Path) -> Diagnostic:
    missed = "" if _error(stored) <= stored["tolerance"] else ", which it missed"
    return Diagnostic(
        Code.RESULT_KEPT,
        f"The result in {folder} was kept, since it was asked for with the tighter tolerance "
        f"{stored['tolerance']:g}{missed}. To replace it, give {_overwrite()}.",
    )


def is_usable(stored: Report, goal: Goal) -> bool:
    """Whether a run with that goal succeeds if it ends with this error."""
    return _error(stored) <= (LARGEST_PLAIN_ERROR if goal.is_default else goal.tolerance)


def answers(stored: Report, goal: Goal | None, estimate: bool) -> bool:
    """Whether `stored` has all that a run with these settings asks of the cell."""
    if goal:
        return (goal_of(stored) == goal and is_usable(stored, goal)) or (
            "tolerance" in stored and _error(stored) <= goal.tolerance
        )
    if "default_tolerance" in stored:  # it is not on the mesh that was asked for
        return False
    return not estimate or "convergence" in stored or stored["error_estimate"] is not None


def macro_note(folder: Path) -> Diagnostic:
    text = f"The result in {folder} was kept, since it has macroscopic numbers. To replace it, give {_overwrite()}."
    return Diagnostic(Code.RESULT_KEPT, text)


def macro_refusal(folder: Path) -> InputError:
    return refusal(f"{folder} holds macroscopic results of this case, which would be lost.")


def require_same_macro(stored: Report | None, ours: Fingerprint | None, keys: Mapping[str, Any], folder: Path) -> None:
    """Refuse to replace the numbers of another macroscopic problem than `ours`, whose case has these `keys`."""
    if stored is None or "homogenized" not in stored:
        return
    if ours and (theirs := stored["homogenized"].get("fingerprint")):
        changes = [f"macro.{key}" for key in ours if not alike(theirs.get(key), ours[key])]
    else:  # release 0.2.0 stored only the text of the case
        changes = [key for key in ("macro", "parameters") if stored["case"].get(key) != keys.get(key)]
    if changes:
        raise refusal(f"{folder} holds the results of another macroscopic problem. It differs in {', '.join(changes)}.")


def with_kept_note(report: Report, note: Diagnostic | None) -> Report:
    """The report with this note in place of any earlier one."""
    if note is None and not kept_texts(report):
        return report.copy()
    others = [found for found in stored_diagnostics(report) if found.code is not Code.RESULT_KEPT]
    return {**report, **warning_keys([*others, note] if note else others)}


def kept_texts(keys: Mapping[str, Any]) -> list[str]:
    """What a result, or a point of a sweep, says of having been kept."""
    return [note["text"] for note in keys.get("notes", ()) if note["code"] == Code.RESULT_KEPT]


def _error(report: Report) -> float:
    """The largest of the estimates that a tolerance limits, or infinity."""
    errors = [report["error_estimate"], *report.get("errors", {}).values()]
    return max(math.inf if error is None else error for error in errors)


def _overwrite() -> str:
    return spelt("--overwrite", "overwrite=True")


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
        "solves": [solve for solve in report["solves"] if not solve["name"].startswith(_MACRO_SOLVE)],
        "solver_options": {k: v for k, v in report["solver_options"].items() if not k.startswith(_MACRO_SOLVE)},
    }

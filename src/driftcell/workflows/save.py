"""Storing a result that is in memory, as its run would have."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.errors import InputError, NotStored
from driftcell.parallel.ordering import Ordering
from driftcell.results.layout import FIELD_FILES, MACRO_FILE, MACRO_FILES
from driftcell.results.report import Report
from driftcell.results.run import Run
from driftcell.results.scan import as_stored
from driftcell.store.folder import Intent, RunFolder
from driftcell.store.hdf5 import Dataset
from driftcell.store.lock import locked_folder
from driftcell.workflows.kept import (
    goal_of,
    is_tighter,
    kept_note,
    macro_refusal,
    require_same_macro,
    why_better,
    with_kept_note,
)

_PATIENCE = 3600.0  # seconds for which the other ranks of a run may be saving the same result


def save_run(run: Run, path: Path, overwrite: bool) -> None:
    """Not collective: any of the ranks may call it, or all."""
    comm = MPI.COMM_SELF
    report = with_kept_note(run.report, None)
    if not run.has_fields:
        report["no_fields"] = True
    files = FIELD_FILES if run.has_fields else ()
    intent = Intent(report["fingerprint"], run.inputs, files, overwrite=overwrite)
    with locked_folder(path, comm, _PATIENCE if report["ranks"] > 1 else 0.0):
        if _holds(path, report, run.has_fields):
            return
        with RunFolder.open(path, intent, comm) as folder:
            if why := _why_kept(folder.earlier_result, report, path):
                warnings.warn(f"Nothing was saved. {why}", stacklevel=3)
                return
            _require_no_macro_lost(folder.earlier_result, report, path)
            try:
                if run.has_fields:
                    datasets = {name: _dataset(array) for name, array in as_stored(run.fields.arrays).items()}
                    folder.store_fields(run.fields.attributes, datasets)
                # Macroscopic fields in the folder belong to other macroscopic numbers.
                folder.store_result(report, obsolete=MACRO_FILES if "homogenized" in report else ())
            except OSError as error:
                raise NotStored(f"the result could not be written to {path}: {error.strerror or error}.", run) from None
    if "homogenized" in report:
        warnings.warn("The fields on the macroscopic box were not saved. Give macro an output for them.", stacklevel=3)
    if not (run.has_fields or run.report.get("no_fields")):
        warnings.warn("Only the numbers were saved, since this result has no fields.", stacklevel=3)


def _why_kept(stored: Report | None, report: Report, path: Path) -> str | None:
    if stored and is_tighter(stored, goal_of(report)):
        return kept_note(stored, path).text
    return why_better(stored, report, path)


def _require_no_macro_lost(stored: Report | None, report: Report, path: Path) -> None:
    """Stored macroscopic numbers give way only to those of the same problem, and their fields to none."""
    if stored is None or "homogenized" not in stored:
        return
    if "homogenized" not in report or (path / MACRO_FILE).exists():
        raise macro_refusal(path)
    require_same_macro(stored, report["homogenized"].get("fingerprint"), report["case"], path)


def _holds(path: Path, report: Report, has_fields: bool) -> bool:
    """Whether the folder has all that there is of this very result."""
    try:
        stored = Run.read(path)
    except InputError:
        return False
    same_run = {**with_kept_note(stored.report, None), "no_fields": None} == {**report, "no_fields": None}
    return same_run and (stored.has_fields or not has_fields)


def _dataset(array: NDArray[Any]) -> Dataset:
    return Dataset(Ordering(range(len(array)), len(array), MPI.COMM_SELF), array.shape[1:], array.dtype, lambda: array)

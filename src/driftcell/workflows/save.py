"""Storing a result that is in memory, as its run would have."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.errors import InputError, NotStored
from driftcell.parallel.ordering import Ordering
from driftcell.results.layout import MACRO_FILE, MACRO_PICTURE, MACRO_XDMF
from driftcell.results.report import Report
from driftcell.results.result import Result, load
from driftcell.store.folder import RunFolder
from driftcell.store.hdf5 import Dataset
from driftcell.store.lock import locked_folder

_PATIENCE = 3600.0  # seconds for which the other ranks of a run may be saving the same result


def save_result(result: Result, path: Path, overwrite: bool) -> None:
    """Not collective: any of the ranks may call it, or all."""
    comm = MPI.COMM_SELF
    report: Report = result.report if result.has_fields else {**result.report, "no_fields": True}
    with locked_folder(path, comm, _PATIENCE * (report["ranks"] > 1)):
        if _holds(path, result):
            return
        with RunFolder.open(path, report["fingerprint"], comm, resume=False, overwrite=overwrite) as folder:
            try:
                for name in (MACRO_XDMF, MACRO_FILE, MACRO_PICTURE) if "homogenized" in report else ():
                    (path / name).unlink(missing_ok=True)  # they belong to other macroscopic numbers
                if result.has_fields:
                    datasets = {name: _dataset(array) for name, array in result.fields.arrays.items()}
                    folder.store_fields(result.fields.attributes, datasets)
                folder.store_result(report)
            except OSError as error:
                raise NotStored(
                    f"the result could not be written to {path}: {error.strerror or error}.", result
                ) from None
    for found in folder.replacing(report.get("tolerance")):
        warnings.warn(found.text, stacklevel=4)
    if "homogenized" in report:
        warnings.warn("The fields on the macroscopic box were not saved. Give macro an output for them.", stacklevel=4)
    if not (result.has_fields or result.report.get("no_fields")):
        warnings.warn("Only the numbers were saved, since this result has no fields.", stacklevel=4)


def _holds(path: Path, result: Result) -> bool:
    """Whether the folder has all that there is of this very result."""
    try:
        stored = load(path)
    except InputError:
        return False
    same_run = {**stored.report, "no_fields": None} == {**result.report, "no_fields": None}
    return same_run and (stored.has_fields or not result.has_fields)


def _dataset(array: NDArray[Any]) -> Dataset:
    return Dataset(Ordering(range(len(array)), len(array), MPI.COMM_SELF), array.shape[1:], array.dtype, lambda: array)

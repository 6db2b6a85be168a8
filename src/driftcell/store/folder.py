"""The output folder of a run: whose it is, and the order in which its files may change."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell.base.atomic import rename_durably, replace_file, sync
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.parallel.collective import on_first_rank
from driftcell.results.layout import (
    CHECKPOINT_FOLDER,
    FIELDS_FILE,
    MACRO_FILE,
    MACRO_PICTURE,
    MACRO_XDMF,
    PICTURES,
    PIECES_FILE,
    RESULT_FILE,
    RESULT_VERSIONS,
    SERIES_FILE,
    XDMF_FILE,
)
from driftcell.results.report import Report
from driftcell.schemes.problem import Problem
from driftcell.store import hdf5
from driftcell.store.checkpoint import Checkpoint, checkpoint_files
from driftcell.store.checksums import Damaged
from driftcell.store.fingerprint import Fingerprint, differences, fingerprint, short_name
from driftcell.store.hdf5 import Dataset
from driftcell.store.lock import locked_folder, unwritable
from driftcell.store.xdmf import write_xdmf

_DESCRIPTIONS = (XDMF_FILE, PIECES_FILE, SERIES_FILE)  # of the fields
_OWNED = (RESULT_FILE, *_DESCRIPTIONS, FIELDS_FILE)  # in the order of removal
_DERIVED = (MACRO_XDMF, MACRO_FILE, MACRO_PICTURE, *PICTURES.values())  # go only with the case that they belong to
_ORPHAN_SECONDS = 3.0  # seconds for which the ranks of a killed launcher may live on
_LEASE_SECONDS = 300.0  # for which NFS may keep the lock of a dead node; a lease is usually 90 s


def default_folder(problem: Problem) -> Path:
    """Collective. The same folder for the same case, and another for any other."""
    return Path("out", f"{problem.spec.stem}-{short_name(fingerprint(problem))}")


def holds_finished_run(path: Path, problem: Problem) -> bool:
    """Collective. Whether the result and the fields of this very case are there."""
    ours = fingerprint(problem)

    def look() -> bool:
        stored = _stored_result(path)
        return stored is not None and not differences(stored["fingerprint"], ours) and (path / FIELDS_FILE).is_file()

    return on_first_rank(problem.comm, look)


@dataclass
class _Contents:
    """What a folder holds of the case in hand."""

    checkpoints: dict[str, Checkpoint] = field(default_factory=dict)  # by file name
    diagnostics: list[Diagnostic] = field(default_factory=list)
    doomed: bool = False  # it is to be replaced
    tolerance: float | None = None  # of its result


class RunFolder:
    """Methods that write are collective, and raise OSError if the disk fails. Nothing changes before `claim`."""

    def __init__(self, path: Path, comm: MPI.Comm, case: Fingerprint, contents: _Contents) -> None:
        self.path, self.case, self._comm = path, case, comm
        self.checkpoints, self.diagnostics = contents.checkpoints, contents.diagnostics
        self._doomed, self._claimed = contents.doomed, False
        self._tolerance = contents.tolerance

    @classmethod
    @contextmanager
    def open(cls, path: Path, case: Fingerprint, comm: MPI.Comm, resume: bool, overwrite: bool) -> Iterator[RunFolder]:
        """Hold the folder for a run. Raises InputError if it is in use, unwritable, or another case's."""

        def examine() -> _Contents:
            try:
                return _examine(path, case, resume, overwrite)
            except OSError as error:
                raise unwritable(path, error) from None

        on_first_rank(comm, examine)  # so that a refusal does not even touch the lock
        with locked_folder(path, comm, _patience(resume)) as diagnostics:
            contents = on_first_rank(comm, examine)
            contents.diagnostics += diagnostics
            yield cls(path, comm, case, contents)

    def claim(self) -> None:
        """Make way for the first file. This comes late, so that a run that fails early destroys nothing."""

        def clear() -> None:
            inner = self.path / CHECKPOINT_FOLDER
            waste = [*hdf5.leftovers(self.path, FIELDS_FILE), *hdf5.leftovers(inner, "*.h5")]
            if self._doomed:
                waste += [*(self.path / name for name in (*_OWNED, *_DERIVED)), *checkpoint_files(self.path)]
            for path in waste:
                path.unlink(missing_ok=True)
            inner.mkdir(exist_ok=True)

        if not self._claimed:
            on_first_rank(self._comm, clear)
            self._claimed = True

    def store_fields(self, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> None:
        """An earlier result stands until the new fields are whole and on the disk, and never beside them."""
        self.claim()
        hdf5.write(self.path / FIELDS_FILE, attributes, datasets, self._comm, make_way=self._withdraw_result)
        on_first_rank(self._comm, lambda: write_xdmf(self.path))

    def copy_run(self, source: Path, report: Report) -> None:
        """Take the fields of the finished run in `source`, which `report` describes."""

        def copy() -> None:
            partial = hdf5.partial_path(self.path / FIELDS_FILE)
            try:
                shutil.copyfile(source / FIELDS_FILE, partial)
                with partial.open("ab") as file:
                    sync(file.fileno())
                self._withdraw_result()
                rename_durably(partial, self.path / FIELDS_FILE)
            finally:
                partial.unlink(missing_ok=True)
            write_xdmf(self.path)

        self.claim()
        on_first_rank(self._comm, copy)
        self.store_result(report)

    def store_result(self, report: Report) -> None:
        """Its fields have been stored before, unless it is to have none."""
        if report.get("no_fields"):
            self.claim()
            on_first_rank(self._comm, lambda: self.store_numbers_alone(report))
        else:
            on_first_rank(self._comm, lambda: self._write_result(report))

    def store_numbers_alone(self, report: Report) -> None:
        """A result without fields, in place of an earlier one with. Not collective: any rank may call it."""
        for name in (*_DESCRIPTIONS, FIELDS_FILE):  # first, so that they never stand beside it
            (self.path / name).unlink(missing_ok=True)
        self._write_result(report)

    def replacing(self, tolerance: float | None) -> list[Diagnostic]:
        """A warning if a run to `tolerance`, or to none, replaces a result that was asked to be more accurate."""
        if self._tolerance is None or (tolerance is not None and tolerance <= self._tolerance):
            return []
        text = (
            f"This result replaces one of the same case in {self.path}, which was computed with a tolerance of "
            f"{self._tolerance:g}. Give {spelt('--output', 'another output')} to keep runs apart."
        )
        return [Diagnostic(Code.RESULT_REPLACED, text)]

    def _write_result(self, report: Report) -> None:
        replace_file(self.path / RESULT_FILE, json.dumps(report, indent=2).encode() + b"\n")

    def _withdraw_result(self) -> None:
        for name in (RESULT_FILE, *_DESCRIPTIONS):
            (self.path / name).unlink(missing_ok=True)


def damaged_checkpoint(path: Path, error: Damaged | OSError) -> Diagnostic:
    fault = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else f"is damaged: it {error}"
    return Diagnostic(Code.DAMAGED_CHECKPOINT, f"The checkpoint {path} {fault}. It was not used.")


def _patience(resume: bool) -> float:
    """Seconds to wait for the folder. A requeued job may follow a node that died, and nobody waits at its terminal."""
    if os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0"):
        return _LEASE_SECONDS
    return _ORPHAN_SECONDS if resume else 0.0


def _examine(path: Path, case: Fingerprint, resume: bool, overwrite: bool) -> _Contents:
    inner = path / CHECKPOINT_FOLDER
    if os.path.lexists(inner) and not (inner.is_dir() and os.access(inner, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write to the output folder {path}: {inner} is not a writable folder.")
    for name in _OWNED:
        if (path / name).is_dir():
            raise InputError(f"cannot write to the output folder {path}: {path / name} is a folder.")
    if overwrite and not resume:
        return _Contents(doomed=True)
    try:
        found = _recognise(path, case, "cannot resume: " * resume)
    except InputError as error:
        if overwrite:
            return _Contents(doomed=True)
        advice = (
            f"Choose another output folder, or replace what is there with {spelt('--overwrite', 'overwrite=True')}."
        )
        raise InputError(f"{error} {advice}") from None
    return found if resume else _Contents(tolerance=found.tolerance)


def _recognise(path: Path, case: Fingerprint, opening: str) -> _Contents:
    """Raises InputError unless all that is there belongs to `case`."""
    found = _Contents()
    for file in checkpoint_files(path):
        try:
            found.checkpoints[file.name] = Checkpoint.open(file)
        except (Damaged, OSError) as error:
            found.diagnostics.append(damaged_checkpoint(file, error))
    owners = [("a checkpoint", checkpoint.case) for checkpoint in found.checkpoints.values()]
    if of_result := _stored_result(path):
        owners.insert(0, ("the result", of_result["fingerprint"]))
        found.tolerance = tolerance if isinstance(tolerance := of_result.get("tolerance"), float) else None
    for what, owner in owners:
        if changes := differences(owner, case):
            raise InputError(f"{opening}{path} holds {what} of a different case. It differs in {'; '.join(changes)}.")
    for name in () if owners else (RESULT_FILE, FIELDS_FILE):
        if (path / name).exists():
            raise InputError(f"{opening}{path} holds a {name} that is damaged, or is not from this driftcell.")
    return found


def _stored_result(path: Path) -> Report | None:
    try:
        report: Report = json.loads((path / RESULT_FILE).read_bytes())
        differences(report["fingerprint"], report["fingerprint"])  # that it has the parts of one
        return report if report["format_version"] in RESULT_VERSIONS else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None

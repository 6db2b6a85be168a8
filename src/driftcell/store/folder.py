"""The output folder of a run: whose it is, and the order in which its files may change."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell.base.atomic import remove_leftovers, scratch_folder
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.case.inputs import Inputs
from driftcell.case.spec import Spec
from driftcell.parallel.collective import on_first_rank
from driftcell.results import layout
from driftcell.results.layout import CHECKPOINT_FOLDER, DESCRIPTIONS, FIELD_FILES, FIELDS_FILE, RESULT_FILE
from driftcell.results.report import Report, read_report
from driftcell.results.same_case import Fingerprint, differences, digest
from driftcell.results.writing.destination import Destination, Owner, as_json, different_case, refusal
from driftcell.results.writing.manifest import stamp_of
from driftcell.store import hdf5
from driftcell.store.checkpoint import Checkpoint, checkpoint_files
from driftcell.store.checksums import Damaged
from driftcell.store.hdf5 import Dataset
from driftcell.store.lock import LOCK_FILE, locked_folder, writing_folder
from driftcell.store.repeated import Repeated
from driftcell.store.xdmf import write_xdmf

_ORPHAN_SECONDS = 3.0  # for which the ranks of a killed launcher may live on
_LEASE_SECONDS = 300.0  # for which NFS may keep the lock of a dead node; a lease is usually 90 s


def default_folder(spec: Spec, case: Fingerprint) -> Path:
    """The same folder for the same case, and another for any other."""
    meaning = {key: value for key, value in case.items() if key != "spelling"}
    return Path("out", f"{spec.stem}-{digest(meaning, 8)}")


def holds_finished_run(path: Path, case: Fingerprint) -> bool:
    """Whether the result and the fields of this very case are there."""
    stamp = (path / FIELDS_FILE).is_file() and stamp_of(path / RESULT_FILE)
    return bool(stamp and stamp.case and not differences(stamp.case, case))


@dataclass(frozen=True)
class Intent:
    """What a run means to do in its folder."""

    case: Fingerprint
    inputs: Inputs
    files: Sequence[str]  # that it may write, beside the result and the checkpoints
    resume: bool = False
    overwrite: bool = False


@dataclass
class _Contents:
    """What a folder holds of the case in hand."""

    checkpoints: dict[str, Checkpoint] = field(default_factory=dict)  # by file name
    repeated: dict[str, Repeated] = field(default_factory=dict)  # those that the fields stand in for
    diagnostics: list[Diagnostic] = field(default_factory=list)
    result: Report | None = None
    is_replaced: bool = False  # all of it goes before the first new file is written


class RunFolder:
    """Methods that write are collective, and raise OSError if the disk fails. Nothing changes before `claim`."""

    def __init__(self, path: Path, comm: MPI.Comm, intent: Intent, contents: _Contents) -> None:
        self.path, self.case, self._comm = path, intent.case, comm
        self.checkpoints = contents.checkpoints if intent.resume else {}
        self.repeated = contents.repeated if intent.resume else {}
        self.diagnostics = contents.diagnostics if intent.resume else []
        self.earlier_result = contents.result  # of this case
        self._contents = contents
        self._destination = _destination(path, intent, contents)
        self._is_replaced, self._claimed = contents.is_replaced, False

    @classmethod
    @contextmanager
    def open(cls, path: Path, intent: Intent, comm: MPI.Comm) -> Iterator[RunFolder]:
        """Hold the folder for a run. Raises InputError if it is in use or unwritable, or if a file is in the way."""
        on_first_rank(comm, lambda: examine(path, intent))  # so that a refusal does not even touch the lock
        with locked_folder(path, comm, _patience(intent.resume)) as diagnostics:
            folder = cls(path, comm, intent, on_first_rank(comm, lambda: examine(path, intent)))
            folder.diagnostics += diagnostics
            yield folder

    def resume(self) -> None:
        """Use the checkpoints, although the run was not opened to resume."""
        self.checkpoints, self.repeated = self._contents.checkpoints, self._contents.repeated

    def claim(self) -> None:
        """Make way for the first file. This comes late, so that a run that fails early destroys nothing."""

        def clear() -> None:
            inner = self.path / CHECKPOINT_FOLDER
            remove_leftovers(self.path, FIELDS_FILE)
            remove_leftovers(self.path, LOCK_FILE)
            remove_leftovers(inner, "*.h5")
            if self._is_replaced:
                self._destination.discard((RESULT_FILE, *FIELD_FILES, *layout.DERIVED_FILES))
                for path in checkpoint_files(self.path):
                    path.unlink(missing_ok=True)
            inner.mkdir(exist_ok=True)

        if not self._claimed:
            on_first_rank(self._comm, clear)
            self._claimed = True

    @contextmanager
    def drafting(self, obsolete: Sequence[str]) -> Iterator[Path]:
        """Yield a folder to write in. Once its files are whole, the `obsolete` ones go and they take their places."""

        def publish() -> None:
            with _late_refusal():
                self._destination.publish(scratch, obsolete)

        with ExitStack() as stack:
            scratch = on_first_rank(self._comm, lambda: stack.enter_context(scratch_folder(self.path, FIELDS_FILE)))
            yield scratch
            on_first_rank(self._comm, publish)

    def store_fields(self, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> None:
        """An earlier result stands until the new fields are whole and on the disk, and never beside them."""
        self.claim()
        with self.drafting(obsolete=(RESULT_FILE, *DESCRIPTIONS)) as scratch:
            hdf5.write(scratch / FIELDS_FILE, attributes, datasets, self._comm)
            on_first_rank(self._comm, lambda: write_xdmf(scratch))

    def copy_run(self, source: Path, report: Report) -> None:
        """Take the fields of the finished run in `source`, which `report` describes."""

        def copy() -> None:
            shutil.copyfile(source / FIELDS_FILE, scratch / FIELDS_FILE)
            write_xdmf(scratch)
            (scratch / RESULT_FILE).write_bytes(as_json(report))

        self.claim()
        with self.drafting(obsolete=(RESULT_FILE, *DESCRIPTIONS)) as scratch:
            on_first_rank(self._comm, copy)

    def store_result(self, report: Report, obsolete: Sequence[str] = ()) -> None:
        """Write result.json. The fields have been stored before, unless it is to have none."""
        if report.get("no_fields"):
            self.claim()
            obsolete = (*obsolete, *FIELD_FILES)
        on_first_rank(self._comm, lambda: self.write_result(report, obsolete))

    def discard_checkpoints(self, names: Iterable[str]) -> None:
        """Delete checkpoints that a file on the disk has made needless. One that cannot be deleted does no harm."""
        for name in names:
            self.checkpoints.pop(name, None)
            if self._comm.rank == 0:
                with suppress(OSError):
                    (self.path / CHECKPOINT_FOLDER / name).unlink()

    def write_result(self, report: Report, obsolete: Sequence[str]) -> None:
        """Not collective: any rank may call it."""
        with _late_refusal():
            self._destination.write({RESULT_FILE: as_json(report)}, obsolete)


def damaged_checkpoint(path: Path, error: Damaged | OSError) -> Diagnostic:
    fault = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else f"is damaged: it {error}"
    return Diagnostic(Code.DAMAGED_CHECKPOINT, f"The checkpoint {path} {fault}. It was not used.")


def examine(path: Path, intent: Intent) -> _Contents:
    """Raises InputError unless the run may write all its files. Changes nothing."""
    with writing_folder(path):
        inner = path / CHECKPOINT_FOLDER
        if os.path.lexists(inner) and not (inner.is_dir() and os.access(inner, os.W_OK | os.X_OK)):
            raise InputError(f"cannot write to the output folder {path}: {inner} is not a writable folder.")
        found = _contents(path, intent)
        _destination(path, intent, found).require((RESULT_FILE, *intent.files))
    return found


def _destination(path: Path, intent: Intent, contents: _Contents) -> Destination:
    """Checkpoints vouch for the files of a run that was killed, or whose result was cut short."""
    owner = Owner.of_run(intent.case, takes_unknown=bool(contents.checkpoints or contents.repeated))
    return Destination(path, owner, intent.inputs, intent.overwrite)


@contextmanager
def _late_refusal() -> Iterator[None]:
    """A file that has appeared during the run is spared too. The numbers are then kept as if the disk had failed."""
    try:
        yield
    except InputError as error:
        raise FileExistsError(errno.EEXIST, str(error).partition(" Choose another")[0].rstrip(".")) from None


def _patience(resume: bool) -> float:
    """Seconds to wait for the folder. A requeued job may follow a node that died, and nobody waits at its terminal."""
    if os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0"):
        return _LEASE_SECONDS
    return _ORPHAN_SECONDS if resume else 0.0


def _contents(path: Path, intent: Intent) -> _Contents:
    """Checkpoints are told by their names, and hold their own case. Raises InputError for those of another."""
    files = checkpoint_files(path)
    for file in files:
        intent.inputs.protect(file)
    if intent.overwrite and not intent.resume:
        return _Contents(is_replaced=True)
    found, stamp = _Contents(), stamp_of(path / RESULT_FILE)
    cases = {path / RESULT_FILE: stamp.case} if stamp and stamp.case else {}
    for file in files:
        try:
            found.checkpoints[file.name] = Checkpoint.open(file)
            cases[file] = found.checkpoints[file.name].case
        except (Damaged, OSError) as error:
            found.diagnostics.append(damaged_checkpoint(file, error))
        except InputError as error:  # a later release wrote it
            if intent.overwrite:
                return _Contents(is_replaced=True)
            raise refusal(str(error)) from None
    found.repeated = Repeated.all_in(path / FIELDS_FILE)
    cases |= {solve.path: solve.case for solve in found.repeated.values()}
    for file, case in cases.items():
        if changes := differences(case, intent.case):
            if intent.overwrite:
                return _Contents(is_replaced=True)
            raise refusal(different_case(file, changes))
    with suppress(InputError):
        found.result = read_report(path) if stamp else None
    return found

"""The one rule for what a writer may replace or delete.

- An input of the case is never touched.
- The single file that the user has named may be replaced, unless a run keeps its results in it.
- Any other file may be replaced only if driftcell wrote it for the same case, or with `overwrite`.
"""

from __future__ import annotations

import fcntl
import filecmp
import json
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from driftcell.base.atomic import rename_durably, scratch_folder, sync_file
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.case.inputs import Inputs
from driftcell.case.option_words import files_to_write
from driftcell.case.spec import Spec
from driftcell.results import layout
from driftcell.results.run import Run
from driftcell.results.same_case import differences
from driftcell.results.writing.manifest import (
    MANIFEST_FILE,
    STAMPED,
    Entry,
    inferred_manifest,
    read_manifest,
    signature,
    stamp_of,
    write_manifest,
)

_RESULTS = (layout.MACRO_PICTURE, *layout.SWEEP_FILES, *layout.STUDY_FILES)
_TURN_SECONDS = 10.0  # for which a writer waits for another to finish with the manifest


@dataclass(frozen=True)
class Owner:
    """The case for which files are written."""

    case: Any  # JSON values
    differences: Callable[[Any], list[str]]  # of a stored case from this one, in words
    takes_unknown: bool = False  # whether a file of driftcell's that tells no case counts as this one's

    @classmethod
    def of_run(cls, fingerprint: Mapping[str, Any], takes_unknown: bool = False) -> Owner:
        return cls(fingerprint, partial(differences, ours=fingerprint), takes_unknown)


@dataclass(frozen=True)
class Destination:
    """A folder, as one writer sees it. Methods raise InputError to refuse, and OSError if the disk fails."""

    folder: Path
    owner: Owner
    inputs: Inputs
    overwrite: bool = False
    named: str | None = None  # the file in it that the user has named

    @classmethod
    def of_run(cls, run: Run, folder: Path, overwrite: bool, named: str | None = None) -> Destination:
        """The destination of what is made from a finished run."""
        return cls(folder, Owner.of_run(run.report["fingerprint"]), run.inputs, overwrite, named)

    def require(self, names: Iterable[str]) -> None:
        """Refuse unless all these files may be written. This changes nothing, so it can come before the work."""
        with self._turn():
            self._require(names, self._entries())

    def entry(self, name: str) -> Entry | None:
        """The entry of the file as it now is, or None if it is absent or driftcell did not write it."""
        with self._turn():
            return self._entry(name, self._entries())

    def write(self, contents: Mapping[str, bytes], obsolete: Iterable[str] = ()) -> None:
        """Write all these files, or none."""
        with self.drafting(obsolete) as scratch:
            for name, content in contents.items():
                (scratch / name).write_bytes(content)

    @contextmanager
    def drafting(self, obsolete: Iterable[str] = ()) -> Iterator[Path]:
        """Yield a folder to write in, and then publish its files. After an error nothing of them is left."""
        with scratch_folder(self._real) as scratch:
            yield scratch
            self.publish(scratch, obsolete)

    def publish(self, scratch: Path, obsolete: Iterable[str] = ()) -> None:
        """Discard the `obsolete` files, and move those of `scratch` into the folder."""
        # A file that vouches for the others, or leads to them, comes last.
        drafts = sorted(scratch.iterdir(), key=lambda path: (path.name in (*STAMPED, self.named), path.name))
        for draft in drafts:
            sync_file(draft)
        new = [
            Entry(draft.name, signature(draft), self.owner.case)
            for draft in drafts
            if draft.name not in (*STAMPED, self.named)
        ]
        with self._turn():
            entries = self._entries()
            self._require([draft.name for draft in drafts], entries, scratch)
            kept = entries
            if new:  # listed first, beside the versions that they replace, so that a crash leaves no file unlisted
                renewed = {entry.name for entry in new}
                kept = [each for each in entries if each.name not in renewed or each == self._entry(each.name, entries)]
                write_manifest(self._real, [*kept, *new])
            gone = self._discard(obsolete, entries)
            for draft in drafts:
                rename_durably(draft, self._real / draft.name)
            self._forget([name for name in gone if not (self._real / name).exists()], [*kept, *new])

    def discard(self, names: Iterable[str]) -> None:
        """Delete those of these files that driftcell wrote and may replace. The others are in nobody's way."""
        with self._turn():
            entries = self._entries()
            self._forget(self._discard(names, entries), entries)

    @property
    def _real(self) -> Path:
        """The folder, also if the way to it leads through one that is yet to be made."""
        return Path(os.path.realpath(self.folder))

    def _entries(self) -> list[Entry]:
        entries = read_manifest(self._real)
        return inferred_manifest(self._real) if entries is None else entries

    def _entry(self, name: str, entries: list[Entry]) -> Entry | None:
        path = self._real / name
        if not (path.is_file() and os.access(path, os.R_OK)):
            return None
        if name in STAMPED:
            return stamp_of(path)
        versions = {entry.signature: entry for entry in entries if entry.name == name}
        return versions.get(signature(path)) if versions else None

    def _require(self, names: Iterable[str], entries: list[Entry], scratch: Path | None = None) -> None:
        names = list(names)
        for name in names:  # these come first, since no option lifts them
            self.inputs.protect(self.folder / name)
            if (self._real / name).is_dir():
                raise InputError(f"cannot write {self.folder / name}: it is a folder. Choose another name.")
            if self.named and self._holds_results(name, entries):
                raise InputError(f"this would replace {self.folder / name}, a run's own file. Choose another name.")
        for name in names:
            path = self._real / name
            if self.overwrite or name == self.named or not os.path.lexists(path):
                continue
            objection = self._objection(name, self._entry(name, entries))
            if objection and not (scratch and _same_contents(path, scratch / name)):
                raise refusal(objection, "name" if self.named else "output folder")

    def _holds_results(self, name: str, entries: list[Entry]) -> bool:
        if name == MANIFEST_FILE or layout.belongs_to_a_run(self._real / name):
            return True
        return name in _RESULTS and self._entry(name, entries) is not None

    def _objection(self, name: str, entry: Entry | None) -> str | None:
        """Why the file is not this case's, if it is not."""
        path = self.folder / name
        if entry is None:
            return f"{path} is in the way: driftcell did not write it, or it has been changed or damaged since."
        if entry.case is None:
            return None if self.owner.takes_unknown else f"{path} is in the way, and may be of a different case."
        changes = self.owner.differences(entry.case)
        return different_case(path, changes) if changes else None

    def _discard(self, names: Iterable[str], entries: list[Entry]) -> list[str]:
        gone = []
        for name in names:
            entry = self._entry(name, entries)
            if entry is None or self._real / name in self.inputs:
                continue
            if self.overwrite or not self._objection(name, entry):
                (self._real / name).unlink(missing_ok=True)
                gone.append(name)
        return gone

    def _forget(self, names: list[str], entries: list[Entry]) -> None:
        remaining = [entry for entry in entries if entry.name not in names]
        if remaining != entries:
            with suppress(OSError):  # the entry of a file that is gone does no harm
                write_manifest(self._real, remaining)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Keep other writers waiting. Where that fails, a race can lose an entry, which at worst causes a refusal."""
        with ExitStack() as stack:
            with suppress(OSError):  # the folder is yet to be made, or its file system has no locks for folders
                descriptor = os.open(self._real, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, descriptor)
                _try_to_lock(descriptor)
            yield


def protect_from_petsc(spec: Spec, words: Sequence[str] = ()) -> None:
    """Refuse an option of the case, or among `words`, that would have PETSc write over an input or a result."""
    inputs = Inputs.of(spec)
    for path in filter(os.path.isfile, files_to_write([*spec.petsc, *words], spec.folder)):
        if path in inputs or layout.belongs_to_a_run(path):
            what = "an input of the case" if path in inputs else "a run's own file"
            raise InputError(f"a PETSc option would write over {path}, which is {what}. Give it another file.")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure of the disk into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None


def as_json(keys: Mapping[str, Any]) -> bytes:
    return json.dumps(keys, indent=2).encode() + b"\n"


def different_case(path: Path, changes: list[str]) -> str:
    return f"{path} belongs to a different case. It differs in {'; '.join(changes)}."


def refusal(objection: str, what: str = "output folder") -> InputError:
    return InputError(
        f"{objection} Choose another {what}, or replace it with {spelt('--overwrite', 'overwrite=True')}."
    )


def _same_contents(path: Path, draft: Path) -> bool:
    """Whether replacing the file would lose nothing."""
    return path.is_file() and filecmp.cmp(path, draft, shallow=False)


def _try_to_lock(descriptor: int) -> None:
    deadline = time.monotonic() + _TURN_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.01)

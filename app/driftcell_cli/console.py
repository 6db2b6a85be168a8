"""Printing from one rank, also before MPI has started and when the disk is full."""

from __future__ import annotations

import argparse
import atexit
import json
import os
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TextIO

from driftcell.base.diagnostics import Code
from driftcell.base.errors import DriftcellError, NotStored

if TYPE_CHECKING:
    from driftcell.results.record import Record

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_results: list[TextIO] = []  # standard output, once PETSc's has been moved away from it
_broken: set[int] = set()  # the streams that could not be written


def under_launcher() -> bool:
    return any(variable in os.environ for variable in _RANK_VARIABLES)


def is_first_rank() -> bool:
    """Whether this process prints. That is known also before MPI has started."""
    if "mpi4py.MPI" in sys.modules:
        return bool(sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0)
    return all(os.environ.get(variable, "0") == "0" for variable in _RANK_VARIABLES)


def reserve_standard_output() -> None:
    """Keep standard output for results, and send all else that is printed there to standard error."""
    # PETSc prints through C's stream or through Python's, depending on its release.
    _results.append(os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding))
    os.dup2(2, 1)


def show(text: str) -> None:
    """A result, on standard output."""
    if not is_first_rank():
        return
    error = _print(text, _results[-1] if _results else sys.stdout)
    if error and not isinstance(error, BrokenPipeError):
        tell(text)
        raise NotStored(f"standard output cannot be written: {error.strerror}.")


def tell(text: str) -> None:
    """A message, on standard error. A log on a full disk must not end the run."""
    _print(text, sys.stderr)


def warn(sentences: list[str]) -> None:
    if is_first_rank():
        for sentence in sentences:
            tell(f"warning: {sentence}")


def diagnose(keys: Mapping[str, Any], prefix: str = "") -> None:
    """The notes and the warnings of a result."""
    if is_first_rank():
        for note in keys.get("notes", ()):
            if note["code"] != Code.CLOSED_DIRECTION:  # which is a row of the table
                tell(f"note: {prefix}{note['text']}")
    warn([prefix + text for text in keys.get("warnings", ())])


def _print(text: str, stream: TextIO) -> OSError | None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        _broken.add(stream.fileno())
        return error
    return None


@atexit.register
def _drop_unwritten() -> None:
    """Python would try it again as it exits, and replace the status with its own."""
    for descriptor in _broken:
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def show_record(
    record: Record, arguments: argparse.Namespace, written_to: object = None, verb: str = "Written to"
) -> None:
    """Print a record's warnings on standard error, and then its table or its keys."""
    diagnose(record.report)
    ending = f"\n\n{verb} {written_to}" if written_to else ""
    show(json.dumps(record.report, indent=2) if arguments.json else record.table().text() + ending)


def on_first_rank_only(work: Callable[[], None]) -> int:
    """The exit status of `work`, which starts no MPI. The other ranks leave at once, so no error may wait for them."""
    try:
        if is_first_rank():
            work()
    except DriftcellError as error:
        tell(f"driftcell: error: {error}")
        return error.exit_status
    return 0

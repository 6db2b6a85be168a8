"""Keeping a folder to one live run. The system releases the lock however the run ends."""

from __future__ import annotations

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from driftcell.base.atomic import partial_path, require_writable
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.parallel.collective import on_first_rank, together

LOCK_FILE = ".driftcell.lock"
# File systems without locks have no one way to say so: Cray's DVS gives 524, which has not even a name.
_HELD_BY_ANOTHER = (errno.EWOULDBLOCK, errno.EACCES)

_held: set[tuple[int, str]] = set()  # thread and folder


@contextmanager
def locked_folder(path: Path, comm: MPI.Comm, patience: float = 0.0) -> Iterator[list[Diagnostic]]:
    """Collective. Make the folder, check that it can be written, and hold it. Yields diagnostics.

    Raises InputError if another run holds it for `patience` seconds more. Its holder may enter again.
    After an InputError, folders that were made here and are still empty are removed.
    """
    with ExitStack() as stack:

        def take() -> list[Diagnostic]:
            with writing_folder(path):
                stack.enter_context(_made(path))
                diagnostics = stack.enter_context(_lock(path, patience))
                require_writable(path)
            return diagnostics

        diagnostics = on_first_rank(comm, take)
        require_shared(path, comm)
        yield diagnostics


def require_shared(folder: Path, comm: MPI.Comm) -> None:
    """Collective. Raises InputError unless all ranks can write in the first one's folder."""
    if comm.size == 1:
        return
    # It is a new file, since a host's own folder of that name may hold any of the others from an earlier run.
    first_host, trial = comm.bcast((socket.gethostname(), partial_path(Path(LOCK_FILE))))
    try:
        with together(comm), writing_folder(folder):
            if comm.rank == 0:
                (folder / trial).touch()
        with together(comm):
            try:
                os.close(os.open(folder / trial, os.O_WRONLY))
            except OSError as error:
                fault = "does not see" if isinstance(error, FileNotFoundError) else "cannot write"
                raise InputError(
                    f"not every rank sees the output folder {folder} as the first does: the host "
                    f"{socket.gethostname()} {fault} the files that {first_host} makes there. "
                    "Choose a folder that all the hosts share."
                ) from None
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                (folder / trial).unlink()


@contextmanager
def writing_folder(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into a refusal of the output folder."""
    try:
        yield
    except OSError as error:
        cause = "it is a file" if os.path.isfile(path) else error.strerror
        raise InputError(f"cannot write to the output folder {path}: {cause}.") from None


@contextmanager
def _made(path: Path) -> Iterator[None]:
    was_there = path.exists()
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except InputError:
        if not was_there:  # its parents stay: another run may be about to use them
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def _lock(folder: Path, patience: float) -> Iterator[list[Diagnostic]]:
    key, path = (threading.get_ident(), os.path.realpath(folder)), folder.absolute() / LOCK_FILE
    if key in _held:
        yield []
        return
    deadline = time.monotonic() + patience
    while True:
        with path.open("ab") as file:
            diagnostics = []
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in _HELD_BY_ANOTHER:
                    if time.monotonic() > deadline:
                        raise InputError(
                            f"the output folder {folder} is in use by another run. Wait for it, or choose another "
                            f"folder. If the node of that run has died, remove {path}."
                        ) from None
                    time.sleep(0.05)
                    continue
                text = f"The file system of {folder} has no locks, so a second run there would go unnoticed."
                diagnostics.append(Diagnostic(Code.NO_LOCKS, text))
            else:
                if not _still_named(file.fileno(), path):
                    continue  # its last holder has just removed it
            _held.add(key)
            try:
                yield diagnostics
            finally:
                _held.remove(key)
                with suppress(OSError):
                    if _still_named(file.fileno(), path):  # a host that was taken for dead may have come back
                        path.unlink()
            return


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False

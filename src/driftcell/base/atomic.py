"""Writing a file so that readers, and other writers, see all of it or none, even after a crash of the machine."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # the last is Linux's ENOTSUPP


def replace_file(path: Path, content: bytes, durably: bool = True) -> None:
    """Give a file this content. Raises OSError, and then leaves `path` as it was.

    Unless it is written `durably`, a crash of the machine may leave it empty.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            if durably:
                sync(file.fileno())
        (rename_durably if durably else os.replace)(partial, path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def create_file(path: Path, content: bytes) -> None:
    """Write a file that must not exist. Raises OSError, and then leaves neither it nor new folders."""
    with made_folder(path.parent):
        file = path.open("xb")
        try:
            with file:
                file.write(content)
                file.flush()
                sync(file.fileno())
        except BaseException:
            path.unlink()
            raise


@contextmanager
def made_folder(path: Path) -> Iterator[None]:
    """Make a folder and its parents. After an error, those that are new and still empty are removed."""
    new = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    try:
        path.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for folder in new:
            with suppress(OSError):
                folder.rmdir()
        raise


@contextmanager
def scratch_folder(parent: Path, name: str = "draft") -> Iterator[Path]:
    """A hidden folder for files that are not yet whole. Each is new, since ranks of a killed run may still write."""
    with made_folder(parent):
        scratch = partial_path(parent / name)
        scratch.mkdir()
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def partial_path(path: Path) -> Path:
    """Where to write `path` until it is whole."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def remove_leftovers(folder: Path, name: str) -> None:
    """Remove what killed writers left at the partial paths of the files that match the pattern `name`."""
    for path in folder.glob(f".{name}.????????.partial"):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Raises OSError unless a file can be written in the folder, or where it would be made. Makes nothing."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    with tempfile.TemporaryFile(dir=nearest, buffering=0) as trial:
        trial.write(b"\n")


def require_room(folder: Path, size: int) -> None:
    """Raises OSError unless a file of `size` bytes fits. Unlike the free space, a trial also meets quotas."""
    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            os.posix_fallocate(trial.fileno(), 0, size)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise


def sync_file(path: Path) -> None:
    with path.open("ab") as file:
        sync(file.fileno())


def sync(descriptor: int) -> None:
    """Wait until what was written is on the disk, if the file system can tell. Raises OSError."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def rename_durably(partial: Path, path: Path) -> None:
    """Give a synced file its name, and put the name on the disk before anything that is written later."""
    os.replace(partial, path)
    with suppress(OSError):  # the file is in place, and not every folder can be opened or synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

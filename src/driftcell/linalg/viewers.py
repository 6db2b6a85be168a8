"""Keeping the output of every solve in a viewer's file, which PETSc would empty for each new solver."""

from __future__ import annotations

import os
import re

from mpi4py import MPI

from driftcell.base.errors import InputError
from driftcell.case.petsc_options import VIEWER
from driftcell.parallel.collective import on_first_rank

_PARTS = re.compile(r"(ascii|binary|):([^:]*)(?::([^:]*))?(?::(write)?)?")  # type, file, format and mode

_begun: set[str] = set()  # the files that this run has emptied


def begin_anew() -> None:
    """What follows is another run, so it replaces the files. The points of a sweep share theirs."""
    _begun.clear()


def appending(name: str, value: str | None, comm: MPI.Comm) -> str | None:
    """Collective. The value of an option, with a viewer's file emptied the first time and appended to from then on."""
    parts = _PARTS.fullmatch(value or "") if VIEWER.match(name) else None
    if parts is None:
        return value
    kind, file, layout = parts[1], parts[2], parts[3] or ""
    if "ksp_monitor" in name and (kind == "binary" or layout not in ("", "default")):  # PETSc would crash
        raise InputError(f"-{name} {value}: a monitor prints plain text only. Write -{name}, or -{name} :FILE.")
    if file in ("", "stdout", "stderr") or file.endswith(".gz"):  # PETSc cannot append to a compressed file
        return value
    if file not in _begun:
        on_first_rank(comm, lambda: _start_file(name, file, kind == "binary"))
        _begun.add(file)
    return f"{kind}:{file}:{layout}:append"


def _start_file(name: str, file: str, binary: bool) -> None:
    """Empties the file. If that fails in PETSc, it does so on one rank and leaves the others waiting."""
    try:
        if os.path.isfile(file) or os.path.isdir(file) or not os.path.exists(file):  # not a pipe or a device
            open(file, "w").close()
        if binary and (os.path.isfile(info := f"{file}.info") or os.path.isdir(info)):
            open(info, "w").close()
    except OSError as error:
        raise InputError(f"-{name}: cannot write to {error.filename}: {error.strerror}.") from None

"""What petsc4py lacks: a few public C functions, readable errors, and clean-up."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

_library = ctypes.CDLL(PETSc.__file__)
PetscInt: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
_PYTHON_ERROR = 101  # PETSC_ERR_PYTHON

# MPI calls back while it frees a communicator, which is no time to free another.
_released: list[PETSc.Comm] = []
_HELD = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: _released.append(duplicate))

# `with stage(name)` and `with event(name)` mark the parts of a run for -log_view.
stage, event = PETSc.Log.Stage, PETSc.Log.Event


def call(function: str, *arguments: Any) -> None:
    """Call a function of PETSc's C interface. PETSc objects and arrays are passed as pointers."""

    def converted(argument: Any) -> Any:
        if isinstance(argument, PETSc.Object):
            return ctypes.c_void_p(argument.handle)
        return ctypes.c_void_p(argument.ctypes.data) if isinstance(argument, np.ndarray) else argument

    status = getattr(_library, function)(*map(converted, arguments))
    if status:
        raise PETSc.Error(status)


def option_was_used(name: str) -> bool:
    """Whether PETSc has read the option `name`, given without its dash."""
    used = ctypes.c_int(0)
    call("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def options_in(text: str | None = None) -> dict[str, str | None]:
    """The options of a string, or else of PETSc's database, without marking any as read.

    petsc4py's own list cuts a value at its first space.
    """
    database = ctypes.c_void_p()
    if text is not None:
        call("PetscOptionsCreate", ctypes.byref(database))
    try:
        if text is not None:
            call("PetscOptionsInsertString", database, text.encode())
        unread = PetscInt(), ctypes.POINTER(ctypes.c_char_p)(), ctypes.POINTER(ctypes.c_char_p)()
        call("PetscOptionsLeftGet", database, *map(ctypes.byref, unread))
        count, names, values = unread
        found = {os.fsdecode(names[k]): os.fsdecode(values[k] or b"") for k in range(count.value)}
        call("PetscOptionsLeftRestore", database, *map(ctypes.byref, unread))
    finally:
        call("PetscOptionsDestroy", ctypes.byref(database))
    if text is None:
        everything = PETSc.Options()
        found |= {name: everything.getString(name, "") for name in everything.getAll() if option_was_used(name)}
    return {name.lower(): found[name] or None for name in sorted(found)}


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package, such as hypre."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def error_cause(error: PETSc.Error) -> str:
    """PETSc's own explanation of an error, without its stack."""
    lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line and "() line " not in line) or str(error)


@contextmanager
def callback_errors() -> Iterator[None]:
    """Raise what a Python callback raised, such as Ctrl-C. From release 3.23, petsc4py wraps it in its own error."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error) and cause.ierr == _PYTHON_ERROR:
            cause = cause.__cause__ or cause.__context__
        if cause is error:
            raise
        raise cause or RuntimeError("a callback failed, and petsc4py has lost its exception") from None


def hold(comm: MPI.Comm) -> None:
    """Collective. Keep PETSc's own duplicate of `comm` until that is freed.

    PETSc frees its duplicate with the last object on it, and makes a new one for the next. Python drops objects at
    different times on different ranks, so one rank could wait for the others to join it in making the new one.
    """
    _free_released()
    if comm.size > 1 and comm.Get_attr(_HELD) is None:
        comm.Set_attr(_HELD, PETSc.Comm(comm).duplicate())


def release(comm: MPI.Comm) -> None:
    """Undo `hold`, for a communicator that is never freed."""
    if comm.Get_attr(_HELD) is not None:
        comm.Delete_attr(_HELD)
    _free_released()


def _free_released() -> None:
    while _released:
        _released.pop().destroy()


def collect_garbage(comm: Any) -> None:
    """Free the parallel objects that Python has dropped, which PETSc keeps until all ranks agree."""
    PETSc.garbage_cleanup(comm)
    PETSc.garbage_cleanup(PETSc.COMM_SELF)

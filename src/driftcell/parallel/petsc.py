"""What petsc4py lacks: a few public C functions, and profiling and clean-up by `with`."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

_library = ctypes.CDLL(PETSc.__file__)
PetscInt: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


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


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package, such as hypre."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def error_cause(error: PETSc.Error) -> str:
    """PETSc's own explanation of an error, without its stack."""
    lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line and "() line " not in line) or str(error)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage of -log_view."""
    entered = PETSc.Log.Stage(name)
    entered.push()
    try:
        yield
    finally:
        entered.pop()


@contextmanager
def event(name: str) -> Iterator[None]:
    """An event of -log_view."""
    entered = PETSc.Log.Event(name)
    entered.begin()
    try:
        yield
    finally:
        entered.end()


def collect_garbage(comm: Any) -> None:
    """Free the parallel objects that Python has dropped, which PETSc keeps until all ranks agree."""
    PETSc.garbage_cleanup(comm)
    PETSc.garbage_cleanup(PETSc.COMM_SELF)

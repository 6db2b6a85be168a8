"""Starting MPI and PETSc. Modules that import PETSc are imported only after `start`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def start(comm: MPI.Comm | None = None, arguments: Sequence[str] = ()) -> MPI.Comm:
    """Initialise PETSc unless the program has, and return the communicator to work on."""
    import petsc4py
    from mpi4py import MPI

    if comm is None:
        comm = MPI.COMM_WORLD
    elif hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if "petsc4py.PETSc" not in sys.modules:
        # On a copy of `comm`: other ranks of the world may never get here, and the caller may free it.
        petsc4py.init(["driftcell", "-no_signal_handler", *arguments], comm=comm.Dup())
        from petsc4py import PETSc

        PETSc.Options().delValue("no_signal_handler")
    return comm

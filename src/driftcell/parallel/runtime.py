"""Starting MPI and PETSc. Modules that import PETSc are imported only after `start`."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from driftcell.base.errors import InputError
from driftcell.parallel.installation import load_mpi, load_petsc, require_match

if TYPE_CHECKING:
    from mpi4py import MPI

_CRASH_SIGNALS = "OMPI_MCA_opal_signal"  # those for which Open MPI installs a handler


def start(comm: MPI.Comm | None = None, arguments: Sequence[str] = ()) -> MPI.Comm:
    """Collective. Initialise PETSc unless the program has, and return the communicator to work on."""
    mpi = _start_mpi()
    petsc = sys.modules.get("petsc4py.PETSc") or load_petsc()
    require_match(petsc, mpi)
    if comm is None:
        comm = mpi.COMM_WORLD
    elif hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm: expected a communicator of mpi4py or petsc4py that holds this rank, not {comm!r}.")
    # PETSc's world is a new communicator, since the caller may free `comm`. Ranks outside it may never get here,
    # and some inside may have started PETSc in an earlier call on another communicator.
    newcomers = comm.Split(mpi.UNDEFINED if petsc.Sys.isInitialized() else 0)
    if newcomers != mpi.COMM_NULL:
        import petsc4py

        petsc4py.init(["driftcell", "-no_signal_handler", *arguments], comm=newcomers)
        petsc.Options().delValue("no_signal_handler")
    return comm


def _start_mpi() -> Any:
    """Without touching the program's signal handlers."""
    if "mpi4py.MPI" in sys.modules or _CRASH_SIGNALS in os.environ:
        return load_mpi()
    os.environ[_CRASH_SIGNALS] = ""
    try:
        return load_mpi()
    finally:
        del os.environ[_CRASH_SIGNALS]

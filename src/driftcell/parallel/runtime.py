"""Starting MPI and PETSc. Modules that import PETSc are imported only after `start`."""

from __future__ import annotations

import atexit
import ctypes
import gc
import itertools
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from driftcell.base.errors import InputError
from driftcell.parallel.installation import load_mpi, load_petsc, require_match

if TYPE_CHECKING:
    from mpi4py import MPI

_SIGACTION_BYTES = 256  # more than any struct sigaction
_SLURM = "SLURM_STEP_NUM_TASKS"  # unlike SLURM_NTASKS, it is not set in the batch shell
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a launcher that speaks PMI, such as that of MPICH or Intel MPI,",
    _SLURM: "srun",
}


def start(comm: MPI.Comm | None = None, arguments: Sequence[str] = ()) -> MPI.Comm:
    """Collective. Initialise PETSc unless the program has, and return the communicator to work on."""
    mpi = start_mpi()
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

        # As it ends, PETSc takes its attributes off its own world only. One left on MPI's fails MPICH's MPI_Finalize.
        if newcomers.size == mpi.COMM_WORLD.size:
            newcomers.Free()
            newcomers = mpi.COMM_WORLD
        petsc4py.init(["driftcell", "-no_signal_handler", *arguments], comm=newcomers)
        petsc.Options().delValue("no_signal_handler")
    if comm == mpi.COMM_WORLD:
        atexit.unregister(_free_petsc_objects)
        atexit.register(_free_petsc_objects, petsc, mpi)
    return comm


def _free_petsc_objects(petsc: Any, mpi: Any) -> None:
    """Objects that call Python must go while that still runs, and all hold an attribute on their communicator."""
    if not (mpi.Is_finalized() or petsc.Sys.isFinalized()):
        from driftcell.parallel.petsc import collect_garbage, release

        gc.collect()
        collect_garbage(mpi.COMM_WORLD)
        release(mpi.COMM_WORLD)


def start_mpi(keeping: Iterable[int] = range(1, 32)) -> Any:
    """mpi4py.MPI. The signals in `keeping`, by default all but the real-time ones, are left as the program had them.

    So is the environment, in a program that no launcher has started.
    """
    if "mpi4py.MPI" in sys.modules:
        return load_mpi()
    # Python's own module cannot see handlers that were set in C, and works only in the main thread.
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(_SIGACTION_BYTES) for number in keeping}
    for number, action in actions.items():
        sigaction(number, None, action)
    environment = _c_environment()
    try:
        mpi = load_mpi()
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
    # Open MPI leaves variables that make a child take itself for this process: a child's mpirun fails in silence.
    if mpi.COMM_WORLD.size == 1:
        for name in _c_environment().keys() - environment.keys():
            os.unsetenv(name)
        for name, value in environment.items() - _c_environment().items():
            os.putenv(name, value)
    return mpi


def _c_environment() -> dict[bytes, bytes]:
    """The environment that a child inherits. `os.environ` does not see what a library sets."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    found = itertools.takewhile(bool, map(entries.__getitem__, itertools.count()))
    return dict(entry.partition(b"=")[::2] for entry in found)


def require_own_launcher(world: MPI.Comm) -> None:
    """Refuse a launcher of another MPI, under which each process believes that it is alone in `world`."""
    counts = {name: int(os.environ[name]) for name in _LAUNCHERS if os.environ.get(name, "").isdecimal()}
    # An mpirun may have been started by srun, and the shell of `srun --pty` is not one of N copies.
    if len(counts) > 1 or "SLURM_PTY_PORT" in os.environ:
        counts.pop(_SLURM, None)
    variable = next((name for name, count in counts.items() if count > 1), None)
    if world.size > 1 or variable is None:
        return
    library, version = load_mpi().get_vendor()
    own = Path(sys.prefix, "bin", "mpirun")
    mpirun = f"the mpirun of this MPI, {own}" if own.exists() else "the mpirun of this MPI"
    raise InputError(
        f"{_LAUNCHERS[variable]} started {counts[variable]} processes ({variable}={counts[variable]}), but the MPI "
        f"that driftcell uses, {library} {'.'.join(map(str, version))}, sees only one. The launcher belongs to "
        f"another MPI, and would start separate runs that overwrite each other. Use {mpirun}, or srun "
        f"with an --mpi type that it supports (srun --mpi=list). If separate runs are meant, unset {variable}."
    )

"""The process under its launcher: starting MPI, printing from one rank, and ending all ranks together."""

from __future__ import annotations

import argparse
import atexit
import os
import sys
import time
from typing import TYPE_CHECKING, TextIO

from driftcell.errors import NotStored

if TYPE_CHECKING:
    from mpi4py import MPI

    from driftcell.case.case import Case

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_PATIENCE = 10.0  # seconds for the other ranks to meet the same error
_LOADED = time.monotonic()

_results: list[TextIO] = []  # standard output, once PETSc's has been moved away from it
_broken: set[int] = set()  # the streams that could not be written


def prepare_environment() -> None:
    """Defaults that must be set before NumPy and MPI load."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if not _launched():
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # no daemon for one process
    size = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if not _launched() or (size and size == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")):
        os.environ.setdefault("OMPI_MCA_pml", "ob1")  # on one node, do not search for a network


def start(arguments: argparse.Namespace, case: Case | None = None) -> MPI.Comm:
    """Start MPI and PETSc. With --json, what PETSc prints goes to standard error."""
    from driftcell.parallel import runtime
    from driftcell.parallel.launcher import require_own_launcher

    if getattr(arguments, "json", False):
        # PETSc prints through C's stream or through Python's, depending on its release.
        _results.append(os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding))
        os.dup2(2, 1)
    # PETSc reads its profiling options as it starts, before any solver sees the case's.
    words = case._petsc if case else []
    early = [word for k, word in enumerate(words) if word.startswith("-log_") or (k and _is_log_value(words, k))]
    world = runtime.start(None, [*early, *arguments.petsc])
    require_own_launcher(world)
    return world


def time_left(wall_time: float | None) -> float | None:
    """What remains of a wall time that began with the process. A positive time stays positive."""
    if wall_time is None or not wall_time > 0:
        return wall_time
    return max(wall_time - (time.monotonic() - _LOADED), 1e-9)


def _is_log_value(words: list[str], k: int) -> bool:
    return words[k - 1].startswith("-log_") and not words[k].startswith("-")


def is_first_rank() -> bool:
    """Also before MPI has started."""
    if "mpi4py.MPI" in sys.modules:
        return bool(sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0)
    return all(os.environ.get(variable, "0") == "0" for variable in _RANK_VARIABLES)


def show(text: str) -> None:
    """A result, on standard output."""
    if (
        is_first_rank()
        and (error := _print(text, _results[-1] if _results else sys.stdout))
        and not isinstance(error, BrokenPipeError)
    ):
        tell(text)
        raise NotStored(f"standard output cannot be written: {error.strerror}.")


def tell(text: str) -> None:
    """A message, on standard error. A log on a full disk must not end the run."""
    _print(text, sys.stderr)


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


def warn(sentences: list[str]) -> None:
    for sentence in sentences if is_first_rank() else ():
        tell(f"warning: {sentence}")


def fail(message: str, status: int) -> int:
    """Print once. If the other ranks do not arrive here too, they are waiting for this one: end them."""
    text = f"driftcell: {'error: ' if status != 75 else ''}{message}"
    if "mpi4py.MPI" not in sys.modules and not _launched():
        tell(text)
        return status
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if is_first_rank():
            tell(text)
        return status
    world = MPI.COMM_WORLD
    if world.rank == 0:
        tell(text)
    arrival, deadline = world.Ibarrier(), time.monotonic() + _PATIENCE + 0.2 * min(world.rank, 20)
    while not arrival.Test():
        if time.monotonic() > deadline:
            if world.rank:
                tell(f"{text} (on rank {world.rank})")
            world.Abort(status)
        time.sleep(0.005)
    return status


def _launched() -> bool:
    return any(variable in os.environ for variable in _RANK_VARIABLES)

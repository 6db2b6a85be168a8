"""The process under its launcher: starting MPI, and ending all ranks together."""

from __future__ import annotations

import argparse
import gc
import importlib
import math
import os
import socket
import sys
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING

from driftcell.base.signals import SIGNALS
from driftcell_cli import console

if TYPE_CHECKING:
    from mpi4py import MPI

    from driftcell.case.spec import Spec

_PATIENCE = 10.0  # seconds for the other ranks to meet the same error
_LOADED = time.monotonic()


def prepare_environment() -> None:
    """Defaults that must be set before NumPy loads. MPI gets none, as a variable would override the site's files."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def start(arguments: argparse.Namespace, spec: Spec | None = None) -> MPI.Comm:
    """Start MPI and PETSc. With --json, what PETSc prints goes to standard error."""
    from driftcell.parallel import runtime
    from driftcell.workflows.call import own_errors

    if getattr(arguments, "json", False):
        console.reserve_standard_output()
    # PETSc reads its profiling options as it starts, before any solver sees the case's.
    words = spec.petsc if spec else ()
    early = [word for previous, word in pairwise(["", *words]) if _is_for_the_log(previous, word)]
    mpi = runtime.start_mpi(keeping=SIGNALS)  # the process is ours, so MPI may handle crashes as the site has set it to
    if status := max(_statuses(mpi.COMM_WORLD, 0, math.inf)):  # other hosts could not read the case, and say so
        sys.exit(status)
    with own_errors(), loading():
        world = runtime.start(None, [*early, *arguments.petsc])
    runtime.require_own_launcher(world)
    if spec:  # it is about to be solved
        with loading():
            importlib.import_module("driftcell.workflows.run")
    return world


@contextmanager
def loading() -> Iterator[None]:
    """Libraries make many objects and no garbage, and the searches for it would take a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # they stay loaded, so no later search need go through them either
        gc.enable()


def time_left(wall_time: float | None) -> float | None:
    """What remains of a wall time that began with the process. A positive time stays positive."""
    if wall_time is None or not wall_time > 0:
        return wall_time
    return max(wall_time - (time.monotonic() - _LOADED), 1e-9)


def _is_for_the_log(previous: str, word: str) -> bool:
    """Whether `word` is one of the -log_ options, or the value of one."""
    return word.startswith("-log_") or (previous.startswith("-log_") and not word.startswith("-"))


def fail(message: str, status: int) -> int:
    """Print once. If the other ranks do not arrive here too, they are waiting for this one: end them."""
    text = f"driftcell: {'error: ' if status != 75 else ''}{message}"
    if "mpi4py.MPI" not in sys.modules and not console.under_launcher():
        console.tell(text)
        return status
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if console.is_first_rank():
            console.tell(text)
        return status
    world = MPI.COMM_WORLD
    if world.rank == 0:
        console.tell(text)
    statuses = _statuses(world, status, _PATIENCE + 0.2 * min(world.rank, 20))
    if not statuses:
        if world.rank:
            console.tell(f"{text} (on rank {world.rank}, on the host {socket.gethostname()})")
        world.Abort(status)
    if not all(statuses) and not any(statuses[: world.rank]):
        if world.rank:
            console.tell(text)
        console.tell(
            f"This happened on the host {socket.gethostname()}, but not on every rank. "
            "Put the inputs in a folder that all the hosts share."
        )
    return status


def _statuses(world: MPI.Comm, own: int, patience: float) -> Sequence[int]:
    """The status of each rank, or none if they do not all arrive in time. A rank that has just started has 0."""
    sent, received = array("i", [own]), array("i", [0] * world.size)
    arrival, deadline = world.Iallgather(sent, received), time.monotonic() + patience
    while not arrival.Test():
        if time.monotonic() > deadline:
            return []
        time.sleep(0.001)
    return received

"""Keeping the ranks in step, also when only one of them meets an error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from driftcell.base.arrays import Reals
from driftcell.base.errors import DriftcellError

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run work that does not communicate; if it fails on any rank, raise the first rank's error on all."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error, first), root=first)
    raise error if error is not None and comm.rank == first else shared


def _portable(error: Exception | None, rank: int) -> Exception:
    """The error in a form that other ranks can unpickle, and will handle as this one does."""
    if isinstance(error, MemoryError):
        return MemoryError()
    return error if isinstance(error, DriftcellError | OSError) else RuntimeError(f"on rank {rank}: {error!r}")


def on_first_rank(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its value or its error."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def reduced(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Reals:
    """The sum over ranks, or another reduction, of each entry."""
    result = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def extremes(comm: MPI.Comm, values: Reals) -> tuple[float, float]:
    """Collective. The least and the greatest on any rank."""
    low, high = reduced(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX).tolist()
    return -low, high

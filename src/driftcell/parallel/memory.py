"""The memory that the ranks may use."""

from __future__ import annotations

import ctypes

from mpi4py import MPI

from driftcell.base.memory import memory_of_a_rank

_C_LIBRARY = ctypes.CDLL(None)


def available_memory(comm: MPI.Comm) -> float:
    """Collective. Bytes that the ranks can use together. They share the work evenly, so the poorest decides."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = memory_of_a_rank(node.size)
    node.Free()
    return comm.size * float(comm.allreduce(share, MPI.MIN))


def return_free_memory() -> None:
    """Give the gaps in the heap back to the system. Some of PETSc's libraries tell glibc never to do so."""
    if trim := getattr(_C_LIBRARY, "malloc_trim", None):
        trim(0)

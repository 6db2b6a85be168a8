"""The memory that the ranks may use."""

from __future__ import annotations

import ctypes
import math
import resource
from pathlib import Path

from mpi4py import MPI


def available_memory(comm: MPI.Comm) -> float:
    """Collective. Bytes that the ranks may use together: each node's memory, or its job's limit."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _node_memory() / node.size
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float(comm.allreduce(min(share, address_space) if address_space > 0 else share))


def size_text(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.3g} GB"


def _node_memory() -> float:
    limits = [math.inf]
    files = [Path("/proc/meminfo")]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents) if controllers in ("", "memory") else ():
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            files.append(Path(f"/sys/fs/cgroup/{controllers}{folder}", name))
    for file in files:
        words = _text(file).split()
        if words[:1] == ["MemTotal:"]:
            limits.append(1024 * int(words[1]))
        elif words and words[0].isdigit():
            limits.append(int(words[0]))
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def return_free_memory() -> None:
    """Give the gaps in the heap back to the system. Some of PETSc's libraries tell glibc never to do so."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)

"""The memory of this node and this process, as far as it can be known without MPI."""

from __future__ import annotations

import math
import os
import re
import resource
import time
from functools import lru_cache
from pathlib import Path

_RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
_UNITS = ((1e6, "MB"), (1e9, "GB"), (1e12, "TB"))
_OUT_OF_REACH = 1e14  # bytes


def memory_of_a_rank(ranks_on_node: int | None = None) -> float:
    """Bytes: its share of the node's memory, or of the job's limit. By default the launcher says how many share it."""
    if ranks_on_node is None:
        said = re.search(r"[1-9]\d*", " ".join(os.environ.get(name, "") for name in _RANKS_ON_NODE))
        ranks_on_node = int(said[0]) if said else 1
    share = _node_memory(int(time.monotonic())) / ranks_on_node
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(share, address_space) if address_space > 0 else share


def size_text(count: float) -> str:
    unit, name = next((each for each in _UNITS if count < 999.5 * each[0]), _UNITS[-1])
    return f"{count / unit:.3g} {name}" if 1e9 <= count < 100 * unit else f"{count / unit:,.0f} {name}"


def shortage_text(needed: float, available: float) -> str:
    """What follows "it needs". A figure that no cluster could meet helps nobody."""
    if needed > _OUT_OF_REACH:
        return "more memory than a cluster has"
    return f"about {size_text(needed)} of memory, and these ranks can use {size_text(available)}"


@lru_cache(maxsize=1)
def _node_memory(_second: int) -> float:
    """Every small solve asks, and a job's limit can change, so the answer holds for a second."""
    limits = [math.inf]
    files = [Path("/proc/meminfo")]
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        for folder in (Path(group), *Path(group).parents):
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

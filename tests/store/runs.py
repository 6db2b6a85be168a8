"""Small cases, and runs that can be caught in the middle."""

import contextlib
import functools
import json
import re
import subprocess
import time
from pathlib import Path

import driftcell
from support import COMMAND, ENVIRONMENT, launcher

CASE = {
    "dimension": 2,
    "form": "nondivergence",
    "parameters": {"push": 1},
    "diffusion": [["2 + cos(2*pi*x)*sin(2*pi*y)/2", 0.2], [0.2, "2 + sin(2*pi*x)/2"]],
    "drift": ["push*(0.3 + sin(2*pi*x)*cos(2*pi*y))", "cos(2*pi*(x + y))"],
    "source": ["sin(2*pi*x)", 0],
    "mesh": {"resolution": [24, 20]},
}
METHODS = ("regular", "cordes")
# Advances, but would take many minutes, so a test never races against its end.
# Newer PETSc allocates a number for each iteration that Chebyshev may take.
ENDLESS = "-ksp_type chebyshev -pc_type jacobi -ksp_chebyshev_eigenvalues 1e2,1e14 -ksp_max_it 10000000"
ENDLESS_CORRECTORS = re.sub(r"-(?=[a-z])", "-corrector_", ENDLESS)


def case_file(folder, **changes):
    path = Path(folder) / "my cell.yaml"
    path.write_text(json.dumps({**CASE, **changes}))
    return path


@functools.cache
def uninterrupted(method="regular", push=1):
    return driftcell.solve({**CASE, "parameters": {"push": push}}, method=method, estimate=False)


def solve(output, changes=None, **options):
    return driftcell.solve({**CASE, **(changes or {})}, output=output, **{"estimate": False, **options})


def restored(result):
    return {entry["name"]: entry["restored"] for entry in result.solves}


def checkpoint(folder, name):
    """The one file of a solve, or None."""
    (path,) = list(Path(folder).glob(f"checkpoints/*-{name}.h5")) or [None]
    return path


def snapshot(folder):
    """All that a change on disk would alter."""
    paths = [folder, *folder.rglob("*")]
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


@contextlib.contextmanager
def started(*words, ranks=1):
    """The live process of `driftcell WORDS`."""
    process = subprocess.Popen(
        [*launcher(ranks), COMMAND, *map(str, words)],
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        if ranks > 1:
            process.terminate()  # mpirun takes its ranks with it
        else:
            process.kill()
        process.communicate(timeout=120)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while True:
        alive = process.poll() is None
        if condition():
            return
        assert alive, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.002)


def children(process):
    """The process numbers of the ranks that an mpirun has started. MPICH's starts them through a proxy."""
    return sorted(rank for child in _started_by(process.pid) for rank in _started_by(child) or [child])


def _started_by(parent):
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if f"\nPPid:\t{parent}\n" in status.read_text():
                found.append(int(status.parent.name))
    return found

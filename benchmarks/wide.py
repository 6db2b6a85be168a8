"""Every feature through the command and through Python, at a small size and at ten times the work, on one rank."""

from __future__ import annotations

import argparse
import json
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from timing import PROGRAM, timed
from wide_jobs import JOBS, Job

_SEED = 0  # change it to see whether a gain holds for other inputs
_READERS = ("plot", "export", "load", "points")  # they start from a finished run


def wide(options: argparse.Namespace) -> None:
    """Every feature at two sizes, once, on seeded inputs. The growth is that of the time for each unknown."""
    print(f"  {'':<22}{'unknowns':>10}{'command':>10}{'Python':>10}{'µs each':>10}{'growth':>8}")
    for name, make in JOBS.items():
        if not re.search(options.only, name):
            continue
        each = []
        for work in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                job = make(np.random.default_rng(_SEED), work, Path(folder))
                command, python, unknowns = _time(job, Path(folder))
            each.append(1e6 * python / unknowns)
            growth = f"{each[1] / each[0]:8.2f}" if work > 1 else ""
            seconds = "".join(f"{time:8.2f} s" if time else " " * 10 for time in (command, python))
            print(f"  {name if work == 1 else '':<22}{unknowns:>10}{seconds}{each[-1]:>10.3g}{growth}", flush=True)


def _time(job: Job, folder: Path) -> tuple[float | None, float, int]:
    """The seconds of the whole command, if there is one, and of the call alone; and the unknowns."""
    case, output = folder / "case.yaml", folder / "out"
    case.write_text(yaml.safe_dump(job.case))
    words = [word for name, value in job.options.items() for word in _words(name, value)]
    command = None
    if job.verb in _READERS:
        timed([PROGRAM, "run", case, "--output", output, "--no-estimate"])
        if job.verb in ("plot", "export"):
            target = [folder / "command.vtu"] if job.verb == "export" else []
            command = timed([PROGRAM, job.verb, output, *target]).seconds
    else:
        stored = [] if job.verb == "check" else ["--output", output]
        command = timed([PROGRAM, "run" if job.verb == "solve" else job.verb, case, *words, *stored]).seconds
    called = timed([sys.executable, __file__, job.verb, folder, json.dumps(job.options)])
    seconds, vertices = json.loads(called.printed)
    return command, seconds, job.unknowns or vertices


def _words(name: str, value: Any) -> list[str]:
    """A keyword of Python as options of the command."""
    if isinstance(value, dict):
        return [word for key, each in value.items() for word in (f"--{name}", f"{key}={each}")]
    return [f"--no-{name}"] if value is False else [f"--{name}", str(value)]


def _call(verb: str, folder: Path, options: dict[str, Any]) -> tuple[float, int]:
    """In a process of its own, which has solved and drawn before, as a notebook has."""
    import driftcell

    warnings.simplefilter("ignore")
    driftcell.solve({"dimension": 1, "diffusion": 1, "drift": ["sin(2*pi*x)"]}).plot()
    start = time.perf_counter()
    if verb not in _READERS:
        result = getattr(driftcell, verb)(folder / "case.yaml", **options)
        return time.perf_counter() - start, getattr(result, "vertices", 0)
    result = driftcell.load(folder / "out")
    if verb == "load":
        result.grid("density")
    elif verb == "points":
        result.corrector(np.random.default_rng(_SEED).random((options["count"], result.dimension)))
    elif verb == "plot":
        result.plot().savefig(folder / "python.png")
    else:
        result.export(folder / "python.vtu")
    return time.perf_counter() - start, result.vertices


if __name__ == "__main__":
    print(json.dumps(_call(sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3]))))

"""Timing whole processes, with the peak memory of all their ranks."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PEERS = ROOT / "benchmarks" / "peers"
PEER_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PROGRAM = Path(sys.executable).with_name("driftcell")
_MPIRUN = shutil.which("mpirun", path=PROGRAM.parent) or "mpirun"  # the set-up puts conda's there
_ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass
class Timing:
    seconds: float
    peaks: list[int]  # bytes, by rank
    printed: str
    result: dict[str, Any] = field(default_factory=dict)
    log: str = ""  # PETSc's -log_view
    stored: int = 0  # bytes in the output folder

    @property
    def memory(self) -> int:
        return sum(self.peaks)

    @property
    def stages(self) -> dict[str, float]:
        found = re.findall(r"^ *\d+: +(Mesh|Measure|Correctors|Effective|Output): (\S+)", self.log, re.MULTILINE)
        return {name: float(seconds) for name, seconds in found}


def timed(words: Sequence[object], ranks: int = 1) -> Timing:
    launcher = [_MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    with tempfile.NamedTemporaryFile("r") as peaks:
        command = [*launcher, "/usr/bin/time", "-f", "%M", "-a", "-o", peaks.name, *map(str, words)]
        start = time.perf_counter()
        done = subprocess.run(command, env=_ENVIRONMENT, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
        return Timing(seconds, [1024 * int(line) for line in peaks], done.stdout)


def driftcell(case: str | Path, *words: object, ranks: int = 2, program: Path = PROGRAM) -> Timing:
    """A whole `driftcell run`, with its output, of a case file or of the case in input/ with that name."""
    with tempfile.TemporaryDirectory() as scratch:
        output, log = Path(scratch, "out"), Path(scratch, "log")
        timing = timed([program, "run", _path_of(case), "--output", output, *words, "-log_view", f":{log}"], ranks)
        timing.result, timing.log = json.loads((output / "result.json").read_text()), log.read_text()
        timing.stored = sum(path.stat().st_size for path in output.rglob("*") if path.is_file())
    return timing


def foreseen_memory(case: str | Path, *words: object) -> int:
    """The bytes that `driftcell check` foresees on two ranks."""
    return json.loads(timed([PROGRAM, "check", _path_of(case), *words, "--json"], 2).printed)["memory_bytes"]


@contextmanager
def case_file(keys: dict[str, Any]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.json")).write_text(json.dumps(keys))
        yield path


def _path_of(case: str | Path) -> Path:
    return ROOT / "input" / f"{case}.yaml" if isinstance(case, str) else case


def in_turn(repeats: int, *runs: Callable[[], Timing]) -> list[Timing]:
    """The median of each run. They alternate, so that a drift in the machine's speed affects all alike."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [sorted(timings, key=lambda timing: timing.seconds)[repeats // 2] for timings in zip(*rounds, strict=True)]

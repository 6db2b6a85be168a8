"""Progress on standard error: a bar on a terminal, plain lines in a log, nothing in a short run."""

from __future__ import annotations

import math
import os
import sys
import time
from typing import TYPE_CHECKING, Any

from driftcell.base.arrays import Reals
from driftcell.linalg.observer import Iterate, Observer, SolveRecord
from driftcell_cli import console

if TYPE_CHECKING:
    from driftcell.mesh.mesh import Geometry, Vertices

_QUIET_START = 2.0  # seconds
_LINE_INTERVAL = 15.0  # seconds between lines about one solve


class Progress(Observer):
    def __init__(self) -> None:
        self._started = self._last_line = time.monotonic()
        self._speaks, self._terminal = console.is_first_rank(), sys.stderr.isatty()
        self._mesh = ""
        self._bar: Any = None

    def mesh_built(self, geometry: Geometry, mesh: Vertices) -> None:
        self._mesh = f"{geometry.label}: "

    def step(self, description: str) -> None:
        self._show(description, 0.0)

    def iteration(self, *solves: Iterate) -> None:
        if self._terminal or time.monotonic() - self._last_line > _LINE_INTERVAL:
            solve = max(solves, key=lambda solve: solve.count)
            residual, target = solve.residual, solve.target
            done = math.log(residual) / math.log(target) if 0 < residual < 1 and 0 < target < 1 else 0.0
            self._show(f"{solve.name}, iteration {solve.count}, residual {residual:.1e}", min(done, 1.0))

    def solved(self, record: SolveRecord, values: Reals) -> None:
        how = (
            "restored"
            if record.restored
            else f"solved in {record.iterations} iteration{'s' * (record.iterations != 1)}"
        )
        self._show(f"{record.name} {how}", 1.0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _show(self, text: str, done: float) -> None:
        now = time.monotonic()
        if not self._speaks or now - self._started < _QUIET_START:
            return
        if not self._terminal:
            self._last_line = now
            console.tell(f"[{now - self._started:7.1f} s] {self._mesh}{text}")
            return
        if self._bar is None:
            from tqdm import tqdm

            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80  # tqdm hides where there is no size
            self._bar = tqdm(
                total=1.0,
                leave=False,
                ncols=columns - 1,
                nrows=20,
                bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}",
            )
        self._bar.n = done
        self._bar.set_description_str(self._mesh + text)

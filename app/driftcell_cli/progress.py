"""Progress on standard error: a bar on a terminal, plain lines in a log, nothing in a short run."""

from __future__ import annotations

import sys
import time

from driftcell.workflows.progress import ProgressBar
from driftcell_cli import console

_QUIET_START = 2.0  # seconds
_LINE_INTERVAL = 15.0  # seconds between lines about one solve


class Progress(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._started = self._last_line = time.monotonic()
        self._speaks, self._terminal = console.is_first_rank(), sys.stderr.isatty()

    def part_ended(self, outcome: str) -> None:
        self.close()
        if self._speaks:
            console.tell(outcome)

    def show(self, text: str, done: float, is_news: bool = True) -> None:
        now = time.monotonic()
        if not self._speaks or now - self._started < _QUIET_START:
            return
        if self._terminal:
            super().show(text, done, is_news)
        elif is_news or now - self._last_line > _LINE_INTERVAL:
            self._last_line = now
            console.tell(f"[{now - self._started:7.1f} s] {self._mesh}{text}")

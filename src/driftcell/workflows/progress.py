"""A bar on standard error that follows the solves."""

from __future__ import annotations

import math
import os
import sys
from typing import TYPE_CHECKING, Any

from driftcell.base.arrays import Reals
from driftcell.base.text import counted
from driftcell.linalg.observer import Iterate, Observer, SolveRecord

if TYPE_CHECKING:
    from driftcell.mesh.mesh import Geometry, Vertices

_WIDTH = 110  # where no terminal says


class ProgressBar(Observer):
    """It fills as the residual of a solve falls, and is gone at the end. Only one rank should have it."""

    def __init__(self) -> None:
        self._part = self._mesh = ""
        self._bar: Any = None

    def part_begun(self, name: str) -> None:
        self._part = f"{name}: "

    def mesh_built(self, geometry: Geometry, mesh: Vertices) -> None:
        self._mesh = f"{geometry.label}: "

    def step(self, description: str) -> None:
        self.show(description, 0.0)

    def iteration(self, *solves: Iterate) -> None:
        solve = max(solves, key=lambda solve: solve.count)
        residual, target = solve.residual, solve.target
        done = math.log(residual) / math.log(target) if 0 < residual < 1 and 0 < target < 1 else 0.0
        self.show(f"{solve.name}, iteration {solve.count}, residual {residual:.1e}", min(done, 1.0), is_news=False)

    def solved(self, record: SolveRecord, values: Reals) -> None:
        how = "restored" if record.restored else f"solved in {counted(record.iterations, 'iteration')}"
        self.show(f"{record.name} {how}", 1.0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def show(self, text: str, done: float, is_news: bool = True) -> None:
        """What is no news may be skipped, so as not to flood a notebook or a log."""
        if self._bar is None:
            from tqdm import tqdm

            columns = os.get_terminal_size(sys.stderr.fileno()).columns if sys.stderr.isatty() else _WIDTH
            self._bar = tqdm(
                total=1.0,
                leave=False,
                miniters=0,
                ncols=(columns or _WIDTH) - 1,  # tqdm hides where there is no size
                nrows=20,
                bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}",
            )
        self._bar.n = done
        self._bar.set_description_str(self._part + self._mesh + text, refresh=is_news)
        self._bar.update(0)

"""The bounds of an image, which are loaded only for one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from driftcell.observer import Observer
from driftcell.problem import Level, Problem

if TYPE_CHECKING:
    from driftcell.accuracy.bounds import Bracket


def image_bracket(problem: Problem, level: Level, observer: Observer, estimate: bool) -> Bracket | None:
    if problem.case._mesh_kind != "image":
        return None
    from driftcell.accuracy.bounds import bracket

    return bracket(problem, level, observer, estimate)

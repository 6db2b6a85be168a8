"""The answer to a problem: one solution, and how far it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from driftcell.arrays import Reals
from driftcell.observer import Observer
from driftcell.problem import Level, Problem


@dataclass(frozen=True)
class Answer:
    level: Level  # whose fields are stored
    effective_diffusion: Reals
    effective_drift: Reals
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)  # beyond those of the level
    report: dict[str, Any] = field(default_factory=dict)  # further keys of the result
    shortfall: str | None = None  # why a tolerance was not reached


def find_answer(
    problem: Problem, observer: Observer, estimate: bool, tolerance: float | None, seconds: float | None
) -> Answer:
    """Collective. `seconds` is the time left to the run, if it is limited."""
    level = problem.solve(problem.geometry, observer)
    return Answer(level, level.solution.effective_diffusion, level.solution.effective_drift)

"""What the solves on one mesh share, and what they have to report."""

from __future__ import annotations

from dataclasses import dataclass, field

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.linalg.observer import Observer, SolveRecord
from driftcell.linalg.options import Settings, SolverOptions


@dataclass
class SolverContext:
    options: SolverOptions
    observer: Observer
    records: list[SolveRecord] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    settings: dict[str, Settings] = field(default_factory=dict)  # the options in force, by solve
    failed_recipes: set[str] = field(default_factory=set)  # not worth trying again on this mesh
    advice: str = ""  # the likely cause, should a solve fail

    def known(self, name: str, values: Reals) -> None:
        """Record a solve whose solution needs no iteration."""
        self.records.append(SolveRecord(name, 0, 0.0, restored=self.observer.stored(name) is not None))
        self.observer.solved(self.records[-1], values)

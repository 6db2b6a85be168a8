"""One run from start to finish: case → problem → answer → result → storage."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from driftcell.accuracy.answer import find_answer
from driftcell.case.case import Case
from driftcell.observer import Observer
from driftcell.parallel.petsc import stage
from driftcell.problem import Problem
from driftcell.report import report
from driftcell.result import Result
from driftcell.storage.datasets import field_attributes, field_datasets, gathered
from driftcell.storage.fields import Fields, read_fields
from driftcell.storage.folder import RunFolder
from driftcell.storage.layout import FIELDS_FILE

_LARGEST_GATHERED = 300_000  # vertices; the fields of more are never copied to every rank


@dataclass(frozen=True)
class RunSettings:
    output: Path | None = None
    estimate: bool = True
    tolerance: float | None = None
    resume: bool = False
    overwrite: bool = False
    checkpoint_interval: float | None = None  # seconds
    wall_time: float | None = None  # seconds
    progress: Observer = field(default_factory=Observer)
    owns_process: bool = False  # so signals and all of PETSc's options are meant for this run


def run(case: Case, comm: MPI.Comm, settings: RunSettings) -> Result:
    """Collective."""
    started = time.monotonic()
    problem = Problem.prepare(case, comm)
    folder = RunFolder(settings.output, comm) if settings.output else None
    answer = find_answer(problem, settings.progress, settings.estimate, settings.tolerance, settings.wall_time)

    fields: Fields | str = "they are too large to copy to every rank. Give solve() an output folder."
    attributes = field_attributes(answer.level, problem.choice.method)
    with stage("Output"):
        if folder:
            settings.progress.step("writing the fields")
            folder.store_fields(attributes, field_datasets(answer.level))
            fields = Fields(*read_fields(folder.path / FIELDS_FILE), problem.medium)
        elif comm.size == 1 or answer.level.space.plex.total <= _LARGEST_GATHERED:
            fields = Fields(attributes, gathered(field_datasets(answer.level)), problem.medium)
    keys = report(problem, answer, settings.owns_process) | {"seconds": comm.bcast(time.monotonic() - started)}
    if folder:
        folder.store_result(keys)
    return Result(keys, fields)

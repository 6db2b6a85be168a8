"""One run from start to finish: case → problem → answer → result → storage."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path

from mpi4py import MPI

from driftcell.accuracy.driver import find_answer
from driftcell.accuracy.field_grid import on_own_grid
from driftcell.accuracy.refine import Answer
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError, NotStored, SolveError
from driftcell.case.goal import Goal
from driftcell.case.inputs import Inputs
from driftcell.case.spec import Spec
from driftcell.discrete.generator import Generator
from driftcell.discrete.problem import Problem
from driftcell.flow.flows import Flows
from driftcell.linalg.observer import Observer
from driftcell.parallel.collective import on_first_rank, together
from driftcell.parallel.petsc import stage
from driftcell.results.fields import Fields, read_fields
from driftcell.results.layout import FIELD_FILES, FIELDS_FILE, RESULT_FILE
from driftcell.results.report import Report
from driftcell.results.run import omitted_fields
from driftcell.results.same_case import Fingerprint
from driftcell.results.scan import with_derived
from driftcell.store.checkpointer import DEFAULT_INTERVAL, Checkpointer
from driftcell.store.datasets import field_attributes, field_datasets, gathered
from driftcell.store.fingerprint import fingerprint
from driftcell.store.folder import Intent, RunFolder
from driftcell.store.repeated import ATTRIBUTE, listing, repeating_datasets
from driftcell.workflows import kept
from driftcell.workflows.neighbours import with_moving_derivatives
from driftcell.workflows.parts import answer_in_parts
from driftcell.workflows.report import build_report, unused_options
from driftcell.workflows.result import Result, load

_LARGEST_GATHERED = 300_000  # vertices; the fields of more are never copied to every rank


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    output: Path | None = None
    estimate: bool = True
    tolerance: float | None = None
    resume: bool = False
    overwrite: bool = False  # with `resume`, the checkpoints of this case are still used
    checkpoint_interval: float | None = None  # seconds
    wall_time: float | None = None  # seconds
    fields: bool = True  # whether they are computed at all
    progress: Observer = field(default_factory=Observer)
    stop_files: tuple[Path, ...] = ()  # the run saves and stops once any of them exists
    returns_fields: bool = True  # whether the caller may evaluate them, for which every rank must open them
    spares_macro: bool = True  # false if the caller computes the macroscopic numbers in `output` again
    flows: Flows | None = None  # that several runs share

    def __post_init__(self) -> None:
        _require("tolerance", self.tolerance, lambda x: 0 < x < 1, "a number between 0 and 1")
        _require("checkpoint interval", self.checkpoint_interval, lambda x: x >= 0, "zero or more seconds")
        _require("wall time", self.wall_time, lambda x: x > 0, "a positive number of seconds")

    def goal(self, spec: Spec) -> Goal | None:
        return spec.goal(self.tolerance, self.estimate)


def run(spec: Spec, comm: MPI.Comm, settings: RunSettings) -> Result:
    """Collective. Raises InputError, Stopped, or SolveError, which may carry a result."""
    started = time.monotonic()
    problem = Problem.prepare(spec, comm)
    return run_problem(problem.sharing(settings.flows) if settings.flows else problem, settings, started)


def run_problem(problem: Problem, settings: RunSettings, started: float, case: Fingerprint | None = None) -> Result:
    """Collective. For a caller that has prepared the problem, from the time `started`, and may know its fingerprint."""
    comm, goal = problem.comm, settings.goal(problem.spec)
    case = case or fingerprint(problem)
    problem = left_open = problem.wanting(settings.fields, settings.estimate)
    if goal is None:
        problem = problem.on_one_mesh()
        problem.discretisation.require_room(problem.geometry)
    interval = DEFAULT_INTERVAL if settings.checkpoint_interval is None else settings.checkpoint_interval
    deadline = started + (settings.wall_time or math.inf)
    with ExitStack() as stack:
        folder, stored, note = None, None, None
        if settings.output:
            folder = stack.enter_context(RunFolder.open(settings.output, intent_of(problem, case, settings), comm))
            stored = None if settings.overwrite else folder.earlier_result
            if stored and (kept.is_tighter(stored, goal) or _has_macro(stored, settings)):
                if result := _kept_result(problem, stored, folder.path, goal, settings):
                    return result
                folder.resume()  # it is solved again, but to its own tolerance
                settings, goal = replace(settings, estimate=True, resume=True), kept.goal_of(stored)
                problem = left_open.wanting(settings.fields)
                note = kept.kept_note(stored, folder.path)
        observer = Checkpointer(folder, comm, settings.progress, interval, deadline, settings.stop_files)
        observer.stop_if_asked()
        # A run that resumes is one of a chain, so it need not settle for what fits in its own time.
        # Nor does a plain run, whose result must not depend on the clock. Both stop at the deadline.
        is_patient = settings.resume or (goal is not None and goal.is_default)
        until = math.inf if is_patient else deadline
        in_parts = answer_in_parts(problem, observer, goal, until) if goal and settings.estimate else None
        answer = in_parts or find_answer(problem, observer, goal, until)
        answer = with_moving_derivatives(problem, answer, observer, goal, until)

        report = partial(_report, problem, case, answer, folder, settings, started)
        numbers = report(answer.generator)  # now, while all ranks are sure to be in step
        if folder and stored and (why := kept.why_better(stored, numbers, folder.path)):
            if answer.shortfall:
                raise SolveError(f"{answer.shortfall} {why}", Result(numbers, "it was not stored."))
            return _as_kept(problem, stored, folder.path, Diagnostic(Code.RESULT_KEPT, why), settings)
        shown = answer.generator
        is_short_of_time = answer.obstacle and settings.wall_time and not is_patient
        if goal and settings.fields and not (problem.spec.asks_for_mesh or is_short_of_time or answer.parts):
            shown = on_own_grid(answer, observer)
        try:
            with stage("Output"):
                fields, disk_error = _fields(problem, shown, answer, folder, observer, settings)
        except (SolveError, MemoryError) as error:
            raise _without_fields(numbers, folder, comm, error) from None
        result = Result(report(shown), fields, settings.output)
        try:
            if folder and not disk_error:
                folder.store_result(result.report)
        except OSError as error:
            disk_error = error
    if folder and disk_error:
        failure = _not_stored(folder, disk_error)
        raise NotStored(f"{answer.shortfall} Also, {failure}" if answer.shortfall else failure, result)
    if answer.shortfall:
        raise SolveError(answer.shortfall, result)
    return Result(kept.with_kept_note(result.report, note), fields, settings.output) if note else result


def intent_of(problem: Problem, case: Fingerprint, settings: RunSettings) -> Intent:
    files = FIELD_FILES if settings.fields else ()
    return Intent(case, Inputs.of(problem.spec), files, settings.resume, settings.overwrite)


def _has_macro(stored: Report, settings: RunSettings) -> bool:
    return settings.spares_macro and "homogenized" in stored


def _kept_result(
    problem: Problem, stored: Report, folder: Path, goal: Goal | None, settings: RunSettings
) -> Result | None:
    """Collective. The tighter or macroscopic result that the folder holds, or None if it has to be solved again."""
    has_fields = on_first_rank(problem.comm, lambda: load(folder).has_fields)
    is_solved_again = (settings.fields and not has_fields) or kept.is_outdated(stored)
    if kept.is_tighter(stored, goal):
        kept.require_answer(stored, goal, is_solved_again, folder)
        note = kept.kept_note(stored, folder)
    else:
        is_solved_again |= not kept.answers(stored, goal, settings.estimate)
        note = kept.macro_note(folder)
    if is_solved_again and _has_macro(stored, settings):
        raise kept.macro_refusal(folder)
    return None if is_solved_again else _as_kept(problem, stored, folder, note, settings)


def _as_kept(problem: Problem, stored: Report, folder: Path, note: Diagnostic, settings: RunSettings) -> Result:
    """Collective."""
    has_fields = on_first_rank(problem.comm, lambda: load(folder).has_fields)
    fields = _stored_fields(problem, folder, settings) if has_fields else omitted_fields(folder)
    return Result(kept.with_kept_note(kept.of_the_cell(stored), note), fields, folder)


def _report(
    problem: Problem,
    case: Fingerprint,
    answer: Answer,
    folder: RunFolder | None,
    settings: RunSettings,
    started: float,
    shown: Generator,
) -> Report:
    """Collective."""
    diagnostics = [
        *(folder.diagnostics if folder else ()),
        *problem.diagnostics,
        *answer.diagnostics,
        *unused_options(problem),
    ]
    report = build_report(problem, answer, shown, diagnostics, problem.comm.bcast(time.monotonic() - started))
    report["fingerprint"] = case
    if not settings.fields:
        report["no_fields"] = True
    return report


def _without_fields(report: Report, folder: RunFolder | None, comm: MPI.Comm, error: Exception) -> SolveError:
    """Stores the numbers alone. Memory can run out on any one rank, so this does not communicate."""
    alone = isinstance(error, MemoryError)
    cause = f"the fields could not be made: {'out of memory.' if alone else error}"
    result = Result(report, cause, folder.path if folder else None)
    if folder is None:
        return SolveError(cause, result)
    try:
        if alone or comm.rank == 0:
            folder.write_result(report, obsolete=FIELD_FILES)
    except OSError as failure:
        return NotStored(f"{cause} Also, {_not_stored(folder, failure)}", result)
    return SolveError(f"{cause} The numbers are in {folder.path / RESULT_FILE}.", result)


def _fields(
    problem: Problem,
    generator: Generator,
    answer: Answer,
    folder: RunFolder | None,
    observer: Checkpointer,
    settings: RunSettings,
) -> tuple[Fields | str, OSError | None]:
    """The fields, stored if there is a folder, or why there are none; and the disk's error, if it failed."""
    if not settings.fields:
        return omitted_fields(folder.path if folder else None), None
    comm = problem.comm
    small = generator.vertex_count <= _LARGEST_GATHERED
    if not (folder or small or comm.size == 1):
        return "they are too large to copy to every rank. Give solve() an output folder.", None
    observer.mesh_built(generator.geometry, generator.level.vertices)  # the fields may need more solves
    attributes = field_attributes(generator, answer.discretisation.method)
    datasets = field_datasets(generator, answer.limit.values["effective_drift"].array)
    if not folder:
        return Fields(attributes, with_derived(attributes, gathered(datasets)), problem.model), None
    settings.progress.step("writing the fields")
    sources = repeating_datasets(generator, attributes)
    repeated = observer.files_of([solve for solve in generator.records if solve.name in sources])
    try:
        folder.store_fields(attributes | {ATTRIBUTE: listing(folder.case, repeated, sources)}, datasets)
    except OSError as error:
        if small and settings.returns_fields:
            return Fields(attributes, with_derived(attributes, gathered(datasets)), problem.model), error
        return _not_stored(folder, error), error
    folder.discard_checkpoints(repeated)  # only now that the fields are on the disk
    return _stored_fields(problem, folder.path, settings), None


def _stored_fields(problem: Problem, folder: Path, settings: RunSettings) -> Fields | str:
    """Collective. The fields in the folder, or why they are not opened."""
    path = folder / FIELDS_FILE
    if not settings.returns_fields:
        return f"they were left in {path}."
    try:
        with together(problem.comm):  # now, so that the result outlives any change to the folder
            return Fields(*read_fields(path), problem.model)
    except MemoryError:  # the file is whole, so the run has not failed
        return f"there was not enough memory to open {path}. Load the folder in another process."
    except InputError as error:
        return str(error)


def _not_stored(folder: RunFolder, error: OSError) -> str:
    cure = "Move that file" if isinstance(error, FileExistsError) else "Make room"
    return (
        f"the result could not be written to {folder.path}: {error.strerror or error}. "
        f"{cure}, and run again with {spelt('--resume', 'resume=True')}."
    )


def _require(name: str, value: object, valid: Callable[[float], bool], wanted: str) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value))):
        raise InputError(f"the {name} must be {wanted}, not {value!r}.")

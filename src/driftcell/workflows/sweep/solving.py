"""Solving the points of a sweep: together where they can share work, and otherwise in turn, each on all ranks."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell import __version__
from driftcell.base.atomic import require_writable
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError, SolveError, Stopped, keeping
from driftcell.base.signals import received_signal
from driftcell.case.goal import Goal
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.flow.flows import Flows
from driftcell.linalg.options import SolverOptions
from driftcell.parallel.collective import on_first_rank
from driftcell.results.layout import RESULT_FILE
from driftcell.results.report import Report
from driftcell.results.same_case import differences
from driftcell.results.sweep import Sweep
from driftcell.results.writing.destination import protect_from_petsc
from driftcell.store.checkpointer import StopFiles
from driftcell.store.fingerprint import fingerprint
from driftcell.store.folder import examine
from driftcell.store.lock import require_shared, writing_folder
from driftcell.workflows.call import own_errors, require_shared_inputs
from driftcell.workflows.kept import goal_of, is_outdated, is_tighter, kept_texts
from driftcell.workflows.run import RunSettings, intent_of, run
from driftcell.workflows.sweep import records, summary
from driftcell.workflows.sweep.plan import Plan, Point
from driftcell.workflows.sweep.records import Outcome, outcome
from driftcell.workflows.sweep.shared import SharedWork

_TABLE_SHARE = 0.02  # of the time, that keeping the tables up to date may take


def run_sweep(plan: Plan, index: int | None, comm: MPI.Comm, settings: RunSettings) -> Sweep:
    """Collective. Solves all the points, or that of `index`. They are stored if `settings` has an output."""
    points = plan.points if index is None else (plan.point(index),)
    has_tables = settings.output is not None and index is None
    started, settings = time.monotonic(), settings if settings.output else replace(settings, fields=False)
    settings = replace(settings, flows=Flows())
    shared = SharedWork(plan, _sound_problem(plan, points, comm), settings)
    outcomes = {point: Outcome(point, "missing") for point in points}
    if settings.output:
        stored = _StoredPoints(plan, points, comm, settings, started)
        outcomes, solving = dict(stored.before), stored.solved(shared)
    else:
        solving = _unstored_points(plan, points, comm, settings, shared)
    tables = _TablesSoFar(plan, outcomes, settings.overwrite, has_tables and comm.rank == 0)
    try:
        for found in solving:
            outcomes[found.point] = found
            tables.note_change()
            settings.progress.part_ended(f"{_place(plan, found.point)}: {found.status}")
    except (Stopped, KeyboardInterrupt):
        tables.write()
        raise
    ended = list(outcomes.values())
    if all(found.bad_input for found in ended) and _is_one_fault([found.message for found in ended]):
        raise InputError(ended[0].message)  # a fault that shows only in solving
    with keeping(sweep := summary.as_sweep(plan, ended, settings.output)):
        if has_tables:
            on_first_rank(comm, lambda: summary.write_tables(plan, sweep, settings.overwrite))
    return sweep


class _TablesSoFar:
    """Writes the tables from time to time, so that they are there even if the sweep is killed."""

    def __init__(self, plan: Plan, outcomes: Mapping[Point, Outcome], overwrite: bool, is_wanted: bool) -> None:
        self._plan, self._outcomes, self._overwrite, self._is_wanted = plan, outcomes, overwrite, is_wanted
        self._due, self._is_behind = 0.0, False

    def note_change(self) -> None:
        self._is_behind = self._is_wanted
        if (now := time.monotonic()) >= self._due:
            self.write()
            self._due = now + (time.monotonic() - now) / _TABLE_SHARE

    def write(self) -> None:
        if not self._is_behind:
            return
        with suppress(InputError):  # a full disk is reported at the end, with the numbers
            so_far = summary.as_sweep(self._plan, list(self._outcomes.values()), self._plan.folder)
            summary.write_tables(self._plan, so_far, self._overwrite, with_picture=False)
        self._is_behind = False


def _sound_problem(plan: Plan, first: Sequence[Point], comm: MPI.Comm) -> Problem | None:
    """Collective. That of a point that is not refused, of which the `first` are tried first.

    This refuses a case that no value cures, before anything is written.
    """
    refusals = []
    for point in dict.fromkeys([*first, *plan.points]):
        try:
            return Problem.prepare(_case_at(plan, point, comm), comm)
        except InputError as error:
            refusals.append(str(error))
        except SolveError:  # which the point meets again in its turn
            return None
    if _is_one_fault(refusals) or (len(refusals) == 1 and not plan.varies_parameters_only):
        raise InputError(refusals[0])
    if plan.varies_parameters_only:
        with suppress(SolveError):
            Problem.prepare(plan.spec, comm)  # it may be refused also with the values that the case itself gives
    return None


def _case_at(plan: Plan, point: Point, comm: MPI.Comm) -> Spec:
    """Collective. Raises InputError."""
    spec = plan.case_at(point)
    if not plan.varies_parameters_only:
        protect_from_petsc(spec)
        require_shared_inputs(spec, comm)
    return spec


def _is_one_fault(refusals: Sequence[str]) -> bool:
    """Whether several values were refused in the same words, so that none of them is to blame."""
    return len(refusals) > 1 and len(set(refusals)) == 1


def _batches(points: Sequence[Point], shared: SharedWork) -> Iterator[Sequence[Point]]:
    size = shared.batch_size or len(points) or 1
    return (points[first : first + size] for first in range(0, len(points), size))


def _unstored_points(
    plan: Plan, points: Sequence[Point], comm: MPI.Comm, settings: RunSettings, shared: SharedWork
) -> Iterator[Outcome]:
    for batch in _batches(points, shared):
        reports = shared.reports(batch)
        for point in batch:
            report = reports.get(point.index)
            yield Outcome(point, "done", report) if report else _solve(plan, point, comm, settings)


class _StoredPoints:
    """Collective throughout. The points of a sweep that has a folder. The wall time is for all of them together."""

    def __init__(
        self, plan: Plan, points: Sequence[Point], comm: MPI.Comm, settings: RunSettings, started: float
    ) -> None:
        """Refuses what is in the way of any point, and only then makes the folder."""
        self._plan, self._comm, self._settings, self._started = plan, comm, settings, started
        self._stop_files = StopFiles(settings.stop_files, comm)
        options = SolverOptions(plan.spec.petsc, plan.spec.folder).given
        self._request = {"tolerance": settings.tolerance, "estimate": settings.estimate, "petsc_options": options}
        on_first_rank(comm, lambda: records.require_folder(plan, points, settings.overwrite))
        self.before = dict(zip(points, on_first_rank(comm, lambda: [outcome(plan, p) for p in points]), strict=True))
        self._stale = set(self._stale_points()) if settings.resume else set()
        self._finished = {point for point, found in self.before.items() if self._is_finished(found)}
        unfinished = [point for point in points if point not in self._finished]
        self._bare = on_first_rank(comm, lambda: set(filter(self._is_bare, unfinished)))
        for point in unfinished:
            if point not in self._bare:
                _require_run_folder(plan, point, comm, settings)
        on_first_rank(comm, lambda: _make_folder(plan.folder))
        require_shared(plan.folder, comm)
        if settings.overwrite:
            on_first_rank(comm, lambda: records.discard_other_tables(plan))

    def solved(self, shared: SharedWork) -> Iterator[Outcome]:
        """Yields each outcome once it is on disk."""
        for batch in _batches(list(self.before), shared):
            together = self._solved_together([point for point in batch if point in self._bare], shared)
            for point in batch:
                if point in self._finished:
                    yield self.before[point]
                else:
                    yield together.get(point) or self._solved_alone(point)

    def _solved_together(self, points: Sequence[Point], shared: SharedWork) -> dict[Point, Outcome]:
        if not (points and shared.batch_size):
            return {}
        self._time_left_for(points[0])
        reports = shared.reports(points)
        taken = [point for point in points if point.index in reports]

        def failure(point: Point) -> str:
            try:
                records.record_with_result(self._plan, Outcome(point, "done", reports[point.index], "", self._request))
            except InputError as error:
                return str(error)
            return ""

        failures = on_first_rank(self._comm, lambda: list(map(failure, taken)))
        return {
            point: Outcome(point, "failed" if message else "done", reports[point.index], message, self._request)
            for point, message in zip(taken, failures, strict=True)
        }

    def _solved_alone(self, point: Point) -> Outcome:
        plan, settings = self._plan, self._settings
        if self._is_finished(found := self._stored(point)):  # by another process, meanwhile
            return found
        here = replace(settings, output=plan.folder / point.name, wall_time=self._time_left_for(point))
        found = _solve(plan, point, self._comm, here)
        found = replace(found, request=_request_behind(found.report, self._request))
        try:
            on_first_rank(self._comm, partial(records.record, plan, found, settings.overwrite))
        except InputError as error:
            found = replace(found, status="failed", message=found.message or str(error))
        return found

    def _time_left_for(self, point: Point) -> float | None:
        """The seconds of the wall time, if there is one. Raises Stopped if the sweep is to end before that point."""
        comm, wall_time = self._comm, self._settings.wall_time
        rest = f"before {point.name}. {spelt('The same command', 'The same call')} continues from there."
        if number := comm.allreduce(received_signal(), MPI.MAX):
            raise Stopped(f"stopped on {signal.Signals(number).name} {rest}")
        if number := comm.bcast(self._stop_files.found()):
            raise Stopped(f"stopped {self._stop_files.cause(number)} {rest}")
        left = None if wall_time is None else comm.bcast(wall_time + self._started - time.monotonic())
        if left is not None and left <= 0:
            raise Stopped(f"the wall time ran out {rest}")
        return left

    def _stored(self, point: Point) -> Outcome:
        return on_first_rank(self._comm, partial(outcome, self._plan, point))

    def _stale_points(self) -> list[Point]:
        plan, comm = self._plan, self._comm
        tabled = on_first_rank(comm, lambda: records.tabled_points(plan)) if plan.spec.functions else []
        stale = of_another_case(plan, [*self.before.values(), *map(self._stored, tabled[:1])], comm)
        if stale and plan.spec.functions and not self._settings.overwrite:
            raise records.edited_functions(plan, stale[0])
        return stale

    def _is_finished(self, found: Outcome) -> bool:
        """Whether a point needs no more work. Fields that were not asked for are no reason to solve it again."""
        settings, report = self._settings, found.report
        if not settings.resume or found.point in self._stale or found.status != "done" or report is None:
            return False
        # A run may have replaced the result since, or the case may have another tolerance now.
        if found.request != self._request or is_outdated(report) or goal_of(report) != self._goal(found.point):
            return False
        return not (settings.fields and report.get("no_fields"))

    def _is_bare(self, point: Point) -> bool:
        """Not collective. Whether its folder holds nothing that a run would keep, refuse or resume from."""
        if not records.holds_only_records(self._plan, point):
            return False
        result = self._plan.folder / point.name / RESULT_FILE
        if self._settings.overwrite or not (result.exists() and result.stat().st_size):
            return True
        report = self.before[point].report
        return report is not None and point not in self._stale and not is_tighter(report, self._goal(point))

    def _goal(self, point: Point) -> Goal | None:
        """Only a tolerance in the case can differ between points that differ in parameters."""
        plan = self._plan
        is_common = plan.varies_parameters_only and (self._settings.tolerance or not self._has_own_tolerance)
        return self._settings.goal(plan.spec if is_common else plan.case_at(point))

    @cached_property
    def _has_own_tolerance(self) -> bool:
        return "tolerance" in self._plan.spec.to_mapping()


def _request_behind(report: Report | None, request: Mapping[str, Any]) -> Mapping[str, Any]:
    """A result that was kept for its tolerance answers an earlier request than this one."""
    if report is None or not is_tighter(report, None) or not kept_texts(report):
        return request
    return {"tolerance": report["tolerance"], "estimate": True, "petsc_options": report["petsc_options"]}


def _require_run_folder(plan: Plan, point: Point, comm: MPI.Comm, settings: RunSettings) -> None:
    """Refuse now what the run of this point would refuse in its folder, before any point is solved."""
    folder = plan.folder / point.name
    if not on_first_rank(comm, folder.exists):
        return
    try:
        problem = Problem.prepare(_case_at(plan, point, comm), comm)
    except InputError:  # the point fails in its turn
        return
    intent = intent_of(problem, fingerprint(problem), settings)
    on_first_rank(comm, lambda: examine(folder, intent))


def _make_folder(folder: Path) -> None:
    with writing_folder(folder):
        folder.mkdir(parents=True, exist_ok=True)
        require_writable(folder)


def of_another_case(plan: Plan, outcomes: Sequence[Outcome], comm: MPI.Comm) -> list[Point]:
    """Collective. The finished points that have this case's keys, but not its fingerprint.

    The keys hold only the name of a Python function, and do not tell how another release has read them.
    """

    def is_this_case(point: Point, report: Report) -> bool:
        if not plan.spec.functions and report["versions"]["driftcell"] == __version__:
            return True
        try:
            return not differences(report["fingerprint"], fingerprint(Problem.prepare(plan.case_at(point), comm)))
        except InputError:  # which the stored case did not raise
            return False

    return [each.point for each in outcomes if each.report and not is_this_case(each.point, each.report)]


def _place(plan: Plan, point: Point) -> str:
    return f"{point.name} ({point.index + 1} of {len(plan.points)})"


def _solve(plan: Plan, point: Point, comm: MPI.Comm, settings: RunSettings) -> Outcome:
    settings.progress.part_begun(_place(plan, point))
    try:
        # On several ranks the others may not have met an error of PETSc's, so it ends the sweep.
        with own_errors() if comm.size == 1 else nullcontext():
            return Outcome(point, "done", run(_case_at(plan, point, comm), comm, settings).report)
    except InputError as error:
        return Outcome(point, "failed", message=str(error), bad_input=True)
    except SolveError as error:
        return Outcome(point, "failed", error.result.report if error.result else None, str(error))
    except Stopped as error:
        raise Stopped(f"at {point.name}: {error}") from None
    except MemoryError:
        if comm.size > 1:  # the other ranks may not have met it
            raise
        return Outcome(point, "failed", message="out of memory.")

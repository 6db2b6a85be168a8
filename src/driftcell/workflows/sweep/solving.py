"""Solving the points of a sweep, one after another, each on all ranks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell import __version__
from driftcell.base.atomic import require_writable
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError, SolveError, Stopped, keeping
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.linalg.options import SolverOptions
from driftcell.parallel.collective import on_first_rank
from driftcell.results.report import Report
from driftcell.results.same_case import differences
from driftcell.results.sweep import Sweep
from driftcell.store.checkpointer import StopFiles
from driftcell.store.fingerprint import fingerprint
from driftcell.store.folder import examine
from driftcell.store.lock import require_shared, writing_folder
from driftcell.workflows.call import own_errors
from driftcell.workflows.kept import goal_of, is_outdated, is_tighter, kept_texts
from driftcell.workflows.run import RunSettings, intent_of, run
from driftcell.workflows.sweep import records, summary
from driftcell.workflows.sweep.plan import Plan, Point
from driftcell.workflows.sweep.records import Outcome, outcome


def run_sweep(plan: Plan, index: int | None, comm: MPI.Comm, settings: RunSettings) -> Sweep:
    """Collective. Solves all the points, or that of `index`. They are stored if `settings` has an output."""
    points = plan.points if index is None else (plan.point(index),)
    has_tables = settings.output is not None and index is None
    started = time.monotonic()
    _require_sound_case(plan, points, comm)
    if settings.output:
        solving = _stored_points(plan, points, comm, settings, started)
    else:
        solving = (_solve(plan, point, comm, replace(settings, fields=False)) for point in points)
    outcomes: list[Outcome] = []
    stored = on_first_rank(comm, lambda: [outcome(plan, point) for point in points]) if has_tables else []
    for found in solving:
        outcomes.append(found)
        settings.progress.part_ended(
            f"{found.point.name} ({found.point.index + 1} of {len(plan.points)}): {found.status}"
        )
        if has_tables and comm.rank == 0:  # so that the table is there even if the sweep is killed
            with suppress(InputError):  # a full disk is reported at the end, with the numbers
                so_far = summary.as_sweep(plan, outcomes + stored[len(outcomes) :], plan.folder)
                summary.write_tables(plan, so_far, settings.overwrite, with_picture=False)
    if all(found.bad_input for found in outcomes) and _is_one_fault([found.message for found in outcomes]):
        raise InputError(outcomes[0].message)  # a fault that shows only in solving
    with keeping(sweep := summary.as_sweep(plan, outcomes, settings.output)):
        if has_tables:
            on_first_rank(comm, lambda: summary.write_tables(plan, sweep, settings.overwrite))
    return sweep


def _require_sound_case(plan: Plan, first: Sequence[Point], comm: MPI.Comm) -> None:
    """Collective. Refuse a case that no value cures, before anything is written. The `first` are tried first."""
    refusals = []
    for point in dict.fromkeys([*first, *plan.points]):
        refusal = _refusal(partial(plan.case_at, point), comm)
        if refusal is None:
            return
        refusals.append(refusal)
    if _is_one_fault(refusals):
        raise InputError(refusals[0])
    if refusal := _refusal(lambda: plan.spec, comm):  # also with the value that the case itself gives
        raise InputError(refusal)


def _refusal(case: Callable[[], Spec], comm: MPI.Comm) -> str | None:
    """Collective. Why the case is refused, if it is. A point meets any other error again in its turn."""
    try:
        with suppress(SolveError):
            Problem.prepare(case(), comm)
    except InputError as error:
        return str(error)
    return None


def _is_one_fault(refusals: Sequence[str]) -> bool:
    """Whether several values were refused in the same words, so that none of them is to blame."""
    return len(refusals) > 1 and len(set(refusals)) == 1


def _stored_points(
    plan: Plan, points: Sequence[Point], comm: MPI.Comm, settings: RunSettings, started: float
) -> Iterator[Outcome]:
    """Yields each outcome once it is on disk. The wall time is for all the points together."""
    again = spelt("The same command", "The same call")
    options = SolverOptions(plan.spec.petsc, plan.spec.folder).given
    request = {"tolerance": settings.tolerance, "estimate": settings.estimate, "petsc_options": options}
    on_first_rank(comm, lambda: records.require_folder(plan, points, settings.overwrite))
    stale = []
    if settings.resume:
        tabled = on_first_rank(comm, lambda: records.tabled_points(plan)) if plan.spec.functions else []
        stale = of_another_case(plan, [*points, *tabled[:1]], comm)
    if stale and plan.spec.functions and not settings.overwrite:
        raise records.edited_functions(plan, stale[0])

    def is_finished(found: Outcome) -> bool:
        return settings.resume and found.point not in stale and _meets(plan, found, request, settings)

    for point in points:
        if not is_finished(on_first_rank(comm, partial(outcome, plan, point))):
            _require_run_folder(plan, point, comm, settings)
    on_first_rank(comm, lambda: _make_folder(plan.folder))
    require_shared(plan.folder, comm)
    if settings.overwrite:
        on_first_rank(comm, lambda: records.discard_other_tables(plan))
    stop_files = StopFiles(settings.stop_files, comm)
    for point in points:
        found = on_first_rank(comm, partial(outcome, plan, point))
        if not is_finished(found):
            if number := comm.bcast(stop_files.found()):
                cause = stop_files.cause(number)
                raise Stopped(f"stopped {cause} before {point.name}. {again} continues from there.")
            left = None if settings.wall_time is None else comm.bcast(settings.wall_time + started - time.monotonic())
            if left is not None and left <= 0:
                raise Stopped(f"the wall time ran out before {point.name}. {again} continues from there.")
            here = replace(settings, output=plan.folder / point.name, wall_time=left)
            found = _solve(plan, point, comm, here)
            found = replace(found, request=_request_behind(found.report, request))
            try:
                on_first_rank(comm, partial(records.record, plan, found, settings.overwrite))
            except InputError as error:
                found = replace(found, status="failed", message=found.message or str(error))
        yield found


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
        problem = Problem.prepare(plan.case_at(point), comm)
    except InputError:  # the point fails in its turn
        return
    intent = intent_of(problem, fingerprint(problem), settings)
    on_first_rank(comm, lambda: examine(folder, intent))


def _make_folder(folder: Path) -> None:
    with writing_folder(folder):
        folder.mkdir(parents=True, exist_ok=True)
        require_writable(folder)


def of_another_case(plan: Plan, points: Sequence[Point], comm: MPI.Comm) -> list[Point]:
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

    reports = ((point, on_first_rank(comm, partial(outcome, plan, point)).report) for point in points)
    return [point for point, report in reports if report and not is_this_case(point, report)]


def _meets(plan: Plan, found: Outcome, request: Mapping[str, Any], settings: RunSettings) -> bool:
    """Whether a point needs no more work. Fields that were not asked for are no reason to solve it again."""
    if found.status != "done" or found.report is None or found.request != request or is_outdated(found.report):
        return False
    # A run may have replaced the result since, or the case may have another tolerance now.
    if goal_of(found.report) != settings.goal(plan.case_at(found.point)):
        return False
    return not (settings.fields and found.report.get("no_fields"))


def _solve(plan: Plan, point: Point, comm: MPI.Comm, settings: RunSettings) -> Outcome:
    settings.progress.part_begun(f"{point.name} ({point.index + 1} of {len(plan.points)})")
    try:
        # On several ranks the others may not have met an error of PETSc's, so it ends the sweep.
        with own_errors() if comm.size == 1 else nullcontext():
            return Outcome(point, "done", run(plan.case_at(point), comm, settings).report)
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

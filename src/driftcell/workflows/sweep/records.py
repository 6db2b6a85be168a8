"""What became of each point. A point writes only in its own folder, so many can be solved at once."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, Literal

from driftcell.base.atomic import replace_file
from driftcell.base.errors import InputError
from driftcell.results.layout import (
    POINT_FILE,
    RESULT_FILE,
    SWEEP_FILE,
    SWEEP_FILES,
    SWEEP_VERSION,
    SWEEP_VERSIONS,
)
from driftcell.results.report import Report, read_report
from driftcell.results.writing.destination import Destination, Owner, as_json, refusal, writing
from driftcell.workflows.sweep.plan import Plan, Point
from driftcell.workflows.sweep.values import Setting


@dataclass(frozen=True)
class Outcome:
    point: Point
    status: Literal["done", "failed", "missing"]
    report: Report | None = None  # result.json; a point that has just failed may have its best value
    message: str = ""  # why it failed
    request: Mapping[str, Any] | None = None  # the accuracy and the solver options that were asked for
    bad_input: bool = False


def outcome(plan: Plan, point: Point) -> Outcome:
    """The outcome of a point as it stands on disk. What another case left counts as missing."""
    folder = plan.folder / point.name
    record = _read(folder / POINT_FILE)
    if not record or record.get("sweep") != plan.identity_at(point):
        return Outcome(point, "missing")
    if record.get("status") == "failed":
        return Outcome(point, "failed", None, str(record.get("message")), record.get("request"))
    try:
        report = read_report(folder)
    except InputError:
        return Outcome(point, "missing")
    if not plan.is_case_at(report["case"], point):
        return Outcome(point, "missing")
    return Outcome(point, "done", report, request=record.get("request"))


def tabled_points(plan: Plan) -> list[Point]:
    """The finished points of the stored table, which need not be among those of `plan`."""
    summary = _read(plan.folder / SWEEP_FILE)
    if summary.get("sweep") != plan.identity:
        return []
    rows = (row for row in summary["points"] if row["status"] == "done")
    values = {row["index"]: row.get("values") or {plan.parameter: row["value"]} for row in rows}
    return [
        Point(index, tuple(starmap(Setting.of_number, own.items())))
        for index, own in values.items()
        if not any(isinstance(value, str) for value in own.values())  # a text does not tell how it was given
    ]


def record(plan: Plan, new: Outcome, overwrite: bool) -> None:
    if new.status == "failed":
        stored = outcome(plan, new.point)
        if stored.status == "done" and stored.request == new.request:  # another process was at this point
            return
    with writing(plan.folder / new.point.name):
        destination(plan, new.point, overwrite).write({POINT_FILE: as_json(_record_keys(plan, new))})


def holds_only_records(plan: Plan, point: Point) -> bool:
    """Whether the folder of the point, if it has one, holds a result and its record at most."""
    try:
        names = os.listdir(folder := plan.folder / point.name)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    is_whole = sorted(names) in ([], [POINT_FILE, RESULT_FILE])
    return is_whole and all((folder / name).is_file() and folder / name not in plan.inputs for name in names)


def record_with_result(plan: Plan, new: Outcome) -> None:
    """For a point that was solved without a run, and whose folder `holds_only_records` that it may replace.

    Waiting for the disk would take longer than solving the point again, should the machine crash.
    """
    folder = plan.folder / new.point.name
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for name, keys in ((RESULT_FILE, new.report), (POINT_FILE, _record_keys(plan, new))):
            replace_file(folder / name, json.dumps(keys).encode() + b"\n", durably=False)


def _record_keys(plan: Plan, new: Outcome) -> dict[str, Any]:
    keys = {"sweep": plan.identity_at(new.point), "request": new.request, "status": new.status, "message": new.message}
    return {"format_version": SWEEP_VERSION, **keys}


def destination(plan: Plan, point: Point | None, overwrite: bool, has_results: bool = True) -> Destination:
    """The destination for the folder of a point, or else of the sweep. Tables without results bind no case."""
    folder, case = (plan.folder / point.name, plan.identity_at(point)) if point else (plan.folder, plan.identity)
    owner = Owner(case if has_results else None, partial(plan.differences, point=point), takes_unknown=True)
    return Destination(folder, owner, plan.inputs, overwrite)


def require_folder(plan: Plan, points: Sequence[Point], overwrite: bool) -> None:
    """Refuse a folder in which the tables, or the records of `points`, may not be written."""
    with writing(plan.folder):
        destination(plan, None, overwrite).require(SWEEP_FILES)
        for point in points:
            if os.path.lexists(plan.folder / point.name):
                destination(plan, point, overwrite).require([POINT_FILE])


def discard_other_tables(plan: Plan) -> None:
    """The tables of a different case go before its points are replaced."""
    tables = destination(plan, None, overwrite=True)
    with writing(plan.folder):
        entries = filter(None, map(tables.entry, SWEEP_FILES))
        tables.discard([entry.name for entry in entries if entry.case != plan.identity])


def edited_functions(plan: Plan, point: Point) -> InputError:
    return refusal(
        f"{plan.folder} holds a sweep of a different case; its Python functions gave other values at {point.name}."
    )


def _read(path: Path) -> dict[str, Any]:
    """The keys of a record. There are none if it is absent or damaged, since it can be made again."""
    try:
        keys = json.loads(path.read_text(encoding="utf-8"))
        version = keys["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version not in SWEEP_VERSIONS:
        raise InputError(f"{path} has format version {version}; this driftcell reads up to {SWEEP_VERSION}.")
    return dict(keys)

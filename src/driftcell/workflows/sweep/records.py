"""What became of each point. A point writes only in its own folder, so many can be solved at once."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from driftcell.base.errors import InputError
from driftcell.results.layout import (
    POINT_FILE,
    SWEEP_FILE,
    SWEEP_FILES,
    SWEEP_VERSION,
    SWEEP_VERSIONS,
)
from driftcell.results.report import Report, read_report
from driftcell.results.writing.destination import Destination, Owner, as_json, refusal, writing
from driftcell.workflows.sweep.plan import Plan, Point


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
    if record.get("sweep") != plan.identity:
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
    return [Point(row["index"], plan.parameter, row["value"]) for row in summary["points"] if row["status"] == "done"]


def record(plan: Plan, new: Outcome, overwrite: bool) -> None:
    if new.status == "failed":
        stored = outcome(plan, new.point)
        if stored.status == "done" and stored.request == new.request:  # another process was at this point
            return
    keys = {"sweep": plan.identity, "request": new.request, "status": new.status, "message": new.message}
    folder = plan.folder / new.point.name
    with writing(folder):
        destination(plan, folder, overwrite).write({POINT_FILE: as_json({"format_version": SWEEP_VERSION, **keys})})


def destination(plan: Plan, folder: Path, overwrite: bool, has_results: bool = True) -> Destination:
    """The destination for the folder of the sweep, or of a point. Tables without results bind no case."""
    owner = Owner(plan.identity if has_results else None, plan.differences, takes_unknown=True)
    return Destination(folder, owner, plan.inputs, overwrite)


def require_folder(plan: Plan, points: Sequence[Point], overwrite: bool) -> None:
    """Refuse a folder in which the tables, or the records of `points`, may not be written."""
    with writing(plan.folder):
        destination(plan, plan.folder, overwrite).require(SWEEP_FILES)
        for point in points:
            destination(plan, plan.folder / point.name, overwrite).require([POINT_FILE])


def discard_other_tables(plan: Plan) -> None:
    """The tables of a different case go before its points are replaced."""
    tables = destination(plan, plan.folder, overwrite=True)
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

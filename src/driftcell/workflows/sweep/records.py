"""What became of each point. A point writes only in its own folder, so many can be solved at once."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from driftcell.base.atomic import replace_file
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.results.layout import POINT_FILE, SWEEP_FILE, SWEEP_PICTURE, SWEEP_TABLE, SWEEP_VERSION, SWEEP_VERSIONS
from driftcell.results.report import Report, read_report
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
    """As it stands on disk. What another case left counts as missing."""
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


def record(plan: Plan, new: Outcome) -> None:
    if new.status == "failed":
        stored = outcome(plan, new.point)
        if stored.status == "done" and stored.request == new.request:  # another process was at this point
            return
    keys = {"sweep": plan.identity, "request": new.request, "status": new.status, "message": new.message}
    write(plan.folder / new.point.name / POINT_FILE, as_json({"format_version": SWEEP_VERSION, **keys}))


def claim_folder(plan: Plan, points: Sequence[Point], overwrite: bool) -> None:
    """Refuse a folder in which `points`, or the table, would take the place of another case's results."""
    summary = _read(plan.folder / SWEEP_FILE)
    if overwrite:
        if summary.get("sweep", plan.identity) != plan.identity:
            _remove(plan.folder, (SWEEP_TABLE, SWEEP_PICTURE, SWEEP_FILE))
        return
    stored = [_read(plan.folder / point.name / POINT_FILE) for point in points]
    finished = [keys for keys in stored if keys.get("status") == "done"]
    finished += [summary] * any(row.get("status") == "done" for row in summary.get("points", ()))
    for keys in finished:
        if differences := plan.differences(keys.get("sweep", {})):
            raise InputError(
                f"{plan.folder} holds a sweep of a different case; it differs in {', '.join(differences)}. "
                "Give the same case and options as before, "
                + spelt("another --output, or --overwrite.", "another output, or overwrite=True.")
            )


def as_json(keys: Mapping[str, Any]) -> str:
    return json.dumps(keys, indent=2) + "\n"


def write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, text.encode("utf-8", "replace"))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None


def _remove(folder: Path, names: Sequence[str]) -> None:
    try:
        for name in names:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot remove {error.filename}: {error.strerror}.") from None


def _read(path: Path) -> dict[str, Any]:
    """Empty if it is absent or damaged: it can be made again."""
    try:
        keys = json.loads(path.read_text(encoding="utf-8"))
        version = keys["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version not in SWEEP_VERSIONS:
        raise InputError(f"{path} has format version {version}; this driftcell reads up to {SWEEP_VERSION}.")
    return dict(keys)

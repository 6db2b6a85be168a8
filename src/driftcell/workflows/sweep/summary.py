"""The points of a sweep gathered in sweep.json and sweep.csv."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from driftcell.base.errors import InputError, keeping
from driftcell.base.text import csv_text
from driftcell.results.bruggeman import bruggeman_fits
from driftcell.results.layout import (
    SWEEP_FILE,
    SWEEP_PICTURE,
    SWEEP_TABLE,
    SWEEP_VERSION,
)
from driftcell.results.report import drift_error_of
from driftcell.results.sweep import Sweep
from driftcell.results.sweep_columns import NUMBERS
from driftcell.results.writing.destination import as_json, writing
from driftcell.workflows.sweep.plan import Plan, Point
from driftcell.workflows.sweep.records import Outcome, destination, edited_functions, outcome, require_folder

_KEYS = (  # of a result, that sweep.json repeats for its point
    *NUMBERS,
    "errors",
    "absolute_errors",
    "times",
    "tortuosity_bounds",
    "form",
    "ends",
    "method",
    "basis",
    "cell",
    "lattice",
    "fitted",
    "period",
    "steps",
    "resolution",
    "mesh",
    "warnings",
    "diagnostics",
    "notes",
)


def as_sweep(plan: Plan, outcomes: Sequence[Outcome], folder: Path | None) -> Sweep:
    points = [
        {
            "index": outcome.point.index,
            **_values(outcome.point),
            "folder": outcome.point.name,
            "status": outcome.status,
            "message": outcome.message,
            **_results(outcome),
        }
        for outcome in outcomes
    ]
    keys: dict[str, Any] = {"name": plan.spec.name, "parameter": plan.parameter, "parameters": list(plan.keys)}
    if fits := bruggeman_fits(points):
        keys["bruggeman"] = fits
    keys |= {"points": points, "sweep": plan.identity}
    return Sweep(
        {"format_version": SWEEP_VERSION, **keys}, [outcome.report for outcome in outcomes], plan.inputs, folder
    )


def _values(point: Point) -> dict[str, Any]:
    values = [setting.value for setting in point.settings]
    by_key = {setting.key: setting.value for setting in point.settings}
    return {"value": values if len(values) > 1 else values[0], "values": by_key}


def _results(outcome: Outcome) -> dict[str, Any]:
    if outcome.status != "done" or outcome.report is None:
        return {}
    keys: dict[str, Any] = {**outcome.report, "drift_error": drift_error_of(outcome.report)}
    return {key: keys[key] for key in (*_KEYS, *keys.get("errors", ())) if key in keys}


def write_tables(plan: Plan, sweep: Sweep, overwrite: bool, with_picture: bool = True) -> None:
    """An earlier picture goes in any case, since it shows other numbers."""
    records = sweep.records()
    for record in records:  # a whole number is written as in the name of its folder
        for name, value in list(record.items())[: len(plan.keys)]:
            record[name] = int(value) if repr(value).endswith(".0") else value
    contents = {SWEEP_FILE: _json(sweep.report), SWEEP_TABLE: csv_text(records).encode("utf-8", "replace")}
    if with_picture and sweep.has_results:
        from driftcell.results.pictures.figure import drawn

        contents[SWEEP_PICTURE] = drawn(sweep.plot())
    with writing(plan.folder):
        destination(plan, None, overwrite, sweep.has_results).write(contents, obsolete=[SWEEP_PICTURE])


def _json(summary: Mapping[str, Any]) -> bytes:
    """With a line for each point. To indent all their keys would take as long as solving them."""
    head = as_json({key: value for key, value in summary.items() if key != "points"}).removesuffix(b"\n}\n")
    points = ",\n    ".join(map(json.dumps, summary["points"]))
    return head + f',\n  "points": [\n    {points}\n  ]\n}}\n'.encode()


def collect(plan: Plan, overwrite: bool, stale: Sequence[Point]) -> Sweep:
    """Gather the points that are on disk. The `stale` ones were solved with other Python functions."""
    if not plan.folder.is_dir():
        raise InputError(f"there is no folder {plan.folder} to collect from.")
    require_folder(plan, plan.points, overwrite)
    if stale and not overwrite:
        raise edited_functions(plan, stale[0])
    outcomes = [Outcome(point, "missing") if point in stale else outcome(plan, point) for point in plan.points]
    with keeping(sweep := as_sweep(plan, outcomes, plan.folder)):
        write_tables(plan, sweep, overwrite)
    return sweep

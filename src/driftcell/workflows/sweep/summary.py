"""The points of a sweep gathered in sweep.json and sweep.csv."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftcell.results.layout import SWEEP_FILE, SWEEP_TABLE, SWEEP_VERSION
from driftcell.results.report import drift_error_of, form_of, stored_diagnostics, warning_keys
from driftcell.workflows.sweep.plan import Sweep
from driftcell.workflows.sweep.records import Outcome, as_json, write

_NUMBERS = (
    "effective_diffusion",
    "effective_drift",
    "error_estimate",
    "drift_error",
    "porosity",
    "effective_conductivity",
    "tortuosity",
    "lower_bound",
)
_BRACKET = ("central_estimate", "tortuosity_bounds")
_KEYS = (
    *_NUMBERS,
    *_BRACKET,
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


def summary(sweep: Sweep, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The contents of sweep.json."""
    points = [
        {
            "index": outcome.point.index,
            "value": outcome.point.value,
            "folder": outcome.point.name,
            "status": outcome.status,
            "message": outcome.message,
            **_results(outcome),
        }
        for outcome in outcomes
    ]
    keys = {"name": sweep.spec.name, "parameter": sweep.parameter, "points": points, "sweep": sweep.identity}
    return {"format_version": SWEEP_VERSION, **keys}


def _results(outcome: Outcome) -> dict[str, Any]:
    if outcome.status != "done" or outcome.report is None:
        return {}
    keys = {**outcome.report, **warning_keys(stored_diagnostics(outcome.report)), "form": form_of(outcome.report)}
    keys["drift_error"] = drift_error_of(outcome.report)
    return {key: keys[key] for key in _KEYS if key in keys}


def write_tables(sweep: Sweep, outcomes: Sequence[Outcome]) -> None:
    keys = summary(sweep, outcomes)
    rows = [_row(point) for point in keys["points"]]
    columns = list(dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row))
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["parameter_" * (sweep.parameter in columns) + sweep.parameter, *columns])
    for outcome, row in zip(outcomes, rows, strict=True):
        table.writerow([outcome.point.text, *(row.get(column) for column in columns)])
    write(sweep.folder / SWEEP_FILE, as_json(keys))
    write(sweep.folder / SWEEP_TABLE, text.getvalue())


def _row(point: Mapping[str, Any]) -> dict[str, Any]:
    row = {
        key + "_" * bool(place) + "".join(str(i + 1) for i in place): entry
        for key in _NUMBERS
        if key in point
        for place, entry in np.ndenumerate(np.array(point[key], dtype=object))
    }
    message = " ".join(" ".join([point["message"], *point.get("warnings", ())]).split())
    return row | {
        "status": point["status"],
        "method": point.get("method"),
        "mesh": point.get("mesh"),
        "message": "'" * message.startswith(tuple("=+-@")) + message,  # a spreadsheet would run it as a formula
        **_bracket_columns(point),  # last, so that the columns of earlier releases keep their places
    }


def _bracket_columns(point: Mapping[str, Any]) -> dict[str, float | None]:
    columns = {f"central_estimate_{i}": value for i, value in enumerate(point.get("central_estimate", ()), 1)}
    for i, ends in enumerate(point.get("tortuosity_bounds", ()), 1):
        columns[f"tortuosity_low_{i}"], columns[f"tortuosity_high_{i}"] = ends or (None, None)
    return columns

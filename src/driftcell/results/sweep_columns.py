"""A point of sweep.json as a flat row, for sweep.csv and for the picture."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from driftcell.base.text import printable
from driftcell.results.bruggeman import exponents_of
from driftcell.results.further import Entry, entries

NUMBERS = (
    "effective_diffusion",
    "effective_drift",
    "error_estimate",
    "drift_error",
    "porosity",
    "effective_conductivity",
    "tortuosity",
    "lower_bound",
    "upper_bound",
    "specific_surface",
)


def value_text(value: float | str) -> str:
    """That of a varied key, for people to read."""
    return printable(value) if isinstance(value, str) else f"{value:.10g}"


def flattened(name: str, value: Any, joint: str = "_") -> Iterator[tuple[str, Any]]:
    """The entries of a vector or a matrix, each with the name of its column, as `name_12`."""
    if not isinstance(value, list):
        yield name, value
        return
    for place, entry in enumerate(value, 1):
        yield from flattened(f"{name}{joint}{place}", entry, "")


def further_groups(point: Mapping[str, Any]) -> dict[str, list[Entry]]:
    """The numbers of its further quantities, by the names of the parts that have the same units."""
    groups: dict[str, list[Entry]] = defaultdict(list)
    for path, errors in point.get("absolute_errors", {}).items():
        name = " ".join(step for step in path.split(".") if not step.isdecimal())
        groups[name] += entries({**point, "absolute_errors": {path: errors}})
    return groups


def row_of(point: Mapping[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key in NUMBERS:
        if key in point:
            row.update(flattened(key, point[key]))
    for column, value, error in entries(point):
        row[column], row[f"{column}_absolute_error"] = value, error
    row |= {f"{name}_error": error for name, error in point.get("errors", {}).items()}  # relative
    row.update(flattened("bruggeman_exponent", exponents_of(point)))
    for axis, ends in enumerate(point.get("tortuosity_bounds", ()), 1):
        row[f"tortuosity_low_{axis}"], row[f"tortuosity_high_{axis}"] = ends or (None, None)
    if "ends" in point:
        row["ends"] = point["ends"]
    message = " ".join(" ".join([point["message"], *point.get("warnings", ())]).split())
    return row | {
        "method": point.get("method"),
        "mesh": point.get("mesh"),
        "status": point["status"],
        "message": message,
    }

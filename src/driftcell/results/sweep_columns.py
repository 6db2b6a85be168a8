"""A point of sweep.json as a flat row, for sweep.csv and for the picture."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from driftcell.base.text import printable
from driftcell.results.bruggeman import exponents_of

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
)


def value_text(value: float | str) -> str:
    """That of a varied key, for people to read."""
    return printable(value) if isinstance(value, str) else f"{value:.10g}"


def flattened(name: str, value: Any, joint: str = "_") -> Iterator[tuple[str, Any]]:
    """The entries of a result's key, each with the name of its column, as `name.key_12`."""
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from flattened(f"{name}.{key}", entry)
    elif isinstance(value, list):
        for place, entry in enumerate(value, 1):
            yield from flattened(f"{name}{joint}{place}", entry, "" if len(value) < 10 else "_")
    else:
        yield name, value


def further_quantities(point: Mapping[str, Any]) -> Iterator[tuple[str, Any, float | None]]:
    """The dotted name, the value and the relative error of each that has an error of its own, but for the drift."""

    def below(prefix: str, values: Mapping[str, Any], errors: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        for key, error in errors.items():
            if isinstance(error, dict):
                yield from below(f"{prefix}{key}.", values[key], error)
            elif prefix + key not in NUMBERS:
                yield prefix + key, values[key], error

    return below("", point, point.get("errors", {}))


def row_of(point: Mapping[str, Any]) -> dict[str, Any]:
    errors = point.get("errors", {})  # relative
    row: dict[str, Any] = {}
    for key in (*NUMBERS, *errors):
        if key in point:
            row.update(flattened(key, point[key]))
    row |= {f"{column}_error": error for key in errors for column, error in flattened(key, errors[key])}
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

"""The further quantities of a report. Each part that has an error of its own has a path, such as observables.f.mean."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

_RATE_PARTS = ("real", "imaginary")


class Entry(NamedTuple):
    column: str  # of a sweep's table
    value: float
    error: float | None  # absolute


def nested(by_path: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a report. The numbers in a path are places in lists, and come in order."""
    groups: dict[str, Any] = {}
    for path, value in by_path.items():
        first, _, rest = path.partition(".")
        groups.setdefault(first, {})[rest] = value
    return {key: parts[""] if "" in parts else _as_list_if_counted(nested(parts)) for key, parts in groups.items()}


def parts_of(report: Mapping[str, Any]) -> Iterator[tuple[list[str], Any, Any]]:
    """The steps of each path, with the values there and their absolute errors. Those are None if not known."""
    for path, errors in report.get("absolute_errors", {}).items():
        value: Any = report
        for step in (steps := path.split(".")):
            value = value[int(step) if isinstance(value, list) else step]
        yield steps, value, errors


def entries(report: Mapping[str, Any]) -> Iterator[Entry]:
    """Every number of the further quantities, in a report or in a point of a sweep."""
    for steps, values, errors in parts_of(report):
        words = [str(int(step) + 1) if step.isdecimal() else step for step in steps]
        if steps[0] == "relaxation_rates":
            words[-1] = _RATE_PARTS[int(steps[-1])]
        for place, value in np.ndenumerate(values):
            indices = "".join(str(index + 1) for index in place)
            error = None if errors is None else float(np.asarray(errors)[place])
            yield Entry("_".join(filter(None, [*words, indices])), float(value), error)


def _as_list_if_counted(parts: dict[str, Any]) -> Any:
    return list(parts.values()) if all(map(str.isdecimal, parts)) else parts

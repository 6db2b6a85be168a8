"""Numbers with the digits that their error allows."""

from __future__ import annotations

import math
from collections.abc import Sequence

from driftcell.results.report import Report

_DIGITS_WITHOUT_ESTIMATE = 6
_NO_DIGIT = 0.3  # a relative error that leaves the first digit open


def numbers(rows: Sequence[Sequence[float]], size: float, relative_error: float | None) -> list[str]:
    """Aligned rows, rounded so that an error of `relative_error * size` is at most 2 in the last digit."""
    relative = 10.0**-_DIGITS_WITHOUT_ESTIMATE if relative_error is None else max(relative_error, 1e-12)
    largest = max(abs(entry) for row in rows for entry in row)
    last = math.ceil(math.log10(relative * size / 2)) if size > 0 else 0
    first = math.floor(math.log10(max(largest, 10.0**last)))
    if largest >= 0.01 * size > 0:  # never less than one digit
        last = min(last, math.floor(math.log10(largest)))
    if largest <= 0.5 * 10.0**last and not -9 <= last <= 0:
        return ["  ".join("0" * len(row)) for row in rows]
    power = 0 if last <= 0 and (first >= -3 or largest <= 0.5 * 10.0**last) else first
    texts = [
        [f"{round(entry / 10.0**power, power - last) + 0.0:.{max(0, power - last)}f}" for entry in row] for row in rows
    ]
    suffix = f"e{power:+03d}" if power else ""
    width = max(len(text) for row in texts for text in row)
    return ["  ".join(f"{text:>{width}}{suffix}" for text in row) for row in texts]


def uncertain(estimate: float | None) -> list[str]:
    """A line to put beside numbers of which not even the first digit is known."""
    if estimate is None:
        return ["(no digit is certain: there is no error estimate)"]
    return [f"(no digit is certain: the error may be {estimate:.0%})"] if estimate > _NO_DIGIT else []


def norm(rows: Sequence[Sequence[float]]) -> float:
    return math.hypot(*(entry for row in rows for entry in row))


def speed_of(report: Report) -> float:
    """The size against which the drift is rounded: its own, or that with which diffusion crosses the cell."""
    return max(math.hypot(*report["effective_drift"]), norm(report["effective_diffusion"]) / max(report["cell"]))

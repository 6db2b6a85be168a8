"""Numbers with the digits that their error allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from driftcell.base.arrays import entry_scales
from driftcell.results.report import Report, Rows, drift_error_of

_WITHOUT_ESTIMATE = 1e-6  # the relative error that such numbers are rounded for
_LEAST_SHOWN = 1e-12  # likewise, at least
_NO_DIGIT = 0.3  # a relative error that leaves the first digit open
_MOST_ZEROS = 9  # behind the point of an entry that is zero within its error


def number(value: float, size: float, relative_error: float | None) -> str:
    """Rounded so that an error of `relative_error * size` is at most 2 in the last digit."""
    relative = _WITHOUT_ESTIMATE if relative_error is None else max(relative_error, _LEAST_SHOWN)
    last = math.ceil(math.log10(relative * size / 2)) if size > 0 else 0
    if abs(value) >= size > 0:  # what sets its own scale keeps one digit
        last = min(last, math.floor(math.log10(abs(value))))
    rounded = round(value, -last)
    if not rounded:
        return f"{0:.{-last}f}" if -_MOST_ZEROS <= last <= 0 else "0"
    first = Decimal(repr(rounded)).adjusted()
    return f"{rounded:.{-last}f}" if last <= 0 and first >= -3 else f"{rounded:.{first - last}e}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def matrix_entries(matrix: Rows, relative_error: float | None) -> list[list[str]]:
    """Of a diffusion or the like. Each entry has its own digits, since its error goes with its row and column."""
    scales = entry_scales(np.array(matrix)).tolist()
    return [
        [number(entry, (i == j and abs(entry)) or scales[i][j], relative_error) for j, entry in enumerate(row)]
        for i, row in enumerate(matrix)
    ]


def drift_entries(report: Report) -> list[str]:
    """With the digits of its own error. An exact drift has as many as the diffusion."""
    speed, error = speed_of(report), drift_error_of(report)
    relative = error / speed if error and speed else report["error_estimate"]
    return [number(entry, speed, relative) for entry in report["effective_drift"]]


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

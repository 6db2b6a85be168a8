"""Lists of numbers, in which a range such as 0:3:7 stands for many."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.values import Scope, split_entries
from driftcell.formulas.parser import builtin_names

MOST_POINTS = 100_000
_RANGE = "A range is FIRST:LAST:COUNT, as in 0:3:7, or with :log after it for equal ratios"


def read_values(given: Any, key: str, scope: Scope | None = None) -> list[float]:
    """The values in a text with commas between its entries, or in any collection of entries."""
    entries = split_entries(given) if isinstance(given, str) else list(given) if np.iterable(given) else [given]
    if not entries:
        raise CaseError(key, "there are no values.")
    scope, values = scope or Scope(1, builtin_names(1)), list[float]()
    for place, entry in enumerate(entries, 1):
        if isinstance(entry, str) and not entry.strip():
            raise CaseError(key, f"value {place} of {quoted(given)} is empty.")
        values += _range(entry, scope, key) if isinstance(entry, str) and ":" in entry else [scope.number(entry, key)]
    return values


def _range(text: str, scope: Scope, key: str) -> list[float]:
    """The values of a range, as a user would have typed them, 0.3 and not 0.30000000000000004: they name folders."""
    parts = [part.strip() for part in text.split(":")]
    is_logarithmic = parts[-1].lower() == "log"
    if is_logarithmic:
        parts.pop()
    if len(parts) != 3 or not parts[2].isdecimal() or not 2 <= float(parts[2]) <= MOST_POINTS:
        count = f"COUNT is the number of values with both ends, from 2 to {MOST_POINTS:,}, and not a step"
        raise CaseError(key, f"{quoted(text)} is no range. {_RANGE}. {count}.")
    (first, last), steps = (scope.number(part, key) for part in parts[:2]), int(parts[2]) - 1
    if not is_logarithmic:
        start, end = Fraction(repr(first)), Fraction(repr(last))
        return [float(start + (end - start) * k / steps) for k in range(steps + 1)]
    if min(first, last) <= 0 <= max(first, last):
        raise CaseError(
            key, f"the logarithmic range {quoted(text)} reaches 0. Give its first and last values, not exponents."
        )
    return [first, *(float(f"{value:.12g}") for value in np.geomspace(first, last, steps + 1)[1:-1]), last]

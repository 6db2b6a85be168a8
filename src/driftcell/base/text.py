"""Words and numbers for messages."""

from __future__ import annotations

import csv
import difflib
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, to append to a message; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def quoted(value: Any, most: int = 120) -> str:
    """`value` for a message: on one line, without control characters, and cut short."""
    text = repr(value)
    return text if len(text) <= most else f"{text[: most - 20]} ... {text[-15:]}"


def printable(text: object) -> str:
    """A user's text on one line, with nothing in it that a terminal would obey."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in str(text)).split())


def listed(items: Sequence[object], most: int = 12) -> str:
    more = len(items) - most
    return ", ".join(map(str, items[:most])) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 rank" and "2 ranks"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def length_text(length: float) -> str:
    """A length as a case would write it: a simple multiple of pi, or else a number."""
    parts = denominator(length / math.pi, 12, 1e-12)
    if parts is None or not 0 < (count := round(parts * length / math.pi)) < 100:
        return f"{length:.12g}"
    multiple = f"{count}*pi" if count > 1 else "pi"
    return f"{multiple}/{parts}" if parts > 1 else multiple


def denominator(ratio: float, most: int, tolerance: float) -> int | None:
    """The least, up to `most`, with which a positive `ratio` is a fraction within a relative `tolerance`."""
    fitting = (k for k in range(1, most + 1) if math.isclose(k * ratio, round(k * ratio), rel_tol=tolerance))
    return next(fitting, None) if math.isfinite(most * ratio) else None


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    """The records have the same keys. Text that a spreadsheet would run as a formula gets a quote before it."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(records[0])
    for record in records:
        table.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell for cell in record.values()
        )
    return text.getvalue()

"""Words and numbers for messages."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, to append to a message; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def quoted(value: Any, most: int = 120) -> str:
    """`value` for a message: on one line, without control characters, and cut short."""
    text = repr(value)
    return text if len(text) <= most else f"{text[: most - 20]} ... {text[-15:]}"


def length_text(length: float) -> str:
    """As a case would write it: a simple multiple of pi, or else a number."""
    multiple = Fraction(length / math.pi).limit_denominator(12)
    if not 0 < multiple.numerator < 100 or not math.isclose(multiple * math.pi, length, rel_tol=1e-12):
        return f"{length:.12g}"
    return (
        f"{multiple.numerator}*" * (multiple.numerator > 1)
        + "pi"
        + f"/{multiple.denominator}" * (multiple.denominator > 1)
    )

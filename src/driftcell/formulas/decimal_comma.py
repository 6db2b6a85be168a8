"""Commas that may be decimal ones. The callers know only whether their commas have another reading."""

from __future__ import annotations

import re

_WHOLE = re.compile(r"(?<![\w.])(?<![\d.][eE][-+])\d+$")
_FRACTION = re.compile(r"\d+(?![\d.])([eE][-+]?\d+)?")


def decimal_comma(before: str, after: str) -> str:
    """The refusal of a comma between these two texts, or nothing if it cannot be a decimal one."""
    whole, fraction = _WHOLE.search(before[-40:]), _FRACTION.match(after[:40])
    if not (whole and fraction):
        return ""
    return (
        f"'{whole[0]},{fraction[0]}' may hold a decimal comma. Write {whole[0]}.{fraction[0]} for one number, "
        f"or '{whole[0]}, {fraction[0]}' with a space for two."
    )


def decimal_comma_in(text: str) -> str:
    """The refusal of the first comma of `text` that may be a decimal one, or nothing."""
    pieces = text.split(",")
    return next(filter(None, map(decimal_comma, pieces, pieces[1:])), "")

"""The labels that a key of `materials` stands for."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.text import listed

Span = tuple[int, int]  # the least label and the greatest
_TRUTHS = {"false": "0", "true": "1"}


def is_others(key: str) -> bool:
    return key.strip().lower() == "others"


def span(key: str) -> Span | None:
    """The labels of a whole number (also as 3.0), True or False, or a range such as 0..127. None for any other key."""
    try:
        ends = [
            int(end)
            for end in re.split(r"\.\.", _TRUTHS.get(key.strip().lower(), re.sub(r"(?<=\d)\.0$", "", key)), maxsplit=1)
        ]
    except ValueError:
        return None
    return ends[0], ends[-1]


def image_spans(keys: Iterable[str]) -> tuple[Span | None, ...]:
    """The span of each key, with None for `others`. No label is in two of them."""
    spans = {key: span(key) for key in keys}
    if not spans:
        raise CaseError("materials", "an image needs them, as in materials: {0: {diffusion: 1}, 255: solid}.")
    for key, found in spans.items():
        if found is None and not is_others(key):
            cause = "the labels of an image are whole numbers, True or False, ranges such as 0..127, or 'others'."
            raise CaseError("materials", f"'{key}' is no label: {cause}", key)
        if found and found[0] > found[1]:
            raise CaseError("materials", f"the range {key} is empty. Write {found[1]}..{found[0]}.", key)
    if len(others := list(filter(is_others, spans))) > 1:
        raise CaseError("materials", "'others' is given twice.", others[1])
    ordered = sorted((found, key) for key, found in spans.items() if found)
    for ((_, high), before), ((low, _), key) in itertools.pairwise(ordered):
        if low <= high:
            cause = f"the label {low} is given twice, by '{before}' and by '{key}'."
            if ".." in before + key:
                cause += " A range includes both its ends."
            raise CaseError("materials", cause, key)
    return tuple(spans.values())


def unused_materials(keys: Sequence[str], what: str) -> list[Diagnostic]:
    """One warning for all of `keys`. It is no fault if `others` finds nothing left."""
    keys = [key for key in keys if not is_others(key)]
    subject = f"The material {keys[0]} has" if len(keys) == 1 else f"The materials {listed(keys)} have"
    return [Diagnostic(Code.UNUSED_MATERIAL, f"{subject} no {what}.")] if keys else []

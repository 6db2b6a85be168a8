"""The values of one varied key, as a user gives them: lists, ranges and patterns of files."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.arrays import array_text
from driftcell.case.changes import is_path, is_text
from driftcell.case.keys import leaves, plain_copy
from driftcell.case.ranges import read_values
from driftcell.case.reader import read_value
from driftcell.case.values import Scope, split_entries
from driftcell.formulas.parser import builtin_names
from driftcell.results.same_case import digest


@dataclass(frozen=True)
class Setting:
    """One value of one key."""

    key: str
    value: float | str  # as tables show it
    given: Any = field(compare=False)  # as the case takes it

    @classmethod
    def of_number(cls, key: str, number: float) -> Setting:
        """One spelling for each number, so that 0.10 and 1/10 find the work done for 0.1."""
        return cls(key, number, repr(number + 0.0).removesuffix(".0"))

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else str(self.given)


def read_settings(key: str, given: Any, is_parameter: bool, subject: str) -> list[Setting]:
    """`given` is a text with commas between its entries, or any collection of entries. `subject` is for messages."""
    if isinstance(given, str):
        is_one_file = is_path(key) and os.path.exists(given)
        entries = [given] if is_one_file else split_entries(given)
    else:
        entries = list(given) if np.iterable(given) and not isinstance(given, Mapping) else [given]
    if not entries:
        raise CaseError(subject, "there are no values.")
    scope, settings = Scope(1, builtin_names(1)), list[Setting]()
    for place, entry in enumerate(entries, 1):
        if isinstance(entry, os.PathLike):
            entry = os.fspath(entry)
        if isinstance(entry, str) and not entry.strip():
            raise CaseError(subject, f"value {place} of {quoted(given)} is empty.")
        if isinstance(entry, str) and is_text(key) and not is_parameter:
            texts = _files(entry, subject) if is_path(key) else [entry.strip()]
            settings += [Setting(key, text, text) for text in texts]
        elif isinstance(entry, str) and ":" in entry and "{" not in entry:
            settings += [Setting.of_number(key, number) for number in read_values(entry, subject)]
        else:
            try:
                settings.append(Setting.of_number(key, scope.number(entry, subject)))
            except CaseError:
                if is_parameter:
                    raise
                settings.append(_other(key, entry, subject))
    return settings


def _other(key: str, entry: Any, subject: str) -> Setting:
    """A word, a formula, a list, keys or an array."""
    if is_path(key) and hasattr(entry, "__array__"):
        return Setting(key, f"array-{digest(array_text(np.asarray(entry)), 8)}", entry)
    value = read_value(entry, subject) if isinstance(entry, str) else plain_copy(entry)
    if not all(isinstance(leaf, str | int | float | None) for _, leaf in leaves(value, key)):
        raise CaseError(subject, f"expected numbers, texts or lists of them, but found {quoted(entry)}.")
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False).replace('"', "")
    return Setting(key, text, value)


def _files(pattern: str, subject: str) -> list[str]:
    """The files or folders that match, with the numbers in their names in rising order."""
    paths = (os.path.expanduser(spelling) for spelling in (pattern, pattern.strip()))
    found = [path for path in paths if os.path.exists(path)][:1] or glob.glob(os.path.expanduser(pattern.strip()))
    if not found:
        raise CaseError(subject, f"no file matches {quoted(pattern)}. Such a path starts from the current folder.")

    def order(path: str) -> tuple[list[Any], str]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path))], path

    return sorted((path if ".." in path else os.path.normpath(path) for path in found), key=order)

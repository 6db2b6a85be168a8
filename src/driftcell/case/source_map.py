"""Saying where in its file a fault of a case lies, and quoting what the user wrote."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from driftcell.base.errors import InputError

# A message starts with its key. One about the name of an entry goes on to quote that name.
_SUBJECT = re.compile(r"(.*?): (?:(?:unknown key|cannot define|the key) '(.*?)')?")
_LAST_STEP = re.compile(r"(\[\d+\]|\.?[^.]*)$")
TOP = "the case"


@dataclass(frozen=True)
class SourceMap:
    """The line of each key of a file, by paths such as `materials.1.drift[2]`."""

    file: str = ""
    lines: Mapping[str, int] = field(default_factory=dict)

    def error(self, message: str) -> InputError:
        """The error for a message that starts with a key, with the file and line put before it."""
        if self.file and message.startswith(self.file):
            return InputError(message)  # it has been placed already
        subject = _SUBJECT.match(message)
        key = (child(subject[1], subject[2]) if subject[2] else subject[1]) if subject else ""
        folded = {path.lower(): line for path, line in self.lines.items()}
        while key and not (line := self.lines.get(key) or folded.get(key.lower())):
            key = _LAST_STEP.sub("", key, count=1)
        place = f"{self.file}, line {line}" if key else self.file
        return InputError(f"{place}: {message.removeprefix(f'{TOP}: ')}" if place else message)

    @contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from error.__cause__

    def without(self, *keys: str) -> SourceMap:
        """For a case in which these top-level keys no longer come from the file."""
        kept = {path: line for path, line in self.lines.items() if re.split(r"[.\[]", path)[0].lower() not in keys}
        return SourceMap(self.file, kept)


def child(key: str, name: str) -> str:
    return name if key == TOP else f"{key}.{name}"

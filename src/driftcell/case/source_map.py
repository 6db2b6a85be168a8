"""Saying where in its file a fault of a case lies."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from driftcell.base.errors import CaseError, InputError

_LAST_STEP = re.compile(r"(\[\d+\]|\.?[^.]*)$")
TOP = "the case"


@dataclass(frozen=True)
class SourceMap:
    """The line of each key of a file, by paths such as `materials.1.drift[2]`."""

    file: str = ""
    lines: Mapping[str, int] = field(default_factory=dict)
    origin: Path | None = None  # the file that the case began as, from any folder

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file and the line before the message of a CaseError."""
        try:
            yield
        except CaseError as error:
            raise InputError(self._located(error)) from error.__cause__

    def without(self, *keys: str) -> SourceMap:
        """The map of a case in which these top-level keys no longer come from the file."""
        kept = {path: line for path, line in self.lines.items() if re.split(r"[.\[]", path)[0].lower() not in keys}
        return SourceMap(self.file, kept, self.origin)

    def _located(self, error: CaseError) -> str:
        if not self.file:
            return str(error)
        key = error.key if error.entry is None else child(error.key, error.entry)
        folded = {path.lower(): line for path, line in self.lines.items()}
        while key and not (line := self.lines.get(key) or folded.get(key.lower())):
            key = _LAST_STEP.sub("", key, count=1)
        place = f"{self.file}, line {line}" if key else self.file
        return f"{place}: {error.cause if error.key == TOP else error}"


def child(key: str, name: str) -> str:
    return name if key == TOP else f"{key}.{name}"

"""PETSc's options as plain words, read before PETSc starts, since it opens some of its files at once."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

_ALWAYS_READ = ("~/.petscrc", ".petscrc", "petscrc")


def option_files(words: Sequence[str], folder: Path = Path()) -> list[Path]:
    """The files of further options that the words name."""
    return [(folder / word).absolute() for option, word in pairwise(words) if option.startswith("-options_file")]


def environment_words() -> list[str]:
    return _split(os.environ.get("PETSC_OPTIONS", ""))


def files_to_write(words: Sequence[str], folder: Path) -> list[Path]:
    """Every path that PETSc might write, given these words, their files of options, and those that it always reads.

    The viewers are too many to list, so each part of a value such as `ascii:FILE:format` counts as a path.
    """
    words = [*words, *environment_words()]
    files = [*option_files(words), *option_files(words, folder), *(Path(os.path.expanduser(n)) for n in _ALWAYS_READ)]
    paths = []
    for option, value in pairwise([*words, *_words_in(files, set())]):
        if not option.startswith("-options_file"):
            paths += [Path(os.path.expanduser(part)) for part in re.split("[:,]", value) if part]
    return paths


def _words_in(files: Iterable[Path], seen: set[Path]) -> Iterator[str]:
    for file in files:
        if file not in seen and os.path.isfile(file) and os.access(file, os.R_OK):  # PETSc reports any other
            seen.add(file)
            words = _split(re.sub("#.*", "", os.fsdecode(file.read_bytes()).replace("\0", " ")))
            yield from words
            yield from _words_in(option_files(words), seen)


def _split(text: str) -> list[str]:
    return [word.strip("\"'") for word in re.findall(r"\"[^\"]*\"|'[^']*'|\S+", text)]

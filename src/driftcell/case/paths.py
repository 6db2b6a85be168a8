"""The paths among the keys of a case, which start from the folder of its file."""

from __future__ import annotations

import glob
import os
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from driftcell.case.arrays import stands_in
from driftcell.case.petsc_options import split_options

_OPTIONS_FILE = re.compile(r"\W*options_file", re.IGNORECASE)


def with_paths(keys: Mapping[str, Any], changed: Callable[[str], str]) -> dict[str, Any]:
    """A shallow copy of canonical keys, with each path changed."""

    def entry(value: Any, *names: str) -> Any:
        if isinstance(value, dict):
            return {name: entry(each) if name in names else each for name, each in value.items()}
        return changed(value) if isinstance(value, str) and not stands_in(value) else value

    copy = dict(keys)
    if "mesh" in keys:
        copy["mesh"] = entry(keys["mesh"], "file", "image")
    if "data" in keys:
        copy["data"] = {name: entry(value, "file", "values") for name, value in keys["data"].items()}
    if isinstance(petsc := keys.get("petsc"), dict):
        copy["petsc"] = entry(petsc, *filter(_OPTIONS_FILE.fullmatch, petsc))
    elif petsc:
        words = split_options(petsc)
        moved = [entry(word) if k and _OPTIONS_FILE.fullmatch(words[k - 1]) else word for k, word in enumerate(words)]
        copy["petsc"] = petsc if moved == words else shlex.join(moved)
    return copy


def anchored(keys: Mapping[str, Any], folder: Path, if_there: bool = False) -> dict[str, Any]:
    """The keys with paths that hold from any folder. With `if_there`, those of missing files stay as they are."""

    def from_folder(path: str) -> str:
        is_missing = if_there and not (os.path.exists(folder / path) or glob.glob(path, root_dir=folder))
        return str(folder / path) if _is_relative(path) and not is_missing else path

    return with_paths(keys, from_folder)


def paths_in(keys: Mapping[str, Any]) -> list[str]:
    paths = []

    def noted(path: str) -> str:
        paths.append(path)
        return path

    with_paths(keys, noted)
    return paths


def relative_paths(keys: Mapping[str, Any]) -> list[str]:
    return list(filter(_is_relative, paths_in(keys)))


def _is_relative(path: str) -> bool:
    return not os.path.isabs(os.path.expanduser(path))

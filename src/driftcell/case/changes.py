"""Changing a case by the names that `--set` and `--vary` take: a parameter, or the dotted path of any key."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.case.keys import KEYS
from driftcell.case.spec import Spec

_PATH = re.compile(r"mesh\.(file|image)|data\.[^.]+(\.file|\.values)?")
_TEXT = re.compile(r"name|description|.*\.dataset")


def key_named(spec: Spec, name: str) -> str:
    """How the case spells that parameter or key. A parameter hides a key of the same name. Raises InputError."""
    top, *below = (step.strip() for step in steps_of(name))
    if top.lower() == "parameters" and len(below) == 1:
        return spec.parameter(below[0])
    try:
        return spec.parameter(name)
    except InputError:
        if not below and top.lower() not in KEYS:
            raise
    if not all([top, *below]):
        raise InputError(f"{quoted(name)} is no key. Join the names with single dots, as in mesh.image.")
    steps, section = list[str](), spec.to_mapping()
    for step in (top.lower(), *below):
        is_users = steps[-1:] in (["data"], ["materials"], ["variables"], ["observables"], ["petsc"])
        steps.append(step if is_users or step in section else step.lower())
        section = section[steps[-1]] if isinstance(section.get(steps[-1]), dict) else {}
    return ".".join(steps)


def steps_of(key: str) -> list[str]:
    """The names that lead to it. The dots of a range of labels, as in materials.0..127.diffusion, part nothing."""
    return re.split(r"(?<!\d\.)\.(?!\.-?\d)", key)


def is_path(key: str) -> bool:
    return _PATH.fullmatch(key) is not None


def is_text(key: str) -> bool:
    """Whether its value is taken as it is written, although it may look like a number or a list."""
    return is_path(key) or _TEXT.fullmatch(key) is not None


def with_values(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """The case with these values, by the results of `key_named`. Paths start from the current folder."""
    own = spec.parameters
    parameters = {key: value for key, value in values.items() if key in own}
    if len(parameters) == len(values):
        return spec.with_parameters(parameters)
    keys, tops = spec.to_mapping(), set()
    for key, value in values.items():
        *above, last = steps = ["parameters", key] if key in parameters else steps_of(key)
        tops.add(steps[0])
        section = keys
        for step in above:
            if not isinstance(entry := section.get(step), dict):
                is_bare_file = steps[0] == "data" and entry is not None
                section[step] = {"file": entry} if is_bare_file else {}
            section = section[step]
        if is_path(key) and isinstance(value, str):
            value = _from_case_folder(value, spec.folder)
            if isinstance(section.get(last), dict):  # data keep the keys that say how to read them
                section, last = section[last], "values" if "values" in section[last] else "file"
        section[last] = value
    return Spec.read(keys, spec.name, spec.folder, spec.source_map.without(*tops))


def _from_case_folder(written: str, folder: Path) -> str:
    """It stays relative where it can, so that the case and its files may move together."""
    if not written or written.startswith("~"):
        return written
    path = Path(written).absolute()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)

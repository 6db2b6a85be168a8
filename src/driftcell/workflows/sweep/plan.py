"""The points of a sweep, and what makes two sweeps the same."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.caller import spelt
from driftcell.base.errors import CaseError, InputError
from driftcell.base.text import quoted
from driftcell.case.inputs import Inputs
from driftcell.case.keys import LABEL_KEYS
from driftcell.case.spec import Spec
from driftcell.case.values import Scope, split_entries
from driftcell.formulas.parser import builtin_names
from driftcell.readers.references import files_of_array, files_of_mesh, linked_from_hdf5
from driftcell.readers.sources import ArrayFile, ImageFile, MeshFile
from driftcell.results.same_case import digest

_MOST_POINTS = 100_000
_RANGE = "A range is FIRST:LAST:COUNT, as in 0:3:7, or with :log after it for equal ratios"


@dataclass(frozen=True)
class Point:
    index: int
    parameter: str
    value: float

    @property
    def text(self) -> str:
        """One spelling for each number, so that 0.10 and 1/10 find the work done for 0.1."""
        return repr(self.value + 0.0).removesuffix(".0")

    @property
    def name(self) -> str:
        """The name is also that of its folder, which therefore outlasts changes to the list of values."""
        return f"{self.parameter}={self.text}"


@dataclass(frozen=True)
class Plan:
    spec: Spec
    parameter: str
    points: tuple[Point, ...]
    output: Path | None

    @classmethod
    def of(cls, spec: Spec, vary: Any, output: Path | None) -> Plan:
        """`vary` maps the name of a parameter to its values, as a user gives them."""
        option = spelt("--vary", "vary")
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(
                f"{option}: expected a parameter and its values, as in {{'D': [0.1, 0.2]}}, not {quoted(vary)}."
            )
        if len(vary) > 1:
            raise InputError("vary: a sweep varies one parameter. Loop over the others, with case.with_parameters.")
        ((written, given),) = vary.items()
        name, points = spec.parameter(str(written)), dict[float, Point]()
        for index, value in enumerate(_read_values(given, f"{option} {name}")):
            point = Point(index, name, value)
            if points.setdefault(point.value, point) is not point:
                raise InputError(f"{option}: {point.name} is listed twice.")
        return cls(spec, name, tuple(points.values()), output)

    @cached_property
    def folder(self) -> Path:
        """The default folder is the same for the same sweep, whatever its values, and another for any other."""
        return self.output or Path("out", f"{self.spec.stem}-sweep-{self.parameter}-{digest(self.identity, 8)}")

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.picklable(self.spec)

    def point(self, index: int) -> Point:
        option = spelt("--index", "index")
        if not isinstance(index, Integral) or not 0 <= index < len(self.points):
            raise InputError(f"{option}: counts the values from 0 to {len(self.points) - 1}, so it cannot be {index}.")
        return self.points[index]

    def case_at(self, point: Point) -> Spec:
        return self.spec.with_parameters({self.parameter: point.text})

    def is_case_at(self, keys: Mapping[str, Any], point: Point) -> bool:
        """Whether `keys`, from a result, are those of `point`."""
        same_value = keys.get("parameters", {}).get(self.parameter) == point.text
        return same_value and self._shared(keys) == self.identity["case"]

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What all points have in common, as JSON values."""
        mesh, of_mesh = self.spec.mesh, None  # the keys hold the digest of an array
        if isinstance(mesh, MeshFile):
            of_mesh = _digest_of_files(mesh.path, files_of_mesh(mesh.path))
        elif isinstance(mesh, ImageFile) and isinstance(mesh.array, ArrayFile):
            of_mesh = _digest_of_files(mesh.array.path, files_of_array(mesh.array))
        identity = {"parameter": self.parameter, "case": self._shared(self.spec.to_json()), "mesh_sha256": of_mesh}
        data = [_digest_of_files(file.path, files_of_array(file)) for file in self.spec.data_files()]
        return identity | ({"data_sha256": data} if data else {})

    def _shared(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        shared = {key: value for key, value in keys.items() if key not in (*LABEL_KEYS, "tolerance", "petsc", "macro")}
        others = {name: value for name, value in keys.get("parameters", {}).items() if name != self.parameter}
        if shared.get("basis") == "auto":  # the default, which the folders of earlier releases do not name
            del shared["basis"]
        return {"method": "auto", **shared, "parameters": others}

    def differences(self, other: Mapping[str, Any]) -> list[str]:
        """What differs from another identity, by names that a user would know."""
        if other.get("parameter") != self.parameter:
            return [f"the parameter varied, which was {other.get('parameter')}"]
        if other == self.identity:
            return []
        if keys := _differing_keys(self.identity["case"], other.get("case"), ""):
            return keys
        if other.get("data_sha256") != self.identity.get("data_sha256"):
            return ["the contents of the data"]
        return ["the contents of the mesh or image"]


def _differing_keys(ours: Any, theirs: Any, key: str) -> list[str]:
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        names = {**ours, **theirs}
        return [found for name in names for found in _differing_keys(ours.get(name), theirs.get(name), f"{key}.{name}")]
    return [] if ours == theirs else [key[1:] or "the case"]


def _digest_of_files(path: Path, other_files: list[Path]) -> str | None:
    """The digest of their contents, or None if one cannot be read; solving then says why."""
    hashed = hashlib.sha256()
    try:
        for file in filter(Path.is_file, [path, *other_files, *linked_from_hdf5(path)]):
            with file.open("rb") as stream:
                while block := stream.read(2**22):
                    hashed.update(block)
        return hashed.hexdigest() if other_files or path.exists() else None
    except OSError:
        return None


def _read_values(given: Any, key: str) -> list[float]:
    """The values in a text with commas between its entries, or in any collection of entries."""
    entries = split_entries(given) if isinstance(given, str) else list(given) if np.iterable(given) else [given]
    if not entries:
        raise CaseError(key, "there are no values.")
    scope, values = Scope(1, builtin_names(1)), list[float]()
    for place, entry in enumerate(entries, 1):
        if isinstance(entry, str) and not entry.strip():
            raise CaseError(key, f"value {place} of {quoted(given)} is empty.")
        values += _range(entry, scope, key) if isinstance(entry, str) and ":" in entry else [scope.number(entry, key)]
    return values


def _range(text: str, scope: Scope, key: str) -> list[float]:
    """The values of a range, as a user would have typed them, 0.3 and not 0.30000000000000004: they name folders."""
    parts = [part.strip() for part in text.split(":")]
    is_logarithmic = parts[-1].lower() == "log"
    if is_logarithmic:
        parts.pop()
    if len(parts) != 3 or not parts[2].isdecimal() or not 2 <= float(parts[2]) <= _MOST_POINTS:
        count = f"COUNT is the number of values with both ends, from 2 to {_MOST_POINTS:,}, and not a step"
        raise CaseError(key, f"{quoted(text)} is no range. {_RANGE}. {count}.")
    (first, last), steps = (scope.number(part, key) for part in parts[:2]), int(parts[2]) - 1
    if not is_logarithmic:
        start, end = Fraction(repr(first)), Fraction(repr(last))
        return [float(start + (end - start) * k / steps) for k in range(steps + 1)]
    if min(first, last) <= 0 <= max(first, last):
        raise CaseError(
            key, f"the logarithmic range {quoted(text)} reaches 0. Give its first and last values, not exponents."
        )
    return [first, *(float(f"{value:.12g}") for value in np.geomspace(first, last, steps + 1)[1:-1]), last]

"""The points of a sweep, and what makes two sweeps the same."""

from __future__ import annotations

import hashlib
import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.base.text import printable, quoted
from driftcell.case.changes import is_path, key_named, steps_of, with_values
from driftcell.case.inputs import Inputs
from driftcell.case.keys import LABEL_KEYS
from driftcell.case.ranges import MOST_POINTS
from driftcell.case.spec import Spec
from driftcell.readers.references import files_of_array, files_of_mesh, linked_from_hdf5
from driftcell.readers.sources import ArrayFile, ImageFile, MeshFile
from driftcell.results.same_case import digest
from driftcell.workflows.sweep.values import Setting, read_settings

_LONGEST_NAME = 200  # bytes
_ESCAPED = re.compile(r"[^\w .,+\-()\[\]]")


@dataclass(frozen=True)
class Point:
    index: int
    settings: tuple[Setting, ...]  # one for each key that is varied

    @property
    def given(self) -> dict[str, Any]:
        return {setting.key: setting.given for setting in self.settings}

    @cached_property
    def name(self) -> str:
        """The name is also that of its folder, which therefore outlasts changes to the list of values."""
        name = ",".join(f"{_escaped(setting.key)}={_escaped(setting.text)}" for setting in self.settings)
        if len(encoded := name.encode()) <= _LONGEST_NAME:
            return name
        return f"{encoded[: _LONGEST_NAME - 20].decode(errors='ignore')}~{digest(name, 16)}"


@dataclass(frozen=True)
class Plan:
    spec: Spec
    keys: tuple[str, ...]  # those that are varied: parameters, or dotted keys of the case
    points: tuple[Point, ...]  # every combination of their values. The last key changes fastest
    output: Path | None
    _identities: dict[str, dict[str, Any]] = field(default_factory=dict, compare=False)  # by the names of points
    _hashes: dict[tuple[Path, ...], str | None] = field(default_factory=dict, compare=False)  # by the files

    @classmethod
    def of(cls, spec: Spec, vary: Any, output: Path | None) -> Plan:
        """`vary` maps parameters or keys to their values, as a user gives them."""
        option = spelt("--vary", "vary")
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(
                f"{option}: expected a parameter and its values, as in {{'D': [0.1, 0.2]}}, not {quoted(vary)}."
            )
        keys = tuple(key_named(spec, str(written)) for written in vary)
        require_apart(keys, option)
        columns = []
        for key, given in zip(keys, vary.values(), strict=True):
            column = dict[str, Setting]()
            for setting in read_settings(key, given, key in spec.parameters, f"{option} {printable(key)}"):
                if column.setdefault(setting.text, setting) is not setting:
                    raise InputError(f"{option}: {printable(f'{key}={setting.text}')} is listed twice.")
            columns.append(column.values())
        if (count := math.prod(map(len, columns))) > MOST_POINTS and len(keys) > 1:
            raise InputError(f"{option}: these values make {count:,} combinations, and {MOST_POINTS:,} are the most.")
        return cls(spec, keys, tuple(itertools.starmap(Point, enumerate(itertools.product(*columns)))), output)

    @property
    def parameter(self) -> str:
        return ", ".join(self.keys)

    @cached_property
    def folder(self) -> Path:
        """The default folder is the same for the same sweep, whatever its values, and another for any other."""
        varied = _escaped("-".join(self.keys))[:25]
        return self.output or Path("out", f"{self.spec.stem}-sweep-{varied}-{digest(self.identity, 8)}")

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.picklable(self.spec, *map(Path, self._paths))

    @cached_property
    def varies_parameters_only(self) -> bool:
        """Otherwise its points may read other files than the case itself."""
        return self._parameters.issuperset(self.keys)

    def require_in_force(self, options: Mapping[str, Any]) -> None:
        """Refuse an option that would override a varied key, or be overridden by it."""
        for name, value in options.items():
            keys = {name, f"mesh.{name}", *(["mesh"] if name in ("resolution", "refine") else [])} - self._parameters
            if value is not None and (both := keys.intersection(self.keys)):
                raise InputError(f"{both.pop()} is varied, so it does not go with {spelt(f'--{name}', name)}.")

    def point(self, index: int) -> Point:
        option = spelt("--index", "index")
        if not isinstance(index, Integral) or not 0 <= index < len(self.points):
            raise InputError(f"{option}: counts the values from 0 to {len(self.points) - 1}, so it cannot be {index}.")
        return self.points[index]

    def case_at(self, point: Point) -> Spec:
        return with_values(self.spec, point.given)

    def is_case_at(self, keys: Mapping[str, Any], point: Point) -> bool:
        """Whether `keys`, from a result, are those of `point`."""
        if self.varies_parameters_only:  # which spares reading the case again
            same_values = all(keys.get("parameters", {}).get(key) == text for key, text in point.given.items())
            return same_values and self._shared(keys) == self.identity["case"]
        try:
            return _meaningful(keys) == _meaningful(self.case_at(point).to_json())
        except InputError:
            return False

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What all points have in common, as JSON values."""
        files = self._digests(self.spec) if self.varies_parameters_only else {}
        return {"parameter": self.parameter, "case": self._shared(self.spec.to_json()), **files}

    def identity_at(self, point: Point) -> dict[str, Any]:
        """The same with the contents of the point's files, where these may be its own."""
        if self.varies_parameters_only:
            return self.identity
        if point.name not in self._identities:
            try:
                self._identities[point.name] = self.identity | self._digests(self.case_at(point))
            except InputError:  # the point fails in its turn
                return self.identity
        return self._identities[point.name]

    def differences(self, other: Mapping[str, Any], point: Point | None = None) -> list[str]:
        """What differs from another identity of the sweep, or of that point, by names that a user would know."""
        own = self.identity_at(point) if point else self.identity
        if other.get("parameter") != self.parameter:
            return [f"the parameter varied, which was {other.get('parameter')}"]
        if other == own:
            return []
        if keys := _differing_keys(own["case"], other.get("case"), ""):
            return keys
        if other.get("data_sha256") != own.get("data_sha256"):
            return ["the contents of the data"]
        return ["the contents of the mesh or image"]

    def _digests(self, spec: Spec) -> dict[str, Any]:
        """Of the files of a case. The keys hold the digest of an array."""

        def of(*files: Path) -> str | None:
            if files not in self._hashes:
                self._hashes[files] = _digest_of_files(files[0], list(files[1:]))
            return self._hashes[files]

        mesh, of_mesh = spec.mesh, None
        if isinstance(mesh, MeshFile):
            of_mesh = of(mesh.path, *files_of_mesh(mesh.path))
        elif isinstance(mesh, ImageFile) and isinstance(mesh.array, ArrayFile):
            of_mesh = of(mesh.array.path, *files_of_array(mesh.array))
        data = [of(file.path, *files_of_array(file)) for file in spec.data_files()]
        return {"mesh_sha256": of_mesh} | ({"data_sha256": data} if data else {})

    @property
    def _paths(self) -> set[str]:
        settings = (setting for point in self.points for setting in point.settings)
        return {each.given for each in settings if is_path(each.key) and isinstance(each.given, str)}

    def _shared(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        shared = _meaningful(keys)
        for key in self.keys:
            shared = _without(shared, ["parameters", key] if key in self._parameters else steps_of(key))
        return shared

    @cached_property
    def _parameters(self) -> set[str]:
        return set(self.spec.parameters)


def require_apart(keys: Sequence[str], option: str) -> None:
    """Refuse keys of which one would undo another."""
    for first, second in itertools.permutations(keys, 2):
        if f"{second}.".startswith(f"{first}."):
            raise InputError(f"{option}: {printable(second)} is given twice.")


def _escaped(text: str) -> str:
    """A user's text as a part of a file's name. Different texts stay different."""
    return _ESCAPED.sub(lambda found: "".join(f"%{byte:02X}" for byte in os.fsencode(found[0])), text)


def _meaningful(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that make a case what it is."""
    kept = {key: value for key, value in keys.items() if key not in (*LABEL_KEYS, "tolerance", "petsc", "macro")}
    if kept.get("basis") == "auto":  # the default, which the folders of earlier releases do not name
        del kept["basis"]
    return {"method": "auto", **kept, "parameters": keys.get("parameters", {})}


def _without(keys: Mapping[str, Any], steps: list[str]) -> dict[str, Any]:
    first, *below = steps
    if not below:
        return {key: value for key, value in keys.items() if key != first}
    return {**keys, first: _without(keys[first], below)} if isinstance(keys.get(first), dict) else dict(keys)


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

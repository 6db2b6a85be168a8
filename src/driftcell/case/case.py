"""A case: what the user asks for, checked."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.case.expression import ZERO
from driftcell.case.formula import builtin_names
from driftcell.case.medium import Box, Material, Medium
from driftcell.case.reader import read_document
from driftcell.case.values import Scope, choice, mapping
from driftcell.errors import InputError, suggestion

METHODS = ("auto", "regular", "cordes")
_KEYS = "dimension cell parameters diffusion drift potential form source method mesh materials petsc macro".split()  # noqa: SIM905
_MESH_KEYS = {"resolution": (), "file": ("refine",), "image": ("spacing", "crop", "refine", "mirror", "dataset")}
_DEFAULT_RESOLUTION = {1: 1024, 2: 128, 3: 32, 4: 12}


class Case:
    """A cell problem, given by the keys of a case file as a mapping or as keywords.

    `diffusion`, `drift`, `potential` and `source` may also be functions of points of shape (m, n).
    """

    def __init__(self, keys: Mapping[str, Any] | None = None, /, **keywords: Any) -> None:
        given = {**mapping({} if keys is None else keys, "the case"), **keywords}
        self._document: dict[str, Any] = dict(mapping(_plain(given), "the case", _KEYS))
        self._name, self._folder = "case", Path.cwd()
        self._check()

    @classmethod
    def from_mapping(cls, keys: Mapping[str, Any]) -> Case:
        return cls(keys)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Case:
        path = Path(path)
        document = read_document(path)
        try:
            case = cls(document)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        case._name, case._folder = path.stem, path.absolute().parent
        return case

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Case:
        """The same case with other values for some of its parameters."""
        parameters = dict(self._document.get("parameters", {}))
        for name, value in {**(values or {}), **keywords}.items():
            if name not in parameters:
                hint = suggestion(name, parameters) or f" It has: {', '.join(parameters) or 'none'}."
                raise InputError(f"the case has no parameter '{name}' to set.{hint}")
            parameters[name] = value
        return self._changed(parameters=parameters)

    def to_mapping(self) -> dict[str, Any]:
        """The keys of the case, from which `Case` builds it again."""
        return dict(_plain(self._document))

    # What follows is for the rest of the package, and may change.

    def _overridden(self, resolution: Any = None, method: str | None = None) -> Case:
        """The case as the options of a run change it."""
        keys: dict[str, Any] = {} if method is None else {"method": method}
        if resolution is not None:
            if self._mesh_kind != "resolution":
                raise InputError(f"resolution: the mesh comes from the {self._mesh_kind}; set mesh.refine instead.")
            keys["mesh"] = {"resolution": resolution}
        return self._changed(**keys) if keys else self

    def _changed(self, **keys: Any) -> Case:
        case = Case({**self._document, **keys})
        case._name, case._folder = self._name, self._folder
        return case

    def _check(self) -> None:
        document = self._document
        self._method = choice(document.get("method", "auto"), "method", METHODS)
        self._petsc = _petsc_options(document.get("petsc", {}))
        self._mesh = mapping(document.get("mesh", {}), "mesh")
        self._mesh_kind = next((kind for kind in ("file", "image") if kind in self._mesh), "resolution")
        others = ("file", "image") if self._mesh_kind == "resolution" else ()
        mapping(self._mesh, "mesh", (self._mesh_kind, *_MESH_KEYS[self._mesh_kind], *others))
        self._materials = mapping(document.get("materials", {}), "materials")
        if self._materials:
            if self._mesh_kind == "resolution":
                raise InputError("materials: they need labels, from mesh: {file: ...} or mesh: {image: ...}.")
            if "form" not in document:
                raise InputError(
                    "form: must be given with materials, since the two forms give very different answers. "
                    "Conduction and diffusion through a composite are 'form: divergence'."
                )
            for key in ("diffusion", "drift"):
                if key in document:
                    raise InputError(f"{key}: with materials, give it for each material instead.")
        if self._mesh_kind == "resolution":
            if "dimension" not in document:
                raise InputError("dimension: is missing; give 1, 2, 3 or 4.")
            dimension = Scope(1, {}).integer(document["dimension"], "dimension", 1)
            if dimension > 4:
                raise InputError(f"dimension: must be 1, 2, 3 or 4, not {dimension}.")
            scope = self._scope(dimension)
            sides = scope.per_axis(document.get("cell", 1), "cell")
            self._box = Box((0.0,) * dimension, tuple(scope.positive(side, "cell") for side in sides))
            counts = scope.per_axis(self._mesh.get("resolution", _DEFAULT_RESOLUTION[dimension]), "mesh.resolution")
            self._resolution = tuple(scope.integer(count, "mesh.resolution", 3) for count in counts)
            self._medium(self._box)

    def _scope(self, dimension: int) -> Scope:
        names = builtin_names(dimension)
        reserved = set(names)
        for name, value in mapping(self._document.get("parameters", {}), "parameters").items():
            if name in reserved or not name.isidentifier():
                cause = "it already names a coordinate or pi" if name in reserved else "it is not a name"
                raise InputError(f"parameters: cannot define '{name}': {cause}.")
            names[name] = Scope(dimension, names).scalar(value, f"parameters.{name}")
        return Scope(dimension, names)

    def _medium(self, box: Box) -> Medium:
        """The coefficients on `box`, which a mesh file or an image may have supplied."""
        document, scope = self._document, self._scope(box.dimension)
        divergence = (
            choice(document.get("form", "nondivergence"), "form", ("nondivergence", "divergence")) == "divergence"
        )
        potential = scope.scalar(document.get("potential", 0), "potential")

        def material(keys: Mapping[str, Any], prefix: str) -> Material:
            if "diffusion" not in keys:
                raise InputError(f"{prefix}diffusion: is missing.")
            diffusion = scope.matrix(keys["diffusion"], f"{prefix}diffusion")
            drift = scope.vector(keys["drift"], f"{prefix}drift") if "drift" in keys else (ZERO,) * box.dimension
            return Material(prefix, box, divergence, diffusion, drift, potential)

        materials = [
            None
            if keys == "solid"
            else material(mapping(keys, f"materials.{label}", ("diffusion", "drift")), f"materials.{label}.")
            for label, keys in self._materials.items()
        ]
        source = scope.vector(document["source"], "source") if "source" in document else None
        return Medium(box, divergence, materials or [material(document, "")], potential, source)


def _plain(value: Any) -> Any:
    """A copy made of dicts with text keys, lists and Python scalars."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple) else value


def _petsc_options(value: Any) -> list[str]:
    """The `petsc` key as command-line words."""
    if isinstance(value, str):
        try:
            words = shlex.split(value)
        except ValueError as error:
            raise InputError(f"petsc: cannot read the options: {error}.") from None
        if words and not words[0].startswith("-"):
            raise InputError(f"petsc: an option starts with a dash, as in '-{words[0]}'.")
        return words
    words = []
    for name, setting in mapping(value, "petsc").items():
        if isinstance(setting, list | Mapping):
            raise InputError(f"petsc.{name}: expected one value, but found {setting!r}.")
        words += ["-" + name.lstrip("-"), *([] if setting in (None, "") else [str(setting)])]
    return words

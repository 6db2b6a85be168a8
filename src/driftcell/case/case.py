"""A case: what the user asks for, checked."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftcell.base import limits
from driftcell.base.errors import InputError, quoted, suggestion
from driftcell.case.keys import MATERIAL_KEYS, METHODS, canonical, mesh_kind, plain_copy
from driftcell.case.petsc_options import petsc_words
from driftcell.case.source_map import TOP, SourceMap
from driftcell.case.values import Scope, choice, mapping
from driftcell.formulas.expression import ZERO, entries, nodes
from driftcell.formulas.lexer import plain_name
from driftcell.formulas.parser import builtin_names
from driftcell.medium.medium import Material, Medium
from driftcell.medium.tilt import refuse_tilt
from driftcell.medium.unit_cell import UnitCell

_DEFAULT_RESOLUTION = {1: 1024, 2: 128, 3: 32, 4: 12}
_SIDES = (1e-30, 1e30)  # volumes and squared gradients must stay within double precision


class Case:
    """A cell problem, given by the keys of a case file as a mapping or as keywords.

    `diffusion`, `noise`, `drift`, `potential` and `source` may also be functions of points of shape (m, n).
    """

    def __init__(self, keys: Mapping[str, Any] | None = None, /, **keywords: Any) -> None:
        self._read({**mapping({} if keys is None else keys, TOP), **keywords}, "case", Path.cwd(), SourceMap())

    @classmethod
    def from_mapping(cls, keys: Mapping[str, Any]) -> Case:
        return cls(keys)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Case:
        from driftcell.case.reader import read_document

        path = Path(path)
        document, places = read_document(path)
        return cls.__new__(cls)._read(document, path.stem, path.absolute().parent, places)

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Case:
        """The same case with other values for some of its parameters."""
        parameters = dict(self._document.get("parameters", {}))
        written = {plain_name(name): name for name in parameters}
        for name, value in {**(values or {}), **keywords}.items():
            if (known := written.get(plain_name(str(name)))) is None:
                alike = [other for other in parameters if other.lower() == str(name).lower()]
                hint = suggestion(alike[0] if alike else str(name), parameters)
                hint = hint or f" It has: {', '.join(parameters) or 'none'}."
                raise InputError(f"the case has no parameter {quoted(name)} to set.{hint}")
            parameters[known] = value
        return self._changed(parameters=parameters)

    def to_mapping(self) -> dict[str, Any]:
        """The keys of the case, from which `Case` builds it again."""
        return dict(plain_copy(self._document))

    # What follows is for the rest of the package, and may change.

    def _overridden(self, resolution: Any = None, method: str | None = None) -> Case:
        """The case as the options of a run change it."""
        keys: dict[str, Any] = {} if method is None else {"method": choice(method, "method", METHODS)}
        if resolution is not None:
            if self._mesh_kind != "resolution":
                raise InputError(f"resolution: the mesh comes from the {self._mesh_kind}; set mesh.refine instead.")
            self._counts(self._scope(self._unit_cell.dimension), plain_copy(resolution), "resolution")
            keys["mesh"] = {"resolution": resolution}
        return self._changed(**keys) if keys else self

    def _changed(self, **keys: Any) -> Case:
        return Case.__new__(Case)._read(
            {**self._document, **keys}, self._name, self._folder, self._places.without(*keys)
        )

    def _read(self, keys: Any, name: str, folder: Path, places: SourceMap) -> Case:
        self._name, self._folder, self._places = name, folder, places
        with places.locating():
            document = self._document = canonical(keys)
            self._method: str = document.get("method", "auto")
            self._petsc = petsc_words(document.get("petsc", {}), folder)
            self._mesh: Mapping[str, Any] = document.get("mesh", {})
            self._mesh_kind = mesh_kind(self._mesh)
            self._materials: Mapping[str, Any] = document.get("materials", {})
            if self._materials:
                self._check_materials()
            if self._mesh_kind == "resolution":
                self._read_grid()
        if self._mesh_kind == "resolution":
            self._medium(self._unit_cell)
        return self

    def _check_materials(self) -> None:
        if self._mesh_kind == "resolution":
            raise InputError("materials: they need labels, from mesh: {file: ...} or mesh: {image: ...}.")
        if "form" not in self._document:
            raise InputError(
                "form: must be given with materials, since the two forms give very different answers. "
                "Conduction and diffusion through a composite are 'form: divergence'."
            )
        for key in MATERIAL_KEYS:
            if key in self._document:
                raise InputError(f"{key}: with materials, give it for each material instead.")

    def _read_grid(self) -> None:
        if "dimension" not in self._document:
            raise InputError("dimension: is missing; give 1, 2, 3 or 4.")
        given = self._document["dimension"]
        dimension = Scope(1, {}).number(given.rstrip("dD") if isinstance(given, str) else given, "dimension")
        if dimension not in (1, 2, 3, 4):
            raise InputError(f"dimension: must be 1, 2, 3 or 4, not {dimension:g}.")
        scope = self._scope(int(dimension))
        sides = tuple(scope.positive(side, "cell") for side in scope.per_axis(self._document.get("cell", 1), "cell"))
        if not _SIDES[0] <= min(sides) <= max(sides) <= _SIDES[1]:
            raise InputError(f"cell: choose units in which the sides lie between {_SIDES[0]:g} and {_SIDES[1]:g}.")
        self._unit_cell = UnitCell((0.0,) * scope.dimension, sides)
        resolution = self._mesh.get("resolution", _DEFAULT_RESOLUTION[scope.dimension])
        self._resolution = self._counts(scope, resolution, "mesh.resolution")

    @staticmethod
    def _counts(scope: Scope, resolution: Any, key: str) -> tuple[int, ...]:
        return tuple(scope.integer(count, key, 3) for count in scope.per_axis(resolution, key))

    def _scope(self, dimension: int, unit_cell: UnitCell | None = None) -> Scope:
        names = builtin_names(dimension)
        later: OrderedDict[str, tuple[str, Any]] = OrderedDict()
        for written, value in mapping(self._document.get("parameters", {}), "parameters").items():
            name = plain_name(written)
            refusal = f"parameters: cannot define {quoted(written)}"
            if name is None:
                raise InputError(f"{refusal}: it is not a name.")
            if name in names:
                raise InputError(f"{refusal}: it already names a coordinate or pi.")
            if name in later:
                raise InputError(f"{refusal}: it is the same name as '{later[name][0]}'.")
            later[name] = written, value
        scope = Scope(dimension, names, later, unit_cell)
        for name, (written, value) in list(later.items()):
            names[name] = scope.scalar(value, f"parameters.{written}")
            del later[name]
        return scope

    def _medium(self, unit_cell: UnitCell) -> Medium:
        """The coefficients on `unit_cell`, which a mesh file or an image may have supplied."""
        document = self._document
        divergence = document.get("form") == "divergence"

        def material(keys: Mapping[str, Any], prefix: str) -> Material:
            if "diffusion" in keys and "noise" in keys:
                raise InputError(f"{prefix}noise: give it or the diffusion, not both: the diffusion is σσᵀ/2.")
            name, read = ("noise", scope.noise) if "noise" in keys else ("diffusion", scope.matrix)
            if name not in keys:
                raise InputError(f"{prefix}diffusion: is missing. Give it, or the noise σ of an SDE.")
            diffusion = read(keys[name], prefix + name)
            drift = scope.vector(keys["drift"], f"{prefix}drift") if "drift" in keys else (ZERO,) * unit_cell.dimension
            fills_cell = self._mesh_kind == "resolution"
            return Material(prefix, unit_cell, divergence, diffusion, drift, potential, name, fills_cell, self._places)

        with self._places.locating():
            scope = self._scope(unit_cell.dimension, unit_cell)
            potential = scope.scalar(document.get("potential", 0), "potential")
            materials = [
                None if keys == "solid" else material(keys, f"materials.{label}.")
                for label, keys in self._materials.items()
            ]
            source = scope.vector(document["source"], "source") if "source" in document else None
            medium = Medium(unit_cell, divergence, materials or [material(document, "")], potential, source)
            formulas = [entry for fluid in medium.fluids for entry in (*entries(fluid.diffusion), *fluid.drift)]
            if len(nodes([*formulas, potential, *(source or ())])) > limits.OPERATIONS:
                raise InputError(
                    f"{TOP}: with their parameters put in, the formulas may have {limits.OPERATIONS:,} operations, "
                    "and these have more."
                )
            refuse_tilt(medium)
        return medium

"""A case, parsed and checked once. This is all that the other layers know of it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import CaseError, InputError
from driftcell.base.text import printable, quoted, suggestion
from driftcell.case.arrays import array_text, function_text, stands_in
from driftcell.case.coefficients import (
    check_materials,
    constants_scope,
    formula_scope,
    parameter_values,
    read_model,
    read_terms,
)
from driftcell.case.compute import Compute, read_compute, sets_domain, with_changes, with_disturbances, with_observables
from driftcell.case.data import Data, DataReader, data_diagnostics, refuse_unsound_data
from driftcell.case.ends import periodic_key
from driftcell.case.goal import DEFAULT_GOAL, Goal
from driftcell.case.keys import BASES, LABEL_KEYS, METHODS, asks_for_mesh, canonical, leaves, mesh_kind, plain_copy
from driftcell.case.macro import MacroSpec, read_macro
from driftcell.case.mesh_keys import read_dimension, read_mesh
from driftcell.case.period import read_period
from driftcell.case.petsc_options import petsc_words
from driftcell.case.source_map import TOP, SourceMap
from driftcell.case.values import Scope, choice
from driftcell.formulas.lexer import plain_name
from driftcell.formulas.tables import Table
from driftcell.model.model import Model
from driftcell.model.unit_cell import UnitCell
from driftcell.readers.sources import ArrayFile, Grid, MeshSource


@dataclass(frozen=True)
class Formulas:
    """The keys that are functions of position, and so need the unit cell."""

    model: Model
    compute: Compute
    macro: MacroSpec | None
    data_digests: Mapping[str, str]  # of the contents, by name
    diagnostics: list[Diagnostic]  # on the data
    voxel_data: Mapping[str, Table]  # by name, those that have a value for each voxel of an image
    periodic_key: str | None  # the first that needs a periodic cell


@dataclass(frozen=True, eq=False)
class Spec:
    name: str
    folder: Path  # that relative paths start from
    source_map: SourceMap
    method: str
    basis: str
    states_form: bool  # otherwise the default holds
    petsc: tuple[str, ...]  # as words of a command line
    mesh: MeshSource
    period: float | None  # in time
    steps: int | None  # in the period, if the case gives them
    constants: Scope  # reads a number, which may use the parameters
    _keys: Mapping[str, Any]
    _data: DataReader
    _formulas: dict[UnitCell, Formulas] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Any, name: str, folder: Path, source_map: SourceMap, data: DataReader | None = None) -> Spec:
        """Raises InputError. The formulas on a mesh file or an image are checked once that has been opened."""
        with source_map.locating():
            keys = canonical(given)
            _refuse_stand_ins(keys)
            petsc = tuple(petsc_words(keys.get("petsc", {}), folder))
            check_materials(keys)
            dimension = read_dimension(keys)
            constants = constants_scope(keys, dimension if mesh_kind(keys) == "resolution" else None)
            mesh = read_mesh(keys, dimension, constants, folder)
            period, steps = read_period(keys, constants)
            _read_tolerance(keys, constants)
        method, basis, data = keys.get("method", "auto"), keys.get("basis", "auto"), data or DataReader(keys, folder)
        name = printable(keys.get("name", "")) or name
        spec = cls(
            name, folder, source_map, method, basis, "form" in keys, petsc, mesh, period, steps, constants, keys, data
        )
        if isinstance(mesh, Grid):
            spec.formulas(mesh.unit_cell)
        return spec

    def __reduce__(self) -> tuple[Any, ...]:
        # Expressions are compared by identity, so a copy parses its own.
        return Spec.read, (self._keys, self.name, self.folder, self.source_map)

    @property
    def asks_for_mesh(self) -> bool:
        return asks_for_mesh(self._keys)

    def goal(self, tolerance: float | None, estimate: bool = True) -> Goal | None:
        """What a run with these options refines to, or None if it keeps to one mesh. Options come before keys."""
        if tolerance is not None:
            return Goal(tolerance)
        if not estimate:
            return None
        if written := _read_tolerance(self._keys, self.constants):
            return Goal(written)
        return None if self.asks_for_mesh else DEFAULT_GOAL

    def formulas(self, unit_cell: UnitCell) -> Formulas:
        """Raises InputError. `unit_cell` is that of `mesh`."""
        if unit_cell not in self._formulas:
            with self.source_map.locating():
                keys, data = self._keys, self._data(unit_cell.dimension, self.constants, self.mesh)
                scope = self._scope(unit_cell, data, fold=True)
                model = read_model(keys, unit_cell, self.period, scope)
                compute, model = read_compute(keys, scope), with_observables(model, keys, scope, self.period)
                if compute.relaxation and isinstance(self.mesh, Grid):
                    model = with_disturbances(model, compute.relaxation)
                if names := [name for name in compute.derivatives if not self.sets_domain(name, unit_cell)]:
                    model = with_changes(model, self.parametric_model(unit_cell), names, self.period)
                refuse_unsound_data(data, model)
                macro = read_macro(keys["macro"], unit_cell, scope) if "macro" in keys else None
            digests = {name: each.table.digest for name, each in data.items()}
            by_voxel = {name: each.table for name, each in data.items() if each.by_voxel}
            self._formulas[unit_cell] = Formulas(
                model, compute, macro, digests, data_diagnostics(data), by_voxel, periodic_key(keys, model)
            )
        return self._formulas[unit_cell]

    def parametric_model(self, unit_cell: UnitCell) -> Model:
        """The model as it is written, with its parameters as nodes. Its terms are for `parameter_derivative`.

        The cell, the period, the data and the choice of solid materials have the parameters' values put in.
        """
        data = self._data(unit_cell.dimension, self.constants, self.mesh)
        return read_terms(self._keys, unit_cell, self.period, self._scope(unit_cell, data, fold=False))

    def sets_domain(self, name: str, unit_cell: UnitCell) -> bool:
        """Whether that parameter enters the cell, the period, the mesh or the range of a variable."""
        data = self._data(unit_cell.dimension, self.constants, self.mesh)
        return sets_domain(self._keys, name, self._scope(unit_cell, data, fold=False))

    def _scope(self, unit_cell: UnitCell, data: Mapping[str, Data], fold: bool) -> Scope:
        tables = {name: each.expression(unit_cell) for name, each in data.items()}
        return formula_scope(self._keys, unit_cell, self.period, tables, fold)

    def to_mapping(self) -> dict[str, Any]:
        """The keys as they were written."""
        return dict(plain_copy(self._keys))

    def to_json(self) -> dict[str, Any]:
        """The keys as JSON values, in which a short text stands for an array or a Python function."""

        def text(value: Any) -> str:
            return array_text(value) if isinstance(value, np.ndarray) else function_text(value)

        return dict(json.loads(json.dumps(self._keys, default=text)))

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [leaf for _, leaf in leaves(self._keys, TOP) if callable(leaf)]

    @property
    def parameters(self) -> dict[str, Any]:
        return parameter_values(self._keys, self.constants)

    @property
    def stem(self) -> str:
        """The name, as the start of a file's. It leads to no other folder, and is neither hidden nor an option."""
        stem = self.name.replace("/", "-").lstrip(".-")[:100]
        return (stem if len(os.fsencode(stem)) <= 200 else stem[:50]) or "case"  # a file's name has 255 bytes

    def data_files(self) -> list[ArrayFile]:
        dimension = self.mesh.unit_cell.dimension if isinstance(self.mesh, Grid) else self.mesh.dimension
        return self._data.files(dimension, self.constants)

    def parameter(self, name: str) -> str:
        """How the case writes the parameter that `name` spells. Raises InputError if it has none."""
        parameters = self._keys.get("parameters", {})
        for written in parameters:
            if plain_name(written) == plain_name(name):
                return str(written)
        alike = [other for other in parameters if other.lower() == name.lower()]
        hint = suggestion(alike[0] if alike else name, parameters) or f" It has: {', '.join(parameters) or 'none'}."
        raise InputError(f"the case has no parameter {quoted(name)} to set.{hint}")

    def with_parameters(self, values: Mapping[str, Any]) -> Spec:
        changes = {self.parameter(str(name)): value for name, value in values.items()}
        return self._changed(parameters={**self._keys.get("parameters", {}), **changes})

    def without_compute(self) -> Spec:
        """And without a flow that only gives the permeability."""
        return self._changed(compute=None, **({"flow": None} if self._keys.get("flow") == "stokes" else {}))

    def with_options(
        self, resolution: Any = None, refine: Any = None, method: str | None = None, basis: str | None = None
    ) -> Spec:
        """The case as the options of a run change it."""
        keys: dict[str, Any] = {} if method is None else {"method": choice(method, "method", METHODS)}
        keys |= {} if basis is None else {"basis": choice(basis, "basis", BASES)}
        kind, mesh = mesh_kind(self._keys), self._keys.get("mesh", {})
        # Each is read here first, so that a fault names the option and not the key.
        if resolution is not None:
            if kind != "resolution":
                cure = f"give {spelt('--refine K', 'refine=K')} instead, or set mesh.refine"
                raise CaseError("resolution", f"the mesh comes from the {kind}; {cure}.")
            self.constants.resolution(plain_copy(resolution), "resolution")
            keys["mesh"] = {**mesh, "resolution": resolution}
        if refine is not None:
            if kind == "resolution":
                cure = f"Give {spelt('--resolution N', 'resolution=N')} for a uniform grid"
                raise CaseError("refine", f"it is for a mesh file or an image. {cure}.")
            keys["mesh"] = {**mesh, "refine": self.constants.integer(plain_copy(refine), "refine", 0)}
        if "mesh" in keys:  # the option asks for that very mesh
            keys["tolerance"] = None
        return self._changed(**keys) if keys else self

    def _changed(self, **keys: Any) -> Spec:
        return Spec.read({**self._keys, **keys}, self.name, self.folder, self.source_map.without(*keys), self._data)


def _read_tolerance(keys: Mapping[str, Any], constants: Scope) -> float | None:
    if "tolerance" not in keys:
        return None
    tolerance = constants.number(keys["tolerance"], "tolerance")
    if not 0 < tolerance < 1:
        raise CaseError("tolerance", f"is a relative error, so it must lie between 0 and 1, and not be {tolerance:g}.")
    return tolerance


def _refuse_stand_ins(keys: Mapping[str, Any]) -> None:
    for key, leaf in leaves(keys, TOP):
        if stands_in(leaf) and key not in LABEL_KEYS:
            raise CaseError(key, f"a result does not keep the {leaf.split(' of ')[0]} that was here. Give it again.")

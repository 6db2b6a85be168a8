"""The stored fields of a run, and their values at any point. Needs neither MPI nor PETSc."""

from __future__ import annotations

import copy
import errno
import math
import mmap  # noqa: F401  (NumPy would load it only to map a file, when memory may have run out)
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.formulas.expression import Vector, evaluate
from driftcell.model.expansion import Expansion
from driftcell.model.model import Material, Model
from driftcell.model.unit_cell import UnitCell
from driftcell.results.expanded import Expanded
from driftcell.results.layout import FIELDS_VERSION, SCAN_VERSION, SERIES_GROUP
from driftcell.results.location import Location, Locator, SeriesLocation, locator
from driftcell.results.report import has_fixed_ends
from driftcell.results.scan import StoredScan, with_derived
from driftcell.results.variables import ByState, Dependence
from driftcell.simplicial.numbering import flat_numbers

_ATTRIBUTES = (
    "method",
    "origin",
    "sides",
    "resolution",
    "vertices",
    "residuals",
    "effective_diffusion",
    "effective_drift",
)
_ON_FACE = 1e-6  # of a side; a mesh file may hold its box in single precision
_DATASETS = ("mesh/points", "mesh/cells", "fields/density", "fields/current", "unknowns/measure")
_IN_SOLID = {"density": 0.0, "current": 0.0, "source_solution": 0.0, "corrector": np.nan, "corrector_gradient": np.nan}


def read_fields(path: Path) -> tuple[dict[str, Any], Mapping[str, NDArray[Any]]]:
    """The attributes and datasets of a file. The arrays are mapped, and read only where they are used."""
    import h5py

    arrays: dict[str, NDArray[Any]] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            offset = item.id.get_offset()
            arrays[name] = item[...] if offset is None else np.ndarray(item.shape, item.dtype, mapped, offset)

    try:
        # Given a path, HDF5 would refuse a file that the program has open with other settings.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            # One map for all, since each holds a file descriptor and a period may have thousands of datasets.
            attributes, mapped = dict(file.attrs), np.memmap(raw, np.uint8, "r")
            file.visititems(visit)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {os.strerror(error.errno or 0)}.") from None
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:  # HDF5 notices a truncated file
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise MemoryError from None
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    if "format_version" not in attributes:
        raise InputError(f"{path} is not a file of driftcell's fields.")
    if (version := attributes["format_version"]) not in (FIELDS_VERSION, SCAN_VERSION):
        raise InputError(f"{path} has format version {version}; this driftcell reads up to {SCAN_VERSION}.")
    n = len(attributes.get("sides", ()))
    correctors = [f"fields/{name}_{j + 1}" for name in ("corrector", "corrector_gradient") for j in range(n)]
    needed = ["porosity", *StoredScan.datasets(n)] if version == SCAN_VERSION else [*_DATASETS, *correctors]
    if lacking := [name for name in (*_ATTRIBUTES, *needed) if name not in attributes and name not in arrays]:
        raise InputError(f"{path} is damaged: it lacks {', '.join(lacking)}.")
    return attributes, with_derived(attributes, arrays)


class Fields:
    """`model` gives the factors w and γ. Without it, values at the vertices are interpolated."""

    def __init__(self, attributes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], model: Model | None) -> None:
        self.attributes, self.arrays, self._whole_model = attributes, arrays, model
        self.model = None if "variables" in attributes else model  # whose coefficients need only a position
        self.given: Mapping[str, Reals] = {}  # the values of variables and of t at which they are evaluated
        self.unit_cell = stored_unit_cell(attributes)
        self.primal: bool = attributes["method"] != "cordes"  # whether the unknowns are those of the regular scheme
        self.is_series: bool = attributes.get("basis") == "fourier"
        # The unknowns of a reweighted potential hold only at the vertices.
        self.has_own_functions = self.model is not None and (
            "reference_pace" in attributes or "reweighted" not in attributes
        )

    @cached_property
    def dependence(self) -> Dependence | None:
        """How they depend on the variables, if there are any."""
        if "variables" not in self.attributes:
            return None
        if expansion := Expansion.stored(self.attributes, self.arrays):
            return Expanded(self.attributes, expansion, self.unit_cell, self.arrays["mesh/points"])
        return ByState(self.attributes, self.arrays, self._locator, self.coefficients, self._whole_model)

    def with_variables(self, values: Mapping[str, ArrayLike]) -> Fields:
        """The fields that `evaluated` gives at a user's values of some variables. Raises InputError."""
        if not values:
            return self
        if self.dependence is None:
            raise InputError(f"the case has no variables, so its fields take no {next(iter(values))}. Leave it out.")
        variables = {self.dependence.variable(name): each for name, each in values.items()}
        other = copy.copy(self)
        other.given = {**self.given, **{each.name: each.checked(given) for each, given in variables.items()}}
        return other

    @property
    def times(self) -> Reals:
        """The times in the period at which fields are stored. There are none if nothing depends on time."""
        return self.arrays.get(f"{SERIES_GROUP}/times", np.empty(0))

    def frames(self, name: str) -> list[Reals]:
        """A dataset such as fields/density, at each of the `times`."""
        return [self.arrays[f"{SERIES_GROUP}/{k}/{name}"] for k in range(len(self.times))]

    def frame_weights(self, time: float) -> Reals:
        """The weight of each frame at `time`. Two neighbours count, or all the frames in the Fourier basis."""
        times, period = self.times, self.attributes["period"]
        if self.is_series and not self.dependence:
            wavenumbers = np.arange(1, (len(times) + 1) // 2)
            waves = np.cos(math.tau / period * np.outer(time % period - times, wavenumbers))
            return (1 + 2 * waves.sum(axis=1)) / len(times)
        ends = np.append(times, times[0] + period)
        place = np.interp((time - times[0]) % period + times[0], ends, np.arange(len(ends)))
        hats = np.maximum(1 - np.abs(np.arange(len(ends)) - place), 0)
        return np.append(hats[0] + hats[-1], hats[1:-1])

    def at(self, time: float) -> Fields:
        """The fields at one time, in place of their means over the period."""
        if not len(self.times):
            return self
        weights, first = self.frame_weights(time), f"{SERIES_GROUP}/0/"
        blended = {
            name: sum(weight * frame for weight, frame in zip(weights, self.frames(name), strict=True) if weight)
            for name in (key.removeprefix(first) for key in self.arrays if key.startswith(first))
        }
        instant = copy.copy(self)
        vars(instant).update(arrays={**self.arrays, **blended}, _locator=self._locator, given={"t": np.array(time)})
        return instant

    def density(self, points: Reals) -> Reals:
        at = self.locate(points)
        if self.model is None or not self.has_own_functions:
            return at.values(self.arrays["fields/density"], in_solid=0)
        return self._weighted(at, self.model, "measure", 1.0) / self.attributes.get("normalisation", 1.0)

    def current(self, points: Reals) -> Reals:
        return self.locate(points).values(self.arrays["fields/current"], in_solid=0)[:, : self.unit_cell.dimension]

    def source_solution(self, points: Reals) -> Reals:
        self._require("source_solution")
        at = self.locate(points)
        if self.model is None or not self.has_own_functions:
            return at.values(self.arrays["fields/source_solution"], in_solid=0)
        return self._weighted(at, self.model, "source", self.attributes.get("source_offset", 0.0))

    def corrector(self, points: Reals) -> Reals:
        at = self.locate(points)
        return np.stack([at.values(field) for field in self.by_axis("corrector")], axis=1)

    def corrector_gradient(self, points: Reals) -> Reals:
        at = self.locate(points)
        return np.stack([self.gradient_of_corrector(at, j) for j in range(self.unit_cell.dimension)], axis=1)

    def gradient_of_corrector(self, at: Location, axis: int) -> Reals:
        if self.primal:
            return at.gradients(self.by_axis("corrector")[axis])
        return at.values(self.by_axis("corrector_gradient")[axis])[:, : self.unit_cell.dimension]

    def evaluated(self, name: str, points: ArrayLike) -> Reals:
        """The field that the method `name` gives, at a user's points of any shape."""
        n, given = self.unit_cell.dimension, self.checked(points)
        if self.dependence and name != "source_solution":
            return self._with_variables(self.dependence, name, given)
        values: Reals = getattr(self, name)(given.reshape(-1, n))
        return values.reshape(*given.shape[:-1], *values.shape[1:])

    def checked(self, points: ArrayLike) -> Reals:
        """A user's points, as (..., n). Raises InputError."""
        n = self.unit_cell.dimension
        try:
            given = np.asarray(points, dtype=float)
        except (ValueError, TypeError):
            raise InputError(f"points must be numbers, in the shape (m, {n}) or (..., {n}).") from None
        if given.ndim < 2 and (n == 1 or given.size == n):
            given = given.reshape(-1, n)
        if given.ndim < 2 or given.shape[-1] != n:
            raise InputError(
                f"points must have the shape (m, {n}) or (..., {n}); these have {given.shape}. "
                "Join separate coordinates with np.stack([x, y, ...], axis=-1)."
            )
        if not np.isfinite(given).all():
            raise InputError(
                f"points must have the shape (m, {n}) and be finite, but some of these are NaN or infinite."
            )
        return given

    def locate(self, points: Reals) -> Location:
        """Find points in the mesh. They have the shape (m, n), as for all the fields."""
        return self._locator(self.in_cell(self.unit_cell.from_cartesian(points)))

    def coefficients(self, at: Location, of: Callable[[Material], Vector]) -> Reals:
        """(m, coefficient). Each point's values in its own material, at the first of the `times`. NaN in solid."""
        model = self._whole_model
        assert model is not None
        points, first = at.inner_points, of(model.fluids[0])
        points = np.column_stack([points, np.full(len(points), self.times[0])]) if model.period else points
        if "mesh/materials" not in self.arrays:  # one material needs no labels
            return np.where(at.solid[:, None], np.nan, evaluate(first, points))
        materials, values = self.arrays["mesh/materials"][at.cells], np.full((len(points), len(first)), np.nan)
        for index in np.unique(materials[~at.solid]):
            chosen = (materials == index) & ~at.solid
            values[chosen] = evaluate(of(model.material(index)), points[chosen])
        return values

    def _with_variables(self, dependence: Dependence, name: str, points: Reals) -> Reals:
        """The points and the values of the variables broadcast against each other."""
        shapes, n = [points.shape[:-1], *(values.shape for values in self.given.values())], points.shape[-1]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            found = " and ".join(map(str, shapes))
            raise InputError(
                f"the points and the variables must broadcast together, but have the shapes {found}."
            ) from None
        given = {key: np.broadcast_to(values, shape).ravel() for key, values in self.given.items()}
        places = self.in_cell(self.unit_cell.from_cartesian(np.broadcast_to(points, (*shape, n)).reshape(-1, n)))
        values = dependence.field(name, places, given)
        return values.reshape(*shape, *values.shape[1:])

    def in_cell(self, points: Reals) -> Reals:
        """A periodic cell repeats. One with fixed ends has its far faces, and nothing beyond them."""
        origin, sides = np.array(self.unit_cell.origin), np.array(self.unit_cell.sides)
        if not has_fixed_ends(self.attributes):
            return origin + (points - origin) % sides
        inside = points.clip(origin, origin + sides)
        if (outside := (np.abs(points - inside) > _ON_FACE * sides).any(axis=1)).any():
            point, first, last = map(self.unit_cell.point_text, (points[outside.argmax()], origin, origin + sides))
            raise InputError(
                f"the point {point} lies outside the cell, which has fixed ends and does not repeat. "
                f"It reaches from {first} to {last}."
            )
        return inside

    @cached_property
    def _locator(self) -> Locator:
        if self.is_series and "variables" not in self.attributes:  # whose basis may jump, so that a series would ring
            return partial(SeriesLocation, self.unit_cell, self.attributes["resolution"])
        return locator(self.unit_cell, self.attributes["resolution"], self.arrays)

    def by_axis(self, name: str) -> list[Reals]:
        return [self.arrays[f"fields/{name}_{j + 1}"] for j in range(self.unit_cell.dimension)]

    def at_stored_points(self, name: str) -> Reals:
        """The field that the method `name` gives, with a row for each of mesh/points."""
        if name.startswith("corrector"):
            values = np.stack(self.by_axis(name), axis=1)
        else:
            self._require(name)
            values = self.arrays[f"fields/{name}"]
        return values[..., : self.unit_cell.dimension] if name in ("current", "corrector_gradient") else values

    def _require(self, name: str) -> None:
        if f"fields/{name}" not in self.arrays:  # a file that lacks any other field is refused as it is read
            raise InputError("the case has no source, so there is no source solution.")

    def _weighted(self, at: Location, model: Model, name: str, offset: float) -> Reals:
        """wσ, or γ(offset − ∇·σ), for the unknown σ."""
        unknown = self.arrays[f"unknowns/{name}"]
        if self.primal:
            weight = model.boltzmann_weight(self.attributes["least_potential"])
            if "reweighted" in self.attributes:  # only the jumps of the pace are not left to interpolation
                vertices = self.unit_cell.from_cartesian(self.arrays["mesh/points"][:, : self.unit_cell.dimension])
                values = at.values(unknown * evaluate([weight], vertices)[:, 0])
            else:
                values = at.values(unknown) * evaluate([weight], at.inner_points)[:, 0]
            if reference := self.attributes.get("reference_pace"):
                values *= reference / self.coefficients(at, lambda material: (material.pace,))[:, 0]
            return np.where(at.solid, 0, values)
        values = offset - np.einsum("mii->m", at.gradients(unknown)[:, :, : self.unit_cell.dimension])
        return np.where(at.solid, 0, values * self.coefficients(at, lambda material: (material.gamma,))[:, 0])


def cell_attributes(unit_cell: UnitCell) -> dict[str, Any]:
    """The cell's attributes, in Cartesian terms. The points of a grid run from `origin` along the `edges`."""
    attributes = {"origin": unit_cell.to_cartesian(np.array(unit_cell.origin)), "sides": unit_cell.sides}
    if not unit_cell.lattice:
        return attributes
    return attributes | {"lattice": unit_cell.lattice, "edges": unit_cell.to_cartesian(np.diag(unit_cell.sides))}


def stored_unit_cell(attributes: Mapping[str, Any]) -> UnitCell:
    unit_cell = UnitCell(tuple(map(float, attributes["origin"])), tuple(map(float, attributes["sides"])))
    if "lattice" not in attributes:
        return unit_cell
    vectors = np.array(attributes["lattice"])
    backwards = np.flatnonzero((vectors * attributes["edges"]).sum(axis=1) < 0)
    unit_cell = replace(unit_cell, lattice=tuple(map(tuple, vectors.tolist())), backwards=tuple(backwards.tolist()))
    return replace(unit_cell, origin=tuple(unit_cell.from_cartesian(np.array(unit_cell.origin)).tolist()))


def on_grid(fields: Fields, name: str, is_stored: bool) -> Reals:
    """Indexed [z, y, x]. Unless it `is_stored` at the vertices, the field is evaluated there."""
    names = [*_IN_SOLID, "points"]
    if name not in names:
        hint = " For one axis j, from 0, take [..., j] of 'corrector'." if str(name).startswith("corrector_") else ""
        known = ", ".join([*names, "concentration", "flux", "velocity", "pressure"])
        raise InputError(f"there is no field {quoted(name)}. The names are: {known}.{hint}")
    unit_cell, resolution = fields.unit_cell, [int(count) for count in fields.attributes["resolution"]]
    counts = [count + 1 for count in resolution] if has_fixed_ends(fields.attributes) else resolution
    steps = np.divide(unit_cell.sides, resolution)
    if name == "points" or not is_stored:
        indices = np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1]
        points = unit_cell.to_cartesian(unit_cell.origin + indices * steps)
        return points if name == "points" else fields.evaluated(name, points)
    # Several points share a vertex on the faces of the cell, and where pores touch without being joined.
    values = fields.at_stored_points(name)
    if isinstance(fields.arrays, StoredScan):
        return fields.arrays.on_grid(values, _IN_SOLID[name])
    points = unit_cell.from_cartesian(fields.arrays["mesh/points"][:, : len(counts)])
    places = [
        np.rint((points[:, k] - unit_cell.origin[k]) / steps[k]).astype(np.int64) % counts[k]
        for k in range(len(counts))
    ]
    vertices = flat_numbers(places, counts)
    shares = np.bincount(vertices, minlength=math.prod(counts))
    sums = np.stack(
        [np.bincount(vertices, column, len(shares)) for column in values.reshape(len(values), -1).T], axis=1
    )
    means = np.where(shares[:, None] > 0, sums / np.maximum(shares, 1)[:, None], _IN_SOLID[name])
    return means.reshape(*counts[::-1], *values.shape[1:])

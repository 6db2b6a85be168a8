"""Reading `mesh`, `dimension` and `cell`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import length_text, quoted
from driftcell.case.array_file import read_image
from driftcell.case.coefficients import is_solid
from driftcell.case.keys import has_fixed_ends, mesh_kind
from driftcell.case.values import Scope
from driftcell.model.unit_cell import UnitCell
from driftcell.readers.sources import Grid, ImageFile, MeshFile, MeshSource

DEFAULT_RESOLUTION = {1: 1024, 2: 128, 3: 32, 4: 12}
_BOX = "For a box, give the lengths of its sides, as in [1, 2]. It starts at the origin."
_FLATTEST = 1e-4  # the volume of a cell whose edges have length 1
_MOST_REFINE = 40  # far beyond any memory, and still a number that can be computed with


def read_dimension(keys: Mapping[str, Any]) -> int | None:
    """The dimension, or None if it is left to a mesh file or an image."""
    if "dimension" not in keys:
        if mesh_kind(keys) == "resolution":
            raise CaseError("dimension", "is missing; give 1, 2, 3 or 4.")
        velocity = keys["flow"]["velocity"] if isinstance(keys.get("flow"), dict) else None
        if isinstance(velocity, list) and len(velocity) == 3:  # which settles that an array is no picture in colour
            return 3
        return None
    given = keys["dimension"]
    dimension = Scope(1, {}).number(given.rstrip("dD") if isinstance(given, str) else given, "dimension")
    if dimension not in (1, 2, 3, 4):
        raise CaseError("dimension", f"must be 1, 2, 3 or 4, not {dimension:g}.")
    return int(dimension)


def read_mesh(keys: Mapping[str, Any], dimension: int | None, scope: Scope, folder: Path) -> MeshSource:
    """Opens no file."""
    mesh, kind = keys.get("mesh", {}), mesh_kind(keys)
    _refuse_interval(keys.get("cell"), dimension, scope)
    spanned = _spanned_cell(keys, dimension, scope)
    if kind == "resolution":
        n = scope.dimension
        unit_cell = spanned or UnitCell((0.0,) * n, scope.sides(keys.get("cell", 1), "cell"))
        resolution = scope.resolution(mesh.get("resolution", DEFAULT_RESOLUTION[n]), "mesh.resolution")
        return Grid(unit_cell, resolution, fit=_fit(keys, n), fixed_ends=has_fixed_ends(keys))
    if "solid" in keys:
        raise CaseError("solid", f"needs a uniform grid. With mesh.{kind}, name the solid under materials.")
    refine = scope.integer(mesh.get("refine", 0), "mesh.refine", 0)
    if refine > _MOST_REFINE:
        raise CaseError("mesh.refine", f"{refine:g} is too large for any memory. Each step halves every edge.")
    sides = spanned.sides if spanned else _lengths(keys["cell"], "cell", scope) if "cell" in keys else None
    solids = {label: is_solid(material, scope) for label, material in keys.get("materials", {}).items()}
    outside = tuple(material == "outside" for material in keys.get("materials", {}).values())
    shared = refine, dimension, sides, solids, outside, has_fixed_ends(keys)
    if kind == "file":
        return MeshFile(
            *shared,
            path=folder / os.path.expanduser(mesh["file"]),
            oblique=spanned if spanned and spanned.lattice else None,
            doubled_nodes=mesh.get("doubled_nodes"),
        )
    return ImageFile(
        *shared,
        array=read_image(mesh, folder, dimension, scope),
        crop=_crop(mesh["crop"], scope) if "crop" in mesh else None,
        spacing=_spacing(mesh["spacing"], scope) if "spacing" in mesh else None,
        mirror=_mirror(mesh["mirror"]) if "mirror" in mesh else False,
        ends_key=_ends_key(mesh),
    )


def _refuse_interval(cell: Any, dimension: int | None, scope: Scope) -> None:
    """Two numbers that cannot be the sides of the cell, but could be its ends."""
    pair = cell[0] if dimension == 1 and isinstance(cell, list) and len(cell) == 1 else cell
    if not (isinstance(pair, list) and len(pair) == 2) or any(isinstance(entry, list) for entry in pair):
        return
    low, high = (scope.number(entry, "cell") for entry in pair)
    if low < high and (low <= 0 or dimension == 1):
        text = (
            "it gives the lengths of the sides, which must be positive, and not the ends of an interval. "
            f"Write 'cell: {length_text(high - low)}'."
        )
        if low:
            start = ("- " if low < 0 else "+ ") + length_text(abs(low))
            text += f" The cell starts at the origin, so a formula that is not periodic needs x {start} in place of x."
        raise CaseError("cell", text)


def _spanned_cell(keys: Mapping[str, Any], dimension: int | None, scope: Scope) -> UnitCell | None:
    """The cell, if the key `cell` lists lattice vectors."""
    rows = keys.get("cell")
    if not (isinstance(rows, list) and any(isinstance(row, list) for row in rows)):
        return None
    n = dimension or min(len(rows), 4)
    if len(rows) != n or not all(isinstance(row, list) and len(row) == n for row in rows):
        cause = f"expected {n} lattice vectors of {n} entries each, but found {quoted(rows)}."
        raise CaseError("cell", f"{cause} {_BOX}")
    vectors = np.array([[scope.number(entry, "cell") for entry in row] for row in rows]) + 0.0
    lengths = [math.hypot(*vector) for vector in vectors]
    if not min(lengths) or abs(np.linalg.det(vectors / np.array(lengths)[:, None])) < _FLATTEST:
        raise CaseError(
            "cell", f"its rows are lattice vectors, and these are parallel or nearly so: they span no cell. {_BOX}"
        )
    replace(scope, dimension=n).sides(lengths, "cell")
    unit_cell = UnitCell.spanned_by(vectors, may_reverse="data" not in keys)  # data run along the lattice vectors
    if not unit_cell.lattice:
        return unit_cell
    refusals = {
        "mesh.image": (mesh_kind(keys) == "image", "voxels are boxes"),
        "mesh.ends": (has_fixed_ends(keys), "fixed ends are faces across the axes"),
        "macro": ("macro" in keys, "the macroscopic problem fits whole cells into a box"),
    }
    for key, (is_given, reason) in refusals.items():
        if is_given:
            raise CaseError(key, f"does not go with an oblique cell, since {reason}. Give a rectangular cell.")
    return unit_cell


def _fit(keys: Mapping[str, Any], dimension: int) -> bool | None:
    value = keys.get("mesh", {}).get("fit", True if "solid" in keys else None)
    fit = None if value is None else _boolean(value, "mesh.fit", f"must be true or false, not {quoted(value)}.")
    key = "solid" if "solid" in keys else "mesh.fit"
    if "solid" in keys and not fit:
        raise CaseError("mesh.fit", "solid needs a fitted mesh. Leave the key out.")
    if fit and dimension > 3:
        raise CaseError(key, "a mesh can follow interfaces only in 1 to 3 dimensions. Leave the key out.")
    if fit and keys.get("basis") == "fourier":
        raise CaseError("basis", f"fourier does not go with {key}, which needs finite elements. Use basis: p1.")
    return fit


def _lengths(value: Any, key: str, scope: Scope) -> float | tuple[float, ...]:
    if isinstance(value, list):
        return tuple(scope.positive(entry, key) for entry in value)
    return scope.positive(value, key)


def _spacing(value: Any, scope: Scope) -> float | tuple[float, ...] | Literal["file"]:
    return "file" if value == "file" else _lengths(value, "mesh.spacing", scope)


def _ends_key(mesh: Mapping[str, Any]) -> Literal["ends", "mirror"] | None:
    if mesh.get("ends", "auto") != "auto":
        return "ends"
    return "mirror" if "mirror" in mesh else None


def _crop(value: Any, scope: Scope) -> tuple[range, ...]:
    if not (isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value)):
        raise CaseError(
            "mesh.crop", f"expected [start, stop] for each axis, as in [[0, 64], [0, 32]], but found {quoted(value)}."
        )
    return tuple(range(*(scope.integer(end, "mesh.crop", 0) for end in pair)) for pair in value)


def _mirror(value: Any) -> bool | tuple[bool, ...]:
    fault = f"must be true or false, or a list with one per axis, not {quoted(value)}."
    if isinstance(value, list):
        return tuple(_boolean(entry, "mesh.mirror", fault) for entry in value)
    return _boolean(value, "mesh.mirror", fault)


def _boolean(value: Any, key: str, fault: str) -> bool:
    if not isinstance(value, bool) and value not in ("true", "false"):
        raise CaseError(key, fault)
    return value in (True, "true")

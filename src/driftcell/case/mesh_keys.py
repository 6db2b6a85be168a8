"""Reading `mesh`, `dimension` and `cell`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.array_file import read_array_file
from driftcell.case.coefficients import is_solid
from driftcell.case.keys import has_fixed_ends, mesh_kind
from driftcell.case.values import Scope
from driftcell.medium.unit_cell import UnitCell
from driftcell.readers.sources import Grid, ImageFile, MeshFile, MeshSource

_DEFAULT_RESOLUTION = {1: 1024, 2: 128, 3: 32, 4: 12}
_MOST_REFINE = 40  # far beyond any memory, and still a number that can be computed with


def read_dimension(keys: Mapping[str, Any]) -> int | None:
    """None if it is left to a mesh file or an image."""
    if "dimension" not in keys:
        if mesh_kind(keys) == "resolution":
            raise CaseError("dimension", "is missing; give 1, 2, 3 or 4.")
        return None
    given = keys["dimension"]
    dimension = Scope(1, {}).number(given.rstrip("dD") if isinstance(given, str) else given, "dimension")
    if dimension not in (1, 2, 3, 4):
        raise CaseError("dimension", f"must be 1, 2, 3 or 4, not {dimension:g}.")
    return int(dimension)


def read_mesh(keys: Mapping[str, Any], dimension: int | None, scope: Scope, folder: Path) -> MeshSource:
    """Opens no file."""
    mesh, kind = keys.get("mesh", {}), mesh_kind(keys)
    if kind == "resolution":
        n = scope.dimension
        unit_cell = UnitCell((0.0,) * n, scope.sides(keys.get("cell", 1), "cell"))
        return Grid(unit_cell, scope.resolution(mesh.get("resolution", _DEFAULT_RESOLUTION[n]), "mesh.resolution"))
    refine = scope.integer(mesh.get("refine", 0), "mesh.refine", 0)
    if refine > _MOST_REFINE:
        raise CaseError("mesh.refine", f"{refine:g} is too large for any memory. Each step halves every edge.")
    path = folder / os.path.expanduser(mesh[kind])
    sides = _lengths(keys["cell"], "cell", scope) if "cell" in keys else None
    solids = {label: is_solid(material, scope) for label, material in keys.get("materials", {}).items()}
    if kind == "file":
        return MeshFile(path, refine, dimension, sides, solids, has_fixed_ends(keys))
    return ImageFile(
        path,
        refine,
        dimension,
        sides,
        solids,
        has_fixed_ends(keys),
        array=read_array_file(mesh, path, "mesh.image", dimension, scope),
        crop=_crop(mesh["crop"], scope) if "crop" in mesh else None,
        spacing=_spacing(mesh["spacing"], scope) if "spacing" in mesh else None,
        mirror=_mirror(mesh["mirror"]) if "mirror" in mesh else None,
    )


def _lengths(value: Any, key: str, scope: Scope) -> float | tuple[float, ...]:
    if isinstance(value, list):
        return tuple(scope.positive(entry, key) for entry in value)
    return scope.positive(value, key)


def _spacing(value: Any, scope: Scope) -> float | tuple[float, ...] | Literal["file"]:
    # A case with a parameter of that name keeps its meaning.
    return "file" if value == "file" and "file" not in scope.names else _lengths(value, "mesh.spacing", scope)


def _crop(value: Any, scope: Scope) -> tuple[range, ...]:
    if not (isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value)):
        raise CaseError(
            "mesh.crop", f"expected [start, stop] for each axis, as in [[0, 64], [0, 32]], but found {quoted(value)}."
        )
    return tuple(range(*(scope.integer(end, "mesh.crop", 0) for end in pair)) for pair in value)


def _mirror(value: Any) -> bool | tuple[bool, ...]:
    def truth(entry: Any) -> bool:
        if not isinstance(entry, bool) and entry not in ("true", "false"):
            raise CaseError("mesh.mirror", f"must be true or false, or a list with one per axis, not {quoted(value)}.")
        return entry in (True, "true")

    return tuple(map(truth, value)) if isinstance(value, list) else truth(value)

"""What a case says of a mesh file or an image, checked against what that holds."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from driftcell.base.errors import InputError
from driftcell.case.case import Case
from driftcell.case.values import Scope

_SIDE_TOLERANCE = 1e-5  # files often have six digits
_MOST_REFINE = 40  # far beyond any memory, and still a number that can be computed with


def source_path(case: Case) -> Path:
    name = case._mesh[case._mesh_kind]
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"mesh.{case._mesh_kind}: expected the path of a file, but found {name!r}.")
    return case._folder / os.path.expanduser(name)


def check_dimension(case: Case, dimension: int, source: str) -> None:
    given = Scope(1, {}).integer(case._document.get("dimension", dimension), "dimension", 1)
    if given != dimension:
        raise InputError(f"dimension: is {given}, but {source} is {dimension}D. Leave the key out.")


def check_cell(case: Case, sides: tuple[float, ...], source: str, advice: str = "Leave the key out.") -> None:
    scope = case._scope(len(sides))
    given = [scope.positive(side, "cell") for side in scope.per_axis(case._document.get("cell", list(sides)), "cell")]
    if not np.allclose(given, sides, rtol=_SIDE_TOLERANCE, atol=0):
        said, found = (" x ".join(f"{side:.8g}" for side in listed) for listed in (given, sides))
        raise InputError(f"cell: is {said}, but {source} spans {found}. {advice}")


def read_refine(case: Case, dimension: int) -> int:
    refine = case._scope(dimension).integer(case._mesh.get("refine", 0), "mesh.refine", 0)
    if refine > _MOST_REFINE:
        raise InputError(f"mesh.refine: {refine:g} is too large for any memory. Each step halves every edge.")
    return refine

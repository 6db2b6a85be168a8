"""Where the mesh of a case comes from.

Only a file knows its dimension, so what the case says of it is checked once the file has been opened.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import CaseError
from driftcell.model.unit_cell import UnitCell

T = TypeVar("T")

_SIDE_TOLERANCE = 1e-5  # files often have six digits


@dataclass(frozen=True)
class Grid:
    """A uniform mesh."""

    unit_cell: UnitCell
    resolution: tuple[int, ...]
    fit: bool | None = None  # its simplices are split along the interfaces of the formulas; None if that is left open
    fixed_ends: bool = False  # only if it is fitted


@dataclass(frozen=True)
class _File:
    refine: int
    dimension: int | None  # as the case states it
    sides: float | tuple[float, ...] | None  # likewise
    is_solid: Mapping[str, bool]  # by the key of each material
    is_outside: tuple[bool, ...]  # by material: it is solid, and no part of the sample
    fixed_ends: bool

    def check_dimension(self, dimension: int, name: str) -> None:
        if self.dimension not in (None, dimension):
            raise CaseError("dimension", f"is {self.dimension}, but {name} is {dimension}D. Leave the key out.")

    def check_sides(self, sides: tuple[float, ...], name: str, advice: str = "Leave the key out.") -> None:
        given = sides if self.sides is None else for_each_axis(self.sides, len(sides), "cell")
        if not np.allclose(given, sides, rtol=_SIDE_TOLERANCE, atol=0):
            said, found = (" x ".join(f"{side:.8g}" for side in listed) for listed in (given, sides))
            raise CaseError("cell", f"is {said}, but {name} spans {found}. {advice}")


@dataclass(frozen=True)
class MeshFile(_File):
    """Simplices, or cells that can be split into them."""

    path: Path
    oblique: UnitCell | None = None  # the cell that the case's lattice vectors span, wherever the mesh lies
    doubled_nodes: Literal["crack", "seam"] | None = None  # what two nodes at one place mean, if the case says


@dataclass(frozen=True)
class ArrayFile:
    """An array in a file, or in a folder or a pattern of slices, and what the case says about reading it."""

    path: Path
    key: str = "mesh.image"  # that gives the path; the keys of the other fields are beside it
    dataset: str | None = None
    channel: int | None = None
    shape: tuple[int, ...] | None = None  # of raw values: x, y, z
    dtype: str | None = None  # likewise, as NumPy writes it
    as_stored: bool = False  # the case takes the axes as they are stored, whatever else the file says of them
    dimension: int | None = None  # the axes that the case expects; it settles what the file leaves open

    def option(self, name: str) -> str:
        return f"{self.key.rpartition('.')[0]}.{name}"


@dataclass(frozen=True, eq=False)
class GivenArray:
    """The image as an array of the calling program."""

    values: NDArray[Any]
    channel: int | None
    dimension: int | None
    key = "mesh.image"

    def option(self, name: str) -> str:
        return f"mesh.{name}"


ArraySource = ArrayFile | GivenArray


@dataclass(frozen=True)
class ImageFile(_File):
    """Labelled voxels."""

    array: ArraySource
    crop: tuple[range, ...] | None
    spacing: float | tuple[float, ...] | Literal["file"] | None  # None if the case does not say
    mirror: bool | tuple[bool, ...]
    ends_key: Literal["ends", "mirror"] | None  # that settles the ends; without one the image's faces do

    def window(self, shape: tuple[int, ...]) -> tuple[range, ...]:
        """The voxels that are kept of an image of that shape, along x, y and z."""
        if self.crop is None:
            return tuple(map(range, shape))
        if (count := len(self.crop)) != len(shape):
            whole = [[0, side] for side in shape]
            raise CaseError("mesh.crop", f"expected [start, stop] for each axis, within {whole}, but found {count}.")
        for axis, span, side in zip("xyz", self.crop, shape, strict=False):
            if not span.start < span.stop <= side:
                raise CaseError(
                    "mesh.crop",
                    f"[{span.start}, {span.stop}] along {axis} is empty or outside the image, "
                    f"which has {side} voxels that way. The order is x (column), y (row), z (page).",
                )
        return self.crop


MeshSource = Grid | MeshFile | ImageFile


def for_each_axis(value: T | tuple[T, ...], dimension: int, key: str) -> tuple[T, ...]:
    """A single value stands for all axes."""
    if not isinstance(value, tuple):
        return (value,) * dimension
    if len(value) != dimension:
        raise CaseError(key, f"expected a list of {dimension} entries in [ ], one per axis, but found {len(value)}.")
    return value

"""An array in a file, known by its header and read a part at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.errors import InputError
from driftcell.base.text import listed, suggestion
from driftcell.readers.sources import ArrayFile

Window = tuple[slice, ...]  # each with a start and a stop
Read = Callable[[Window], NDArray[Any]]
Directions = tuple[tuple[float, ...], ...]  # of the stored x, y and z in the file's space; none if they are its axes
SEGMENT = "Segment it first, into one channel with a whole number for each material."
AS_STORED = "Save it on a regular grid, or add axes: stored beside the file to take the array as it is stored."
# The attributes by which netCDF packs values, or marks them as missing.
PACKING = {"scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"}
PACKING |= {"valid_range", "valid_min", "valid_max"}


@dataclass(frozen=True)
class Stack:
    """An open file.

    `axes` has a letter for each axis: x, y or z, t for time, c for channels, s for the samples of a colour, and ? where
    the file does not say.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Read
    axes: str
    decoded_bytes: int = 0  # held at once, however little is read
    spacing: Mapping[str, float] = field(default_factory=dict)  # along those of x, y and z that the file gives
    directions: Directions = ()
    not_cubes: str = ""  # a sign that the voxels are no cubes, though the file gives no sides
    palette: bytes = b""  # the colours of the values, if they have any
    other_files: tuple[Path, ...] = ()  # that hold its values
    metres: float | None = None  # the unit of `spacing`, if the file names it

    @property
    def sides(self) -> dict[str, float]:
        """The known sides of a voxel. Axes keep their order but not their names, so a section's z becomes y."""
        letters = zip("xyz", self.axes[::-1], strict=False)
        sides = {name: self.spacing.get(name if letter == "?" else letter, 0) for name, letter in letters}
        return {name: side for name, side in sides.items() if 0 < side < math.inf}


def sliced(values: Any) -> Stack:
    """The stack of anything that is indexed like an array."""
    shape = values.shape or ()
    return Stack(shape, values.dtype, lambda window: np.array(values[window]), "?" * len(shape))


def decoded_whole(shape: tuple[int, ...], dtype: np.dtype[Any], decode: Callable[[], NDArray[Any]]) -> Stack:
    """The stack of a format that has no parts. Nothing is decoded until the memory has been checked."""
    values = cache(decode)
    return Stack(shape, dtype, lambda window: values()[window], "?" * len(shape), 2 * math.prod(shape) * dtype.itemsize)


def from_planes(leading: int, plane: Callable[[tuple[int, ...], Window], NDArray[Any]]) -> Read:
    """Reads an array that has a plane for each index of its `leading` axes."""

    def read(window: Window) -> NDArray[Any]:
        spans = [range(span.start, span.stop) for span in window[:leading]]
        # The copy lets go of the rest of the plane.
        values = np.stack([plane(index, window[leading:]).copy() for index in itertools.product(*spans)])
        return values.reshape(*map(len, spans), *values.shape[1:])

    return read


def chosen_dataset(names: Sequence[str], file: ArrayFile) -> str:
    """The array that the case names, in full or by its last part, or else the only one."""
    wanted, found = file.dataset and file.dataset.lstrip("/"), f"It has: {listed(names) or 'none'}."
    if wanted in names:
        return str(wanted)
    fitting = [name for name in names if wanted is None or name.endswith(f"/{wanted}")]
    if len(fitting) == 1:
        return fitting[0]
    if wanted is None:
        raise InputError(f"name one of its datasets with {file.option('dataset')}. {found}")
    raise InputError(f"it has no dataset '{wanted}'.{suggestion(wanted, fitting or names)} {found}")


def with_steps(stack: Stack, steps: ArrayLike) -> Stack:
    """The stack with the sides and the directions of its voxels. The rows of `steps` are along x, y and z."""
    sides = np.linalg.norm(np.asarray(steps, float), axis=1).tolist()
    return replace(stack, spacing=dict(zip("xyz", sides, strict=False)), directions=turned_axes(steps))


def turned_axes(steps: ArrayLike) -> Directions:
    """The directions of the stored axes, if they are turned. Each row of `steps` is a step along one."""
    rows = np.asarray(steps, float)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if (np.abs(rows - lengths * np.eye(len(rows), rows.shape[1])) <= 1e-4 * lengths).all():
        return ()
    return tuple(map(tuple, (rows / lengths + 0.0).tolist()))

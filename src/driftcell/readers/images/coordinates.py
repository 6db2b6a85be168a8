"""Axes that have names, and coordinates along them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.lengths import in_one_unit, metres_of
from driftcell.readers.images.stack import AS_STORED, Stack, Window

_LONGEST_AXIS = 2**24
_WORDS = {  # any one of a name's words tells, as in x_nm, pos_y, zt or valid_time
    "x": r"[ni]?x([a-w]|dim|axis|coord)?|lon|longitude|easting",
    "y": r"[ni]?y([a-w]|dim|axis|coord)?|lat|latitude|northing",
    "z": r"[ni]?z([a-w]|dim|axis|coord)?",
    "t": r"times?",
    "c": r"channels?|bands?|components?",
}


@dataclass(frozen=True)
class Coordinate:
    name: str
    positions: Stack  # of the samples, or of the faces between them
    unit: str = ""


def axis_letters(names: Iterable[Iterable[object]]) -> str:
    """The letter of each axis, by the first of its names that tells. Names such as x1 and x2 tell nothing."""
    letters = [next(filter(None, map(_letter, each)), "?") for each in names]
    return "".join(letter if letters.count(letter) == 1 else "?" for letter in letters)


def _letter(name: object) -> str:
    text = str(name).lower()
    for letter, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in re.findall("[a-z]+", text)):
            return letter
    short = re.fullmatch(r"n?([tc])(_?(dim|axis))?", text)  # as a part of a name, these mark a staggered grid
    return short[1] if short else ""


def require_short(axes: Iterable[int]) -> None:
    """Coordinates are read whole, before the memory is checked."""
    if (longest := max(axes, default=0)) > _LONGEST_AXIS:
        raise InputError(f"it has an axis of {longest:,} points, whose coordinates would take too much memory.")


def with_coordinates(stack: Stack, coordinates: Mapping[int, Coordinate]) -> Stack:
    """The stack with the sides of its voxels, and with each axis reversed along which the coordinate descends."""
    if not coordinates:
        return stack
    letters, unused = list(stack.axes), [letter for letter in "xyz" if letter not in stack.axes]
    if letters.count("?") <= len(unused):  # the other axes take the letters that are left, with x last
        letters = [unused.pop(0) if letter == "?" else letter for letter in reversed(letters)][::-1]
    sides, descending = {}, []
    for axis, coordinate in coordinates.items():
        if letters[axis] not in "tc" and stack.shape[axis] > 1:
            step = _step(coordinate, stack.shape[axis])
            sides[letters[axis]] = abs(step), coordinate.unit
            if step < 0:
                descending.append(axis)

    def read(window: Window) -> NDArray[Any]:
        spans = list(window)
        for axis in descending:
            spans[axis] = slice(stack.shape[axis] - window[axis].stop, stack.shape[axis] - window[axis].start)
        return np.flip(stack.read(tuple(spans)), descending)

    placed = replace(stack, read=read, axes="".join(letters))
    if "?" in sides:
        return replace(placed, not_cubes="it has coordinates along axes that are not named x, y and z")
    sides = dict(sorted(sides.items()))
    metres = metres_of(sides) if sides else stack.metres
    return replace(placed, spacing={**stack.spacing, **in_one_unit(sides)}, metres=metres)


def _step(coordinate: Coordinate, count: int) -> float:
    """The step from each position to the next. They may be rounded, by up to a fiftieth of it."""
    shape = coordinate.positions.shape
    if len(shape) > 1:
        raise InputError(f"its coordinate {coordinate.name} is curvilinear, which is not read. {AS_STORED}")
    if shape not in ((count,), (count + 1,)):
        raise InputError(f"its coordinate {coordinate.name} does not fit an axis of {count} points. {AS_STORED}")
    require_short(shape)
    positions = coordinate.positions.read((slice(0, shape[0]),))
    even, step = np.linspace(float(positions[0]), float(positions[-1]), len(positions), retstep=True)
    if not np.abs(positions - even).max() < abs(step) / 50:
        raise InputError(f"its coordinate {coordinate.name} is not evenly spaced. {AS_STORED}")
    return float(step)

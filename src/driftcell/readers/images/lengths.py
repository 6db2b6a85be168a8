"""The sides of a voxel, from the units and the resolutions that files give them in."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

INCH = 0.0254  # metres
_METRES = {
    name: metres
    for metres, names in (
        (1e3, "km kilometer kilometre"),
        (1.0, "m meter metre"),
        (1e-2, "cm centimeter centimetre"),
        (1e-3, "mm millimeter millimetre"),
        (1e-6, "µm μm um \\u00b5m micron micrometer micrometre"),
        (1e-9, "nm nanometer nanometre"),
        (1e-10, "å angstrom"),
        (1e-12, "pm"),
        (INCH, "in inch"),
    )
    for name in names.split()
}
_NAMES_A_SIZE = re.compile(r"^(spacings?|resolution|(voxel|pixel)[ _]?(size|spacing)s?(_\w+)?)$", re.IGNORECASE)
_USUAL_DPI = (72, 75, 90, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600)


def in_one_unit(sides: Mapping[str, tuple[float, str]]) -> dict[str, float]:
    """The sides in the unit of the first. A side that cannot be converted to it is left out."""
    units = {axis: _singular(unit) for axis, (_, unit) in sides.items()}
    first, converted = next(iter(units.values()), ""), {}
    for axis, (side, _) in sides.items():
        if units[axis] == first:
            converted[axis] = side
        elif units[axis] in _METRES and first in _METRES:
            converted[axis] = side * _METRES[units[axis]] / _METRES[first]
    return converted


def metres_of(sides: Mapping[str, tuple[float, str]]) -> float | None:
    """The unit that `in_one_unit` takes, if it is a known length."""
    return _METRES.get(next((_singular(unit) for _, unit in sides.values()), ""))


def _singular(unit: str) -> str:
    return re.sub(r"(?<=...)s$", "", unit.strip().lower())


def unequal_sides(holders: Iterable[Mapping[str, Any]], count: int) -> str:
    """A clause on an attribute that seems to give unequal sides of a voxel, in an order that no convention fixes."""
    for attributes in holders:
        for name in filter(_NAMES_A_SIZE.search, attributes):
            sides = np.ravel(attributes[name])
            if sides.dtype.kind in "iuf" and len(sides) == count and np.ptp(sides) > 0:
                return f"its attribute {name} is {sides.tolist()}, in an order that it does not state"
    return ""


def pixel_sides(sides: Mapping[str, float], unit: str) -> dict[str, float]:
    """What the resolution of a picture says of its sample, which is often nothing.

    Without a unit it gives only the shape of a pixel. Programs write a screen's or a printer's resolution unasked.
    """
    if len(sides) < 2:
        return {}
    is_square = math.isclose(sides["x"], sides["y"], rel_tol=1e-6)
    if unit in ("", "pixel", "pixels"):
        return {} if is_square else {"x": 1.0, "y": sides["y"] / sides["x"]}
    dpi = INCH / (sides["x"] * _METRES[unit]) if unit in _METRES else math.nan
    is_default = sides["x"] == 1 or any(math.isclose(dpi, usual, rel_tol=1e-3) for usual in _USUAL_DPI)
    return {} if is_square and is_default else dict(sides)

"""The size of a voxel, as OME, ImageJ or the plain tags of a TIFF file give it."""

from __future__ import annotations

import re
from typing import Any

from driftcell.readers.images.lengths import in_one_unit, pixel_sides

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}  # by the value of that tag


def voxel_sides(tiff: Any, page: Any, image: int) -> dict[str, float]:
    """The sides along the axes for which the file gives one, in the unit that it has for x."""
    return in_one_unit(_ome(tiff.ome_metadata, image) if tiff.is_ome else _tagged(page, tiff.imagej_metadata or {}))


def _ome(description: str, image: int) -> dict[str, tuple[float, str]]:
    pixels = "".join(re.findall(r"<(?:\w+:)?Pixels\s[^>]*", description)[image : image + 1])
    given = dict(re.findall(r"PhysicalSize(\w+)\s*=\s*[\"']([^\"']*)", pixels.replace("&#181;", "µ")))
    return {axis.lower(): (float(given[axis]), given.get(f"{axis}Unit", "µm")) for axis in "XYZ" if axis in given}


def _tagged(page: Any, imagej: dict[str, Any]) -> dict[str, tuple[float, str]]:
    sides = {}
    for axis in "xy":
        density = page.tags.valueof(f"{axis.upper()}Resolution")
        if isinstance(density, tuple) and all(density):
            sides[axis] = density[1] / density[0]
    unit = str(imagej.get("unit", _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2), ""))).lower()
    if "spacing" in imagej:
        sides["z"] = abs(float(imagej["spacing"]))
    elif "yunit" not in imagej:
        # ImageJ leaves out a depth of 1, but that is also the depth of a stack for which nobody gave one.
        sides = pixel_sides(sides, unit)
    return {axis: (side, str(imagej.get(f"{axis}unit", unit))) for axis, side in sides.items()}

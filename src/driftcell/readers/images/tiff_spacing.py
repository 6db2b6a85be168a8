"""The size of a voxel, as OME, ImageJ or the plain tags of a TIFF file give it."""

from __future__ import annotations

import re
from typing import Any

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "å": 1e-10, "pm": 1e-12, "in": 0.0254, "inch": 0.0254} | (
    dict.fromkeys(("µm", "μm", "um", "micron", "microns", "\\u00b5m"), 1e-6)
)


def voxel_sides(tiff: Any, page: Any, image: int) -> dict[str, float]:
    """Along the axes for which the file gives one, in the unit that it has for x."""
    sides = _ome(tiff.ome_metadata, image) if tiff.is_ome else _tagged(page, tiff.imagej_metadata or {})
    units = [unit for _, unit in sides.values()]
    if len(set(units)) <= 1:
        return {axis: side for axis, (side, _) in sides.items()}
    if not set(units) <= set(_METRES):
        return {}
    return {axis: side * _METRES[unit] / _METRES[units[0]] for axis, (side, unit) in sides.items()}


def _ome(description: str, image: int) -> dict[str, tuple[float, str]]:
    pixels = "".join(re.findall(r"<(?:\w+:)?Pixels\s[^>]*", description)[image : image + 1])
    given = dict(re.findall(r"PhysicalSize(\w+)\s*=\s*[\"']([^\"']*)", pixels.replace("&#181;", "µ")))
    return {
        axis.lower(): (float(given[axis]), given.get(f"{axis}Unit", "µm").lower()) for axis in "XYZ" if axis in given
    }


def _tagged(page: Any, imagej: dict[str, Any]) -> dict[str, tuple[float, str]]:
    sides = {}
    for axis in "xy":
        density = page.tags.valueof(f"{axis.upper()}Resolution")
        if isinstance(density, tuple) and density[0]:
            sides[axis] = density[1] / density[0]
    if "spacing" in imagej or "unit" in imagej:  # ImageJ leaves out a depth of 1
        sides["z"] = abs(float(imagej.get("spacing", 1)))
    unit = imagej.get("unit", "")
    return {axis: (side, str(imagej.get(f"{axis}unit", unit)).lower()) for axis, side in sides.items()}

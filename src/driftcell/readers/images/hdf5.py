"""HDF5, with the attributes in which FANS, ilastik, DREAM.3D, Fiji and netCDF describe an array."""

from __future__ import annotations

import json
import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import Stack, chosen_dataset, sliced
from driftcell.readers.sources import ArrayFile

_CHUNK_CACHE = 2**25  # bytes; a chunk usually spans several of the slabs that are read in turn
_NAMES_A_SIZE = re.compile(r"^(spacings?|resolution|(voxel|pixel)[ _]?(size|spacing)s?(_\w+)?)$", re.IGNORECASE)
_LETTERS = {letter: letter for letter in "xyztc"} | {"time": "t", "channel": "c", "channels": "c"}


def hdf5_file(file: ArrayFile, resources: ExitStack) -> Any:
    return resources.enter_context(h5py.File(file.path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE))


def open_hdf5(file: ArrayFile, resources: ExitStack) -> Stack:
    root = hdf5_file(file, resources)
    values = root.get(file.dataset) if file.dataset else None
    if not isinstance(values, h5py.Dataset):
        sizes: dict[str, int] = {}
        root.visititems(lambda name, item: sizes.update({name: item.size}) if getattr(item, "shape", None) else None)
        values = root[chosen_dataset(sorted(sizes, key=lambda name: -sizes[name]), file)]
    stack = sliced(values)
    if not stack.shape:
        return stack
    return replace(stack, axes=_axes(values), spacing=_spacing(values), not_cubes=_unequal_sides(values))


def _axes(values: Any) -> str:
    if tags := _axis_tags(values):
        return _checked("".join(tag["key"] for tag in tags), "axistags", values)
    order = values.attrs.get("permute_order", values.parent.attrs.get("permute_order") if values.ndim > 2 else None)
    if order is not None:
        letters = _text(order)
        if values.ndim == len(letters) + 1:
            letters += "c"
        return _checked(letters, "permute_order", values)
    if "ComponentDimensions" in values.attrs and values.ndim == 4:  # DREAM.3D
        return "zyxc"
    return "".join(_LETTERS.get(_name(axis).lower(), "?") for axis in values.dims)


def _name(axis: Any) -> str:
    """The label of the axis, or the name of its scale."""
    with suppress(IndexError, KeyError, RuntimeError, TypeError):  # a dataset that was copied has lost its scales
        return str(axis.label or PurePosixPath(axis[0].name).name)
    return ""


def _checked(declared: str, attribute: str, values: Any) -> str:
    if len(declared) != values.ndim or not set(declared.lower()) <= set(_LETTERS):
        raise InputError(
            f"its attribute {attribute} names the axes '{declared}', but the array has the shape {values.shape}. "
            "Give each axis one of the letters x, y, z, c and t there, or remove the attribute."
        )
    return declared.lower()


def _spacing(values: Any) -> dict[str, float]:
    if "element_size_um" in values.attrs:
        return dict(zip("xyz", map(float, np.ravel(values.attrs["element_size_um"])[::-1]), strict=False))
    geometry = values.parent.parent
    sides = geometry.attrs.get("_SPACING", geometry.get("_SIMPL_GEOMETRY/SPACING"))
    if sides is not None:
        return dict(zip("xyz", map(float, np.ravel(sides)), strict=False))
    return {tag["key"]: float(tag["resolution"]) for tag in _axis_tags(values) if tag.get("resolution")}


def _unequal_sides(values: Any) -> str:
    """A clause on an attribute that seems to give unequal sides of a voxel, in an order that no convention fixes."""
    for holder in (values, values.parent, values.file):
        for name in filter(_NAMES_A_SIZE.search, holder.attrs):
            sides = np.ravel(holder.attrs[name])
            if sides.dtype.kind in "iuf" and len(sides) == values.ndim and np.ptp(sides) > 0:
                return f"its attribute {name} is {sides.tolist()}, in an order that it does not state"
    return ""


def _axis_tags(values: Any) -> list[dict[str, Any]]:
    return list(json.loads(_text(values.attrs["axistags"]))["axes"]) if "axistags" in values.attrs else []


def _text(attribute: Any) -> str:
    """HDF5 has strings of fixed and of variable length, and arrays of either."""
    return "".join(part.decode() if isinstance(part, bytes) else str(part) for part in np.ravel(attribute)).strip()

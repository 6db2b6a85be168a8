"""netCDF and Zarr. xarray knows their conventions: packed and missing values, named axes and coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from driftcell.readers.images.coordinates import Coordinate, axis_letters, require_short, with_coordinates
from driftcell.readers.images.lengths import unequal_sides
from driftcell.readers.images.stack import PACKING, Stack, chosen_dataset, sliced
from driftcell.readers.sources import ArrayFile

_NEVER_WRITTEN = 9.969209968386869e36  # netCDF's fill value for reals, which no attribute declares
_UNDECODED = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": "all"}


def open_classic(file: ArrayFile, resources: ExitStack) -> Stack:
    """SciPy notices a file that is cut short, where netCDF's own library goes on with zeros."""
    dataset = resources.enter_context(xarray.open_dataset(file.path.absolute(), engine="scipy", **_UNDECODED))
    return _stack({"/": dataset}, file)


def open_groups(file: ArrayFile, resources: ExitStack, axes: list[int], **options: Any) -> Stack:
    """`axes` are the lengths of the file's coordinates, which xarray reads as it opens the file."""
    require_short(axes)
    groups = xarray.open_groups(file.path.absolute(), **_UNDECODED, **options)
    return _stack({path: resources.enter_context(group) for path, group in groups.items()}, file)


def _stack(groups: Mapping[str, Any], file: ArrayFile) -> Stack:
    arrays = {
        f"{path}/{name}".lstrip("/"): array
        for path, group in groups.items()
        for name, array in group.data_vars.items()
        if array.ndim and array.dtype.kind not in "OSU"
    }
    path = chosen_dataset(list(arrays), file)
    array, around = arrays[path], [groups[str(parent)] for parent in PurePosixPath("/", path).parents]
    names, coordinates = [], {}
    for axis, name in enumerate(array.dims):
        along = _along(array, name, around)
        if along is None:
            names.append([name])
        elif along.dtype.kind not in "iuf":  # it lists names
            names.append([name, "channel"])
        else:
            unit = str(along.attrs.get("units", ""))
            names.append([along.attrs.get("axis"), name, along.name, "time" if " since " in unit else None])
            coordinates[axis] = Coordinate(along.name, unpacked(sliced(along.variable), along.attrs), unit)
    chunk = array.encoding.get("chunksizes") or array.encoding.get("chunks") or ()
    stack = replace(
        unpacked(sliced(array.variable), array.attrs),
        axes=axis_letters(names),
        decoded_bytes=int(np.prod(chunk, dtype=float)) * array.dtype.itemsize,
        not_cubes=unequal_sides([array.attrs, groups["/"].attrs], array.ndim),
    )
    return stack if file.as_stored else with_coordinates(stack, coordinates)


def _along(array: Any, axis: str, groups: list[Any]) -> Any:
    """The coordinate of an axis, or None. It may lie in an outer group, and x, y and z need not be declared one."""
    found = [
        group[name]
        for group in groups
        for name in (axis, *"xyzXYZ")
        if name != array.name and name in group.variables and group[name].sizes == {axis: array.sizes[axis]}
    ]
    found += [each for each in array.coords.values() if axis in each.dims and each.dtype.kind in "iuf"]
    return found[0] if found else None


def unpacked(stack: Stack, attributes: Mapping[str, Any]) -> Stack:
    """The stack with the values that its attributes make of the stored ones, and NaN for those that are missing."""
    packing = {name: attributes[name] for name in PACKING.intersection(attributes)}
    return replace(stack, read=lambda window: _decoded(stack.read(window), packing))


def _decoded(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """xarray leaves the valid range to us."""
    alone = xarray.Dataset({"values": ("index", stored.ravel(), attributes)})
    values = xarray.decode_cf(alone)["values"].values.reshape(stored.shape)
    limits = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    if str(attributes.get("_Unsigned")).lower() == "true":
        stored, limits = stored.astype(f"u{stored.itemsize}"), [k % 256**stored.itemsize for k in map(float, limits)]
    is_unpacked = any(
        np.asarray(attributes.get(f"valid_{end}", 0)).dtype.kind == "f" for end in ("range", "min", "max")
    )
    limited = values if is_unpacked and stored.dtype.kind != "f" else stored
    missing = (limited < limits[0]) | (limited > limits[1]) | (stored == _NEVER_WRITTEN)
    return np.where(missing, np.nan, values) if missing.any() else values

"""netCDF and Zarr. xarray knows their conventions: packed and missing values, named axes and coordinates."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.lengths import even_step, in_one_unit, unequal_sides
from driftcell.readers.images.stack import AS_STORED, Stack, Window, axis_letter, chosen_dataset
from driftcell.readers.sources import ArrayFile

_NEVER_WRITTEN = 9.969209968386869e36  # netCDF's fill value for reals, which no attribute declares
_LONGEST_AXIS = 2**24
_UNDECODED = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": "all"}


def open_classic(file: ArrayFile, resources: ExitStack) -> Stack:
    """SciPy notices a file that is cut short, where netCDF's own library goes on with zeros."""
    dataset = resources.enter_context(xarray.open_dataset(file.path.absolute(), engine="scipy", **_UNDECODED))
    return _stack(xarray.DataTree(dataset), file)


def open_tree(file: ArrayFile, resources: ExitStack, axes: list[int], **options: Any) -> Stack:
    """`axes` are the lengths of the file's coordinates, which xarray reads whole as it opens the file."""
    if max(axes, default=0) > _LONGEST_AXIS:
        raise InputError(f"it has an axis of {max(axes):,} points, whose coordinates would take too much memory.")
    return _stack(resources.enter_context(xarray.open_datatree(file.path.absolute(), **_UNDECODED, **options)), file)


def _stack(tree: Any, file: ArrayFile) -> Stack:
    variables = {f"{node.path}/{name}".lstrip("/"): node[name] for node in tree.subtree for name in node.data_vars}
    array = variables[chosen_dataset([name for name, each in variables.items() if each.ndim], file)]
    letters, sides = _letters(array), {}
    for name, letter in zip(array.dims, letters, strict=True):
        if letter not in "tc" and array.sizes[name] > 1 and (coordinate := _coordinate(array, name, file)) is not None:
            step = even_step(_decoded(coordinate), f"its coordinate {coordinate.name}")
            sides[letter] = abs(step), str(coordinate.attrs.get("units", ""))
            if step < 0:
                array = array.isel({name: slice(None, None, -1)})

    def read(window: Window) -> NDArray[Any]:
        return _decoded(array.variable[window])

    chunk = array.encoding.get("chunksizes") or array.encoding.get("chunks") or ()
    stack = Stack(array.shape, array.dtype, read, letters, int(np.prod(chunk, dtype=float)) * array.dtype.itemsize)
    if "?" in sides:
        return replace(stack, not_cubes="it has coordinates along axes that are not named x, y and z")
    spacing = in_one_unit(dict(sorted(sides.items())))
    return replace(stack, spacing=spacing, not_cubes=unequal_sides([array.attrs, tree.attrs], array.ndim))


def _letters(array: Any) -> str:
    """In a file with coordinates, axes of other names take the letters that are left, with x last."""
    letters = [axis_letter(array[name].attrs.get("axis", name)) for name in array.dims]
    unused = [letter for letter in "xyz" if letter not in letters]
    if array.coords and letters.count("?") <= len(unused):
        letters = [unused.pop(0) if letter == "?" else letter for letter in reversed(letters)][::-1]
    return "".join(letters)


def _coordinate(array: Any, name: str, file: ArrayFile) -> Any:
    """The positions along an axis, or None."""
    along = {key: each for key, each in array.coords.items() if name in each.dims and each.dtype.kind in "iuf"}
    if file.as_stored or not along:
        return None
    coordinate = along.get(name, next(iter(along.values())))
    if coordinate.ndim > 1:
        raise InputError(f"its coordinate {coordinate.name} is curvilinear, which is not read. {AS_STORED}")
    return coordinate


def _decoded(variable: Any) -> NDArray[Any]:
    """Unpacked, with NaN for what is missing. xarray leaves the valid range to us."""
    stored, attributes = variable.values, variable.attrs
    alone = xarray.Dataset({"values": (variable.dims, stored, attributes)})
    values = xarray.decode_cf(alone, decode_times=False, decode_timedelta=False)["values"].values
    limits = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    if str(attributes.get("_Unsigned")).lower() == "true":
        stored, limits = stored.astype(f"u{stored.itemsize}"), [k % 256**stored.itemsize for k in map(float, limits)]
    is_unpacked = any(
        np.asarray(attributes.get(f"valid_{end}", 0)).dtype.kind == "f" for end in ("range", "min", "max")
    )
    limited = values if is_unpacked and stored.dtype.kind != "f" else stored
    missing = (limited < limits[0]) | (limited > limits[1]) | (stored == _NEVER_WRITTEN)
    return np.where(missing, np.nan, values) if missing.any() else values

"""Zarr: plain arrays, OME's images, and the datasets of xarray."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import zarr

from driftcell.base.errors import InputError
from driftcell.readers.images.coordinates import axis_letters
from driftcell.readers.images.formats import zarr_root
from driftcell.readers.images.lengths import in_one_unit, metres_of, unequal_sides
from driftcell.readers.images.stack import PACKING, Stack, chosen_dataset, sliced
from driftcell.readers.sources import ArrayFile


def open_zarr(file: ArrayFile, resources: ExitStack) -> Stack:
    folder = zarr_root(file.path)
    inner = (file.path.resolve().relative_to(folder) / (file.dataset or "").strip("/")).as_posix()
    file, root = replace(file, path=folder, dataset=None if inner == "." else inner), zarr.open(str(folder), mode="r")
    nodes = {node.path: node for node in _walk(root)}
    arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    levels: dict[str, Any] = {}  # of OME's images, by the path of the array
    for name, node in nodes.items():
        for image in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]:
            paths = {f"{name}/{level['path']}".lstrip("/"): level for level in image["datasets"]}
            levels |= {path: (image, level) for path, level in paths.items()}
            arrays = {key: array for key, array in arrays.items() if key not in paths or key == file.dataset}
            arrays[name or next(iter(paths))] = nodes[next(iter(paths))]
    if any(map(_dimensions, arrays.values())) and not levels and "" not in arrays:
        from driftcell.readers.images.labelled import open_groups

        axes = [array.size for array in arrays.values() if list(_dimensions(array) or ()) == [array.basename]]
        return open_groups(file, resources, axes, engine="zarr", consolidated=False)
    array = arrays[chosen_dataset(list(arrays), file)]
    if packing := PACKING.intersection(array.attrs):
        raise InputError(f"its attribute {min(packing)} is read only in a dataset of xarray. Save it with to_zarr.")
    stack = replace(sliced(array), decoded_bytes=math.prod(array.chunks) * array.dtype.itemsize)
    if array.path in levels:
        return _with_ome(stack, *levels[array.path])
    not_cubes = unequal_sides([array.attrs, root.attrs], array.ndim)
    return replace(stack, axes=axis_letters([name] for name in _dimensions(array) or stack.axes), not_cubes=not_cubes)


def _walk(node: Any) -> list[Any]:
    return [node] if isinstance(node, zarr.Array) else [node, *(each for name in node for each in _walk(node[name]))]


def _dimensions(array: Any) -> Any:
    return array.attrs.get("_ARRAY_DIMENSIONS") or getattr(getattr(array, "metadata", None), "dimension_names", None)


def _with_ome(stack: Stack, image: Any, level: Any) -> Stack:
    steps = [*level.get("coordinateTransformations", ()), *image.get("coordinateTransformations", ())]
    scales = [step["scale"] for step in steps if "scale" in step]
    if not scales or any("scale" not in step and "translation" not in step for step in steps) or "axes" not in image:
        raise InputError("only the scales and axes of OME-Zarr 0.4 and 0.5 are read. Save it in one of these.")
    axes = axis_letters([axis["name"], axis.get("type")] for axis in image["axes"])
    sides = {axes[k]: (math.prod(s[k] for s in scales), axis.get("unit", "")) for k, axis in enumerate(image["axes"])}
    sides = {axis: sides[axis] for axis in "xyz" if axis in sides}
    return replace(stack, axes=axes, spacing=in_one_unit(sides), metres=metres_of(sides))

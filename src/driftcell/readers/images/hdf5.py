"""HDF5, with the attributes in which FANS, ilastik, DREAM.3D, Fiji and VTK describe an array."""

from __future__ import annotations

import json
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from driftcell.base.errors import InputError
from driftcell.readers.images.coordinates import Coordinate, axis_letters, with_coordinates
from driftcell.readers.images.lengths import unequal_sides
from driftcell.readers.images.stack import PACKING, Stack, chosen_dataset, sliced, with_steps
from driftcell.readers.images.streams import data_file
from driftcell.readers.sources import ArrayFile

_CHUNK_CACHE = 2**25  # bytes; a chunk usually spans several of the slabs that are read in turn
# Conventions that pad, scale or place an array in ways that are not read, by a member or an attribute of the root.
_UNREAD = {"DataSetInfo": "Imaris", "ImarisDataSet": "Imaris", "minc-2.0": "MINC", "openPMD": "openPMD"}
_UNREAD |= {"s00/resolutions": "BigDataViewer", "HDFEOS": "HDF-EOS", "CGNSLibraryVersion": "CGNS"}


def locking(path: Path) -> dict[str, bool]:
    """Clusters often have no file locks. But if this program has the file open, HDF5 insists on the same setting."""
    with suppress(OSError), h5py.File(path, "r", locking=False):
        return {"locking": False}
    return {}


def hdf5_file(file: ArrayFile, resources: ExitStack) -> Any:
    return resources.enter_context(h5py.File(file.path, "r", rdcc_nbytes=_CHUNK_CACHE, **locking(file.path)))


def open_hdf5(file: ArrayFile, resources: ExitStack) -> Stack:
    root = hdf5_file(file, resources)
    for mark, convention in _UNREAD.items():
        if (mark in root or mark in root.attrs) and not file.as_stored:
            raise InputError(
                f"it follows the conventions of {convention}, which are not read. Export it as TIFF. To take the "
                f"bare array, with any padding and without its scales, give {file.option('axes')}: stored."
            )
    if "_NCProperties" in root.attrs or file.path.suffix.lower() in (".nc", ".nc4"):
        return _as_netcdf(root, file, resources)
    values = root.get(file.dataset) if file.dataset else None
    if not isinstance(values, h5py.Dataset):
        sizes: dict[str, int] = {}
        root.visititems(lambda name, item: sizes.update({name: item.size}) if getattr(item, "shape", None) else None)
        values = root[chosen_dataset(sorted(sizes, key=lambda name: -sizes[name]), file)]
    for source in values.virtual_sources() if values.is_virtual else ():  # HDF5 would put zeros in its place
        if source.file_name != ".":
            data_file(Path(values.file.filename), source.file_name)
    stack = _values(values)
    if not stack.shape:
        return stack
    if values.name.startswith("/VTKHDF/"):
        return _as_vtk(stack, root["VTKHDF"])
    not_cubes = unequal_sides([values.attrs, values.parent.attrs, root.attrs], values.ndim)
    scales = _scales(values)
    stack = replace(stack, axes=_axes(values, scales), spacing=_spacing(values), not_cubes=not_cubes)
    if "element_size_um" in values.attrs:
        stack = replace(stack, metres=1e-6)
    coordinates = {
        axis: Coordinate(scale.name, _values(scale), _text(scale.attrs.get("units", "")))
        for axis, scale in scales.items()
        if scale.dtype.kind in "iuf" and "not a netCDF variable" not in _text(scale.attrs.get("NAME", ""))
    }
    return stack if file.as_stored else with_coordinates(stack, coordinates)


def _values(values: Any) -> Stack:
    if PACKING.isdisjoint(values.attrs):
        return sliced(values)
    from driftcell.readers.images.labelled import unpacked

    return unpacked(sliced(values), {**values.attrs, "_Unsigned": _text(values.attrs.get("_Unsigned", ""))})


def _as_netcdf(root: Any, file: ArrayFile, resources: ExitStack) -> Stack:
    import h5netcdf  # noqa: F401  (so that its absence is named)

    from driftcell.readers.images.labelled import open_groups

    axes: list[int] = []
    root.visititems(lambda _, item: axes.append(item.size) if getattr(item, "is_scale", False) else None)
    access = {"rdcc_nbytes": _CHUNK_CACHE, **locking(file.path)}
    return open_groups(file, resources, axes, engine="h5netcdf", phony_dims="sort", driver_kwds=access)


def _scales(values: Any) -> dict[int, Any]:
    """The dimension scale of each axis that has one."""
    with suppress(KeyError, RuntimeError, TypeError):  # a dataset that was copied has lost its scales
        return {k: axis[0] for k, axis in enumerate(values.dims) if len(axis) and axis[0].name}
    return {}


def _as_vtk(stack: Stack, group: Any) -> Stack:
    if "WholeExtent" not in group.attrs or "Steps" in group:
        raise InputError("of VTKHDF, only image data at one time are read. Save them so, or as .vti.")
    cells = np.diff(group.attrs["WholeExtent"])[::2]
    n = 2 if len(stack.shape) == 3 and not cells[2] and stack.shape[0] > 1 else min(len(stack.shape), 3)
    steps = (np.reshape(group.attrs.get("Direction", np.eye(3)), (3, 3)) * group.attrs.get("Spacing", 1)).T
    return with_steps(replace(stack, axes=("zyx"[-n:] + "c")[: len(stack.shape)]), steps[:n])


def _axes(values: Any, scales: dict[int, Any]) -> str:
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
    names = [[axis.label] for axis in values.dims]
    for axis, scale in scales.items():
        names[axis] += [PurePosixPath(scale.name).name, _text(scale.attrs.get("NAME", ""))]
    return axis_letters(names)


def _checked(declared: str, attribute: str, values: Any) -> str:
    if len(declared) != values.ndim or not set(declared.lower()) <= set("xyztc"):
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


def _axis_tags(values: Any) -> list[dict[str, Any]]:
    return list(json.loads(_text(values.attrs["axistags"]))["axes"]) if "axistags" in values.attrs else []


def _text(attribute: Any) -> str:
    """HDF5 has strings of fixed and of variable length, and arrays of either."""
    return "".join(part.decode() if isinstance(part, bytes) else str(part) for part in np.ravel(attribute)).strip()

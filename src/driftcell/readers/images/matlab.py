"""MATLAB's files. An array has the indices that it has in MATLAB, whatever the version of the file."""

from __future__ import annotations

import math
from contextlib import ExitStack, suppress

import numpy as np
import scipy.io

from driftcell.base.errors import InputError
from driftcell.readers.images.hdf5 import hdf5_file
from driftcell.readers.images.stack import Stack, chosen_dataset, decoded_whole
from driftcell.readers.sources import ArrayFile

_TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}


def open_mat(file: ArrayFile, resources: ExitStack) -> Stack:
    with file.path.open("rb") as stream:
        is_hdf5 = stream.read(516)[512:] == b"\x89HDF"
    stack = _version_7_3(file, resources) if is_hdf5 else _older(file)
    if len(stack.shape) > 2 and file.dimension is None:
        raise InputError(
            "a MATLAB file does not name its axes. If its array is A(z, y, x), give dimension: 3. "
            "If it is A(row, column, page), save permute(A, [3 1 2]) first."
        )
    return stack


def _version_7_3(file: ArrayFile, resources: ExitStack) -> Stack:
    root, names = hdf5_file(file, resources), []

    def visit(name: str, item: object) -> None:
        attributes = root[name].attrs
        kind = np.asarray(attributes.get("MATLAB_class", "double"), "S").item().decode()
        is_array = getattr(item, "size", 0) > 1 and "MATLAB_empty" not in attributes
        if is_array and kind in _TYPES and name[0] != "#" and "MATLAB_sparse" not in root[name].parent.attrs:
            names.append(name)

    root.visititems(visit)
    values = root[chosen_dataset(names, file)]  # stored by columns, so HDF5 has the axes in reverse
    return Stack(values.shape[::-1], values.dtype, lambda window: values[window[::-1]].T, "?" * values.ndim)


def _older(file: ArrayFile) -> Stack:
    try:
        found = scipy.io.whosmat(str(file.path))
    except TypeError:  # an object, such as a string, has no shape
        found = []
        with file.path.open("rb") as stream:
            for _, alone in scipy.io.matlab.varmats_from_mat(stream):
                with suppress(TypeError):
                    found += scipy.io.whosmat(alone)
    found = [entry for entry in found if entry[0][:1].isalpha()]  # the rest hold the data of objects
    arrays = {name: (shape, kind) for name, shape, kind in found if kind in _TYPES and math.prod(shape) > 1}
    if not arrays:
        raise InputError(
            "it has no full array of numbers. Save one as a variable of its own, outside any struct or cell."
        )
    name = chosen_dataset(list(arrays), file)

    def decode() -> np.ndarray:
        values = scipy.io.loadmat(str(file.path), variable_names=[name])[name]
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            raise InputError(f"its array '{name}' is sparse or complex. Save full(real({name})) instead.")
        return values

    shape, kind = arrays[name]
    return decoded_whole(shape, np.dtype(_TYPES[kind]), decode)

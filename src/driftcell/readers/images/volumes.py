"""NIfTI, MRC and OpenDX, each through its own library."""

from __future__ import annotations

import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import AS_STORED, Stack, Window, sliced, with_steps
from driftcell.readers.sources import ArrayFile

_IMOD = 1146047817  # the stamp of that program


def open_nifti(file: ArrayFile, resources: ExitStack) -> Stack:
    import nibabel

    image: Any = nibabel.load(file.path, keep_file_open=True)  # or each read would inflate it from its start
    header, n = image.header, len(image.shape)

    def read(window: Window) -> NDArray[Any]:
        values, slope = image.dataobj[window], image.dataobj.slope
        if slope == 1 or image.get_data_dtype().kind == "f":
            return np.asarray(values)
        # nibabel scales labels that it gets as reals to fill the stored type, which leaves them not quite whole.
        return np.where(np.abs(values - np.rint(values)) < min(0.51 * abs(slope), 0.05), np.rint(values), values)

    stack, zooms = Stack(image.shape, image.get_data_dtype(), read, "xyztc??"[:n]), np.array(header.get_zooms()[:3])
    is_placed = header["sform_code"] or header["qform_code"]  # otherwise nibabel's affine is a guess
    stack = with_steps(stack, image.affine[:3, : min(n, 3)].T if is_placed else np.diag(zooms))
    if (zooms != 1).any() and not np.allclose(list(stack.spacing.values()), zooms, rtol=1e-3, atol=0):
        return replace(stack, spacing={}, not_cubes="its affine and its pixdim give two that differ")
    return replace(stack, metres={1: 1.0, 2: 1e-3, 3: 1e-6}.get(int(header["xyzt_units"]) & 7))


def open_mrc(file: ArrayFile, resources: ExitStack) -> Stack:
    import mrcfile

    volume = resources.enter_context(mrcfile.mmap(file.path))
    header, values = volume.header, volume.data
    if not (file.as_stored or all(angle in (0, 90) for angle in header.cellb.item())):
        raise InputError(f"its cell has the angles {header.cellb.item()}, so its voxels are no boxes. {AS_STORED}")
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    if values.dtype == np.int8 and stamp == _IMOD and not flags & 1:  # IMOD's bytes have no sign unless it says so
        values = values.view(np.uint8)
    axes = "t" + "".join("?xyz"[header[name]] for name in ("maps", "mapr", "mapc"))
    spacing = dict(zip("xyz", volume.voxel_size.item(), strict=True))
    return replace(sliced(values), axes=axes[-values.ndim :], spacing=spacing)


def open_opendx(file: ArrayFile, resources: ExitStack) -> Stack:
    from gridData import OpenDX

    # The library waits for ever for values that are missing.
    _, *arrays = re.split(rb"items\s+(\d+)", re.sub(rb"#.*", b"", file.path.read_bytes()))
    for count, rest in zip(arrays[::2], arrays[1::2], strict=True):
        if len(rest.partition(b"follows")[2].partition(b"\n")[2].split()) < int(count):
            raise InputError(f"it does not list its {int(count)} values as text. It is cut short, or binary.")
    field = OpenDX.field(0)
    field.read(str(file.path))
    values, _ = field.histogramdd()
    return with_steps(replace(sliced(values), axes="xyz"[: values.ndim]), field.components["positions"].delta)

"""Plain arrays: raw voxels, and NumPy's .npy and .npz. Nothing is unpickled."""

from __future__ import annotations

import zipfile
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from driftcell.readers.images.stack import Stack, chosen_dataset, decoded_whole, sliced
from driftcell.readers.images.streams import CHUNK, Chunks, file_chunks, inflated, mapped, streamed
from driftcell.readers.sources import ArrayFile


def open_raw(file: ArrayFile, resources: ExitStack) -> Stack:
    assert file.shape is not None
    if file.path.suffix.lower() == ".gz":
        stack = streamed(lambda: inflated(file_chunks(file.path, 0)), file.shape[::-1], np.dtype(file.dtype))
    else:
        stack = mapped(file.path, 0, file.shape[::-1], np.dtype(file.dtype))
    return replace(stack, axes="zyx".rjust(len(file.shape), "?")[-len(file.shape) :])


def open_npy(file: ArrayFile, resources: ExitStack) -> Stack:
    return sliced(np.lib.format.open_memmap(file.path, mode="r"))


def open_npz(file: ArrayFile, resources: ExitStack) -> Stack:
    archive, npy = resources.enter_context(zipfile.ZipFile(file.path)), np.lib.format
    headers: dict[str, Any] = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                read_header = npy.read_array_header_1_0 if npy.read_magic(member)[0] == 1 else npy.read_array_header_2_0
                headers[name.removesuffix(".npy")] = (*read_header(member), member.tell())
    name = chosen_dataset([name for name, (shape, *_) in headers.items() if shape], file)
    shape, is_fortran, dtype, start = headers[name]
    member = resources.enter_context(archive.open(f"{name}.npy"))
    if is_fortran:  # each layer is spread over the whole member
        return decoded_whole(shape, dtype, lambda: npy.read_array(member, allow_pickle=False))

    def chunks() -> Chunks:
        member.seek(start)
        yield from iter(lambda: member.read(CHUNK), b"")

    return streamed(chunks, shape, dtype)

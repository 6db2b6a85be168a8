"""ITK's MetaImage: .mha, or .mhd with its data in a file beside it."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import Stack, turned_axes
from driftcell.readers.images.streams import data_file, file_chunks, inflated, mapped, parsed, streamed
from driftcell.readers.sources import ArrayFile

_MOST_HEADER = 2**20  # bytes
_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"} | {
    f"MET_{sign}{name}": f"{kind}{size}" for name, size in _INTEGERS.items() for sign, kind in (("", "i"), ("U", "u"))
}


def open_metaimage(file: ArrayFile, resources: ExitStack) -> Stack:
    header, start = _header(file.path)

    def field(*names: str, default: str = "") -> str:
        return next((header[name] for name in names if name in header), default)

    def is_true(*names: str, default: str = "False") -> bool:
        return field(*names, default=default).upper().startswith(("T", "1"))

    sides = [int(side) for side in header["DimSize"].split()]
    n, code = len(sides), _TYPES.get(header["ElementType"].upper().removesuffix("_ARRAY"))
    if code is None:
        raise InputError(f"its values are of type '{header['ElementType']}', and not real numbers.")
    if int(field("NDims", default=str(n))) != n:
        raise InputError(f"its header is damaged: NDims is {header['NDims']}, but DimSize has {n} entries.")
    dtype = np.dtype((">" if is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<") + code)
    shape = (*sides[::-1], int(field("ElementNumberOfChannels", default="1")))
    path, skip = file.path, int(field("HeaderSize", default="0"))
    if header["ElementDataFile"].upper() != "LOCAL":
        path, start = data_file(file.path, header["ElementDataFile"]), 0
    start = skip if skip > 0 else start
    if not is_true("BinaryData", default="True"):
        stack = streamed(lambda: parsed(file_chunks(path, start), dtype), shape, dtype)
    elif is_true("CompressedData"):
        stack = streamed(lambda: inflated(file_chunks(path, start)), shape, dtype)
    else:
        stack = mapped(path, None if skip == -1 else start, shape, dtype, slack=2)  # for a line end
    directions = np.array(field("TransformMatrix", "Orientation", "Rotation").split(), float)
    return replace(
        stack,
        axes="zyx".rjust(n, "?")[-n:] + "c",
        spacing=dict(zip("xyz", map(float, field("ElementSpacing", "ElementSize").split()), strict=False)),
        directions=turned_axes(directions.reshape(n, n)) if directions.size == n * n else (),
        other_files=() if path == file.path else (path,),
    )


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The fields of the header, and where it ends."""
    header: dict[str, str] = {}
    with path.open("rb") as stream:
        while (
            "ElementDataFile" not in header and stream.tell() < _MOST_HEADER and (line := stream.readline(_MOST_HEADER))
        ):
            name, _, value = os.fsdecode(line).partition("=")
            header[name.strip("\ufeff \t")] = value.strip()
        if missing := [name for name in ("DimSize", "ElementType", "ElementDataFile") if name not in header]:
            raise InputError(f"its header has no {missing[0]}. ElementDataFile must be its last line.")
        return header, stream.tell()

"""NRRD, with its data attached or in a file beside it. pynrrd would read them whole, so it reads only the header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.readers.images.lengths import in_one_unit, metres_of
from driftcell.readers.images.stack import Stack, turned_axes
from driftcell.readers.images.streams import bzip2_chunks, data_file, file_chunks, inflated, mapped, parsed, streamed
from driftcell.readers.sources import ArrayFile

_TYPES = {"char": "i1", "short": "i2", "": "i4", "longlong": "i8", "float": "f4", "double": "f8"} | {
    str(8 * size): f"i{size}" for size in (1, 2, 4, 8)
}
_KINDS = {"domain": "x", "space": "x", "time": "t", "rgb-color": "s", "rgba-color": "s", "???": "?", "none": "?"}
_TEXT = ("ascii", "text", "txt")


def open_nrrd(file: ArrayFile, resources: ExitStack) -> Stack:
    with file.path.open("rb") as stream:
        lines = (re.sub(rb"\([-+.,\deE\s]*\)", lambda vector: b"".join(vector[0].split()), line) for line in stream)
        header = {key.replace(" ", "").lower(): value for key, value in nrrd.read_header(lines).items()}
        path, start = file.path, stream.tell()
    if missing := [key for key in ("type", "sizes", "encoding") if key not in header]:
        raise InputError(f"its header has no field '{missing[0]}'.")
    if "datafile" in header:
        path, start = data_file(file.path, header["datafile"]), 0
    stack, n = _values(header, path, start), len(header["sizes"])
    steps = [np.ravel(np.array(step, float)) for step in header.get("spacedirections", ())]
    letters = [_KINDS.get(kind.lower(), "c") for kind in header.get("kinds", ["none"] * n)]
    if steps:
        letters = [
            "x" if np.isfinite(step).all() else letter if letter in "ts" else "c"
            for letter, step in zip(letters, steps, strict=True)
        ]
    else:
        steps = list(_spacings(header)[:, None])
    in_space = [axis for axis, letter in enumerate(letters) if letter in "x?"]
    names = iter("" if "?" in letters else "xyz")
    letters = [next(names, "?") if letter == "x" else letter for letter in letters]
    units = header.get("units", [""] * n)
    if "spacedirections" in header:  # their components may each have a unit
        given = header.get("spaceunits", ())
        steps, units = _in_first_unit(steps, given), [next(iter(given), "")] * n
    sides = [(float(np.linalg.norm(steps[axis])), units[axis]) for axis in in_space]
    if len(sides) > 3 and np.isnan(sides[0][0]):  # channels that are not declared as such
        sides = sides[1:]
    along = [steps[axis] for axis in in_space]
    if "spacedirections" not in header:  # a negative spacing reflects its axis
        along = list(np.diag([-1.0 if step[0] < 0 else 1.0 for step in along[-3:]]))
    return replace(
        stack,
        axes="".join(letters[::-1]),
        spacing=in_one_unit(dict(zip("xyz", sides, strict=False))),
        metres=metres_of(dict(zip("xyz", sides, strict=False))),
        directions=turned_axes(along) if along else (),
        other_files=() if path == file.path else (path,),
    )


def _spacings(header: dict[str, Any]) -> Reals:
    """As given, or else from the ends of each axis. These are those of the cells, unless the samples are on nodes."""
    unknown = np.full(len(header["sizes"]), np.nan)
    at_nodes = np.array(header.get("centerings") or header.get("centers", "cell").split()) == "node"
    lengths = header.get("axismaxs", unknown) - np.nan_to_num(header.get("axismins", 0))
    spacings = header.get("spacings", unknown)
    return np.where(np.isnan(spacings), lengths / (header["sizes"] - at_nodes), spacings)


def _in_first_unit(steps: list[Reals], units: Sequence[str]) -> list[Reals]:
    factors = in_one_unit({str(k): (1.0, unit) for k, unit in enumerate(units)})
    if len(factors) < len(units):
        raise InputError(f"its space units, {', '.join(units)}, cannot be converted into each other.")
    return [step * list(factors.values()) if len(step) == len(factors) else step for step in steps]


def _values(header: dict[str, Any], path: Path, start: int) -> Stack:
    shape, dtype = tuple(map(int, header["sizes"][::-1])), _dtype(header)
    encoding, skip = header["encoding"].lower(), int(header.get("byteskip", 0))
    with path.open("rb") as stream:
        stream.seek(start)
        for _ in zip(range(int(header.get("lineskip", 0))), stream, strict=False):
            pass
        start = stream.tell()
    if encoding == "raw":
        return mapped(path, None if skip == -1 else start + skip, shape, dtype, slack=2)  # for a line end
    if skip < 0:
        raise InputError(f"its byte skip of {skip} does not go with the encoding '{encoding}'.")
    if encoding in _TEXT:
        return streamed(lambda: parsed(file_chunks(path, start + skip), dtype), shape, dtype)
    if encoding in ("gzip", "gz"):
        return streamed(lambda: inflated(file_chunks(path, start)), shape, dtype, skip)
    if encoding in ("bzip2", "bz2"):
        return streamed(lambda: bzip2_chunks(path, start), shape, dtype, skip)
    raise InputError(f"its encoding '{encoding}' is not read. Save it as raw, gzip, bzip2 or ascii.")


def _dtype(header: dict[str, Any]) -> np.dtype[Any]:
    """The type of the voxels, from any of the names that C has for it."""
    name = header["type"].lower()
    code = _TYPES.get(re.sub(r"^(unsigned|signed|u)|int|_t$|\s", "", name))
    if code is None:
        raise InputError(f"its values are of type '{name}', and not real numbers.")
    dtype = np.dtype(code.replace("i", "u") if name.startswith("u") else code)
    if dtype.itemsize == 1 or header["encoding"].lower() in _TEXT:
        return dtype
    if (endian := header.get("endian", "").lower()) not in ("little", "big"):
        raise InputError("its header does not give the byte order. Add 'endian: little' or 'endian: big' to it.")
    return dtype.newbyteorder("<" if endian == "little" else ">")

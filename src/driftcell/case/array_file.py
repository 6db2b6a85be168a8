"""Reading the keys that say how to get an array out of a file."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.base.text import quoted
from driftcell.case.values import Scope, choice
from driftcell.readers.sources import ArrayFile, ArraySource, GivenArray

_DTYPE = re.compile(r"([<>|]?)(bool|u?int(?:8|16|32|64)|float(?:16|32|64)|[ui][1248]|f[248])")


def read_array_file(keys: Mapping[str, Any], path: Path, key: str, dimension: int | None, scope: Scope) -> ArrayFile:
    """The file as `dataset`, `channel`, `axes`, `shape` and `dtype` describe it, unopened. `key` names the path."""
    file = ArrayFile(path, key, str(keys["dataset"]) if "dataset" in keys else None, dimension=dimension)
    file = replace(file, channel=_channel(keys, file.option("channel"), scope))
    if "axes" in keys:
        choice(keys["axes"], file.option("axes"), ("stored",))
        file = replace(file, as_stored=True)
    if "shape" not in keys and "dtype" not in keys:
        return file
    for name in ("shape", "dtype"):
        if name not in keys:
            raise CaseError(
                file.option(name), "is missing. Raw voxels need both, as in shape: [64, 64, 32], dtype: uint8."
            )
    sides = keys["shape"]
    if not (isinstance(sides, list) and 1 <= len(sides) <= 4):
        raise CaseError(
            file.option("shape"), f"expected a list of the voxels along x, y and z, but found {quoted(sides)}."
        )
    shape = tuple(scope.integer(side, file.option("shape"), 1) for side in sides)
    return replace(file, shape=shape, dtype=_dtype(keys["dtype"], file.option("dtype")))


def read_image(mesh: Mapping[str, Any], folder: Path, dimension: int | None, scope: Scope) -> ArraySource:
    if isinstance(image := mesh["image"], str):
        return read_array_file(mesh, folder / os.path.expanduser(image), "mesh.image", dimension, scope)
    return GivenArray(image, _channel(mesh, "mesh.channel", scope), dimension)


def _channel(keys: Mapping[str, Any], key: str, scope: Scope) -> int | None:
    return scope.integer(keys["channel"], key, 0) if "channel" in keys else None


def _dtype(value: Any, key: str) -> str:
    """Little-endian unless it says otherwise, so that a case means the same on every machine."""
    found = _DTYPE.fullmatch(str(value).strip().lower())
    if found is None:
        raise CaseError(
            key, f"must be a type such as uint8, int16 or float32, or '>uint16' if big-endian, not {quoted(value)}."
        )
    return np.dtype(found[2]).newbyteorder(">" if found[1] == ">" else "<").str

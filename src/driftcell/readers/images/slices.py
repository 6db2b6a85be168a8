"""A volume from numbered files, each with one layer: a folder, or a pattern such as scan/z*.tif."""

from __future__ import annotations

import fnmatch
import itertools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.base.text import listed
from driftcell.readers.images.axes import arranged
from driftcell.readers.images.stack import Stack, Window, from_planes
from driftcell.readers.sources import ArrayFile

_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".npy")
_RAW_SUFFIXES = (".raw", ".bin", ".dat")
_NUMBER = re.compile("[0-9]+")


def is_slices(path: Path) -> bool:
    return path.is_dir() or (not path.exists() and any(sign in path.name for sign in "*?["))


def open_slices(file: ArrayFile, open_file: Callable[[ArrayFile, ExitStack], Stack]) -> Stack:
    """Already arranged. Each slice is opened when it is read, and then held to the first."""
    candidates = _candidates(file)
    paths, step = _numbered(_series(candidates))

    @contextmanager
    def opened(path: Path) -> Iterator[Stack]:
        single = replace(file, path=path, dimension=2)
        try:
            with ExitStack() as resources:
                yield arranged(open_file(single, resources), single)
        except InputError as error:
            raise InputError(f"the slice {path.name}: {error}") from None
        except Exception as error:  # each library has its own types for a damaged file
            raise InputError(f"cannot read the slice {path.name}: {str(error).rstrip('.')}.") from None

    with opened(paths[0]) as first:
        if len(first.shape) != 2:
            raise InputError(f"it has {_size(first)}, so it is no single layer. If it is the image, name it alone.")

    def could_be_slice(path: Path) -> bool:
        with suppress(InputError), opened(path) as layer:
            return layer.shape == first.shape and path.suffix.lower()[:4] == paths[0].suffix.lower()[:4]
        return False

    if strays := [path.name for path in sorted(set(candidates) - set(paths)) if could_be_slice(path)]:
        pattern = Path(paths[0].parent.name, _NUMBER.sub("[0-9]*", paths[0].name))
        raise InputError(
            f"not all files of the slices' kind and size are named like them: {listed(strays)}. If one is a slice, "
            f"rename it. If not, move it away, or give a pattern such as '{pattern}'."
        )

    def plane(index: tuple[int, ...], window: Window) -> NDArray[Any]:
        with opened(paths[index[0]]) as layer:
            if layer.shape != first.shape:
                raise InputError(f"it has {_size(layer)}, but {paths[0].name} has {_size(first)}.")
            same_colours = layer.palette.startswith(first.palette) or first.palette.startswith(layer.palette)
            if layer.dtype.name != first.dtype.name or not same_colours:
                raise InputError(
                    f"its bit depth or palette is not that of {paths[0].name}, so equal values may not mean the same. "
                    "Save all slices alike."
                )
            return layer.read(window)

    spacing, not_cubes = first.spacing, ""
    if step > 1:
        spacing = {axis: side for axis, side in spacing.items() if axis != "z"}
        not_cubes = f"the numbers of its slices rise in steps of {step}"
    return Stack(
        (len(paths), *first.shape),
        first.dtype,
        from_planes(1, plane),
        "zyx",
        first.decoded_bytes,
        spacing,
        not_cubes=not_cubes,
        other_files=tuple(paths),
        metres=first.metres,
    )


def _size(layer: Stack) -> str:
    return " x ".join(map(str, layer.shape[::-1])) + " pixels"


def _candidates(file: ArrayFile) -> list[Path]:
    """Hidden files are left out, and so are other kinds of file unless the pattern asks for them."""
    folder, pattern = (file.path, "*") if file.path.is_dir() else (file.path.parent, file.path.name)
    paths = [path for path in sorted(folder.iterdir()) if path.name[0] != "." and fnmatch.fnmatch(path.name, pattern)]
    suffixes = _SUFFIXES if file.shape is None else _RAW_SUFFIXES
    paths = [path for path in paths if not path.is_dir() and (path.suffix.lower() in suffixes or pattern[-1] != "*")]
    if not paths:
        raise InputError(
            f"it has no slices: no {', '.join(suffixes)} file." if pattern == "*" else "no file matches this pattern."
        )
    return paths


def _series(paths: list[Path]) -> list[Path]:
    """The files whose names differ only in a number."""
    families: dict[str, list[Path]] = {}
    for path in paths:
        families.setdefault(_NUMBER.sub("*", path.name).lower().replace(".tiff", ".tif"), []).append(path)
    series = [family for family in families.values() if len(family) > 1] or list(families.values())
    if len(series) > 1:
        found = listed([_NUMBER.sub("*", family[0].name) for family in series])
        raise InputError(f"its files are not one numbered series, but: {found}. Pick one with a pattern.")
    return series[0]


def _numbered(paths: list[Path]) -> tuple[list[Path], int]:
    """The paths in the order of the first number that varies, and the step of that number."""
    numbers = {path: [int(digits) for digits in _NUMBER.findall(path.name)] for path in paths}
    place = next((k for k, column in enumerate(zip(*numbers.values(), strict=True)) if len(set(column)) > 1), 0)
    number = {path: found[place] if found else 0 for path, found in numbers.items()}
    paths = sorted(paths, key=number.__getitem__)
    gaps = {(before, after): number[after] - number[before] for before, after in itertools.pairwise(paths)}
    step = math.gcd(*gaps.values()) if len(paths) > 3 else 1  # fewer do not show a rule
    for before, after in (pair for pair, gap in gaps.items() if not gap):
        raise InputError(
            f"{before.name} and {after.name} both have the number {number[before]}. Pick one series with a pattern."
        )
    for before, after in (pair for pair, gap in gaps.items() if gap != step):
        digits = list(_NUMBER.finditer(before.name))[place]
        name = f"{before.name[: digits.start()]}{number[before] + step:0{len(digits[0])}}{before.name[digits.end() :]}"
        raise InputError(f"the slice {name} is missing: after {before.name} comes {after.name}.")
    return paths, step

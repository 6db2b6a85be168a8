"""From the axes that a file has, or declares, to those of space."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import Stack, Window, turned_axes
from driftcell.readers.sources import ArrayFile, ArraySource

_MOST_SAMPLES = 4  # of a colour: red, green, blue and opacity


def arranged(stack: Stack, file: ArraySource) -> Stack:
    """The stack with one value at each point, and its axes as t, z, y, x. Undeclared ones keep their order."""
    axes = _settled(stack, file)
    channels = next((axes.index(letter) for letter in "cs" if letter in axes), None)
    count = 1 if channels is None else stack.shape[channels]
    if file.channel is not None and file.channel >= count:
        has = "only one" if count == 1 else f"{count}, numbered from 0"
        raise InputError(f"{file.option('channel')} is {file.channel}, but it has no such channel: it has {has}.")
    if file.channel is None and "c" in axes:
        layers = "" if "z" in axes else " If they are the layers of a volume, give dimension: 3."
        raise InputError(f"it has {count} channels. Pick one with {file.option('channel')}, counting from 0.{layers}")
    fixed = {axis: 0 for axis, letter in enumerate(axes) if letter == "-"}
    if channels is not None and file.channel is not None:
        fixed[channels] = file.channel
    samples = [axis for axis, letter in enumerate(axes) if letter == "s" and axis not in fixed]
    kept = [axis for axis in range(len(axes)) if axis not in (*fixed, *samples)]
    kept.sort(key=lambda axis: axes[axis] != "t" if "?" in axes else "tzyx".index(axes[axis]))

    def read(window: Window) -> NDArray[Any]:
        spans = {axis: slice(0, stack.shape[axis]) for axis in samples} | dict(zip(kept, window, strict=True))
        spans |= {axis: slice(index, index + 1) for axis, index in fixed.items()}
        values = stack.read(tuple(spans[axis] for axis in range(len(axes))))
        values = values.transpose(*fixed, *kept, *samples)[(0,) * len(fixed)]
        return _grey(values, file) if samples else values

    shape = tuple(int(stack.shape[axis]) for axis in kept)
    is_turned = stack.directions and not (isinstance(file, ArrayFile) and file.as_stored)
    directions = turned_axes(stack.directions[: len(shape)]) if is_turned else ()  # a single layer has lost its z
    return replace(stack, shape=shape, read=read, axes="".join(axes[axis] for axis in kept), directions=directions)


def _settled(stack: Stack, file: ArraySource) -> list[str]:
    """The file's letters, completed by what the case says. An axis that is left out gets a dash."""
    shape, dimension = stack.shape, file.dimension
    axes = ["-" if letter in "tcs" and side == 1 else letter for letter, side in zip(stack.axes, shape, strict=True)]
    if any(axes.count(letter) > 1 for letter in "xyztcs"):
        raise InputError(f"it declares the axes '{stack.axes}', in which one occurs twice.")

    def surplus() -> int:
        return sum(letter in "xyz?" for letter in axes) - (dimension or 3)

    # Many programs store the layers of a volume as channels or times, unless they are told otherwise.
    others = [letter for letter in axes if letter == "t" or (letter == "c" and file.channel is None)]
    if dimension == 3 and surplus() == -1 and len(others) == 1 and "z" not in axes:
        axes[axes.index(others[0])] = "z"
    if stack.axes.endswith("?") and not {"c", "s"} & set(stack.axes):
        if file.channel is not None and (surplus() > 0 or (surplus() == 0 and dimension is None)):
            if shape[-1] > _MOST_SAMPLES and shape[-1] >= min(shape[:-1]):
                raise InputError(
                    f"it does not say which of its axes, of lengths {shape}, holds channels, and the last is too long "
                    f"for that. Store them along the last axis, or leave out {file.option('channel')}."
                )
            axes[-1] = "c"
        elif surplus() > 0 and (shape[-1] == 1 or (shape[-1] in (3, 4) and dimension)):
            axes[-1] = "-" if shape[-1] == 1 else "s"
    for axis, side in enumerate(shape):
        if surplus() > 0 and side == 1 and axes[axis] in "z?":
            axes[axis] = "-"
    in_space = [letter for letter in axes if letter in "xyz?"]
    unused = [letter for letter in "zyx"[-len(in_space) :] if letter not in in_space]
    if len(unused) == in_space.count("?") < len(in_space):  # the declared axes leave these for the rest
        axes = [unused.pop(0) if letter == "?" else letter for letter in axes]
    return axes


def _grey(values: NDArray[Any], file: ArraySource) -> NDArray[Any]:
    """The grey values. The last axis must hold one sample or three equal ones, and then perhaps full opacity."""
    colours = 3 if values.shape[-1] > 2 else 1
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    if (values[..., 1:colours] != values[..., :1]).any() or (values[..., colours:] != opaque).any():
        is_tiff = isinstance(file, ArrayFile) and file.path.suffix.lower() in (".tif", ".tiff")
        cause = (
            f"it has colour or transparency. Pick one of its channels with {file.option('channel')}, counting from 0, "
            "or save it with one value for each voxel."
        )
        if is_tiff:
            cause += " (tifffile writes an axis of 3 or 4 voxels as colour, unless given photometric='minisblack'.)"
        raise InputError(cause)
    return values[..., 0]

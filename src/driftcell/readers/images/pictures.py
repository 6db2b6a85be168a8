"""PNG and BMP, with the values that they store and not the brightness that they show."""

from __future__ import annotations

import io
import struct
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Image.open has a size limit of its own; ours is the memory.
from PIL.BmpImagePlugin import BmpImageFile
from PIL.PngImagePlugin import PngImageFile

from driftcell.base.errors import InputError
from driftcell.readers.images.lengths import INCH, pixel_sides
from driftcell.readers.images.stack import Stack, decoded_whole
from driftcell.readers.sources import ArrayFile

_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type


def open_png(file: ArrayFile, resources: ExitStack) -> Stack:
    picture = resources.enter_context(PngImageFile(file.path))
    if getattr(picture, "n_frames", 1) > 1:
        raise InputError("it is an animation. Save a stack as TIFF.")
    with file.path.open("rb") as stream:
        bits, colour_type = stream.read(26)[24:]
    samples, is_grey = _PNG_SAMPLES[colour_type], colour_type == 0
    step = 255 // (2**bits - 1) if is_grey and bits <= 8 else 1  # of brightness, from one value to the next

    def decode() -> NDArray[Any]:
        if bits == 16 and samples > 1:  # Pillow keeps only the high bytes of these
            import imagecodecs

            return np.asarray(imagecodecs.png_decode(file.path.read_bytes()))[..., :samples]
        values = np.asarray(picture)
        return values // step if is_grey and bits in (2, 4) else values

    stack = _stack(picture, samples, np.dtype("u2" if bits == 16 else "u1"), decode)
    if colour_type == 3 and picture.palette:
        return replace(stack, palette=bytes(picture.palette.palette))
    return replace(stack, palette=np.arange(0, 256, step, np.uint8).repeat(3).tobytes())


def open_bmp(file: ArrayFile, resources: ExitStack) -> Stack:
    content = bytearray(file.path.read_bytes())
    pixels, header = struct.unpack_from("<II", content, 10)
    (bits,) = struct.unpack_from("<H", content, 24 if header == 12 else 28)
    palette = bytes(content[14 + header : pixels]) if bits <= 8 else b""
    if palette:  # Pillow guesses the bits of a pixel from a palette that is grey
        content[14 + header : 17 + header] = b"\1\2\3"
    picture = resources.enter_context(BmpImageFile(io.BytesIO(content)))
    stack = _stack(picture, len(picture.getbands()), np.dtype("u1"), lambda: np.asarray(picture))
    return replace(stack, palette=palette)


def _stack(picture: Any, samples: int, dtype: np.dtype[Any], decode: Callable[[], NDArray[Any]]) -> Stack:
    shape = (picture.height, picture.width, samples)
    densities, unit = (picture.info["dpi"], "m") if "dpi" in picture.info else (picture.info.get("aspect", ()), "")
    spacing = pixel_sides(
        {axis: INCH / density for axis, density in zip("xy", densities, strict=False) if density}, unit
    )
    return replace(decoded_whole(shape, dtype, lambda: decode().reshape(shape)), axes="yxs", spacing=spacing)

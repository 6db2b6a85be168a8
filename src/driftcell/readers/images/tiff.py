"""TIFF stacks, read a page at a time."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.formats import Stack, Window, one_channel


class _Complaints(logging.Handler):
    """tifffile only logs that a stack is cut short, and goes on with the pages that are left."""

    def __init__(self) -> None:
        super().__init__()
        self._faults: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if any(sign in text for sign in ("page offset", "corrupt", "reshape", "does not match", "missing")):
            self._faults.append(text.rsplit("> ", 1)[-1])

    def check(self) -> None:
        if self._faults:
            raise InputError(f"it is damaged or cut short ({self._faults[0]}).")


@contextmanager
def open_tiff(path: Path) -> Iterator[Stack]:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            stack = _stack(file, path)
            complaints.check()
            yield stack
            complaints.check()
    finally:
        logger.removeHandler(complaints)


def _stack(file: Any, path: Path) -> Stack:
    series = file.series[0]
    key, shape, pages = series.keyframe, tuple(series.shape), series.pages
    if len(file.series) > 1:  # written a page at a time, or with thumbnails
        pages = [page for part in file.series if not part.keyframe.is_reduced for page in part.pages]
        if len({page.shape for page in pages}) > 1:
            raise InputError("its pages differ in size.")
        shape = (len(pages),) * (len(pages) > 1) + tuple(key.shape)
    colour = key.samplesperpixel > 1
    if colour:
        sides = tuple(side for side, axis in zip(key.shape, key.axes, strict=True) if axis != "S")
        shape = (len(pages),) * (len(pages) > 1) + sides
    elif len(file.series) == 1 and series.dataoffset is not None:  # ImageJ's large stacks list only one page
        values = np.memmap(path, series.dtype.newbyteorder(file.byteorder), "r", series.dataoffset, shape)
        return Stack(shape, series.dtype, lambda window: np.array(values[window]))

    @lru_cache(maxsize=1)
    def page(index: int) -> NDArray[Any]:
        pixels = _decoded(pages[index], path)
        return _grey(pixels, key) if colour else pixels

    def read(window: Window) -> NDArray[Any]:
        if len(pages) == 1:
            return page(0).reshape(shape)[window]
        return np.stack([page(k).reshape(shape[1:])[window[1:]].copy() for k in range(len(pages))[window[0]]])

    if len(shape) <= 3 and len(pages) not in (1, shape[0]):
        raise InputError(f"it is damaged or cut short: it has {len(pages)} of its {shape[0]} pages.")
    return Stack(shape, series.dtype, read, 2 * math.prod(key.shape) * series.dtype.itemsize)


def _grey(pixels: NDArray[Any], key: Any) -> NDArray[Any]:
    try:
        return one_channel(np.moveaxis(pixels, key.axes.index("S"), -1), 3 if key.samplesperpixel > 2 else 1)
    except InputError as error:
        raise InputError(
            f"{error} (tifffile writes an axis of 3 or 4 voxels as colour, unless given photometric='minisblack'.)"
        ) from None


def _decoded(page: Any, path: Path) -> NDArray[Any]:
    key = page.keyframe
    if key.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG):
        raise InputError("its JPEG compression changes the values of pixels, so it cannot hold labels.")
    if key.compression in tifffile.TIFF.DECOMPRESSORS or key.bitspersample not in (1, 8, 16, 32):
        return np.asarray(page.asarray())
    # LZW and the fax codes are common, and tifffile needs a further package for them.
    from PIL.TiffImagePlugin import TiffImageFile

    with TiffImageFile(page.parent.filehandle.path or path) as picture:
        picture.seek(page.index)
        pixels = np.asarray(picture).astype(key.dtype)
    if pixels.ndim == 3:
        pixels = np.moveaxis(pixels, -1, key.axes.index("S"))
    inverted = key.photometric == tifffile.PHOTOMETRIC.MINISWHITE and key.bitspersample <= 8
    return ~pixels if inverted else pixels  # Pillow gives brightness, and labels are the stored values

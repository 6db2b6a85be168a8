"""TIFF stacks, read a page at a time."""

from __future__ import annotations

import logging
import math
import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.base.text import listed
from driftcell.readers.images.lengths import in_one_unit, metres_of, pixel_sides
from driftcell.readers.images.stack import Stack, Window, from_planes, sliced
from driftcell.readers.sources import ArrayFile

_JPEG = (6, 7, 33007, 34892)  # values of the tag Compression
_WHITE_IS_0, _PALETTE = 0, 3  # values of the tag PhotometricInterpretation
_NEEDED_TAGS = {270, 273, 279, 282, 283, 320, 324, 325}  # description, strips, resolutions, palette and tiles
_FAX = (2, 3, 4)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}  # by the value of that tag


def open_tiff(file: ArrayFile, resources: ExitStack) -> Stack:
    silence, logger = logging.NullHandler(), logging.getLogger("tifffile")
    logger.addHandler(silence)
    resources.callback(logger.removeHandler, silence)
    tiff = _opened(file.path, resources)
    images = [series for series in tiff.series if not _is_accessory(series.keyframe)] or tiff.series[:1]
    if not images or not _is_whole(tiff):
        raise InputError("it is damaged or cut short: it lacks some of the pages or tags that it lists.")
    if file.dataset is not None:
        images = [_chosen(images, file)]
    stack = _series(images[0]) if len(images) == 1 else _joined(images, file)
    others = {Path(page.parent.filehandle.path) for page in images[0].pages if page} if tiff.is_ome else set()
    sides = _voxel_sides(tiff, images[0].keyframe, tiff.series.index(images[0]))
    return replace(
        stack,
        spacing=in_one_unit(sides),
        metres=metres_of(sides),
        palette=_common_palette(images),
        other_files=tuple(sorted(others - {Path(tiff.filehandle.path)})),
    )


def _opened(path: Path, resources: ExitStack) -> Any:
    """tifffile takes pages to be like the first, and fails if one has other strips. Then all are read in full."""
    tiff = resources.enter_context(tifffile.TiffFile(path))
    try:
        _ = list(tiff.series)  # newer releases read them only now
    except RuntimeError:
        tiff = resources.enter_context(tifffile.TiffFile(path, is_uniform=False))
        tiff.pages.cache = True
        _ = tiff.pages[:]
    return tiff


def _is_whole(tiff: Any) -> bool:
    """tifffile goes on with what is left of a file, and at most logs that."""
    layout, first = tiff.tiff, tiff.pages[0]

    def number(form: str, place: int) -> int:
        tiff.filehandle.seek(place)
        return int(
            struct.unpack(form, tiff.filehandle.read(struct.calcsize(form)).ljust(struct.calcsize(form), b"?"))[0]
        )

    places = first.offset + layout.tagnosize + layout.tagsize * np.arange(number(layout.tagnoformat, first.offset))
    lost = {number(f"{tiff.byteorder}H", place) for place in places} - {tag.code for tag in first.tags}
    declared = sum(math.prod(each.get("shape", [0])) for each in tiff.shaped_metadata or ())
    declared = max(declared, (tiff.imagej_metadata or {}).get("images", 0) * first.imagelength * first.imagewidth)
    has_last_page = number(layout.offsetformat, tiff.pages.next_page_offset) == 0
    return has_last_page and not lost & _NEEDED_TAGS and declared <= sum(series.size for series in tiff.series)


def _common_palette(images: list[Any]) -> bytes:
    """The palette of all pages. A stack of greys that was written at once needs no look at each."""
    pages = [image.keyframe for image in images]
    if images[0].kind not in ("shaped", "imagej", "ome") or pages[0].photometric == _PALETTE:
        pages = [page.aspage() for image in images for page in image.pages if not getattr(page, "is_virtual", not page)]
    palettes = {page.colormap.T.astype("<u2").tobytes() if page.photometric == _PALETTE else b"grey" for page in pages}
    if len(palettes) > 1:
        raise InputError("its pages differ in their palettes, so equal values may not mean the same. Save all alike.")
    # An editor that saves one slice of a folder again may invert its values, along with this tag.
    return b"inverted" if pages[0].photometric == _WHITE_IS_0 else palettes.pop()


def _is_accessory(page: Any) -> bool:
    """A thumbnail or a mask."""
    return bool(page.is_reduced or page.is_mask or page.is_subifd)


def _chosen(images: list[Any], file: ArrayFile) -> Any:
    named = [image for image in images if image.name == file.dataset]
    numbered = [image for number, image in enumerate(images) if str(number) == file.dataset]
    if len(named) != 1 and not numbered:
        raise InputError(f"it has no single image '{file.dataset}'. It has: {_listed(images)}.")
    return (numbered or named)[0]


def _listed(images: list[Any]) -> str:
    return listed([f"{number} '{image.name}'" if image.name else number for number, image in enumerate(images)])


def _series(series: Any) -> Stack:
    shape, key = tuple(series.shape), series.keyframe
    axes = "".join(letter.lower() if letter in "XYZTCS" else "?" for letter in series.axes)
    if series.kind == "shaped" and axes.endswith("?"):  # tifffile's own guess at an array whose last side is 1
        axes = axes.replace("y", "?").replace("x", "?")
    if series.dataoffset is not None:  # ImageJ's large stacks list only one page
        dtype = series.dtype.newbyteorder(key.parent.byteorder)
        return replace(sliced(np.memmap(key.parent.filehandle.path, dtype, "r", series.dataoffset, shape)), axes=axes)
    return _paged(series.pages, key, shape, axes)


def _joined(images: list[Any], file: ArrayFile) -> Stack:
    """tifffile makes a series of each write, or of each kind of page. The layers are the pages in the file's order."""
    key, pick = images[0].keyframe, f"Pick one with {file.option('dataset')}, by number or name: {_listed(images)}."
    depths = {image.axes.removesuffix(image.keyframe.axes) for image in images}
    is_stack = depths <= {"", "I", "Q", "Z"} and not any(image.is_truncated for image in images)
    if images[0].kind not in ("generic", "shaped") and not (depths == {""} and file.dimension == 3):
        layers = " If they are the layers of a volume, give dimension: 3." if depths == {""} else ""
        raise InputError(f"it holds {len(images)} images, as separate series. {pick}{layers}")
    if not is_stack:
        raise InputError(f"it holds {len(images)} images, as separate series. {pick}")
    pages = sorted((page for image in images for page in image.pages), key=lambda page: page.index)
    for page in pages:
        _check_size(page.keyframe, key, page.index)
    if images[0].kind == "shaped" and depths != {""} and not file.as_stored:
        raise InputError(
            f"it holds {len(images)} stacks, which may be separate images. {pick} "
            f"If they are the parts of one volume, give {file.option('axes')}: stored."
        )
    return _paged(pages, key, (len(pages), *key.shape), "?" + key.axes.lower())


def _paged(pages: Sequence[Any], key: Any, shape: tuple[int, ...], axes: str) -> Stack:
    size = math.prod(key.shape)
    if len(pages) * size != math.prod(shape) or None in pages:
        found = sum(page is not None for page in pages)
        raise InputError(f"it is damaged or cut short: it has {found} of its {math.prod(shape) // size} pages.")
    leading = next(axis for axis in range(len(shape)) if math.prod(shape[axis:]) <= size)
    strides = [math.prod(shape[axis + 1 : leading]) for axis in range(leading)]

    @lru_cache(maxsize=1)
    def pixels(index: tuple[int, ...]) -> NDArray[Any]:
        page = pages[sum(k * stride for k, stride in zip(index, strides, strict=True))]
        # tifffile gives a page the tags of the first, which is safe only in the stacks that it writes itself.
        if not (key.is_shaped or getattr(page, "is_virtual", False)):
            page = page.aspage()
        _check_size(page, key, page.index)
        return _decoded(page).reshape(shape[leading:])

    def plane(index: tuple[int, ...], window: Window) -> NDArray[Any]:
        return pixels(index)[window]

    return Stack(shape, key.dtype, from_planes(leading, plane), axes, 2 * size * key.dtype.itemsize)


def _check_size(page: Any, first: Any, index: int) -> None:
    if page.shape != first.shape:
        found, expected = (" x ".join(map(str, each.shape[::-1])) for each in (page, first))
        raise InputError(f"its pages differ in size: page {index + 1} has {found} values, and the first {expected}.")


def _decoded(page: Any) -> NDArray[Any]:
    compression = page.keyframe.compression
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if len(ends) < math.prod(page.keyframe.chunked) or max(ends) > page.parent.filehandle.size:
        raise InputError("it is damaged or cut short: a page lacks some of its pixels.")
    if compression in _JPEG:
        raise InputError("its JPEG compression changes the values of pixels, so it cannot hold labels.")
    if compression == 1 or compression in tifffile.TIFF.DECOMPRESSORS:
        return np.asarray(page.asarray())
    if compression in _FAX:
        return _fax(page)
    name = getattr(compression, "name", f"number {compression}")
    raise InputError(f"its compression ({name}) is not read. Save it with Deflate, LZW or none.")


def _fax(page: Any) -> NDArray[Any]:
    """The imagecodecs for NumPy 1 has the fax codes only within libtiff, which gives a page as it is shown."""
    import imagecodecs

    content = np.memmap(page.parent.filehandle.path, mode="c")  # changes stay in memory
    if orientation := page.tags.get("Orientation"):
        content[orientation.valueoffset :][:2].view(f"{page.parent.byteorder}u2")[0] = 1
    is_white = imagecodecs.tiff_decode(content, index=page.index, asrgb=True)[..., 0] > 0
    return np.asarray(is_white != (page.photometric == tifffile.PHOTOMETRIC.MINISWHITE))


def _voxel_sides(tiff: Any, page: Any, image: int) -> dict[str, tuple[float, str]]:
    """The sides along the axes for which the file gives one, each with its unit."""
    return _ome(tiff.ome_metadata, image) if tiff.is_ome else _tagged(page, tiff.imagej_metadata or {})


def _ome(description: str, image: int) -> dict[str, tuple[float, str]]:
    pixels = "".join(re.findall(r"<(?:\w+:)?Pixels\s[^>]*", description)[image : image + 1])
    given = dict(re.findall(r"PhysicalSize(\w+)\s*=\s*[\"']([^\"']*)", pixels.replace("&#181;", "µ")))
    return {axis.lower(): (float(given[axis]), given.get(f"{axis}Unit", "µm")) for axis in "XYZ" if axis in given}


def _tagged(page: Any, imagej: dict[str, Any]) -> dict[str, tuple[float, str]]:
    sides = {}
    for axis in "xy":
        density = page.tags.valueof(f"{axis.upper()}Resolution")
        if isinstance(density, tuple) and all(density):
            sides[axis] = density[1] / density[0]
    unit = str(imagej.get("unit", _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2), ""))).lower()
    if "spacing" in imagej:
        sides["z"] = abs(float(imagej["spacing"]))
    elif "yunit" not in imagej:
        # ImageJ leaves out a depth of 1, but that is also the depth of a stack for which nobody gave one.
        sides = pixel_sides(sides, unit)
    return {axis: (side, str(imagej.get(f"{axis}unit", unit))) for axis, side in sides.items()}

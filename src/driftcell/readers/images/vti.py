"""VTK's XML image data. Each cell is a voxel, or each point if the array is on the points."""

from __future__ import annotations

import base64
import lzma
import math
import mmap
import re
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import Stack, chosen_dataset, sliced, with_steps
from driftcell.readers.images.streams import CHUNK, Chunks, Stream, file_chunks, parsed, streamed
from driftcell.readers.sources import ArrayFile


@dataclass
class Element:
    tag: str
    parent: str
    attributes: dict[str, str] = field(default_factory=dict)
    text: int | None = None  # where in the file its text starts


def open_vti(file: ArrayFile, resources: ExitStack) -> Stack:
    content, elements = open_xml(file.path, resources)
    tags = {element.tag: element for element in elements}
    if "ImageData" not in tags or "Piece" not in tags:
        raise InputError("it is not VTK image data. Resample it to an image, and save that as .vti.")
    image, extent = tags["ImageData"].attributes, list(map(int, tags["Piece"].attributes["Extent"].split()))
    if any(
        element.attributes["Extent"].split() != image["WholeExtent"].split()
        for element in elements
        if element.tag == "Piece"
    ):
        raise InputError("it holds the image in pieces, which are not read. Save it as one piece.")
    array = _chosen(elements, file)
    cells = [high - low for low, high in zip(extent[::2], extent[1::2], strict=True)]  # it lists both ends of each axis
    sides = [max(1, count + 1 if array.parent == "PointData" else count) for count in cells]
    n = max((axis + 1 for axis, count in enumerate(cells) if count > 0), default=1)
    shape = (*sides[:n][::-1], int(array.attributes.get("NumberOfComponents", 1)))
    spacing = np.array(image.get("Spacing", "1 1 1").split(), float)
    directions = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
    stack = replace(array_values(file.path, content, tags, array, shape), axes="zyx"[-n:] + "c")
    stack = with_steps(stack, (directions * spacing).T[:n])
    return stack if "Spacing" in image else replace(stack, spacing={})


def open_xml(path: Path, resources: ExitStack) -> tuple[mmap.mmap, list[Element]]:
    """The bytes, and the elements without their text, which may be the whole image. They end at appended data."""
    with path.open("rb") as file:
        content = resources.enter_context(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    parser, elements, nested = expat.ParserCreate(), [], [Element("", "")]

    def start(tag: str, attributes: dict[str, str]) -> None:
        elements.append(Element(tag, nested[-1].tag, attributes))
        nested.append(elements[-1])
        if tag == "AppendedData":
            nested[-1].text = content.find(b"_", content.find(b">", parser.CurrentByteIndex)) + 1
            raise StopIteration

    def text(letters: str) -> None:
        if nested[-1].text is None and not letters.isspace():
            nested[-1].text = parser.CurrentByteIndex

    def document_type(*_: Any) -> None:
        raise InputError("it has a DOCTYPE, which VTK does not write and which could include other files. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: nested.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, document_type
    try:
        for offset in range(0, len(content), CHUNK):
            parser.Parse(content[offset : offset + CHUNK], offset + CHUNK >= len(content))
    except StopIteration:
        pass
    except expat.ExpatError as error:
        raise InputError(f"it is damaged or cut short, or is not VTK's XML ({error}).") from None
    return content, elements


def _chosen(elements: list[Element], file: ArrayFile) -> Element:
    arrays = {
        element.attributes.get("Name", ""): element
        for place in ("PointData", "CellData")  # of two with one name, the cells' is kept
        for element in elements
        if (element.tag, element.parent) == ("DataArray", place)
    }
    names = [name for name in arrays if not name.startswith("vtk")]  # VTK's own masks
    is_damask = file.dataset is None and "material" in arrays
    return arrays["material" if is_damask else chosen_dataset(names, file)]


def array_values(
    path: Path, content: mmap.mmap, tags: dict[str, Element], array: Element, shape: tuple[int, ...]
) -> Stack:
    settings, kind = tags["VTKFile"].attributes, array.attributes["type"]
    order = ">" if settings.get("byte_order") == "BigEndian" else "<"
    if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", kind):
        raise InputError(f"its values are of type {kind}, which is not read. Save them as UInt8 or another number.")
    dtype = np.dtype(order + kind[0].lower() + str(int(re.sub(r"\D", "", kind)) // 8))
    count_type = np.dtype(order + ("u8" if settings.get("header_type") == "UInt64" else "u4"))
    format, compressor = array.attributes.get("format", "ascii"), settings.get("compressor")
    holder = tags.get("AppendedData") if format == "appended" else array
    if holder is None or not holder.text:
        raise InputError("it is damaged or cut short: its array has no values.")
    start = holder.text + (int(array.attributes["offset"]) if format == "appended" else 0)
    is_raw = format == "appended" and holder.attributes.get("encoding") == "raw"
    stop = None if is_raw or (end := content.find(b"<", start)) < 0 else end
    size = math.prod(shape) * dtype.itemsize

    def check(declared: int) -> None:
        if declared != size:
            raise InputError(f"it is damaged: its array has {declared} bytes, but should have {size}.")

    def chunks() -> Chunks:
        stored = file_chunks(path, start, stop)
        if format == "ascii":
            yield from parsed(stored, dtype)
            return
        stream = Stream(stored if is_raw else _from_base64(stored))

        def counts(number: int) -> list[int]:
            return list(np.frombuffer(stream.take(number * count_type.itemsize), count_type).tolist())

        if not compressor:
            check(*counts(1))
            yield from stream.chunks(size)
            return
        blocks, full, last = counts(3)
        check((blocks - 1) * full + (last or full))
        for length in counts(blocks):
            yield _decompressed(stream.take(length), compressor, full)

    if is_raw and not compressor:
        check(int(np.frombuffer(content[start : start + count_type.itemsize], count_type)[0]))
        if start + count_type.itemsize + size > len(content):
            raise InputError(f"it is cut short: it ends within the {size} bytes of its array.")
        return sliced(np.memmap(path, dtype, "r", start + count_type.itemsize, shape))
    return streamed(chunks, shape, dtype)


def _from_base64(chunks: Chunks) -> Chunks:
    """A header and its data may be encoded apart, so padding can come anywhere."""
    rest = b""
    for chunk in chunks:
        letters = rest + b"".join(chunk.split())
        whole = len(letters) // 4 * 4
        rest = letters[whole:]
        yield from (base64.b64decode(run[0], validate=True) for run in re.finditer(rb"[^=]+=*", letters[:whole]))


def _decompressed(block: bytes, compressor: str, size: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompress(block)
    if compressor == "vtkLZMADataCompressor":
        return lzma.decompress(block)
    if compressor == "vtkLZ4DataCompressor":
        import imagecodecs

        return bytes(imagecodecs.lz4_decode(block, out=size))
    raise InputError(f"its compressor {compressor} is not read. Save it with ZLib, LZ4 or LZMA.")

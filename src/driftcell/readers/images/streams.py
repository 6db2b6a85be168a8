"""Arrays from runs of bytes, which may be compressed or written as text."""

from __future__ import annotations

import bz2
import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.stack import Stack, Window, sliced

CHUNK = 2**20  # bytes
Chunks = Iterator[bytes]


class Stream:
    """Takes exact numbers of bytes from chunks of any size."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.position = 0
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def chunks(self, count: int) -> Chunks:
        while count:
            if self.has_ended():
                raise InputError(f"it is damaged or cut short: its data end after {self.position} bytes.")
            taken, self._rest = self._rest[:count], self._rest[count:]
            self.position, count = self.position + len(taken), count - len(taken)
            yield bytes(taken)

    def take(self, count: int) -> bytes:
        return b"".join(self.chunks(count))

    def has_ended(self) -> bool:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        return not self._rest


def file_chunks(path: Path, start: int, stop: int | None = None) -> Chunks:
    with path.open("rb") as file:
        file.seek(start)
        while chunk := file.read(CHUNK if stop is None else min(CHUNK, stop - file.tell())):
            yield chunk


def inflated(chunks: Chunks) -> Chunks:
    """Yields the bytes of a zlib or gzip stream, which may have several members."""
    decoder = None
    for chunk in chunks:
        while chunk:
            if decoder is None or decoder.eof:
                if chunk.isspace():
                    break
                decoder = zlib.decompressobj(zlib.MAX_WBITS | 32)
            yield decoder.decompress(chunk, CHUNK)
            chunk = decoder.unused_data if decoder.eof else decoder.unconsumed_tail
    if decoder is not None and not decoder.eof:
        yield decoder.flush()
        if not decoder.eof:
            raise InputError("it is cut short: its compressed data do not end.")


def bzip2_chunks(path: Path, start: int) -> Chunks:
    with path.open("rb") as file:
        file.seek(start)
        with bz2.open(file) as decoded:
            yield from iter(lambda: decoded.read(CHUNK), b"")


def parsed(chunks: Chunks, dtype: np.dtype[Any]) -> Chunks:
    """The bytes of numbers that are written as text."""

    def converted(words: list[bytes]) -> bytes:
        numbers = list(map(float if dtype.kind == "f" else int, words))
        if (
            numbers
            and dtype.kind != "f"
            and not np.iinfo(dtype).min <= min(numbers) <= max(numbers) <= np.iinfo(dtype).max
        ):
            raise InputError(f"it has values from {min(numbers)} to {max(numbers)}, but declares them {dtype.name}.")
        return np.array(numbers, dtype).tobytes()

    last = b""
    for chunk in chunks:
        *words, last = re.split(rb"[\s,]+", last + chunk)
        yield converted(list(filter(None, words)))
    yield converted([last] if last else [])


def streamed(chunks: Callable[[], Chunks], shape: tuple[int, ...], dtype: np.dtype[Any], skip: int = 0) -> Stack:
    """A stack of bytes that can only be read from their start, so windows are best read in ascending order."""
    stream, layer = Stream(chunks()), math.prod(shape[1:]) * dtype.itemsize

    def read(window: Window) -> NDArray[Any]:
        nonlocal stream
        first, stop = window[0].start, window[0].stop
        if stream.position > skip + first * layer:
            stream = Stream(chunks())
        for _ in stream.chunks(skip + first * layer - stream.position):
            pass
        parts, step = [], max(1, CHUNK // layer)
        for start in range(first, stop, step):
            layers = np.frombuffer(stream.take(min(step, stop - start) * layer), dtype).reshape(-1, *shape[1:])
            parts.append(layers[(slice(None), *window[1:])].copy())
        if stop == shape[0] and not stream.has_ended():  # which also has the checksum compared
            raise InputError(f"it is damaged: it has more data than the {shape[0] * layer} bytes that it declares.")
        return np.concatenate(parts)

    return Stack(shape, dtype, read, "?" * len(shape), 2 * layer)


def mapped(path: Path, start: int | None, shape: tuple[int, ...], dtype: np.dtype[Any], slack: int = 0) -> Stack:
    """A stack of values that fill the file from `start`, but for `slack` bytes. Without a start, they are its end."""
    size, needed = path.stat().st_size, math.prod(shape) * dtype.itemsize
    start = max(0, size - needed) if start is None else start
    if not 0 <= size - start - needed <= slack:
        after_header = " after its header" if start else ""
        raise InputError(
            f"{' x '.join(map(str, shape[::-1]))} values of type {dtype.name} take {needed} bytes, but {path.name} has "
            f"{size - start}{after_header}. Check the shape and the type, or copy the file again."
        )
    return sliced(np.memmap(path, dtype, "r", start, shape))


def data_file(header: Path, name: str) -> Path:
    """The file that a detached header names."""
    if re.match(r"LIST\b|.*%\d*d.*\s\d+", name):
        raise InputError(
            "its data are in a list of files, which is not read. Save them as one, or name the slices with a pattern."
        )
    if not (path := header.parent / name).is_file():
        raise InputError(f"its data file {path} is missing. Keep the two files together.")
    return path

"""Checksums of every byte of a file, appended to it. HDF5 ignores what follows its own end."""

from __future__ import annotations

import json
import os
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

PIECE_BYTES = 2**24  # so that any number of ranks can share the checking, in little memory
_MARK = b"DRIFTCRC"
_FOOTER = struct.Struct("<QI8s")  # the length of the table, its CRC-32, the mark

Piece = tuple[int, int, int]  # first byte, length, CRC-32


class Damaged(Exception):
    """The file is not as it was written. The message completes "the file ..."."""


@dataclass(frozen=True)
class Checksums:
    structure: list[Piece]  # what HDF5 must parse, and so what is checked before it may
    data: list[Piece]

    @classmethod
    def append(cls, file: BinaryIO, data: list[Piece]) -> None:
        """Append the checksums to `file`, whose `data` have been summed by those who wrote them."""
        size, structure, position = file.seek(0, os.SEEK_END), [], 0
        for start, length, _ in [*sorted(data), (size, 0, 0)]:
            if start > position:
                structure.append((position, start - position, _checksum(file, position, start - position)))
            position = start + length
        table = json.dumps({"structure": structure, "data": data}).encode()
        file.seek(size)
        file.write(table + _FOOTER.pack(len(table), zlib.crc32(table), _MARK))

    @classmethod
    def read(cls, file: BinaryIO) -> Checksums:
        """The checksums of a file whose length and structure are sound. Raises Damaged."""
        end = file.seek(0, os.SEEK_END) - _FOOTER.size
        file.seek(max(end, 0))
        length, checksum, mark = _FOOTER.unpack(file.read().ljust(_FOOTER.size))
        if mark != _MARK or length > end:
            raise Damaged("is truncated, or has lost its checksums")
        verify(file, [(end - length, length, checksum)])
        file.seek(end - length)
        checksums = cls(**json.loads(file.read(length)))
        if sum(size for _, size, _ in (*checksums.structure, *checksums.data)) != end - length:
            raise Damaged("has the wrong length")
        verify(file, checksums.structure)
        return checksums


def verify(file: BinaryIO, pieces: Iterable[Piece]) -> None:
    """Raises Damaged unless every piece has its checksum."""
    if any(_checksum(file, start, length) != checksum for start, length, checksum in pieces):
        raise Damaged("does not match its checksums")


def _checksum(file: BinaryIO, start: int, length: int) -> int:
    file.seek(start)
    return zlib.crc32(file.read(length))

"""The sections of a Gmsh file and the numbers in them, as text or in binary of either byte order."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError

_START = re.compile(rb"\$(?!End)(\w+)[ \t]*(?:\r?\n|\r)")
_READ = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_CONVERT = "Convert it with `gmsh OLD.msh -save -format msh41 -o NEW.msh`."


class Sections:
    def __init__(self, content: bytes) -> None:
        self.bodies = _bodies(content)
        if not self.bodies["MeshFormat"]:
            raise InputError(_what_else(content))
        header = self.bodies["MeshFormat"][0]
        version, binary, size = header.split()[:3]
        self.version = float(version)
        if not (2 <= self.version < 3 or self.version == 4.1):
            raise InputError(f"it has Gmsh's format {self.version:.1f}, which is not supported. {_CONVERT}")
        self._types: dict[str, str] = {}
        if int(binary):
            one = header.partition(b"\n")[2][:4]
            order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}[one]
            real = int(size) if self.version < 3 else 8  # the header gives the size of a real, or later of a size_t
            self._types = {"int": f"{order}i4", "size": f"{order}u{int(size)}", "real": f"{order}f{real}"}

    def numbers(self, name: str) -> Iterator[Numbers]:
        """Yields the numbers of each section of that name. They must all be taken."""
        for body in self.bodies[name]:
            numbers = Numbers(body, self._types, np.int64 if name == "Elements" else np.float64)
            yield numbers
            if not numbers.exhausted:
                raise ValueError(f"${name} holds more than it announces")


class Numbers:
    """Each is an `int`, a `size` or a `real`. `types` has their binary layouts, and is empty for text."""

    def __init__(self, body: bytes, types: dict[str, str], text_type: type) -> None:
        self.binary, self._types, self._at = bool(types), types, 0
        self._body = body
        self._text: NDArray[Any] = np.empty(0) if types else np.fromstring(body, text_type, sep=" ")

    def table(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """The next rows, as an array for each (kind, width)."""
        if self.binary:
            layout = np.dtype([("", self._types[kind], (width,)) for kind, width in columns])
            rows = np.frombuffer(self._body, layout, count, self._advance(count * layout.itemsize, len(self._body)))
            parts = [rows[name] for name in layout.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns]).tolist()
            start = self._advance(count * ends[-1], len(self._text))
            parts = np.split(self._text[start : self._at].reshape(count, ends[-1]), ends[:-1], axis=1)
        return [
            part.astype(float if kind == "real" else np.int64, copy=False)
            for part, (kind, _) in zip(parts, columns, strict=True)
        ]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        return self.table(count, (kind, 1))[0].ravel().tolist()

    def count(self) -> int:
        """The first line of a section of format 2, which is text in a binary file too."""
        if not self.binary:
            return self.take("int")[0]
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def remaining_ints(self) -> NDArray[Any]:
        left = (len(self._body) - self._at) // 4 if self.binary else len(self._text) - self._at
        return self.table(left, ("int", 1))[0].ravel()

    @property
    def exhausted(self) -> bool:
        return not self._body[self._at :].strip() if self.binary else self._at == len(self._text)

    def _advance(self, step: int, end: int) -> int:
        start, self._at = self._at, self._at + step
        if not start <= self._at <= end:
            raise ValueError("a section holds less than it announces")
        return start


def _bodies(content: bytes) -> dict[str, list[bytes]]:
    """A section may come several times. Binary data need not be followed by a line end."""
    bodies: dict[str, list[bytes]] = defaultdict(list)
    position = 0
    while start := _START.search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if name in _READ:
            if end < 0:
                raise InputError(f"its ${name} section is cut short.")
            if (body := content[start.end() : end]) not in bodies[name]:  # each appended view repeats the mesh
                bodies[name].append(body)
        position = max(start.end(), end + 1)
    return bodies


def _what_else(content: bytes) -> str:
    if re.search(rb"\$NOD\s", content):
        return f"it has Gmsh's format 1.0, which is not supported. {_CONVERT}"
    if re.match(rb"\s*\(\d+\s", content):
        return (
            "it is an ANSYS Fluent mesh, not a Gmsh mesh. `meshio convert` writes that, without the labels, "
            "for a name that ends in .msh. Convert the original file to .vtu instead."
        )
    return "it is not a Gmsh mesh: it has no $MeshFormat section. `meshio convert` translates other formats to .vtu."

"""The mesh and physical groups of a Gmsh file of format 2 or 4.1.

meshio's reader is not used: it fails when only some entities have a group, keeps one group per entity,
confuses a curve and a surface of the same name, and takes many sound files for damaged.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.base.text import listed
from driftcell.readers.meshes.contents import (
    SHAPES,
    Contents,
    Group,
    Places,
    Shape,
    alike_records,
    groups_by_label,
)
from driftcell.readers.meshes.node_orders import GMSH

_START = re.compile(rb"\$(?!End)(\w+)[ \t]*(?:\r?\n|\r)")
_READ = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_CONVERT = "Convert it with `gmsh OLD.msh -save -format msh41 -o NEW.msh`."


@dataclass(frozen=True)
class _Elements:
    shape: Shape
    nodes: Indices  # by the file's numbers
    tags: Indices  # of each element: its physical group, which only format 2 gives here, and its entity


def read_gmsh(path: Path) -> Contents:
    file = _Sections(path.read_bytes())
    if file.bodies["PartitionedEntities"]:
        raise InputError("Gmsh has partitioned it. Save it whole: driftcell divides it among the ranks itself.")
    if file.bodies["ParametricNodes"]:
        raise InputError("it has parametric nodes in format 2. Save it as 4.1, or with Mesh.SaveParametric = 0.")
    for name in ("Nodes", "Elements"):
        if not file.bodies[name]:
            raise InputError(f"it has no ${name} section. In Gmsh, mesh the model and save the mesh.")
    read_nodes, read_elements = (_nodes_2, _elements_2) if file.version < 3 else (_nodes_4, _elements_4)
    node_at, nodes = _joined([block for numbers in file.numbers("Nodes") for block in read_nodes(numbers)])
    blocks = [block for numbers in file.numbers("Elements") for block in read_elements(numbers) if len(block.nodes)]
    untagged = file.version < 3 and not any(block.tags[:, 0].any() for block in blocks)
    dimension = max((block.shape.dimension for block in blocks), default=0)
    blocks = [block for block in blocks if block.shape.dimension == dimension > 0]
    contents = Contents.from_blocks(nodes, [(block.shape, node_at(block.nodes)) for block in blocks], GMSH)

    physical, entities = np.concatenate([block.tags for block in blocks]).T
    names = _names(file, dimension)
    groups = groups_by_label(physical, names) if physical.any() else _of_entities(file, dimension, entities, names)
    # Where groups were dropped, the numbers of the entities would pass for theirs. If only boundaries have names,
    # the cells may still have been in groups without one.
    lost = names or (_names(file, None) if untagged and np.ptp(entities) else {})
    if lost and not groups:
        contents.lost_labels = (
            f"it names physical groups ({', '.join(map(repr, lost.values()))}), but none of its cells is in one. "
            "Gmsh drops the groups when it writes format 2 with Mesh.SaveAll = 1 or -save_all. "
            "Mesh the model again, and save it without that option or in format 4.1."
        )
    elif not groups and file.version < 3 and np.ptp(entities):  # a single number cannot be mistaken
        kind = ("curves", "surfaces", "volumes")[dimension - 1]
        contents.lost_labels = (
            f"its cells have no physical groups, only the numbers of its {kind}: "
            f"{listed(groups_by_label(entities, {}))}. In format 2, Mesh.SaveAll = 1 or -save_all may have dropped "
            "groups with other numbers. Mesh the model again, and save it in format 4.1. If it never had groups, "
            "convert it with `gmsh OLD.msh -save -format msh41 -o NEW.msh`."
        )
    contents.labellings["physical groups"] = groups or groups_by_label(entities, {})
    return contents


def _nodes_2(numbers: _Numbers) -> Iterator[list[Reals]]:
    yield numbers.table(numbers.count(), ("int", 1), ("real", 3))


def _nodes_4(numbers: _Numbers) -> Iterator[list[Reals]]:
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3)
        (count,) = numbers.take("size")
        (tags,) = numbers.table(count, ("size", 1))
        yield [tags, numbers.table(count, ("real", 3 + dimension * parametric))[0][:, :3]]


def _joined(blocks: list[list[Reals]]) -> tuple[Places, Reals]:
    if not blocks:
        raise InputError("it has no nodes. In Gmsh, mesh the model before you save it.")
    tags, nodes = (np.concatenate(part) for part in zip(*blocks, strict=True))
    node_at = Places(tags.ravel())
    if node_at.repeats and not np.array_equal(nodes[node_at(tags.ravel())], nodes):
        raise InputError("two of its nodes have the same number. If it holds several meshes, save one alone.")
    return node_at, nodes


def _elements_2(numbers: _Numbers) -> Iterator[_Elements]:
    missing, rest = numbers.count(), numbers.remaining_ints()
    while len(rest):
        if numbers.binary:  # type, count, number of tags; then for each element its number, tags and nodes
            kind, count, tag_count = rest[:3].tolist()
            shape, size = _element_type(kind)
            records = alike_records(rest, 3 + count * (1 + tag_count + size), slice(3))
            rows = records[:, 3:].reshape(-1, 1 + tag_count + size)[:, 1:]
        else:  # number, type, number of tags, tags, nodes
            kind, tag_count = rest[1:3].tolist()
            shape, size = _element_type(kind)
            records = alike_records(rest, 3 + tag_count + size, slice(1, 3))
            rows = records[:, 3:]
        tags = np.zeros((len(rows), 2), np.int64)
        tags[:, :tag_count] = rows[:, : min(tag_count, 2)]
        yield _Elements(shape, rows[:, tag_count:], tags)
        missing, rest = missing - len(rows), rest[records.size :]
    if missing:
        raise ValueError("$Elements does not hold as many elements as it announces")


def _elements_4(numbers: _Numbers) -> Iterator[_Elements]:
    for _ in range(numbers.take("size", 4)[0]):
        _, entity, kind = numbers.take("int", 3)
        (count,) = numbers.take("size")
        shape, size = _element_type(kind)
        _, nodes = numbers.table(count, ("size", 1), ("size", size))
        yield _Elements(shape, nodes, np.broadcast_to([0, entity], (count, 2)))


def _element_type(kind: int) -> tuple[Shape, int]:
    """The shape of one of Gmsh's types, and its number of nodes."""
    if kind not in gmsh_to_meshio_type:
        raise InputError(
            f"it has elements of Gmsh's type {kind}, which is not supported. Mesh it with Mesh.ElementOrder = 2."
        )
    name = gmsh_to_meshio_type[kind]  # such as tetra or tetra10
    stem = name.rstrip("0123456789")
    return SHAPES[stem], int(name.removeprefix(stem) or SHAPES[stem].corners)


def _names(file: _Sections, dimension: int | None) -> dict[int, str]:
    """The names of the groups of one dimension, or of all. Format 2.0 does not give the dimension."""
    text = b"\n".join(file.bodies["PhysicalNames"]).decode(errors="replace")
    listed = re.findall(r'(?:(\d+)[ \t]+)?(\d+)[ \t]+"([^\r\n]*)"', text)
    return {int(label): name for other, label, name in listed if dimension is None or other in ("", str(dimension))}


def _of_entities(file: _Sections, dimension: int, entities: Indices, names: dict[int, str]) -> list[Group]:
    """The groups of format 4, which lists them for each surface or volume."""
    if file.version <= 4:
        return []
    labels = {}
    for numbers in file.numbers("Entities"):
        for other, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                (tag,) = numbers.take("int")
                numbers.take("real", 6 if other else 3)  # its bounding box
                labels[other, tag] = numbers.take("int", *numbers.take("size"))
                if other:
                    numbers.take("int", *numbers.take("size"))  # its boundary
    members = defaultdict(list)
    for entity in groups_by_label(entities, {}):
        for label in labels.get((dimension, entity.label), []):
            members[abs(label)].append(entity.cells)  # the sign is an orientation
    return [Group(label, names.get(label), np.concatenate(members[label])) for label in sorted(members)]


class _Sections:
    """The sections of the file, as text or in binary of either byte order."""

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

    def numbers(self, name: str) -> Iterator[_Numbers]:
        """Yields the numbers of each section of that name. They must all be taken."""
        for body in self.bodies[name]:
            numbers = _Numbers(body, self._types, np.int64 if name == "Elements" else np.float64)
            yield numbers
            if not numbers.exhausted:
                raise ValueError(f"${name} holds more than it announces")


class _Numbers:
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

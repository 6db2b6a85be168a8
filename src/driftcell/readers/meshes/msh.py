"""The physical groups of a Gmsh file.

meshio reads the nodes and elements. It cannot be given the groups: it fails when only some entities
have one, keeps one group per entity, and confuses a curve and a surface of the same name.
"""

from __future__ import annotations

import mmap
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import Group, groups_by_label

ByDimension = dict[tuple[int, int], list[int]]


@dataclass(frozen=True)
class PhysicalGroups:
    names: dict[tuple[int, int], str]  # by dimension and label
    of_entity: ByDimension  # empty in format 2, where each element carries its label

    def groups(self, dimension: int, arrays: Mapping[str, Indices]) -> list[Group]:
        """Without physical groups, the labels are the numbers of the surfaces or volumes."""
        names = {label: name for (other, label), name in self.names.items() if other == dimension}
        if np.any(arrays.get("gmsh:physical", 0)):
            return groups_by_label(arrays["gmsh:physical"], names)
        entities = groups_by_label(arrays["gmsh:geometrical"], {}) if "gmsh:geometrical" in arrays else []
        members = defaultdict(list)
        for entity in entities:
            for label in self.of_entity.get((dimension, entity.label or 0), []):
                members[abs(label)].append(entity.cells)  # the sign is an orientation
        return [Group(label, names.get(label), np.concatenate(members[label])) for label in sorted(members)] or entities


def extract_mesh(path: Path, target: Path) -> PhysicalGroups:
    """Copy the nodes and elements of `path` to `target`, and return the rest."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        header = _section(data, "MeshFormat")
        if not header:
            raise InputError("it is not a Gmsh mesh: it has no complete $MeshFormat section.")
        version, binary, size = header.split()[:3]
        if not version.startswith((b"2", b"4.1")):
            raise InputError(f"it has Gmsh's format {float(version):.1f}. Save it as 4.1 or 2.2.")
        if _section(data, "ParametricNodes"):
            raise InputError("it has parametric nodes. Save it with Mesh.SaveParametric = 0.")
        if _section(data, "PartitionedEntities"):
            raise InputError("Gmsh has partitioned it. Save it whole: driftcell divides it among the ranks itself.")
        with target.open("wb") as copy:
            for name in ("MeshFormat", "Nodes", "Elements"):
                if not (body := _section(data, name)):
                    raise InputError(f"its ${name} section is missing or cut short.")
                copy.writelines([f"${name}\n".encode(), body, f"\n$End{name}\n".encode()])
        listed = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', _section(data, "PhysicalNames").decode(errors="replace"))
        entities = _section(data, "Entities")
    names = {(int(dimension), int(label)): name for dimension, label, name in listed}
    return PhysicalGroups(names, _entity_groups(_numbers(entities, binary == b"1", int(size))) if entities else {})


def _section(data: mmap.mmap, name: str) -> bytes:
    start = data.find(f"${name}".encode(), 0)
    end = data.find(f"\n$End{name}".encode(), max(start, 0))
    return data[data.find(b"\n", start) + 1 : end] if 0 <= start < end else b""


def _entity_groups(take: Callable[[str, int], list[int]]) -> ByDimension:
    groups = {}
    for dimension, count in enumerate(take("size", 4)):
        for _ in range(count):
            (tag,) = take("int", 1)
            take("double", 6 if dimension else 3)  # its bounding box
            groups[dimension, tag] = take("int", *take("size", 1))
            if dimension:
                take("int", *take("size", 1))  # its boundary
    return groups


def _numbers(body: bytes, binary: bool, size: int) -> Callable[[str, int], list[int]]:
    """A function that gives the next numbers of a section, of a C type. Doubles are only skipped."""
    words, position = [] if binary else body.split(), 0

    def take(kind: str, count: int) -> list[int]:
        nonlocal position
        start = position
        if not binary:
            position += count
            return [int(words[k]) for k in range(start, position) if kind != "double"]
        layout = f"={count}" + {"int": "i", "double": "d", "size": "Q" if size == 8 else "I"}[kind]
        position += struct.calcsize(layout)
        return list(struct.unpack_from(layout, body, start))

    return take

"""Sound files that meshio would refuse or misread, as text that it reads."""

from __future__ import annotations

import re

import numpy as np

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError

_MEDIT_CORNERS = {b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4, b"Hexahedra": 8}
# In version 5.1 meshio lacks these names of types, or has the wrong size for them.
_VTK_TYPES = {b"vtkIdType": b"vtktypeint32"} | {
    sign + name: b"vtktype%sint%d" % (sign[:1], bits)
    for sign in (b"", b"unsigned_")
    for name, bits in ((b"char", 8), (b"short", 16), (b"int", 32), (b"long", 64))
}
_VTK_ARRAY = re.compile(rb"(\n(?:SCALARS \S+|[!-~]+ \d+ \d+) )(" + b"|".join(_VTK_TYPES) + rb")(?=\s)")


def for_meshio(content: bytes, suffix: str) -> tuple[bytes, list[Indices]]:
    """The file as meshio can read it, and all the nodes of each block of cells that was cut down to its corners."""
    if suffix == ".vtk":
        if content.startswith(b"# vtk DataFile Version 5.1"):
            content = _VTK_ARRAY.sub(lambda line: line[1] + _VTK_TYPES[line[2]], content)
        return content + b"\n", []  # Gmsh ends binary data without a new line
    if suffix == ".vtu" and len(re.findall(rb"<Piece\s", content)) > 1:  # meshio would keep only the last
        raise InputError("it has several pieces. Save it as one, for example with ParaView's Merge Blocks.")
    if suffix != ".mesh":
        return content, []
    names = b"|".join(_MEDIT_CORNERS)
    whole: list[Indices] = []

    def only_corners(section: re.Match[bytes]) -> bytes:
        name, count, numbers = section.groups()
        rows = np.array(numbers.split()).reshape(int(count), -1)
        whole.append(rows[:, :-1].astype(np.int64) - 1)
        kept = rows[:, [*range(_MEDIT_CORNERS[name]), -1]]
        return b"\n".join([name, count, b" ".join(kept.ravel().tolist()), b""])

    content = re.sub(rb"(" + names + rb")[PQ]\d\s+(\d+)\s([\d\s-]*)", only_corners, content)
    return re.sub(rb"(Vertices|" + names + rb")[ \t]+(?=\d)", rb"\1\n", content), whole

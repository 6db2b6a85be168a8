"""Reading a mesh file, with one message for whatever is wrong with it."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.base.text import suggestion
from driftcell.readers.meshes.abaqus import read_abaqus
from driftcell.readers.meshes.contents import Contents, NodeOrder, Shape, label_groups, named_shape
from driftcell.readers.meshes.msh import read_gmsh
from driftcell.readers.meshes.node_orders import AROUND, COMMON, VTK
from driftcell.readers.meshes.vtu import read_vtu
from driftcell.readers.meshes.xdmf import read_xdmf

_FORMATS = {
    ".msh": "Gmsh",
    ".xdmf": "XDMF",
    ".xmf": "XDMF",
    ".vtu": "VTU",
    ".vtk": "VTK",
    ".mesh": "Medit",
    ".meshb": "Medit",
    ".inp": "Abaqus",
}
_OWN_READERS = {"Gmsh": read_gmsh, "XDMF": read_xdmf, "Abaqus": read_abaqus, "VTU": read_vtu}
_MEDIT_CORNERS = {b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4, b"Hexahedra": 8}
# In version 5.1 meshio lacks these names of types, or has the wrong size for them.
_VTK_TYPES = {b"vtkIdType": b"vtktypeint32"} | {
    sign + name: b"vtktype%sint%d" % (sign[:1], bits)
    for sign in (b"", b"unsigned_")
    for name, bits in ((b"char", 8), (b"short", 16), (b"int", 32), (b"long", 64))
}
_VTK_ARRAY = re.compile(rb"(\n(?:SCALARS \S+|[!-~]+ \d+ \d+) )(" + b"|".join(_VTK_TYPES) + rb")(?=\s)")


def read_contents(path: Path) -> Contents:
    if not path.is_file():
        hint = suggestion(path.name, [other.name for other in path.parent.glob("*")])
        raise InputError("it is not a file." if path.exists() else f"there is no such file.{hint}")
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise InputError(
            f"its name must end in one of {', '.join(_FORMATS)}. "
            "Gmsh meshes a .geo file, and `meshio convert` translates other formats to .vtu."
        )
    if not path.stat().st_size:
        raise InputError("it is empty.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _OWN_READERS[kind](path) if kind in _OWN_READERS else _read_with_meshio(path, kind)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # a parser fails on a damaged file in every way there is
        detail = " ".join(str(error).split())[:200]
        if isinstance(error, OSError):
            raise InputError(f"cannot read it as {kind}: {detail}.") from None
        reason = f"{type(error).__name__}: {detail}" if detail else type(error).__name__
        raise InputError(
            f"cannot read it as {kind}: it is damaged, cut short, or of a kind that is not supported ({reason})."
        ) from None


def _read_with_meshio(path: Path, kind: str) -> Contents:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + path.suffix.lower())
        content, whole = _for_meshio(path.read_bytes(), copy.suffix)
        content, is_by_rows = _without_pixels(content) if kind == "VTK" else (content, np.zeros(0, bool))
        copy.write_bytes(content)
        del content
        mesh = _parse(copy, kind)
    for block in mesh.cells if is_by_rows.any() else ():
        chosen, is_by_rows = np.split(is_by_rows, [len(block)])
        if chosen.any():
            block.data[chosen] = block.data[chosen][:, AROUND[: block.data.shape[1]]]
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    kept = [k for k, block in enumerate(mesh.cells) if len(block) and block.dim == dimension > 0]
    blocks = [(shape, _with_further_nodes(rows, whole)) for shape, rows in (_shaped(mesh.cells[k]) for k in kept)]
    contents = Contents.from_blocks(mesh.points, blocks, _node_order(kind, [mesh.cells[k].type for k in kept]))
    # Converters keep Gmsh's physical names as (label, dimension).
    names = {
        int(entry[0]): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and entry[1] == contents.dimension
    }
    for name, arrays in mesh.cell_data.items():
        values = np.concatenate([np.ravel(arrays[k]) for k in kept])
        contents.labellings[name] = label_groups(name, values, np.arange(contents.cell_count), names)
    return contents


def _without_pixels(content: bytes) -> tuple[bytes, Any]:
    """meshio knows no pixels or voxels, so they become quadrilaterals and hexahedra. Also says which those are."""
    header = re.search(rb"CELL_TYPES +(\d+)[ \r]*\n", content)
    if header is None:
        return content, np.zeros(0, bool)
    count, rest = int(header[1]), content[header.end() :]
    is_binary = content.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    words = [] if is_binary else rest.split(None, count)
    types = np.frombuffer(rest, ">i4", count) if is_binary else np.array(words[:count], int)
    is_by_rows = np.isin(types, (8, 11))
    if is_binary:
        rest = (types + is_by_rows).astype(">i4").tobytes() + rest[4 * count :]
    else:
        rest = b"\n".join([*(b"%d" % kind for kind in types + is_by_rows), *words[count:], b""])
    return content[: header.end()] + rest, is_by_rows[~np.isin(types, (2, 4))]  # meshio leaves those out


def _without_strings(content: bytes) -> bytes:
    """meshio knows no arrays of strings either, so they become reals that are no labels."""
    is_binary = content.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    while header := re.search(rb"\n(\S+ (\d+) (\d+)) (?:utf8_)?string[ \r]*\n", content):
        count, end = int(header[2]) * int(header[3]), header.end()
        for _ in range(count):
            if is_binary:  # the first two bits give the size of the length, and the others the length
                size = 8 >> (content[end] >> 6)
                end += size + int.from_bytes(content[end : end + size], "big") % 2 ** (8 * size - 2)
            else:
                end = content.index(b"\n", end) + 1
        halves = np.full(count, 0.5, ">f4").tobytes() if is_binary else b"0.5\n" * count
        content = content[: header.end(1)] + b" float\n" + halves + content[end:]
    return content


def _with_further_nodes(corners: Indices, whole: list[Indices]) -> Indices:
    return next((rows for rows in whole if np.array_equal(rows[:, : corners.shape[1]], corners)), corners)


def _node_order(kind: str, types: list[str]) -> NodeOrder:
    names = " ".join(types).lower()
    if "bezier" in names:  # their further nodes do not lie on the cells
        return {}
    return COMMON if kind == "Medit" or "lagrange" in names else VTK


def _parse(path: Path, kind: str) -> Any:
    """meshio reports on the terminal, and only there, that it has left cells out."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        mesh = getattr(meshio, kind.lower()).read(str(path))
    text = " ".join(re.sub(r"\x1b\[[\d;]*m", "", said.getvalue()).split())
    for number in re.findall(r"cannot handle \(type (\d+)", text):
        if number not in ("2", "4"):  # sets of points and of lines
            raise InputError(f"it has cells of VTK type {number}, which meshio cannot read. Save them as simplices.")
    if "End-of-file" in text:
        raise InputError("it is cut short.")
    return mesh


def _shaped(block: Any) -> tuple[Shape, Indices]:
    name = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", block.type.lower())
    return named_shape(name, block.data.shape[1]), block.data


def _for_meshio(content: bytes, suffix: str) -> tuple[bytes, list[Indices]]:
    """The file as meshio can read it, and all the nodes of each block of cells that was cut down to its corners."""
    if suffix == ".vtk":
        if content.startswith(b"# vtk DataFile Version 5.1"):
            content = _VTK_ARRAY.sub(lambda line: line[1] + _VTK_TYPES[line[2]], content)
        return _without_strings(content) + b"\n", []  # Gmsh ends binary data without a new line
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

"""VTK's XML unstructured grids. meshio's reader is not used: it mixes up the arrays of raw appended data."""

from __future__ import annotations

import itertools
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.errors import InputError
from driftcell.readers.images.vti import Element, array_values, open_xml
from driftcell.readers.meshes.contents import Contents, label_groups, named_shape
from driftcell.readers.meshes.node_orders import AROUND, COMMON, VTK

_LAGRANGE, _BEZIER = range(68, 75), range(75, 82)
_NAMES = {
    number: name
    for name, numbers in {
        "vertex": (1, 2),
        "line": (3, 21, 35, 68, 75),
        "polyline": (4,),
        "triangle": (5, 22, 34, 69, 76),
        "polygon": (7,),
        "quad": (8, 9, 23, 28, 30, 70, 77),
        "tetra": (10, 24, 71, 78),
        "hexahedron": (11, 12, 25, 29, 33, 72, 79),
        "wedge": (13, 26, 31, 32, 73, 80),
        "pyramid": (14, 27, 74, 81),
    }.items()
    for number in numbers
}


def read_vtu(path: Path) -> Contents:
    with ExitStack() as resources:
        content, elements = open_xml(path, resources)
        tags = {element.tag: element for element in elements}
        if sum(element.tag == "Piece" for element in elements) > 1:
            raise InputError("it has several pieces. Save it as one, for example with ParaView's Merge Blocks.")

        def arrays(parent: str) -> dict[str, Element]:
            return {each.attributes.get("Name", ""): each for each in elements if each.parent == parent}

        def read(array: Element, count: int) -> NDArray[Any]:
            size = count * int(array.attributes.get("NumberOfComponents") or 1)
            return array_values(path, content, tags, array, (size,)).read((slice(0, size),))

        point_count, count = (int(tags["Piece"].attributes[f"NumberOf{what}"]) for what in ("Points", "Cells"))
        if not count:
            raise InputError("it has no cells.")
        points = read(next(iter(arrays("Points").values())), point_count).reshape(point_count, -1)
        types, ends = (read(arrays("Cells")[name], count).astype(np.int64) for name in ("types", "offsets"))
        contents, kept = _contents(points, types, ends, read(arrays("Cells")["connectivity"], int(ends[-1])))
        for name, array in arrays("CellData").items():
            if array.attributes.get("type") not in ("String", "Bit") and name != "vtkGhostType":
                values = read(array, count).reshape(count, -1)[kept].ravel()
                contents.labellings[name] = label_groups(name, values, np.arange(contents.cell_count), {})
    return contents


def _contents(points: Any, types: Any, ends: Any, nodes: Any) -> tuple[Contents, NDArray[np.bool_]]:
    """The cells of the highest dimension, and which those are."""
    present, places = np.unique(types, return_inverse=True)
    if unknown := set(present.tolist()) - _NAMES.keys():
        raise InputError(f"it has cells of VTK type {min(unknown)}, which are not read. Save them as simplices.")
    dimensions = np.array([named_shape(_NAMES[k], 2 if k != 7 else 3).dimension for k in present.tolist()])
    kept = dimensions[places] == max(1, dimensions.max())
    types, sizes, ends = types[kept], np.diff(ends, prepend=0)[kept], ends[kept]
    blocks, starts = [], np.flatnonzero(np.diff(types, prepend=-1) | np.diff(sizes, prepend=-1))
    for start, stop in itertools.pairwise([*starts, len(types)]):
        kind, size = int(types[start]), int(sizes[start])
        rows = nodes[ends[start:stop, None] - size + (AROUND[:size] if kind in (8, 11) else np.arange(size))]
        blocks.append((named_shape(_NAMES[kind], size), rows))
    node_order = COMMON if np.isin(types, _LAGRANGE).any() else VTK
    # The further nodes of Bézier cells do not lie on them.
    return Contents.from_blocks(points, blocks, {} if np.isin(types, _BEZIER).any() else node_order), kept

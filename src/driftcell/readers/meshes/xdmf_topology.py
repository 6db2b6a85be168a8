"""The cells of one XDMF grid."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import POINT, SHAPES, Shape
from driftcell.readers.meshes.records import alike_records
from driftcell.readers.meshes.xdmf_document import CONVERT, Document

_SYNONYMS = {"polyline": "line", "edge": "line", "tri": "triangle", "quadrilateral": "quad"}
_SYNONYMS |= {"tet": "tetra", "tetrahedron": "tetra", "hex": "hexahedron"}
# The numbers of the types in a mixed topology.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge"}
_MIXED |= {9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13"}
_MIXED |= {40: "wedge_15", 41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}


@dataclass(frozen=True, eq=False)
class Topology:
    dimension: int
    blocks: list[tuple[Shape, Indices]]  # of that dimension
    kept: NDArray[np.bool_]  # which of all its cells those are


def read_topology(document: Document, element: Element) -> Topology:
    name = element.get("TopologyType", element.get("Type", "")).lower()
    if name.endswith("mesh"):
        raise InputError(
            "it describes a structured grid, not a list of cells. "
            "If that is made of voxels, give the file that holds them as mesh.image."
        )
    (array,) = document.arrays(element)
    numbers = array.astype(np.int64, copy=False)
    if name == "mixed":
        blocks = _mixed(numbers.ravel(), element.get("NumberOfElements"))
    else:
        stated = numbers.shape[1] if numbers.ndim == 2 and numbers.shape[1] > 1 else element.get("NodesPerElement", 0)
        shape, size = _cell_type(name, int(stated))
        blocks = [(shape, numbers.reshape(-1, size))]
    offset = int(element.get("BaseOffset", 0))
    dimension = max((shape.dimension for shape, rows in blocks if len(rows)), default=0)
    kept = np.array([shape.dimension == dimension > 0 for shape, _ in blocks], bool)
    return Topology(
        dimension,
        [(shape, rows - offset) for (shape, rows), keep in zip(blocks, kept, strict=True) if keep],
        np.repeat(kept, [len(rows) for _, rows in blocks]),
    )


def _cell_type(name: str, stated: int) -> tuple[Shape, int]:
    """The shape and its number of nodes. `stated` is that number, or 0 if only the name tells."""
    stem, _, size = name.partition("_")
    if stem == "polygon":
        stem = {3: "triangle", 4: "quad"}.get(stated, stem)
    shape = POINT if stem == "polyvertex" else SHAPES.get(_SYNONYMS.get(stem, stem))
    if shape is None or (stem == "polyline" and stated > 2):
        raise InputError(f"it has cells of type {name}. Divide them into intervals, triangles or tetrahedra.")
    return shape, int(size) if size.isdigit() else max(stated, shape.corners)


def _mixed(numbers: Indices, announced: str | None) -> list[tuple[Shape, Indices]]:
    """A poly-cell states its number of nodes, but older versions of meshio leave that out for a vertex."""
    try:
        return _mixed_blocks(numbers, announced, (1, 2, 3))
    except (ValueError, IndexError, InputError):
        if announced is None or 1 not in numbers:
            raise
    return _mixed_blocks(numbers, announced, (2, 3))


def _mixed_blocks(rest: Indices, announced: str | None, counted: tuple[int, ...]) -> list[tuple[Shape, Indices]]:
    blocks = []
    while len(rest):
        if (kind := int(rest[0])) not in _MIXED:
            raise InputError(f"it has cells of XDMF's type {kind}, which is not supported. {CONVERT}")
        header = 2 if kind in counted else 1  # its type, and perhaps its number of nodes
        shape, size = _cell_type(_MIXED[kind], int(rest[1]) if kind in counted else 0)
        records = alike_records(rest, header + size, slice(header))
        blocks.append((shape, records[:, header:]))
        rest = rest[records.size :]
    if announced is not None and sum(len(rows) for _, rows in blocks) != int(announced):
        raise ValueError("a Topology does not hold as many cells as it announces")
    return blocks

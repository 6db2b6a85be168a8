"""XDMF: the few lines of XML through which ParaView, VisIt and meshio read an HDF5 file."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from driftcell.base.atomic import replace_file
from driftcell.results.layout import (
    FIELDS_FILE,
    PIECES_FILE,
    SCAN_VERSION,
    SERIES_FILE,
    SERIES_GROUP,
    SLICE_GROUP,
    XDMF_FILE,
)

_TOPOLOGIES = {  # by dimension and corners
    (1, 2): "Polyline",
    (2, 3): "Triangle",
    (2, 4): "Quadrilateral",
    (3, 4): "Tetrahedron",
    (3, 8): "Hexahedron",
}
_PIECE_CELLS = 100_000  # at least
_PIECE_LAYERS = 8  # at least, on average: neighbours both read the points between them


def write_xdmf(folder: Path) -> None:
    """Describe the fields.h5 of a run in fields.xdmf, and in pieces or through its period too. Raises OSError."""
    with h5py.File(folder / FIELDS_FILE, "r", locking=False) as file:
        if file.attrs["format_version"] == SCAN_VERSION:
            _save(_image(file), folder / XDMF_FILE)
            return
        resolution, (top, n) = file.attrs["resolution"], _shown(file)
        _save(_grid("cell", top, n), folder / XDMF_FILE)
        if SERIES_GROUP in file:
            _save(_series(top, file[f"{SERIES_GROUP}/times"][...].tolist(), n), folder / SERIES_FILE)
        cells, corners = top["mesh/cells"].shape
        count = min(cells // _PIECE_CELLS, int(resolution[n - 1]) // _PIECE_LAYERS)
        # The simplices of a mesh file are in no order, and VTK keeps a piece's first point in 32 bits.
        if count > 1 and corners > n + 1 and len(top["mesh/points"]) < 2**31:
            _save(_pieces(top, n, count), folder / PIECES_FILE)


def describe(data: Path, target: Path) -> None:
    """Write `target` for the HDF5 file `data` beside it, which is laid out as fields.h5. Raises OSError."""
    with h5py.File(data, "r", locking=False) as file:
        _save(_grid("cell", *_shown(file)), target)


def _shown(file: h5py.File) -> tuple[Any, int]:
    """The group that viewers get, and its dimension."""
    n = len(file.attrs["resolution"])
    return (file[SLICE_GROUP], 3) if n > 3 else (file, n)


def _save(grid: ElementTree.Element, target: Path) -> None:
    root = ElementTree.Element("Xdmf", Version="3.0")
    ElementTree.SubElement(root, "Domain").append(grid)
    ElementTree.indent(root)
    replace_file(target, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n")


def _pieces(top: Any, dimension: int, count: int) -> ElementTree.Element:
    """VTK reads a single unstructured grid on one rank, but deals out the members of a collection."""
    collection = ElementTree.Element("Grid", Name="cell", GridType="Collection", CollectionType="Spatial")
    cells = top["mesh/cells"]
    for k, (start, stop) in enumerate(pairwise(len(cells) * k // count for k in range(count + 1))):
        # Boxes and points are both in the order of the grid, so the first box and the last bound the points.
        points = range(int(cells[start].min()), int(cells[stop - 1].max()) + 1)
        collection.append(_grid(f"piece {k}", top, dimension, range(start, stop), points))
    return collection


def _series(top: Any, times: list[float], dimension: int) -> ElementTree.Element:
    collection = ElementTree.Element("Grid", Name="period", GridType="Collection", CollectionType="Temporal")
    for k, time in enumerate(times):
        grid = _grid(f"step {k}", {"mesh": top["mesh"], "fields": top[f"{SERIES_GROUP}/{k}/fields"]}, dimension)
        ElementTree.SubElement(grid, "Time", Value=repr(time))
        collection.append(grid)
    return collection


def _grid(
    name: str, top: Any, dimension: int, cells: range | None = None, points: range | None = None
) -> ElementTree.Element:
    """The grid of the whole mesh, or of these rows of its cells and points."""
    grid, mesh = ElementTree.Element("Grid", Name=name, GridType="Uniform"), top["mesh"]

    def add(tag: str, dataset: Any, rows: range | None, **attributes: str) -> None:
        ElementTree.SubElement(grid, tag, attributes).append(_whole(dataset) if rows is None else _part(dataset, rows))

    count, corners = mesh["cells"].shape
    add(
        "Topology",
        mesh["cells"],
        cells,
        TopologyType=_TOPOLOGIES[dimension, corners],
        NumberOfElements=str(len(cells) if cells else count),
        NodesPerElement=str(corners),
        **({"BaseOffset": str(points.start)} if points else {}),
    )
    add("Geometry", mesh["points"], points, GeometryType="XYZ")
    for field, dataset in top["fields"].items():
        kind = "Vector" if len(dataset.shape) == 2 else "Scalar"
        add("Attribute", dataset, points, Name=field, AttributeType=kind, Center="Node")
    if "materials" in mesh:
        add("Attribute", mesh["materials"], cells, Name="material", AttributeType="Scalar", Center="Cell")
    return grid


def _image(file: h5py.File) -> ElementTree.Element:
    """The grid of a large scan. VTK divides such a grid among the ranks of a viewer by itself."""
    grid, first = ElementTree.Element("Grid", Name="cell", GridType="Uniform"), file["corners/corrector_1"]
    sides, counts = file.attrs["sides"], file.attrs["resolution"]
    if len(sides) == 3:
        topology, kind, items = "3DCoRectMesh", "ORIGIN_DXDYDZ", [np.zeros(3), (sides / counts)[::-1]]
    else:  # VTK would put a 2DCoRectMesh in the plane of y and z
        topology, kind, items = "2DRectMesh", "VXVY", [np.linspace(0, sides[k], counts[k] + 1) for k in range(2)]
    ElementTree.SubElement(grid, "Topology", TopologyType=topology, Dimensions=_words(*first.shape))
    geometry = ElementTree.SubElement(grid, "Geometry", GeometryType=kind)
    for numbers in items:
        item = ElementTree.SubElement(geometry, "DataItem", Dimensions=str(len(numbers)), Precision="8", Format="XML")
        item.text = _words(*numbers.tolist())

    def add(name: str, item: ElementTree.Element, kind: str = "Scalar", centre: str = "Node") -> None:
        ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre).append(item)

    def uniform(formula: str, *components: int) -> ElementTree.Element:
        """The viewer makes it from a corrector, so it takes no room on the disk."""
        shape = _words(*first.shape, *components)
        item = ElementTree.Element("DataItem", ItemType="Function", Function=formula, Dimensions=shape)
        item.append(_whole(first))
        return item

    add("density", uniform(f"$0 * 0 + {1 / file.attrs['porosity']:.15f}"))
    if len(sides) == 3:
        add("current", uniform("JOIN($0 * 0, $0 * 0, $0 * 0)", 3), "Vector")
    else:  # VTK garbles a vector that it makes on a 2D grid
        add("current_y1", uniform("$0 * 0"))
        add("current_y2", uniform("$0 * 0"))
    for group, centre in (("corners", "Node"), ("voxels", "Cell")):
        for name, dataset in file[group].items():
            add(name, _whole(dataset), centre=centre)
    return grid


def _whole(dataset: Any) -> ElementTree.Element:
    item = ElementTree.Element("DataItem", Dimensions=_words(*dataset.shape), **_number_type(dataset), Format="HDF")
    item.text = f"{Path(dataset.file.filename).name}:{dataset.name}"
    return item


def _part(dataset: Any, rows: range) -> ElementTree.Element:
    rank, shape = len(dataset.shape), (len(rows), *dataset.shape[1:])
    item = ElementTree.Element("DataItem", ItemType="HyperSlab", Dimensions=_words(*shape), **_number_type(dataset))
    selection = ElementTree.SubElement(
        item, "DataItem", Dimensions=_words(3, rank), NumberType="Int", Precision="8", Format="XML"
    )
    selection.text = _words(rows.start, *[0] * (rank - 1), *[1] * rank, *shape)  # start, stride and count
    item.append(_whole(dataset))
    return item


def _number_type(dataset: Any) -> dict[str, Any]:
    kind = "Float" if dataset.dtype.kind == "f" else "Char" if dataset.dtype.itemsize == 1 else "Int"
    return {"NumberType": kind, "Precision": str(dataset.dtype.itemsize)}


def _words(*numbers: float) -> str:
    return " ".join(map(str, numbers))

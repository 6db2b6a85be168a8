"""XDMF: the few lines of XML through which ParaView, VisIt and meshio read an HDF5 file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py

from driftcell.base.atomic import replace_file
from driftcell.results.layout import FIELDS_FILE, SLICE_GROUP, XDMF_FILE

_TOPOLOGIES = {  # by dimension and corners
    (1, 2): "Polyline",
    (2, 3): "Triangle",
    (2, 4): "Quadrilateral",
    (3, 4): "Tetrahedron",
    (3, 8): "Hexahedron",
}


def write_xdmf(folder: Path) -> None:
    """Describe the fields.h5 of a run in fields.xdmf. Raises OSError."""
    with h5py.File(folder / FIELDS_FILE, "r", locking=False) as file:
        dimension = len(file.attrs["sides"])
    describe(folder / FIELDS_FILE, folder / XDMF_FILE, min(dimension, 3), SLICE_GROUP if dimension > 3 else "")


def describe(data: Path, target: Path, dimension: int, group: str = "") -> None:
    """Write `target` for the HDF5 file `data` beside it, reading only shapes. Raises OSError.

    Under `group` the file has mesh/points (three columns), mesh/cells (simplices, or boxes in VTK's
    order), optionally mesh/materials, and fields/NAME with one or three values for each point.
    """
    with h5py.File(data, "r", locking=False) as file:
        top = file[f"/{group}"]
        mesh = top["mesh"]
        on_cells = {"material": mesh["materials"]} if "materials" in mesh else {}
        root = _document(data.name, dimension, mesh["points"], mesh["cells"], top["fields"], on_cells)
    ElementTree.indent(root)
    replace_file(target, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n")


def _document(
    file: str, dimension: int, points: Any, cells: Any, on_points: Mapping[str, Any], on_cells: Mapping[str, Any]
) -> ElementTree.Element:
    root = ElementTree.Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="cell", GridType="Uniform")

    def add(tag: str, dataset: Any, **attributes: str) -> None:
        ElementTree.SubElement(
            ElementTree.SubElement(grid, tag, attributes),
            "DataItem",
            Dimensions=" ".join(map(str, dataset.shape)),
            NumberType="Float" if dataset.dtype.kind == "f" else "Int",
            Precision=str(dataset.dtype.itemsize),
            Format="HDF",
        ).text = f"{file}:{dataset.name}"

    count, corners = cells.shape
    topology = _TOPOLOGIES[dimension, corners]
    add("Topology", cells, TopologyType=topology, NumberOfElements=str(count), NodesPerElement=str(corners))
    add("Geometry", points, GeometryType="XYZ")
    for centre, datasets in (("Node", on_points), ("Cell", on_cells)):
        for name, dataset in datasets.items():
            kind = "Vector" if len(dataset.shape) == 2 else "Scalar"
            add("Attribute", dataset, Name=name, AttributeType=kind, Center=centre)
    return root

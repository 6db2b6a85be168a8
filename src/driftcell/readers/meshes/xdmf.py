"""The mesh of an XDMF file, with labels from all its grids.

meshio reads only a file of one grid. DOLFINx and DOLFIN write tags as grids of their own, which list
some or all of the cells again, in any order.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.images.hdf5 import locking
from driftcell.readers.meshes.contents import Contents, Group, Places, Shape, alike_records, label_groups, named_shape
from driftcell.readers.meshes.node_orders import VTK
from driftcell.simplicial.numbering import row_keys

_CONVERT = "Open it in ParaView and save it as .vtu."
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# The numbers of the types in a mixed topology.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge"}
_MIXED |= {9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13"}
_MIXED |= {40: "wedge_15", 41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}


@dataclass(frozen=True, eq=False)
class _Topology:
    dimension: int
    blocks: list[tuple[Shape, Indices]]  # of that dimension
    kept: NDArray[np.bool_]  # which of all its cells those are


@dataclass(frozen=True)
class _Grid:
    element: Element
    topology: _Topology
    geometry: Element

    def __str__(self) -> str:
        return repr(self.element.get("Name", ""))


def read_xdmf(path: Path) -> Contents:
    document = _Document(path)
    grids = list(_grids(document))
    if not grids:
        raise InputError("it has no grid.")
    mesh = max(grids, key=lambda grid: (grid.topology.dimension, grid.topology.kept.sum()))
    contents = Contents.from_blocks(_nodes(document, mesh.geometry), mesh.topology.blocks, VTK)
    names = _physical_names(document, mesh.element, contents.dimension)

    @cache  # the steps of a time series share both
    def places(topology: _Topology, geometry: Element) -> Indices | None:
        if geometry is not mesh.geometry and not np.array_equal(_nodes(document, geometry), contents.nodes):
            return None
        return np.arange(contents.cell_count) if topology is mesh.topology else _places(contents, topology)

    labellings: dict[str, list[Group]] = defaultdict(list)
    for grid in grids:
        if grid.topology.dimension < contents.dimension:  # tags on facets or edges
            continue
        if (cells := places(grid.topology, grid.geometry)) is None:
            raise InputError(
                f"it holds several meshes or pieces: the grid {grid} is not made of the cells of the grid {mesh}. "
                "Write one whole mesh and its tags to a file of their own."
            )
        for attribute in document.children(grid.element, "Attribute"):
            if attribute.get("Center", "").lower() == "cell":
                name, values = attribute.get("Name", ""), np.ravel(document.arrays(attribute))
                if len(values) == len(grid.topology.kept):
                    labellings[name] += label_groups(name, values[grid.topology.kept], cells, names)
    contents.labellings = {name: _united(groups) for name, groups in labellings.items()}
    return contents


def _grids(document: _Document) -> Iterator[_Grid]:
    """Yields the grids that have cells, in collections too."""
    topology_of = cache(lambda element: _read_topology(document, element))
    for element in document.root.iter("Grid"):
        if element.get("GridType", "").lower() == "subset":
            continue
        if topologies := document.children(element, "Topology"):
            topology, geometries = topology_of(topologies[0]), document.children(element, "Geometry")
            if not geometries:
                raise InputError(f"its grid {element.get('Name', '')!r} has no Geometry.")
            yield _Grid(element, topology, geometries[0])


def _nodes(document: _Document, geometry: Element) -> Reals:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = document.arrays(geometry)
    if layout in ("X_Y", "X_Y_Z"):
        return np.stack([array.ravel() for array in arrays], axis=1)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its Geometry is of type {layout}, which is not supported. List the nodes as XYZ.")
    (nodes,) = arrays
    return nodes if nodes.ndim == 2 and 1 < nodes.shape[1] <= 3 else nodes.reshape(-1, len(layout))


def _places(contents: Contents, topology: _Topology) -> Indices | None:
    """Where the mesh has these cells, going by their corners; None if it lacks one."""
    places = np.full(topology.kept.sum(), -1)
    listed = {cells.shape: cells for cells in Contents.from_blocks(contents.nodes, topology.blocks, VTK).cells}
    for own in contents.cells:
        if other := listed.get(own.shape):
            keys = row_keys(np.sort(np.concatenate([own.corners, other.corners]), axis=1))
            found = Places(keys[: len(own.corners)])(keys[len(own.corners) :])
            places[other.numbers] = np.where(found < 0, -1, own.numbers[found])
    return None if (places < 0).any() else places


def _united(groups: list[Group]) -> list[Group]:
    """One group for each label, however many grids give it."""
    members = defaultdict(list)
    for group in groups:
        members[group.label, group.name].append(group.cells)
    return [Group(*key, np.unique(np.concatenate(members[key]))) for key in sorted(members)]


def _physical_names(document: _Document, grid: Element, dimension: int) -> dict[int, str]:
    """The names of Gmsh's groups, from where meshio used to keep them."""
    texts = [information.text or "" for information in document.children(grid, "Information")]
    entries = [entry for text in texts if re.search(r"<map\s", text) for entry in ElementTree.fromstring(text)]
    return {int(entry.text or ""): entry.attrib["key"] for entry in entries if int(entry.attrib["dim"]) == dimension}


def _read_topology(document: _Document, element: Element) -> _Topology:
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
    return _Topology(
        dimension,
        [(shape, rows - offset) for (shape, rows), keep in zip(blocks, kept, strict=True) if keep],
        np.repeat(kept, [len(rows) for _, rows in blocks]),
    )


def _cell_type(name: str, stated: int) -> tuple[Shape, int]:
    """The shape and its number of nodes. `stated` is that number, or 0 if only the name tells."""
    stem, _, size = name.partition("_")
    shape = named_shape(stem, stated)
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
            raise InputError(f"it has cells of XDMF's type {kind}, which is not supported. {_CONVERT}")
        header = 2 if kind in counted else 1  # its type, and perhaps its number of nodes
        shape, size = _cell_type(_MIXED[kind], int(rest[1]) if kind in counted else 0)
        records = alike_records(rest, header + size, slice(header))
        blocks.append((shape, records[:, header:]))
        rest = rest[records.size :]
    if announced is not None and sum(len(rows) for _, rows in blocks) != int(announced):
        raise ValueError("a Topology does not hold as many cells as it announces")
    return blocks


class _Document:
    """The XML: its references to other parts of itself, and the arrays that it points to."""

    def __init__(self, path: Path) -> None:
        self._folder = path.resolve().parent
        # Some writers use the prefix xi: without declaring it, and others declare it wrongly.
        self.root = ElementTree.fromstring(re.sub(rb"(</?)\w+:(?=include\b)", rb"\1", path.read_bytes()))
        self._above_root = Element("")
        self._above_root.append(self.root)

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with that tag, with inclusions and references replaced by what they point to."""
        found = []
        for child in parent:
            if child.tag == "include":
                found += self._included(child)
            elif child.tag == tag:
                found.append(child)
        return [self._referred(child) for child in found if child.tag == tag]

    def arrays(self, parent: Element) -> list[NDArray[Any]]:
        return [self._array(item) for item in self.children(parent, "DataItem")]

    def _referred(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        return self._referred(self._find(element.text or "" if reference == "XML" else reference))

    def _included(self, include: Element) -> list[Element]:
        if other := include.get("href"):
            raise InputError(f"it includes another file, {other}. Write the mesh and its tags into one file.")
        scheme, _, path = include.attrib["xpointer"].strip()[:-1].partition("(")
        if scheme == "element":
            element = self._above_root
            for place in path.split("/")[1:]:
                element = element[int(place) - 1]
            return [element]
        path, _, tags = path.partition("/*[self::")
        element = self._find(path)
        return [child for child in element if child.tag in re.findall(r"\w+", tags)] if tags else [element]

    def _find(self, path: str) -> Element:
        """The first match. After another condition, ElementTree would count [1] among all siblings."""
        element = self._above_root.find("." + path.strip().replace("][1]", "]"))
        if element is None:
            raise InputError(
                f"it refers to {path.strip()}, which it does not have. Write the mesh and its tags into one file."
            )
        return element

    def _array(self, item: Element) -> NDArray[Any]:
        if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise InputError(f"it has a DataItem of type {kind}, which is not supported. {_CONVERT}")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            with h5py.File(self._beside(name), "r", **locking(self._beside(name))) as file:
                if dataset not in file:
                    raise InputError(f"it refers to {dataset} in {name}, which has no such dataset.")
                return file[dataset][()]
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        dtype = _KINDS[number] + item.get("Precision", "1" if "char" in number else "4")
        if storage == "XML":
            values = np.fromstring(text, sep=" ") if text else np.empty(0)
            # Writers of text seldom state a precision, and their whole numbers may exceed the default.
            return (values.astype(dtype) if number == "float" else values).reshape(shape)
        if storage != "BINARY" or item.get("Compression", "Raw") != "Raw":
            raise InputError(f"its arrays are stored as {item.get('Compression', storage)}. {_CONVERT}")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        count, offset = int(np.prod(shape)), int(item.get("Seek", 0))
        return np.fromfile(self._beside(text), order + dtype, count, offset=offset).reshape(shape)

    def _beside(self, name: str) -> Path:
        """meshio names a binary file from the folder in which it ran."""
        for path in (self._folder / name, self._folder / Path(name).name):
            if path.is_file():
                return path
        raise InputError(f"its arrays are in {self._folder / name}, but there is no such file. Copy that too.")

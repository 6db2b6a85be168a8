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
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.meshes.cell_data import label_groups
from driftcell.readers.meshes.contents import Contents, Group, Places
from driftcell.readers.meshes.node_orders import VTK
from driftcell.readers.meshes.xdmf_document import Document
from driftcell.readers.meshes.xdmf_topology import Topology, read_topology
from driftcell.simplicial.numbering import row_keys


@dataclass(frozen=True)
class _Grid:
    element: Element
    topology: Topology
    geometry: Element

    def __str__(self) -> str:
        return repr(self.element.get("Name", ""))


def read_xdmf(path: Path) -> Contents:
    document = Document(path)
    grids = list(_grids(document))
    if not grids:
        raise InputError("it has no grid.")
    mesh = max(grids, key=lambda grid: (grid.topology.dimension, grid.topology.kept.sum()))
    contents = Contents.from_blocks(_nodes(document, mesh.geometry), mesh.topology.blocks, VTK)
    names = _physical_names(document, mesh.element, contents.dimension)

    @cache  # the steps of a time series share both
    def places(topology: Topology, geometry: Element) -> Indices | None:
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


def _grids(document: Document) -> Iterator[_Grid]:
    """Yields the grids that have cells, in collections too."""
    topology_of = cache(lambda element: read_topology(document, element))
    for element in document.root.iter("Grid"):
        if element.get("GridType", "").lower() == "subset":
            continue
        if topologies := document.children(element, "Topology"):
            topology, geometries = topology_of(topologies[0]), document.children(element, "Geometry")
            if not geometries:
                raise InputError(f"its grid {element.get('Name', '')!r} has no Geometry.")
            yield _Grid(element, topology, geometries[0])


def _nodes(document: Document, geometry: Element) -> Reals:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = document.arrays(geometry)
    if layout in ("X_Y", "X_Y_Z"):
        return np.stack([array.ravel() for array in arrays], axis=1)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its Geometry is of type {layout}, which is not supported. List the nodes as XYZ.")
    (nodes,) = arrays
    return nodes if nodes.ndim == 2 and 1 < nodes.shape[1] <= 3 else nodes.reshape(-1, len(layout))


def _places(contents: Contents, topology: Topology) -> Indices | None:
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


def _physical_names(document: Document, grid: Element, dimension: int) -> dict[int, str]:
    """The names of Gmsh's groups, from where meshio used to keep them."""
    texts = [information.text or "" for information in document.children(grid, "Information")]
    entries = [entry for text in texts if re.search(r"<map\s", text) for entry in ElementTree.fromstring(text)]
    return {int(entry.text or ""): entry.attrib["key"] for entry in entries if int(entry.attrib["dim"]) == dimension}

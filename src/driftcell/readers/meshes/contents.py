"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import InputError


@dataclass(frozen=True)
class Shape:
    """Corners are in VTK's order. Faces run the same way round, and a simplex needs none."""

    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()


SHAPES = {
    "vertex": Shape(0, 1),
    "line": Shape(1, 2),
    "triangle": Shape(2, 3),
    "quad": Shape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "tetra": Shape(3, 4),
    "pyramid": Shape(3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": Shape(3, 6, ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": Shape(3, 8, ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))),
}
_SYNONYMS = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "curve": "line", "tri": "triangle"}
_SYNONYMS |= {"quadrilateral": "quad", "tet": "tetra", "tetrahedron": "tetra", "hex": "hexahedron"}

NodeOrder = Mapping[Shape, list[tuple[int, ...]]]  # see node_orders.py
# The nodes of the complete cells of order p.
_NODE_COUNTS: dict[Shape, Callable[[int], int]] = {
    SHAPES["triangle"]: lambda p: (p + 1) * (p + 2) // 2,
    SHAPES["quad"]: lambda p: (p + 1) ** 2,
    SHAPES["tetra"]: lambda p: (p + 1) * (p + 2) * (p + 3) // 6,
    SHAPES["pyramid"]: lambda p: (p + 1) * (p + 2) * (2 * p + 3) // 6,
    SHAPES["wedge"]: lambda p: (p + 1) ** 2 * (p + 2) // 2,
    SHAPES["hexahedron"]: lambda p: (p + 1) ** 3,
}


def named_shape(name: str, nodes: int) -> Shape:
    """The shape of the cells that meshio or XDMF calls by that name, and that have so many nodes."""
    if name == "polygon":
        name = {3: "triangle", 4: "quad"}.get(nodes, name)
    shape = SHAPES.get(_SYNONYMS.get(name, name))
    if shape is None or (name == "polyline" and nodes > 2):
        raise InputError(f"it has cells of type {name}. Divide them into intervals, triangles or tetrahedra.")
    return shape


@dataclass(frozen=True)
class Cells:
    """Cells of one shape."""

    shape: Shape
    corners: Indices
    numbers: Indices  # their places among the file's cells of the highest dimension


@dataclass(frozen=True)
class HigherOrder:
    """Cells of one kind that have further nodes beside their corners."""

    shape: Shape
    nodes: Indices  # corners first
    numbers: Indices  # as in `Cells`
    order: int
    amid: list[tuple[int, ...]] | None  # the corners amid which each further node lies, if that is known

    @classmethod
    def of(cls, shape: Shape, nodes: Indices, numbers: Indices, node_order: NodeOrder) -> HigherOrder:
        count, amid = nodes.shape[1], node_order.get(shape, [])
        if amid and sum(len(corners) == 2 for corners in amid) <= count - shape.corners <= len(amid):
            return cls(shape, nodes, numbers, 2, amid[: count - shape.corners])
        for order in range(2, count):
            if _NODE_COUNTS[shape](order) == count:
                return cls(shape, nodes, numbers, order, None)
        raise InputError(
            f"it has cells with {shape.corners} corners and {count} nodes, which are not supported. "
            "Save it with ordinary elements of first or second order."
        )


@dataclass(frozen=True, eq=False)
class Turn:
    """A way in which the file gives some cells axes of their own."""

    rotation: Reals | None  # its columns are those axes; None if they vary or are not known
    cause: str  # in the words of the file
    cure: str  # a clause on how to take it out of the file


@dataclass(frozen=True)
class Group:
    """Cells that a case can give a material, by either key. A cell may be in several groups."""

    label: int | None
    name: str | None
    cells: Indices

    def __str__(self) -> str:
        words = []
        if self.label is not None:
            words.append(str(self.label))
        if self.name is not None:
            words.append(f"'{self.name}'")
        return " ".join(words)


@dataclass
class Contents:
    """What a file holds. Only the cells of the highest dimension are kept, since boundary elements say nothing."""

    nodes: Reals
    cells: list[Cells]
    diagnostics: list[Diagnostic]
    labellings: dict[str, list[Group]] = field(default_factory=dict)  # several where the format does not say which
    lost_labels: str | None = None  # why the labels are not those that were meant; no matter without materials
    higher: list[HigherOrder] = field(default_factory=list)  # these are among `cells` too
    turns: list[tuple[Turn, Indices]] = field(default_factory=list)  # each with its cells
    has_ties: bool = False  # the file joins some surfaces in a way that is not read

    @classmethod
    def from_blocks(cls, nodes: Reals, blocks: Sequence[tuple[Shape, Indices]], node_order: NodeOrder) -> Contents:
        """`blocks` list all nodes of their cells, corners first."""
        if not blocks:
            raise InputError("it has no cells.")
        kinds: dict[Shape, dict[int, list[tuple[Indices, Indices]]]] = {}
        start = 0
        for shape, rows in blocks:
            if len(rows) and (rows.min() < 0 or rows.max() >= len(nodes)):
                raise InputError("a cell uses a node that the file does not list.")
            numbers = np.arange(start, start := start + len(rows))
            kinds.setdefault(shape, {}).setdefault(rows.shape[1], []).append((rows, numbers))
        cells, higher = [], []
        for shape, by_count in kinds.items():
            alike = [block for listed in by_count.values() for block in listed]
            corners = np.concatenate([rows[:, : shape.corners].astype(np.int64) for rows, _ in alike])
            cells.append(Cells(shape, corners, np.concatenate([numbers for _, numbers in alike])))
            for count, listed in by_count.items():
                if count > shape.corners and shape.dimension > 1:
                    rows, numbers = (np.concatenate(part) for part in zip(*listed, strict=True))
                    higher.append(HigherOrder.of(shape, rows.astype(np.int64, copy=False), numbers, node_order))
        return cls(np.asarray(nodes, float), cells, [], higher=higher)

    @property
    def dimension(self) -> int:
        return self.cells[0].shape.dimension

    @property
    def cell_count(self) -> int:
        return sum(len(cells.numbers) for cells in self.cells)


class Places:
    """A map from the numbers of nodes or elements in a file to their first places. An unknown one gives −1."""

    def __init__(self, numbers: Indices) -> None:
        distinct, places = np.unique(numbers, return_index=True)
        self._numbers, self._places = np.append(distinct, -1), np.append(places, -1)
        self.repeats = len(distinct) < len(numbers)
        self._consecutive = len(distinct) > 0 and distinct[-1] - distinct[0] == len(distinct) - 1

    def __call__(self, numbers: Indices) -> Indices:
        if self._consecutive:  # as in most files, and many times faster
            found = np.clip(numbers - self._numbers[0], 0, len(self._numbers) - 1)
        else:
            found = np.searchsorted(self._numbers[:-1], numbers)
        return np.where(self._numbers[found] == numbers, self._places[found], -1)


def groups_by_label(labels: Indices, names: Mapping[int, str]) -> list[Group]:
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    members = np.split(order, starts[1:])
    return [Group(label, names.get(label), cells) for label, cells in zip(values.tolist(), members, strict=True)]


def label_groups(array: str, values: NDArray[Any], cells: Indices, names: Mapping[int, str]) -> list[Group]:
    """A group for each value, if each of `cells` has a whole number. `names` are those of Gmsh's physical groups."""
    numeric = values.dtype.kind in "biuf" and len(values) == len(cells)
    if not (numeric and np.all((np.abs(values) < 2**53) & (values == np.rint(values)))):
        return []
    if array == "gmsh:physical" and not values.any():
        return []
    groups = groups_by_label(values.astype(np.int64), {} if array == "gmsh:geometrical" else names)
    return [replace(group, cells=cells[group.cells]) for group in groups]


def alike_records(numbers: Indices, length: int, header: slice) -> Indices:
    """The record that starts `numbers`, and those straight after it that have the same header, as rows."""
    if not 0 < length <= len(numbers):
        raise ValueError("a list of cells ends within a cell")
    rows = numbers[: len(numbers) // length * length].reshape(-1, length)
    count = 1
    while count < len(rows):  # in growing steps, so that a short run costs little
        other = (rows[count : 8 * count, header] != rows[0, header]).any(axis=1)
        if other.any():
            return rows[: count + other.argmax()]
        count *= 8
    return rows

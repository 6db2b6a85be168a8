"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError

HIGHER_ORDER = Diagnostic(
    Code.HIGHER_ORDER_CELLS,
    "The mesh has cells of second order or higher. Only their corners are used, so their sides are straight.",
)


@dataclass(frozen=True)
class Shape:
    """Corners are in VTK's order. Faces run the same way round, and a simplex needs none."""

    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()


POINT = Shape(0, 1)
SHAPES = {
    "line": Shape(1, 2),
    "triangle": Shape(2, 3),
    "quad": Shape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "tetra": Shape(3, 4),
    "pyramid": Shape(3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": Shape(3, 6, ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": Shape(3, 8, ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))),
}


@dataclass(frozen=True)
class Cells:
    """Cells of one shape."""

    shape: Shape
    corners: Indices
    numbers: Indices  # their places among the file's cells of the highest dimension


@dataclass(frozen=True)
class Group:
    """Cells that a case can give a material, by either key. A cell may be in several groups."""

    label: int | None
    name: str | None
    cells: Indices

    def __str__(self) -> str:
        return " ".join([str(self.label)] * (self.label is not None) + [f"'{self.name}'"] * (self.name is not None))


@dataclass
class Contents:
    """Only the cells of the highest dimension; boundary elements say nothing about a periodic cell."""

    nodes: Reals
    cells: list[Cells]
    diagnostics: list[Diagnostic]
    labellings: dict[str, list[Group]] = field(default_factory=dict)  # several where the format does not say which
    lost_labels: str | None = None  # why the labels are not those that were meant; no matter without materials
    label_warnings: list[Diagnostic] = field(default_factory=list)  # likewise only with materials

    @classmethod
    def from_blocks(cls, nodes: Reals, blocks: Sequence[tuple[Shape, Indices]]) -> Contents:
        """`blocks` list all nodes of their cells, corners first."""
        if not blocks:
            raise InputError("it has no cells.")
        ends = np.cumsum([len(rows) for _, rows in blocks])
        cells = []
        for shape in dict.fromkeys(shape for shape, _ in blocks):
            alike = [(rows, end) for (other, rows), end in zip(blocks, ends, strict=True) if other is shape]
            corners = np.concatenate([rows[:, : shape.corners].astype(np.int64) for rows, _ in alike])
            if corners.min() < 0 or corners.max() >= len(nodes):
                raise InputError("a cell uses a node that the file does not list.")
            cells.append(
                Cells(shape, corners, np.concatenate([np.arange(end - len(rows), end) for rows, end in alike]))
            )
        curved = any(rows.shape[1] > shape.corners for shape, rows in blocks)
        return cls(np.asarray(nodes, float), cells, [HIGHER_ORDER] * curved)

    @property
    def dimension(self) -> int:
        return self.cells[0].shape.dimension

    @property
    def cell_count(self) -> int:
        return sum(len(cells.numbers) for cells in self.cells)


class Places:
    """From the numbers that a file gives its nodes or elements to their first places; −1 for an unknown one."""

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

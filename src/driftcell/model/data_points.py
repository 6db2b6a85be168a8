"""The places that matter in gridded data. They are read off the data, where a search could miss a single sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.expression import Expression, nodes
from driftcell.formulas.tables import Table, tables_in
from driftcell.model.unit_cell import IRRATIONALS

_SPARE = 4  # an axis that no data have
_FACES = 2**11  # that stand for the steps across one axis; but every plane that has a step gets one


def stepped_tables(expressions: Iterable[Expression]) -> dict[Expression, Table]:
    return {node: table for node, table in tables_in(expressions).items() if table.stepped}


def is_constant_in_cells(expressions: Sequence[Expression], resolution: Sequence[int]) -> bool:
    """Whether they depend on position only through data whose steps lie on the faces of that grid."""
    n = len(resolution)
    return varies_only_by(
        expressions, lambda table: table.stepped and not np.mod(resolution, fitting_resolution([table], n)).any()
    )


def varies_only_by(expressions: Sequence[Expression], is_allowed: Callable[[Table], bool]) -> bool:
    """Whether they depend on position only through such data."""
    allowed = {node for node, table in tables_in(expressions).items() if is_allowed(table)}
    return not any(node.operation == "coordinate" for node in nodes(expressions, lambda node: node in allowed))


def step_points(table: Table, axis: int, dimension: int) -> tuple[Reals, Reals]:
    """Points on the steps across `axis`, inside the cell, and the share of its cross-section that each stands for.

    Points are fractions of the sides.
    """
    changes = _changes(table, axis)
    faces, counts = np.flatnonzero(changes), changes.reshape(len(changes), -1).sum(axis=1)
    taken = np.minimum(counts, max(1, _FACES // max(1, np.count_nonzero(counts))))
    planes = np.repeat(np.arange(len(counts)), taken)
    spread = np.outer(np.arange(1, len(planes) + 1), IRRATIONALS) % 1
    turns = np.arange(len(planes)) - (taken.cumsum() - taken)[planes] + spread[:, _SPARE]
    chosen = faces[(counts.cumsum() - counts)[planes] + (turns * counts[planes] / taken[planes]).astype(int)]
    points = np.array(spread[:, :dimension], float)
    order = [axis, *(other for other in table.axes if other != axis)]
    for other, index, count in zip(order, np.unravel_index(chosen, changes.shape), changes.shape, strict=True):
        inside = 0.5 if other == axis else 0.98 * (points[:, other] - 0.5)
        points[:, other] = (index + table.offset + inside) / count % 1
    return points, counts[planes] / taken[planes] / changes[0].size


def fitting_resolution(tables: Iterable[Table], dimension: int) -> tuple[int, ...]:
    """The fewest cells along each side that put faces on all steps."""
    cells = [1] * dimension
    for table in tables:
        for axis, count in zip(table.axes, table.shape, strict=True):
            planes = np.flatnonzero(_changes(table, axis).reshape(count, -1).any(axis=1))
            halves = 2 * planes + 1 + round(2 * table.offset)  # their places, in halves of a sample
            cells[axis] = math.lcm(cells[axis], 2 * count // math.gcd(2 * count, *halves.tolist()))
    return tuple(cells)


def peak_points(table: Table, dimension: int) -> Reals:
    """Where its least and its greatest sample lie, as fractions of the sides."""
    points = np.full((2, dimension), math.sqrt(0.2))
    points[:, table.axes] = (table.extremes + table.offset) / table.shape
    return points


def _changes(table: Table, axis: int) -> Indices:
    """Whether the next sample along `axis`, which comes first, differs. The cell's own faces are left out."""
    values = np.moveaxis(table.coefficients, table.axes.index(axis), 0)
    return np.concatenate([values[1:] != values[:-1], (values[:1] != values[-1:]) & (table.offset == 0)])

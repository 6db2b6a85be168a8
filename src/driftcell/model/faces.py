"""How a formula meets the faces of the cell, and how it goes on beyond them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, constant, has_function, nodes
from driftcell.formulas.operations import may_jump
from driftcell.model.continuity import find_break
from driftcell.model.jumps import as_column, finite, greatest_sizes, seam_gaps
from driftcell.model.unit_cell import UnitCell, scattered_points

_POINTS = 2**12  # at which two stretches of a formula are compared
_ALIKE = 1e-7  # of its range


def values_anywhere(expression: Expression, points: Reals) -> Reals:
    """At points (..., n) that may lie beyond the cell. NaN where it has no value, as a Python function need not."""
    try:
        return finite(as_column(expression, points)[..., 0])
    except CaseError:
        return np.full(points.shape[:-1], np.nan)


def repeats(expression: Expression, domain: UnitCell, axis: int, shift: float, start: float, length: float) -> bool:
    """Whether `shift` along `axis` leaves it as it is, over a `length` that begins `start` beyond the origin."""
    sides = tuple(length if k == axis else side for k, side in enumerate(domain.sides))
    direction = np.eye(domain.dimension)[axis]
    points = scattered_points(replace(domain, sides=sides), _POINTS) + start * direction
    here, there = values_anywhere(expression, points), values_anywhere(expression, points + shift * direction)
    known = here[~np.isnan(here)]
    return bool(known.size) and np.allclose(there, here, rtol=1e-12, atol=_ALIKE * np.ptp(known), equal_nan=True)


def face_jump(expression: Expression, domain: UnitCell, axis: int) -> float:
    """The largest jump between the two faces across `axis`, relative to the size of the expression."""
    size = float(greatest_sizes([expression], scattered_points(domain, 256))[0])
    return float(np.abs(seam_gaps(expression, constant(size), domain, axis)[0]).max()) / (size or 1.0)


def has_steps(expression: Expression, domain: UnitCell, axis: int) -> bool:
    """Whether it is written with a step along `axis`. A Python function shows its steps only to sampling."""
    for node in nodes([expression]):
        if may_jump(node.operation) and axis in (node.arguments[0] if node.operation == "where" else node).axes:
            return True
    if not has_function([expression]):
        return False
    side = domain.sides[axis]
    if repeats(expression, domain, axis, side, 0, side):  # as with np.mod
        return True
    box = UnitCell(domain.origin, domain.sides)  # in which a step in time counts too
    return find_break([expression], box, [0] * box.dimension, faces=False) is not None

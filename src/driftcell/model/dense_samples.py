"""Looking for small features of Python functions, which have no text to read and no bounds.

They are evaluated on a lattice that is finer than the usual meshes. What fits between its points stays unseen.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Evaluator, Expression
from driftcell.model.unit_cell import UnitCell, grid_lines

_POINTS = {1: 2**16, 2: 500, 3: 100}  # along a side, by the number of axes. The manual states them
_MOST_POINTS = 2**20  # in all, with more axes
_SLABS = 16  # in which the lattice is evaluated
_ROUGHEST = 2**8  # boxes that are kept for each expression
_NEIGHBOURHOOD = 9  # boxes along a side


class RoughBoxes(NamedTuple):
    """Boxes of the lattice, in fractions of the sides."""

    centres: Reals
    width: float


def lattice_count(domain: UnitCell) -> int:
    return _POINTS.get(domain.dimension, round(_MOST_POINTS ** (1 / domain.dimension)))


def on_lattice(expressions: Sequence[Expression], domain: UnitCell) -> NDArray[np.float32]:
    """Their values, indexed [expression, x, y, z]. Point k of N lies at about (k + 1/2)/N of the side."""
    n, count = domain.dimension, lattice_count(domain)
    first, *others = grid_lines(frozenset(range(n)), domain, [count] * n)
    values, evaluator = np.empty((len(expressions), *[count] * n), np.float32), Evaluator(expressions)
    with np.errstate(over="ignore"):
        for slab in np.array_split(np.arange(count), min(count, _SLABS)):
            for own, found in zip(values, evaluator([first[slab], *others]), strict=True):
                own[slab] = found
    return values


def rough_boxes(expressions: Iterable[Expression], domain: UnitCell) -> RoughBoxes:
    """Where those with a Python function bend most sharply. An isolated place goes before a whole interface."""
    functions = [expression for expression in dict.fromkeys(expressions) if expression.is_opaque]
    count = lattice_count(domain)
    indices = [np.empty((0, domain.dimension), int)]
    if functions:
        indices += _roughest(on_lattice(functions, domain))
    return RoughBoxes((np.unique(np.concatenate(indices), axis=0) + 0.5) / count, 1 / count)


def _roughest(lattices: NDArray[np.float32]) -> Iterator[Reals]:
    from scipy import ndimage

    for values in lattices:
        values[~np.isfinite(values)] = 0
        if values.min() == values.max():
            continue
        values /= np.abs(values).max()
        bends = np.abs(values - ndimage.uniform_filter(values, 3, mode="wrap"))
        scores = bends**2 / (ndimage.uniform_filter(bends, _NEIGHBOURHOOD, mode="wrap").clip(0) + 1e-6)
        chosen = np.argpartition(scores, -_ROUGHEST, axis=None)[-_ROUGHEST:]
        yield np.transpose(np.unravel_index(chosen, scores.shape))

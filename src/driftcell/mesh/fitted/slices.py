"""Refining oblique and curved thin layers, by cutting the cells along further level sets inside them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.formulas.expression import Expression
from driftcell.model.layers import Layer

_SLIGHT = 0.01  # a bend whose error, with one element, is far below the default tolerance
_LINING = 0.4  # of a surface; two shapes that only come close are left to the grid
_CELLS_PER_SLICE = (8, 32)  # of the resolution, for bends of 1 and more, and for the slightest
_MOST_SLICES = {1: 1, 2: 64, 3: 8}  # by dimension; each cuts the edges that those before it have made
_THINNEST = 1e-5  # cells, of a slice
_ENOUGH = 4  # elements across a layer, so that two coarser meshes have fewer in turn
_ERROR = 1 / 3  # over the square of the bend in one element. It is 1/12 for each of Ā and the density


class Slices:
    """Their number is in proportion to the resolution, so that their error falls like that of the cells."""

    def __init__(self, layers: Sequence[Layer], resolution: Sequence[int]) -> None:
        self.level_sets: list[Expression] = []
        self.growth: list[tuple[Expression, int]] = []  # a surface, and how many vertices they add for each on it
        self.hidden_error = 0.0  # relative, of Ā: what a comparison with coarser meshes would not show
        n, counts = len(resolution), {}
        for layer in layers:
            cells = np.linalg.norm(layer.segments * resolution, axis=1)
            wanted = _wanted(layer, max(resolution))
            # A layer is found from both of its sides.
            if (key := (frozenset([layer.first, layer.second]), layer.slope > 0)) not in counts and wanted > 1:
                counts[key] = count = _possible(wanted, float(np.median(cells)), n)
                self.level_sets += layer.slices(count)
                self.growth.append((layer.first, (count - 1) * math.comb(count + n - 1, n - 1) * 3 // (2 * n)))
            count = counts.get(key, 1)
            if count < max(_ENOUGH, wanted):
                errors = np.where(cells < _ENOUGH, _ERROR * (layer.bends / np.maximum(count, cells)) ** 2, 0)
                self.hidden_error = max(self.hidden_error, float(errors.mean()))


def _wanted(layer: Layer, resolution: int) -> int:
    bend = float(layer.bends.mean())
    if bend < _SLIGHT or layer.coverage < _LINING or not math.isfinite(layer.slope):
        return 1
    return math.ceil(resolution / np.clip(_CELLS_PER_SLICE[0] / bend, *_CELLS_PER_SLICE))


def _possible(wanted: int, cells: float, dimension: int) -> int:
    """The slices of a layer that is so many cells wide. It needs none if the grid refines it as much."""
    return 1 if cells >= wanted else max(1, min(wanted, _MOST_SLICES[dimension], int(cells / _THINNEST)))

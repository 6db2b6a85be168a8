"""Values between the faces and the centres of a staggered grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals


def interpolated(
    at: Callable[[list[Indices]], Reals], places: Sequence[Reals], across: int | None, is_smooth: bool
) -> Reals:
    """A field on the faces `across` an axis, or else at the centres. `places` are by axis, and counted in cells.

    `at` gives its values from indices by axis. Unless it `is_smooth`, it is constant in a cell along every other axis.
    """
    by_axis = []
    for axis, along in enumerate(places):
        shifted = along - 0.5 if is_smooth and axis != across else along
        first = np.floor(shifted).astype(np.int64)
        is_linear = is_smooth or axis == across
        by_axis.append([(first, first + 1 - shifted), (first + 1, shifted - first)] if is_linear else [(first, 1.0)])
    corners = (zip(*corner, strict=True) for corner in itertools.product(*by_axis))
    return sum((at(list(indices)) * math.prod(shares) for indices, shares in corners), np.zeros(()))

"""Signs that gridded data are not exactly one period."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic

_FEWEST = 5  # layers; fewer show no trend
_SAME = 1e-3  # of the difference between neighbouring layers
_FLAT = 1e-6  # of the data's range; layers that differ by less are a plateau
_NOTICEABLE = 1e-3  # of that range
_STANDS_OUT = 2  # times the greatest bend inside


def seam_warnings(name: str, values: Reals, at_centres: bool) -> list[Diagnostic]:
    """`values` are indexed [w, z, y, x]."""
    repeating, jumping, span = [], [], float(np.ptp(values))
    for axis in range(values.ndim):
        layers = np.moveaxis(values, -1 - axis, 0)
        if len(layers) >= _FEWEST and span:
            if _repeats(layers, span, at_centres):
                repeating.append("xyzw"[axis])
            elif _jumps(layers, span):
                jumping.append("xyzw"[axis])
    repeats = (
        f"The last layer of the data {name} repeats the first, along {' and '.join(repeating)}. The far face of the "
        "cell is the near one again, so it would count twice. Leave out the last layer, as endpoint=False does."
    )
    jumps = (
        f"The data {name} jump across the cell's faces in {' and '.join(jumping)}, but are repeated from cell to cell. "
        "Check that they cover a whole period. A tilt belongs in the drift, and not in a potential."
    )
    found = [(Code.DATA_REPEATS_LAYER, repeats, repeating), (Code.DATA_NOT_PERIODIC, jumps, jumping)]
    return [Diagnostic(code, text) for code, text, axes in found if axes]


def _repeats(layers: Reals, span: float, at_centres: bool) -> bool:
    step = max(_size(layers[1] - layers[0]), _size(layers[-1] - layers[-2]))
    if step < _FLAT * span or _size(layers[-1] - layers[0]) > _SAME * step:
        return False
    if not at_centres or _size(layers[1] - layers[-2]) > _SAME * step:
        return True
    # Centres that mirror each other in the face are equal too. Then the data are smoother with both than with one.
    both, one = (_size(np.diff(layers[ends], 4, axis=0)) for ends in ([-2, -1, 0, 1, 2], [-3, -2, 0, 1, 2]))
    return 4 * one < both


def _jumps(layers: Reals, span: float) -> bool:
    """Whether the rise across the seam is out of line with those beside it. That at a kink lies between them."""
    before, rise, after = np.diff(layers[[-2, -1, 0, 1]], axis=0)
    excess = _size(rise - np.clip(rise, np.minimum(before, after), np.maximum(before, after)))
    if excess < _NOTICEABLE * span:
        return False
    bends = np.diff(layers, 2, axis=0).reshape(len(layers) - 2, -1)
    return bool(excess > _STANDS_OUT * np.sqrt(np.einsum("kr,kr->k", bends, bends).max() / bends.shape[1]))


def _size(values: Reals) -> float:
    return float(np.sqrt(np.mean(np.square(values))))

"""Signs that gridded data are not exactly one period. Values are indexed [w, z, y, x]."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from driftcell.base.arrays import Reals

_FEWEST = 5  # layers; fewer show no trend
_MOST_LINES = 2**12  # along an axis, that stand for all
_SAME = 1e-3  # of the difference between neighbouring layers
_NEARLY_SAME = 0.25  # likewise, where smooth data leave no other explanation
_FLAT = 1e-6  # of the data's range; layers that differ by less are a plateau
_SMOOTHER = 4.5  # a ratio of fourth differences; a kink, which could be read either way, has 4
_NOTICEABLE = 1e-3  # of the data's range
_STANDS_OUT = 2.5  # times what the data do elsewhere
_NEAR = 8  # layers on each side of the seam, whose noise may be its own


def repeating_axes(values: Reals, at_centres: bool, stepped: bool) -> str:
    """Those along which the last layer repeats the first, in words."""
    return _axes(values, lambda layers: _repeats(layers, at_centres, stepped))


def jumping_axes(values: Reals) -> str:
    """Those across whose faces the data jump, in words."""
    return _axes(values, lambda layers: _jumps(layers, 2) or _jumps(layers, 4))


def _axes(values: Reals, test: Callable[[Reals], bool]) -> str:
    """`test` gets the values as [layer, line], scaled to a range of 1."""
    found, span = [], float(np.ptp(values))
    for axis, name in enumerate("xyzw"[: values.ndim]):
        layers = np.moveaxis(values, -1 - axis, 0)
        if len(layers) >= _FEWEST and span:
            lines = layers.reshape(len(layers), -1)
            chosen = np.linspace(0, lines.shape[1] - 1, min(lines.shape[1], _MOST_LINES)).astype(int)
            if test(lines[:, chosen] / span):
                found.append(name)
    return " and ".join(found)


def _repeats(layers: Reals, at_centres: bool, stepped: bool) -> bool:
    rises = _sizes(np.diff(layers, axis=0))
    gap, beside = _sizes(layers[-1] - layers[0]), min(rises[0], rises[-1])
    if beside < _FLAT or gap > _NEARLY_SAME * beside:
        return False
    # The fourth differences across the seam say whether the data are smoother with both layers or with one.
    both, one = (_sizes(np.diff(layers[ends], 4, axis=0))[0] for ends in ([-2, -1, 0, 1, 2], [-3, -2, 0, 1, 2]))
    inside = _sizes(np.diff(layers, 4, axis=0))
    if both > _SMOOTHER * one and both > _STANDS_OUT * inside.max():
        return True
    # Rounded values are often equal by chance, and so are the layers of a laminate.
    chance_repeats = np.count_nonzero(rises[1:-1] < _SAME * np.minimum(rises[:-2], rises[2:]))
    if gap > _SAME * beside or (stepped and layers.shape[1] == 1) or chance_repeats > 1 + len(layers) // 64:
        return False
    is_symmetric = _sizes(layers[1] - layers[-2]) <= _SAME * beside
    if not is_symmetric:
        return not stepped or bool(rises.min() > _FLAT)
    # Centres that mirror each other in the face are equal too.
    return bool(both > _SMOOTHER * one if at_centres or stepped else one < _SMOOTHER * both)


def _jumps(layers: Reals, order: int) -> bool:
    """Whether the polynomials through `order` layers on each side of the seam miss each other as nowhere else.

    At a kink they cross. Straight lines suit noisy data, and cubics see a small tilt in smooth data.
    """
    if len(layers) <= 2 * order:
        return False
    count = len(layers)
    differences = np.diff(np.concatenate([layers[-order:], layers, layers[:order]]), order, axis=0)
    # For the interval before each layer: the one side's polynomial less the other's, at the two ends.
    ahead, behind = differences[:count], -differences[order - 1 : order - 1 + count]
    misses = _sizes(np.where(ahead * behind > 0, np.minimum(np.abs(ahead), np.abs(behind)), 0))
    inside = _sizes(differences[order:count])
    noise = max(inside[:_NEAR].max(), inside[-_NEAR:].max())
    steps = misses[order : count - order + 1].max()
    return bool(misses[0] > max(_NOTICEABLE, _STANDS_OUT * max(noise, steps)))


def _sizes(layers: Reals) -> Reals:
    return np.sqrt(np.mean(np.square(layers), axis=-1))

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
_GENTLE = 1e-2  # likewise, for the tail of a bump
_SMOOTHER = 4.5  # a ratio of fourth differences; a kink, which could be read either way, has 4
_NOTICEABLE = 1e-3  # of the data's range
_STANDS_OUT = 2.5  # times what the data do elsewhere
_NEAR = 8  # layers on each side of the seam, whose noise may be its own
_SURE = 5  # standard errors of a fitted step
_SUDDEN = 0.7  # the share of that step that lies between the last layer and the first
_ABOVE_OTHERS = 1.5  # times the largest rise inside


def repeating_axes(values: Reals, at_centres: bool, stepped: bool) -> list[int]:
    """The axes, counted from x, along which the last layer repeats the first."""
    return _axes(values, lambda layers: _repeats(layers, at_centres, stepped))


def jumping_axes(values: Reals) -> list[int]:
    """The axes, counted from x, across whose faces the data jump."""
    return _axes(values, lambda layers: _jumps(layers, 2) or _jumps(layers, 4) or _jumps_in_noise(layers))


def _axes(values: Reals, test: Callable[[Reals], bool]) -> list[int]:
    """`test` gets the values as [layer, line], scaled to a range of 1."""
    found, span = [], float(np.ptp(values))
    for axis in range(values.ndim):
        layers = np.moveaxis(values, -1 - axis, 0)
        if len(layers) >= _FEWEST and span:
            lines = layers.reshape(len(layers), -1)
            chosen = np.linspace(0, lines.shape[1] - 1, min(lines.shape[1], _MOST_LINES)).astype(int)
            if test(lines[:, chosen] / span):
                found.append(axis)
    return found


def _repeats(layers: Reals, at_centres: bool, stepped: bool) -> bool:
    rises = _sizes(np.diff(layers, axis=0))
    gap, beside = _sizes(layers[-1] - layers[0]), min(rises[0], rises[-1])
    if gap > max(_NEARLY_SAME * beside, _FLAT):
        return False
    # A few smooth waves leave no doubt, however coarsely they are sampled.
    with_last, without_last = _shortest_waves(layers), _shortest_waves(layers[:-1])
    if beside > _FLAT and min(with_last, without_last) < _SAME * max(with_last, without_last):
        return without_last < with_last
    # A plateau hides the repeat. But a curve that reads the same from both ends has a node on each face.
    is_mirrored_curve = np.abs(layers - layers[::-1]).max() < _FLAT and len(np.unique(layers)) >= _FEWEST
    if beside < _GENTLE and is_mirrored_curve and not (at_centres or stepped):
        return True
    if beside < _FLAT:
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


def _jumps_in_noise(layers: Reals) -> bool:
    """Whether the means of the layers about the seam are a smooth curve with a step that noise does not explain."""
    means, reach = layers.mean(axis=1), min(_NEAR, len(layers) // 4)
    if reach < _FEWEST:
        return False
    near = np.concatenate([means[-reach:], means[:reach]])
    t = np.arange(-reach, reach) + 0.5
    shapes = np.column_stack([t > 0, np.ones_like(t), t, t**2])
    weights = np.linalg.pinv(shapes)
    step, _, slope, _ = fit = weights @ near
    noise = np.linalg.norm(near - shapes @ fit) / np.sqrt(len(near) - len(fit))
    # A steep front rises over several intervals, and layers have such steps inside too.
    is_sudden = (means[0] - means[-1] - slope) * step > _SUDDEN * step**2
    is_single = abs(step) > _ABOVE_OTHERS * np.abs(np.diff(means) - slope).max()
    return bool(is_sudden and is_single and abs(step) > max(_NOTICEABLE, _SURE * noise * np.linalg.norm(weights[0])))


def _shortest_waves(layers: Reals) -> float:
    """The largest amplitude in the last third of the spectrum, which a smooth period leaves empty."""
    amplitudes = _sizes(np.abs(np.fft.rfft(layers, axis=0))) / len(layers)
    return float(amplitudes[2 * len(amplitudes) // 3 :].max())


def _sizes(layers: Reals) -> Reals:
    return np.sqrt(np.mean(np.square(layers), axis=-1))

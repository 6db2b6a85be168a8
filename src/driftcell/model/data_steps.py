"""Steps in gridded data, beside which a cubic spline swings to values that the data do not have."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals

_FEWEST = 4  # layers
_NOTICEABLE = 0.03  # of the data's range; a step makes 0.1 of its height, and a ramp over three intervals 0.025
# What is within noise: times the lower quartile of the first differences, and the upper one of the second.
_ABOVE_RISES, _ABOVE_BENDS = 3, 1.5
_AT_ONCE = 2**18  # values


def overshoot(values: Reals) -> float:
    """The largest swing of the periodic spline beside a step, or 0. Noise, kinks and resolved fronts have none."""
    least, found = _NOTICEABLE * float(np.ptp(values)), 0.0
    for axis, count in enumerate(values.shape):
        if count >= _FEWEST:
            lines, share = np.moveaxis(values, axis, -1).reshape(-1, count), max(1, _AT_ONCE // count)
            found = max(found, *(_swing(lines[k : k + share]) for k in range(0, len(lines), share)))
    return found if found > least else 0.0


def _swing(lines: Reals) -> float:
    """How far the spline leaves the two ends of an interval, where that is more than the data vary beyond it."""
    from scipy.ndimage import convolve1d, spline_filter1d

    middles = convolve1d(spline_filter1d(lines, 3, mode="grid-wrap"), np.array([1, 23, 23, 1]) / 48, mode="wrap")
    following = np.roll(lines, -1, axis=1)
    rises = np.abs(following - lines)
    swings = np.abs(middles - (lines + following) / 2) - rises / 2
    varying = rises[rises.any(axis=1)]
    if not varying.size:
        return 0.0
    if 2 * np.count_nonzero(varying) <= varying.size:  # layers, however thin
        return float(swings[rises == 0].max())
    quiet = np.maximum(rises, np.minimum(np.roll(rises, 1, axis=1), np.roll(rises, -1, axis=1)))
    bends = np.abs(following - 2 * lines + np.roll(lines, 1, axis=1))[rises.any(axis=1)]
    noise = max(_ABOVE_RISES * np.quantile(varying, 0.25), _ABOVE_BENDS * np.quantile(bends, 0.75))
    return float(swings[swings > np.maximum(quiet, noise)].max(initial=0))

"""Periodic cubic B-splines in several variables, and their derivatives. Positions are counted in samples."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals

# The four B-splines that reach an interval, as polynomials: a row for each power of the place in it.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_BASES = [np.linalg.matrix_power(np.diag([1.0, 2.0, 3.0], 1), order) @ _BASIS for order in range(4)]
_GATHERED = 2**17  # coefficients at once, for scattered points


def spline_coefficients(values: Reals) -> Reals:
    """The coefficients, wrapped around so that the four from index k on are those of the interval from k to k + 1."""
    from scipy.ndimage import spline_filter

    return np.pad(spline_filter(values, 3, mode="grid-wrap"), (1, 2), mode="wrap")


def spline_values(coefficients: Reals, positions: Sequence[Reals], orders: Sequence[int]) -> Reals:
    """The derivative of `orders`, at most 3 each, at `positions` that broadcast against each other."""
    counts = [side - 3 for side in coefficients.shape]
    shapes = [np.broadcast_shapes(*map(np.shape, positions[: k + 1])) for k in range(len(positions))]
    reached = [min(count + 3, 4 * np.size(position)) for count, position in zip(counts, positions, strict=True)]
    work = sum(math.prod(shape) * math.prod(reached[k + 1 :]) for k, shape in enumerate(shapes))
    on_grid = work < math.prod(shapes[-1]) * 4 ** (len(counts) - 1)
    if on_grid:
        return _by_axis(coefficients, list(map(_interval, positions, counts, orders)))
    flat = [np.broadcast_to(position, shapes[-1]).ravel() for position in positions]
    values, step = np.empty(len(flat[0])), _GATHERED // 4 ** len(counts)
    windows = np.lib.stride_tricks.sliding_window_view(coefficients, (4,) * len(counts))
    for first in range(0, len(values), step):
        part = slice(first, first + step)
        starts, weights = zip(*map(_interval, (each[part] for each in flat), counts, orders), strict=True)
        found = windows[starts]
        for weight in weights:
            found = np.einsum("mk,mkr->mr", weight, found.reshape(len(weight), 4, -1))
        values[part] = found[:, 0]
    return values.reshape(shapes[-1])


def _interval(position: Reals, count: int, order: int) -> tuple[Indices, Reals]:
    """The number of a position's interval, and along a last axis the weights of its four coefficients."""
    start = np.floor(position)
    t = np.asarray(position - start)
    return start.astype(np.int64) % count, np.stack([np.ones_like(t), t, t * t, t * t * t], axis=-1) @ _BASES[order]


def _by_axis(coefficients: Reals, intervals: Sequence[tuple[Indices, Reals]]) -> Reals:
    """Sums over one axis after another, so that the points of a row or a layer share their partial sums."""
    needed = [np.unique(np.unique(start)[:, None] + np.arange(4)) for start, _ in intervals]
    found = coefficients[np.ix_(*needed)]
    shape: tuple[int, ...] = ()  # of the points that the axes so far tell apart
    for kept, (start, weights) in zip(needed, intervals, strict=True):
        sums = found.reshape(math.prod(shape) * len(kept), -1)
        rows = np.arange(0, len(sums), len(kept)).reshape(shape) + np.searchsorted(kept, start)
        found, shape = sums.take(rows, axis=0) * weights[..., :1], np.shape(rows)
        for k in range(1, 4):
            found += sums[k:].take(rows, axis=0) * weights[..., k : k + 1]
    return found.reshape(shape)

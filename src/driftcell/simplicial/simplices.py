"""Simplices: the Kuhn split of a box, hat functions, the kernels' quadrature rule, and closed forms for many at once.

The closed forms take corners as arrays (corner, axis, simplex), in 1 to 3 dimensions.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from driftcell.base.arrays import Indices, Reals

CHUNK = 2**14  # simplices whose temporaries stay in cache


def box_corners(dimension: int) -> Indices:
    """The offsets of the corners of a box: bit k of a corner's number is its offset along axis k."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1


def kuhn_simplices(dimension: int) -> Indices:
    """The corners of the n! simplices of a box, each a path from its first corner to its last."""
    orders = itertools.permutations(range(dimension))
    return np.array([[0, *itertools.accumulate(1 << axis for axis in order)] for order in orders], np.int32)


def quadrature_rule(dimension: int) -> Reals:
    """Barycentric coordinates of n + 1 interior points of equal weight, exact to degree 2.

    No point is on a face, where coefficients jump and derivatives are 0/0.
    """
    extra = 1 / math.sqrt(dimension + 2)
    return (1 - extra) / (dimension + 1) + extra * np.eye(dimension + 1)


def hat_gradients(corners: Reals) -> Reals:
    """Gradients of the barycentric coordinates, (..., n + 1, n), from corners of the same shape."""
    gradients = np.linalg.inv(corners[..., 1:, :] - corners[..., :1, :]).swapaxes(-1, -2)
    return np.concatenate([-gradients.sum(axis=-2, keepdims=True), gradients], axis=-2)


class KuhnBox:
    """What all boxes of one size share, in the layout of `Block`."""

    def __init__(self, spacing: Reals) -> None:
        n = len(spacing)
        self.simplices = kuhn_simplices(n)
        corners = box_corners(n)[self.simplices].astype(float)
        self.gradients = (hat_gradients(corners) / spacing).reshape(-1, 1, 1)
        self.offsets = (quadrature_rule(n) @ corners).reshape(-1, n).T[:, :, None, None]  # in cells, by axis


def gather(points: Reals, cells: Indices) -> Reals:
    """The corners of `cells`, from points (count, n)."""
    return np.ascontiguousarray(points.take(cells, axis=0).transpose(1, 2, 0))


def cofactors(corners: Reals) -> tuple[Reals, Reals]:
    """The determinant of the edges from corner 0, and its product with the gradients of hats 1 to n."""
    edges = corners[1:] - corners[0]
    n, scaled = len(edges), np.ones_like(edges)
    if n == 2:
        scaled[0, 0], scaled[0, 1], scaled[1, 0], scaled[1, 1] = edges[1, 1], -edges[1, 0], -edges[0, 1], edges[0, 0]
    elif n == 3:
        for a, i in np.ndindex(3, 3):
            scaled[a, i] = edges[a - 2, i - 2] * edges[a - 1, i - 1] - edges[a - 2, i - 1] * edges[a - 1, i - 2]
    return np.einsum("im,im->m", edges[0], scaled[0]), scaled


def determinants(points: Reals, cells: Indices) -> Reals:
    """n! times the signed volumes."""
    return np.concatenate([cofactors(gather(points, part))[0] for part in chunks(cells)])


def barycentric(corners: Reals, at: Reals) -> Reals:
    """The coordinates (corner, simplex) of one point in each simplex. `at` is (axis, simplex)."""
    determinant, scaled = cofactors(corners)
    hats = np.einsum("aim,im->am", scaled, at - corners[0]) / determinant
    return np.concatenate([1 - hats.sum(axis=0, keepdims=True), hats])


def chunks(rows: Indices, size: int = CHUNK) -> list[Indices]:
    """The rows in pieces of `size`. There is at least one, so that results can be concatenated."""
    return [rows[start : start + size] for start in range(0, max(len(rows), 1), size)]

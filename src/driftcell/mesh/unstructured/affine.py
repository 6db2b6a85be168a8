"""Closed forms for many simplices at once. Corners are arrays (corner, axis, simplex), in 1 to 3 dimensions."""

from __future__ import annotations

import numpy as np

from driftcell.arrays import Indices, Reals

CHUNK = 2**14  # simplices whose temporaries stay in cache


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
    """(corner, simplex), of one point (axis, simplex) for each."""
    determinant, scaled = cofactors(corners)
    hats = np.einsum("aim,im->am", scaled, at - corners[0]) / determinant
    return np.concatenate([1 - hats.sum(axis=0, keepdims=True), hats])


def chunks(rows: Indices, size: int = CHUNK) -> list[Indices]:
    """At least one, so that results can be concatenated."""
    return [rows[start : start + size] for start in range(0, max(len(rows), 1), size)]

"""Simplices: the Kuhn split of a box, hat functions, and the quadrature rule of the kernels."""

from __future__ import annotations

import itertools
import math

import numpy as np

from driftcell.arrays import Indices, Reals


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

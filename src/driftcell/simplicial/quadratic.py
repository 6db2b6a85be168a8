"""Simplices with bent edges. The bend of an edge is the step from the midpoint of its ends to its own middle."""

from __future__ import annotations

import itertools

import numpy as np

from driftcell.base.arrays import Indices, Reals


def edge_corners(dimension: int) -> Indices:
    """The corners of each edge, as (edge, end), in the order in which the bends of a simplex are listed."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2)))


def bend_weights(hats: Reals) -> Reals:
    """(..., edge): how much of each bend moves the points with the barycentric coordinates (..., corner)."""
    return 4 * hats[..., edge_corners(hats.shape[-1] - 1)].prod(axis=-1)

"""The vertices of an image. A grid point has one for each group of its open voxels that faces connect."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.simplicial.simplices import box_corners, hat_gradients, kuhn_simplices


def corner_codes(is_open: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """For each point between these voxels, bit c says that the voxel of which it is corner c is open."""
    codes = np.zeros([side - 1 for side in is_open.shape], np.uint8)
    for corner, offsets in enumerate(box_corners(is_open.ndim)):
        window = tuple(slice(-1) if offset else slice(1, None) for offset in reversed(offsets))
        codes |= is_open[window].view(np.uint8) * np.uint8(2**corner)
    return codes


@cache
def voxel_groups() -> NDArray[np.uint8]:
    """The groups that faces connect among the eight voxels round a point. Each group gets a vertex of its own.

    The table has a column for each code, in which bit c says that the voxel of which the point is corner c is open.
    Row c holds the group of that voxel, and the last row the number of groups. Groups count from their least voxel.
    """
    voxels = np.arange(8)
    is_open = (np.arange(256) >> voxels[:, None]) & 1 == 1
    least = np.where(is_open, voxels[:, None], len(voxels))  # spreads to the least voxel of each group
    for _ in voxels:
        for axis in range(3):
            least = np.where(is_open, np.minimum(least, least[voxels ^ (1 << axis)]), least)
    leaders = np.cumsum(least == voxels[:, None], axis=0)
    groups = np.take_along_axis(leaders - 1, np.where(is_open, least, 0), axis=0)
    return np.vstack([groups.clip(0), leaders[-1]]).astype(np.uint8)


def corner_masses(dimension: int) -> NDArray[np.uint8]:
    """How many simplices of a box meet at each corner. The integrals of the hat functions are in these ratios."""
    return np.bincount(kuhn_simplices(dimension).ravel()).astype(np.uint8)


def corner_slopes(dimension: int) -> Reals:
    """As [a, b, axis]: the sum of the gradients of corner b's hat, over the simplices of a unit box that meet at a."""
    simplices, slopes = kuhn_simplices(dimension), np.zeros((2**dimension, 2**dimension, dimension))
    gradients = hat_gradients(box_corners(dimension)[simplices].astype(float))
    np.add.at(slopes, (simplices[:, :, None], simplices[:, None, :]), gradients[:, None])
    return slopes

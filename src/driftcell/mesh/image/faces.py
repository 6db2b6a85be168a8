"""Whether the opposite faces of an image match, as those of one period do, or are unrelated, as those of a crop are.

Along an axis, each layer differs from the next by some amount. In a periodic image the seam, from the last layer to the
first, is one such pair among the others. tests/mesh/face_families.py measures how often the thresholds misjudge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals

SMALL = 2**20  # voxels; in a larger image the faces have so many that noise does not hide a mismatch
# In standard deviations of the pairs inside the image:
_ABOVE_MEAN = {1: 2.8, 2: 2.8, 3: 4.0}  # of the seams of so many axes together, since a crop cuts them all
_ABOVE_LARGEST = 0.8  # summed over the axes
_ALONE = 3.0  # above the largest, where one axis is to decide alone
_LEAST_SPREAD, _FEW_LAYERS = 0.5, 4  # in voxels, so that chance does not decide on a tiny image
_USUAL, _MARGIN = 5, 0.4  # median deviations that chance explains; and the share of the rest that is added
_MOST_KINDS = 8  # of voxels that are told apart in a small image
_LEVELS = 4  # into which data are divided


def mismatched_axes(changes: Sequence[Reals]) -> list[int]:
    """`changes` has, for each axis, how much each layer differs from the next. The seam comes last."""
    above_mean, above_largest = {}, {}
    for axis, amounts in enumerate(changes):
        seam, inside = amounts[-1], amounts[:-1]
        if amounts.any() and len(inside) > 1:
            spread = max(inside.std(), _LEAST_SPREAD + _FEW_LAYERS / len(amounts))
            above_mean[axis] = (seam - inside.mean()) / spread
            excess = (seam - _largest(inside)) / spread
            if excess > 0:
                above_largest[axis] = excess
    if not above_largest:
        return []
    together = sum(above_mean.values()) / math.sqrt(len(above_mean))
    is_crop = together > _ABOVE_MEAN[len(above_mean)] and sum(above_largest.values()) > _ABOVE_LARGEST
    return list(above_largest) if is_crop or max(above_largest.values()) > _ALONE else []


def _largest(inside: Reals) -> float:
    """With a margin if it stands out: that is a flat interface, and the seam may be a noisy copy of it."""
    middle = np.median(inside)
    standing_out = inside.max() - middle - _USUAL * np.median(np.abs(inside - middle))
    return float(inside.max() + _MARGIN * max(standing_out, 0))


def changes_of_labels(labels: Indices) -> list[Reals]:
    """For `mismatched_axes`, along x, y and z. In a small image a patch of changed voxels outweighs scattered ones."""
    if labels.size > SMALL:
        return [_by_layer(labels != np.roll(labels, -1, axis), axis) for axis in reversed(range(labels.ndim))]
    kinds = np.unique(labels)
    if len(kinds) > _MOST_KINDS:  # as for grains, which are then coloured at random
        labels, kinds = np.searchsorted(kinds, labels) % _MOST_KINDS, np.arange(_MOST_KINDS)
    changes = [np.zeros(side) for side in labels.shape]
    for kind in kinds:
        present = (labels == kind).astype(np.int8)
        for axis, amounts in enumerate(changes):
            patches = np.roll(present, -1, axis) - present
            for across in set(range(labels.ndim)) - {axis}:
                patches = _with_neighbours(patches, across)
            amounts += _by_layer(patches * patches, axis) / (2 * 9 ** (labels.ndim - 1))
    return changes[::-1]


def changes_of_data(values: Reals) -> list[Reals]:
    """Likewise, for the image of their quartiles."""
    distinct = np.unique(values.ravel()[:: 1 + 2 * (values.size // SMALL)])
    levels = np.quantile(distinct, np.arange(1, _LEVELS) / _LEVELS)
    return changes_of_labels(np.digitize(values, levels).astype(np.uint8))


def _with_neighbours(values: Indices, axis: int) -> Indices:
    """The sum of each and the two beside it. The ends stand in for what lies beyond them."""
    places = np.arange(values.shape[axis])
    return values + values.take(places - 1, axis, mode="clip") + values.take(places + 1, axis, mode="clip")


def _by_layer(amounts: Indices, axis: int) -> Reals:
    return np.moveaxis(amounts, axis, 0).sum(axis=tuple(range(1, amounts.ndim)), dtype=float)

"""Whether the opposite faces of an image match, as those of one period do, or are unrelated, as those of a crop are.

Along an axis, each layer differs from the next by some amount. In a periodic image the seam, from the last layer to the
first, is one such pair among the others. tests/mesh/face_families.py measures how often the thresholds misjudge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.readers.images.labels import by_layer

SMALL = 2**20  # voxels; in a larger image the faces have so many that noise does not hide a mismatch
# In standard deviations of the pairs inside the image, by the number of axes that are judged:
_TOGETHER = {1: 2.75, 2: 2.75, 3: 5.0}  # above their mean, for all seams together, since a crop cuts them all
_ABOVE_LARGEST = {1: 0.05, 2: 0.05, 3: 1.0}  # for at least one seam
_ALONE = 6.0  # above their mean, for one seam to decide alone
_LEAST_SPREAD, _FEW_LAYERS = 0.15, 25  # in voxels, so that chance does not decide on a tiny image
_USUAL = 9  # median deviations of the pairs inside that chance explains
_MOST_KINDS = 8  # of voxels that are told apart in a small image
_LEVELS = 4  # into which data are divided


def mismatched_axes(changes: Sequence[Reals]) -> list[int]:
    """`changes` has, for each axis, how much each layer differs from the next. The seam comes last."""
    scores, excesses = {}, {}
    for axis, amounts in enumerate(changes):
        seam, inside = amounts[-1], amounts[:-1]
        if amounts.any() and len(inside) > 1:
            spread = max(inside.std(), _LEAST_SPREAD + _FEW_LAYERS / len(amounts))
            scores[axis] = (seam - inside.mean()) / spread
            excesses[axis] = (seam - _largest(inside)) / spread
    suspects = [axis for axis, excess in excesses.items() if excess > _ABOVE_LARGEST[len(scores)]]
    if not suspects:
        return []
    together = sum(scores.values()) / math.sqrt(len(scores))
    if together > _TOGETHER[len(scores)] or max(scores[axis] for axis in suspects) > _ALONE:
        return [axis for axis, excess in excesses.items() if excess > 0]
    return []


def _largest(inside: Reals) -> float:
    """The largest change, with a margin if it stands out: it is then a flat interface, which the seam may repeat."""
    middle = np.median(inside)
    standing_out = inside.max() - middle - _USUAL * np.median(np.abs(inside - middle))
    return float(inside.max() + max(standing_out, 0))


def changes_of_labels(labels: Indices) -> list[Reals]:
    """The changes between layers along x, y and z. In a small image, a changed patch outweighs scattered voxels."""
    if labels.size > SMALL:
        return [by_layer(labels != np.roll(labels, -1, k), k).astype(float) for k in reversed(range(labels.ndim))]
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
            amounts += by_layer(patches * patches, axis) / (2 * 9 ** (labels.ndim - 1))
    return changes[::-1]


def changes_of_data(values: Reals) -> list[Reals]:
    """The changes between layers in the image whose labels are the quartiles of the values."""
    distinct = np.unique(values.ravel()[:: 1 + 2 * (values.size // SMALL)])
    levels = np.quantile(distinct, np.arange(1, _LEVELS) / _LEVELS)
    return changes_of_labels(np.digitize(values, levels).astype(np.uint8))


def _with_neighbours(values: Indices, axis: int) -> Indices:
    """The sum of each value and the two beside it. The ends stand in for what lies beyond them."""
    places = np.arange(values.shape[axis])
    return values + values.take(places - 1, axis, mode="clip") + values.take(places + 1, axis, mode="clip")

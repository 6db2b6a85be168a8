"""The area of the boundary of each material in an image, without the excess of the voxels' staircase.

The faces along a surface with the unit normal n have Σ|n_i| times its area, so each is weighed by the inverse of that.
The normal at a face is the direction of the weighted sum of the faces near it. In a structure too fine for that, the
weights tend to their mean over all directions. Every face is counted, but the mean weight comes from a sample.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import sliding_window_view

from driftcell.base.arrays import Indices, Reals
from driftcell.parallel.collective import reduced, together
from driftcell.readers.images.labels import LabelImage
from driftcell.simplicial.simplices import chunks

# Of the Gaussian weights, in the longest side of a voxel. Less leaves more of the staircase, and more rounds edges.
_WIDTH = 1.2
_WIDEST = 5.0  # voxels
_REACH = 2.5  # widths
_SAMPLED = 2**13  # faces of each material; so many leave an error of 0.2 %
_MOST_SAMPLED = 2**18  # in all, if there are very many materials
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples fall in step with no pattern


def boundary_areas(
    image: LabelImage, spacing: Sequence[float], wraps: Sequence[bool], outside: Sequence[bool], comm: MPI.Comm
) -> Reals:
    """Collective. By material. No boundary lies against what is `outside`, or beyond an axis that does not wrap."""
    n, layers, count = len(image.shape), image.shape[-1], len(outside)
    own = range(layers * comm.rank // comm.size, layers * (comm.rank + 1) // comm.size)
    with together(comm):
        slab = _Slab(image, own, spacing, wraps, outside)
        faces = [slab.faces(axis) for axis in range(n)]
    counts = reduced(comm, [np.bincount(sides.ravel(), minlength=count) for _, sides in faces])
    wanted = min(_SAMPLED, _MOST_SAMPLED / max(1, np.count_nonzero(counts.any(axis=0))))
    rates = (max(wanted / n, 100) / np.maximum(counts, 1)).astype(np.float32)
    sums = np.zeros((2, n, count))  # of the weights, and of the faces that were sampled
    for axis, (places, sides) in enumerate(faces):
        numbers = (places + own.start * math.prod(image.shape[:-1])).view(np.uint64)
        draws = (numbers * _SCATTER >> np.uint64(40)).astype(np.float32) / 2**24  # the same on any number of ranks
        for materials in sides:
            sample = np.flatnonzero(draws < rates[axis][materials])
            for chosen in filter(len, chunks(sample, 2**19 // slab.window_size)):
                weights = slab.weights(places[chosen], materials[chosen], axis)
                sums[:, axis] += [np.bincount(materials[chosen], each, count) for each in (weights, None)]
    weights, sampled = reduced(comm, sums)
    return slab.face_areas @ (counts * weights / np.maximum(sampled, 1))


class _Slab:
    """Some layers of the image, with margins all round. A face is known by the flat place of the voxel before it."""

    def __init__(
        self, image: LabelImage, layers: range, spacing: Sequence[float], wraps: Sequence[bool], outside: Sequence[bool]
    ) -> None:
        self.face_areas = math.prod(spacing) / np.array(spacing)
        self._widths = [min(_WIDTH * max(spacing) / side, _WIDEST) for side in spacing]
        self._reaches = [round(_REACH * width) for width in self._widths]
        self.window_size = math.prod(2 * reach for reach in self._reaches)
        spans, self._outside = [*map(range, image.shape[:-1]), layers], len(outside)
        self._shape = [len(span) for span in spans]
        indices = [np.arange(span.start - r, span.stop + r) for span, r in zip(spans, self._reaches, strict=True)]
        wrapped = [index % side for index, side in zip(indices, image.shape, strict=True)]
        self._voxels = image.materials(wrapped).T  # as [x, y, z]
        for material in np.flatnonzero(outside):
            self._voxels[self._voxels == material] = self._outside
        for axis in np.flatnonzero(np.logical_not(wraps)):
            np.moveaxis(self._voxels, axis, 0)[indices[axis] != wrapped[axis]] = self._outside

    def faces(self, axis: int) -> tuple[Indices, Indices]:
        """Those between two materials, and the materials on their two sides."""

        def shifted(step: int) -> Indices:
            starts = [reach + step * (k == axis) for k, reach in enumerate(self._reaches)]
            return self._voxels[tuple(map(slice, starts, np.add(starts, self._shape)))].ravel("F")

        near, far = shifted(0), shifted(1)
        places = np.flatnonzero((near != far) & (np.maximum(near, far) != self._outside))
        return places, np.array([near[places], far[places]])

    def weights(self, places: Indices, materials: Indices, axis: int) -> Reals:
        """Those of these faces across `axis`, each as a part of the boundary of that material."""
        sizes = [2 * reach - (k != axis) for k, reach in enumerate(self._reaches)]
        firsts = tuple(index + 1 for index in np.unravel_index(places, self._shape, order="F"))
        windows = np.moveaxis(sliding_window_view(self._voxels, sizes)[firsts], 0, -1).copy()
        inside, known = (windows == materials).view(np.int8), windows != self._outside
        normal = np.empty((len(sizes), len(places)))
        for k, area in enumerate(self.face_areas):
            before, after = ((slice(None),) * k + (part,) for part in (slice(-1), slice(1, None)))
            steps = (inside[after] - inside[before]) * (known[after] & known[before])
            kernel = reduce(np.multiply.outer, map(_gaussian, steps.shape, self._widths)).astype(np.float32)
            normal[k] = area * (kernel.ravel() @ steps.reshape(kernel.size, -1).astype(np.float32))
        length = np.linalg.norm(normal, axis=0)
        is_clear = length > 1e-5 * self.face_areas.min()
        weights = np.divide(length, np.abs(normal).sum(axis=0), out=np.ones(len(places)), where=is_clear)
        # No face lies in the outer half of the sample's last layer, though a surface that enters that layer goes on.
        line = known[tuple(slice(None) if k == axis else reach - 1 for k, reach in enumerate(self._reaches))]
        factors, reach = np.ones(len(places)), self._reaches[axis]
        for last, beyond in ((reach - 1, reach - 2), (reach, reach + 1)):
            own, whole = (np.take(each, last, axis).reshape(-1, len(places)).sum(axis=0) for each in (inside, known))
            factors += (~line[beyond] & (own > 0) & (own < whole)) / 2
        return weights * factors


def _gaussian(count: int, width: float) -> Reals:
    weights = np.exp(-(((np.arange(count) - (count - 1) / 2) / width) ** 2) / 2)
    return weights / weights.sum()

"""The part of an image file that a case uses, as the material of each voxel."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.images.formats import SEGMENT, Stack, open_stack

_SLAB_VOXELS = 2**19  # read at once
_MOST_LABELS = 16  # without a material; more than these are taken for shades of grey


@dataclass(frozen=True)
class Census:
    """What one pass through the image finds."""

    digests: bytes  # of each slab in turn
    counts: Reals  # voxels of each material
    changes: list[Reals]  # by axis: voxels of each layer unlike the next one's, which for the last is the first


@dataclass(frozen=True)
class LabelImage:
    """Lists run x, y, z, and the axes of arrays the other way."""

    path: Path
    dataset: str | None
    crop: tuple[range, ...]
    labels: tuple[int, ...]  # of each material

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.crop))

    def materials(self, indices: Sequence[Indices]) -> Indices:
        """The material of the voxels on a grid of `indices`, which count from the crop's corner."""
        layers, order = np.unique(indices[-1], return_inverse=True)
        across = [range(index.min(), index.max() + 1) for index in indices[:-1]]
        parts = []
        with open_stack(self.path, self.dataset) as stack:
            for run in np.split(layers, np.flatnonzero(np.diff(layers) > 1) + 1):
                for slab in self._slabs(range(run[0], run[-1] + 1)):
                    part = self._read(stack, [*across, slab])
                    for axis, span in enumerate(across):
                        part = part.take(indices[axis] - span.start, axis=-1 - axis)
                    parts.append(part)
        return np.concatenate(parts).take(order, axis=0)

    def census(self, solid: Sequence[bool], part: int, parts: int) -> Census:
        """Of one of `parts` shares of the slabs, whose bounds do not depend on that number. The shares add up."""
        *across, layers = map(range, self.shape)
        slabs = list(self._slabs(layers))
        digests, counts, changes = [], np.zeros(len(self.labels)), [np.zeros(side) for side in self.shape]
        kinds = np.where(solid, 0, 1 + np.arange(len(solid))).astype(np.min_scalar_type(len(solid)))  # solids are alike
        with open_stack(self.path, self.dataset) as stack:
            for slab in slabs[len(slabs) * part // parts : len(slabs) * (part + 1) // parts]:
                voxels = self._read(stack, [*across, slab])
                digests.append(hashlib.sha256(voxels.tobytes()).digest())
                counts += np.bincount(voxels.ravel(), minlength=len(counts))
                voxels = kinds.take(voxels)
                for axis in range(len(across)):
                    changes[axis] += _by_layer(voxels != np.roll(voxels, -1, axis=-1 - axis), -1 - axis)
                beyond = slab.stop % len(layers)
                following = np.concatenate([voxels[1:], kinds[self._read(stack, [*across, range(beyond, beyond + 1)])]])
                changes[-1][slab.start : slab.stop] = _by_layer(voxels != following, 0)
        return Census(b"".join(digests), counts, changes)

    def _slabs(self, layers: range) -> Iterator[range]:
        step = max(1, _SLAB_VOXELS // math.prod(self.shape[:-1]))
        return (layers[k : k + step] for k in range(0, len(layers), step))

    def _read(self, stack: Stack, spans: Sequence[range]) -> Indices:
        window = [
            slice(crop.start + span.start, crop.start + span.stop) for crop, span in zip(self.crop, spans, strict=True)
        ]
        values = _whole_numbers(stack.read(tuple(reversed(window))))
        limits = np.iinfo(values.dtype)
        known = sorted((label, k) for k, label in enumerate(self.labels) if limits.min <= label <= limits.max)
        labels = np.array([label for label, _ in known], values.dtype)
        none = len(self.labels)
        materials = np.array([*(k for _, k in known), none], np.min_scalar_type(none))

        def look_up(wanted: Indices) -> Indices:
            places = np.searchsorted(labels, wanted)
            return materials[np.where(np.append(labels, labels.dtype.type(0))[places] == wanted, places, -1)]

        # A table of all values is several times faster than a search for each voxel.
        tabled = values.dtype.kind == "u" and values.itemsize <= 2
        found = look_up(np.arange(limits.max + 1).astype(values.dtype)).take(values) if tabled else look_up(values)
        if found.max() == none:
            raise InputError(self._unknown(np.unique(values[found == none]).tolist()))
        return found

    def _unknown(self, labels: list[int]) -> str:
        if len(labels) > _MOST_LABELS:
            return (
                f"it has at least {len(labels)} grey values with no material, from {labels[0]} to {labels[-1]}, "
                f"so it is not segmented. {SEGMENT}"
            )
        subject = f"its label {labels[0]} has" if len(labels) == 1 else f"its labels {', '.join(map(str, labels))} have"
        return (
            f"{subject} no material; 'materials' lists {', '.join(map(str, self.labels)) or 'none'}. Give each "
            "label a diffusion, or 'solid'. If these are shades of grey, the image is not segmented yet."
        )


def _whole_numbers(values: NDArray[Any]) -> Indices:
    if values.dtype.kind != "f":
        return values.astype(np.uint8 if values.dtype.kind == "b" else values.dtype.newbyteorder("="), copy=False)
    whole = (values == np.rint(values)) & (np.abs(values.astype(float)) <= 2**53)
    if not whole.all():
        raise InputError(f"it has grey values such as {values[~whole][0]:.6g}, so it is not segmented. {SEGMENT}")
    return values.astype(np.int64)


def _by_layer(marked: NDArray[np.bool_], axis: int) -> Indices:
    return np.moveaxis(marked, axis, 0).sum(axis=tuple(range(1, marked.ndim)), dtype=np.int32)

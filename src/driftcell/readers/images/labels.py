"""The part of an image file that a case uses, as the material of each voxel."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.base.text import listed
from driftcell.readers.images.formats import open_stack
from driftcell.readers.images.stack import SEGMENT, Directions, Stack
from driftcell.readers.label_keys import Span
from driftcell.readers.sources import ArraySource

_SLAB_VOXELS = 2**19  # read at once
MOST_LABELS = 16  # without a material; more than these are taken for shades of grey


@dataclass(frozen=True)
class Header:
    """What a file says of its image."""

    shape: tuple[int, ...]  # x, y, z
    spacing: Mapping[str, float]  # along the axes for which it gives one
    decoded_bytes: int
    directions: Directions
    not_cubes: str  # as in `Stack`
    metres: float | None  # likewise


def read_header(file: ArraySource) -> Header:
    """Refuses an array that is no image."""
    with open_stack(file) as stack:
        shape = stack.shape
        if "t" in stack.axes:
            layers = " If they are the layers of a volume, give dimension: 3." if len(shape) == 3 else ""
            raise InputError(f"it has {shape[stack.axes.index('t')]} times, or frames. Save one of them alone.{layers}")
        if not 1 <= len(shape) <= 3:
            raise InputError(
                f"it has {len(shape)} axes, of lengths {shape}, but a segmented image has one to three. "
                "If the last holds channels, pick one with mesh.channel."
            )
        has_samples = len(shape) == 3 and shape[-1] in (1, 3, 4) and shape[-1] < min(shape[:2])
        if has_samples and stack.axes[-1] == "?" and file.dimension is None:
            raise InputError(
                f"the last axis of its shape {shape} may be x, or may hold the channels of a picture, such as RGB. "
                "For a volume give dimension: 3. For a picture give dimension: 2, or pick a channel with mesh.channel."
            )
    return Header(shape[::-1], stack.sides, stack.decoded_bytes, stack.directions, stack.not_cubes, stack.metres)


@dataclass(frozen=True)
class Census:
    """What one pass through the image finds."""

    digests: bytes  # of each slab in turn
    counts: Reals  # voxels of each material
    changes: list[Reals]  # by axis: voxels of each layer unlike the next one's, which for the last is the first


@dataclass(frozen=True)
class LabelImage:
    """Lists run x, y, z, and the axes of arrays the other way."""

    file: ArraySource
    crop: tuple[range, ...]
    spans: tuple[Span | None, ...]  # the labels of each material; None takes all that are left

    @property
    def labels(self) -> list[int | str]:
        """The labels of each material, in one spelling."""
        return [
            "others" if not span else span[0] if span[0] == span[1] else f"{span[0]}..{span[1]}" for span in self.spans
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.crop))

    def materials(self, indices: Sequence[Indices]) -> Indices:
        """The material of the voxels on a grid of `indices`, which count from the crop's corner."""
        layers, order = np.unique(indices[-1], return_inverse=True)
        across = [range(index.min(), index.max() + 1) for index in indices[:-1]]
        parts = []
        with open_stack(self.file) as stack:
            for run in np.split(layers, np.flatnonzero(np.diff(layers) > 1) + 1):
                for slab in slabs_of(self.shape, range(run[0], run[-1] + 1)):
                    part = self._read(stack, [*across, slab])
                    for axis, span in enumerate(across):
                        part = part.take(indices[axis] - span.start, axis=-1 - axis)
                    parts.append(part)
        return np.concatenate(parts).take(order, axis=0)

    def census(self, solid: Sequence[bool], part: int, parts: int) -> Census:
        """The census of one of `parts` shares, which add up. The slabs do not depend on that number."""
        *across, layers = map(range, self.shape)
        slabs = list(slabs_of(self.shape, layers))
        digests, counts, changes = [], np.zeros(len(self.spans)), [np.zeros(side) for side in self.shape]
        kinds = np.where(solid, 0, 1 + np.arange(len(solid))).astype(np.min_scalar_type(len(solid)))  # solids are alike
        with open_stack(self.file) as stack:
            own, above = slabs[len(slabs) * part // parts : len(slabs) * (part + 1) // parts], None
            for slab in own:  # each is read once and in order, since compressed data cannot be read backwards
                voxels = self._read(stack, [*across, slab])
                digests.append(hashlib.sha256(voxels.tobytes()).digest())
                counts += np.bincount(voxels.ravel(), minlength=len(counts))
                voxels = _mapped(kinds, voxels)
                for axis in range(len(across)):
                    changes[axis] += by_layer(voxels != np.roll(voxels, -1, axis=-1 - axis), -1 - axis)
                changes[-1][slab.start : slab.stop - 1] = by_layer(voxels[:-1] != voxels[1:], 0)
                if above is not None:
                    changes[-1][slab.start - 1] = np.count_nonzero(above != voxels[0])
                above = voxels[-1]
            if own:
                beyond = own[-1].stop % len(layers)
                following = kinds[self._read(stack, [*across, range(beyond, beyond + 1)])]
                changes[-1][beyond - 1] = np.count_nonzero(above != following[0])
        return Census(b"".join(digests), counts, changes)

    def _read(self, stack: Stack, spans: Sequence[range]) -> Indices:
        window = [
            slice(crop.start + span.start, crop.start + span.stop) for crop, span in zip(self.crop, spans, strict=True)
        ]
        values = whole_numbers(stack.read(tuple(reversed(window))))
        limits = np.iinfo(values.dtype)
        clipped = {k: (max(span[0], limits.min), min(span[1], limits.max)) for k, span in enumerate(self.spans) if span}
        known = sorted((low, high, k) for k, (low, high) in clipped.items() if low <= high)
        lows, highs = (np.array([entry[end] for entry in known], values.dtype) for end in (0, 1))
        none = len(self.spans)
        others = self.spans.index(None) if None in self.spans else none
        materials = np.array([*(k for *_, k in known), others], np.min_scalar_type(none))

        def look_up(wanted: Indices) -> Indices:
            places = np.searchsorted(highs, wanted)
            return materials[np.where(np.append(lows, lows.dtype.type(0))[places] <= wanted, places, -1)]

        # A table of all values is several times faster than a search for each voxel.
        tabled = values.dtype.kind == "u" and values.itemsize <= 2
        found = _mapped(look_up(np.arange(limits.max + 1).astype(values.dtype)), values) if tabled else look_up(values)
        if found.max() == none:
            raise InputError(self._unknown(np.unique(values[found == none]).tolist()))
        return found

    def _unknown(self, labels: list[int]) -> str:
        if len(labels) > MOST_LABELS:
            return (
                f"it has at least {len(labels)} grey values with no material, from {labels[0]} to {labels[-1]}, "
                "so it is not segmented. Give each material a range of them, as in 0..127, or segment it first."
            )
        subject = f"its label {labels[0]} has" if len(labels) == 1 else f"its labels {', '.join(map(str, labels))} have"
        return (
            f"{subject} no material; 'materials' lists {listed(self.labels)}. Give each "
            "label a diffusion, or 'solid'. 'others' takes all that are left, and 0..127 a range of grey values."
        )


def slabs_of(shape: Sequence[int], layers: range) -> Iterator[range]:
    """The layers of an image, as many at a time as are read at once."""
    step = max(1, _SLAB_VOXELS // math.prod(shape[:-1]))
    return (layers[k : k + step] for k in range(0, len(layers), step))


def _mapped(table: Indices, values: Indices) -> Indices:
    """table[values]. For bytes, Python does that several times faster than NumPy."""
    if table.itemsize > 1 or values.itemsize > 1:
        return table.take(values)
    translated = values.tobytes().translate(table.tobytes().ljust(256))
    return np.frombuffer(translated, table.dtype).reshape(values.shape)


def whole_numbers(values: NDArray[Any]) -> Indices:
    if values.dtype.kind != "f":
        return values.astype(np.uint8 if values.dtype.kind == "b" else values.dtype.newbyteorder("="), copy=False)
    if np.isnan(values).any():
        raise InputError("some of its voxels are NaN, or marked as missing, as by _FillValue. Give them a label.")
    whole = (values == np.rint(values)) & (np.abs(values.astype(float)) <= 2**53)
    if not whole.all():
        raise InputError(f"it has grey values such as {values[~whole][0]:.6g}, so it is not segmented. {SEGMENT}")
    return values.astype(np.int64)


def by_layer(amounts: NDArray[Any], axis: int) -> Indices:
    return np.moveaxis(amounts, axis, 0).sum(axis=tuple(range(1, amounts.ndim)), dtype=np.int32)

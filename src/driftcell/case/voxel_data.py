"""Data that have a value for each voxel of the case's image, and so are cropped and mirrored with it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.readers.images.stack import Directions
from driftcell.readers.sources import ImageFile, for_each_axis


@dataclass(frozen=True)
class Voxels:
    """Where the voxels of an image go. The first three fields run z, y, x, as the axes of an array do."""

    shape: tuple[int, ...]
    window: tuple[range, ...]
    mirror: tuple[bool, ...]
    directions: Directions

    @classmethod
    def of(cls, image: ImageFile) -> Voxels:
        from driftcell.readers.images.labels import read_header

        header = read_header(image.array)
        mirror = for_each_axis(image.mirror, len(header.shape), "mesh.mirror")
        return cls(header.shape[::-1], image.window(header.shape)[::-1], mirror[::-1], header.directions)

    @property
    def cropped(self) -> tuple[int, ...]:
        return tuple(map(len, self.window))

    @property
    def mirrored(self) -> tuple[int, ...]:
        return tuple(2 * side if twice else side for side, twice in zip(self.cropped, self.mirror, strict=True))

    def laid_out(self, values: Reals) -> Reals | None:
        """The values over the cell, if shaped like the image, its crop or the cell. One layer stands for all."""
        if _fits(values.shape, self.shape):
            spans = zip(self.window, values.shape, strict=True)
            values = values[tuple(slice(span.start, span.stop) if side > 1 else slice(1) for span, side in spans)]
        elif not _fits(values.shape, self.cropped):
            return values if _fits(values.shape, self.mirrored) else None
        for axis in np.flatnonzero(self.mirror):
            values = np.concatenate([values, np.flip(values, axis)], axis=axis)
        return values

    def require_plain_cell(self, name: str, shape: tuple[int, ...]) -> None:
        """Checks data that are not by voxel. They span the cell, which is in doubt unless that is the image."""
        if shape != self.shape and shape[::-1] == self.shape:
            raise CaseError(
                f"data.{name}",
                f"its shape {shape} is the reverse of the image's. Transpose it, so that x is its last axis too.",
            )
        changed = zip(shape, self.shape, self.cropped, self.mirror, strict=True)
        if any(count > 1 and (whole != kept or twice) for count, whole, kept, twice in changed):
            raise CaseError(
                f"data.{name}",
                "the image is cropped or mirrored, and these data could span the image or the cell. Give one value "
                f"for the centre of each voxel, in the shape {self.shape}, so that they are cropped and mirrored too.",
            )


def _fits(shape: tuple[int, ...], voxels: tuple[int, ...]) -> bool:
    return all(count in (1, side) for count, side in zip(shape, voxels, strict=True))

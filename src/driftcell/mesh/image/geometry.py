"""The geometry of `mesh: {image: ...}`."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.memory import size_text
from driftcell.medium.unit_cell import UnitCell
from driftcell.mesh.image.block import VoxelBlock
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import on_first_rank, reduced, together
from driftcell.parallel.memory import available_memory
from driftcell.readers.images.labels import Census, Header, LabelImage, read_header
from driftcell.readers.label_keys import image_spans, unused_materials
from driftcell.readers.sources import ArrayFile, ImageFile, for_each_axis

_BYTES_PER_VOXEL = 10  # solid ones too; the least that any solver needs
_MISMATCH = 1.5  # times the largest change between two layers; the seam of a periodic image is like any other
_CUBE_TOLERANCE = 1e-3  # files round the sides of a voxel
_STRAY_VOXELS = 2  # so that chance does not decide on a tiny image


@dataclass(frozen=True, eq=False)
class Layout:
    """How the voxels of an image fill the cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    mirror: tuple[bool, ...]
    refine: int
    fixed_ends: bool

    @property
    def resolution(self) -> tuple[int, ...]:
        return tuple(side << (self.refine + twice) for side, twice in zip(self.shape, self.mirror, strict=True))

    @property
    def unit_cell(self) -> UnitCell:
        sides = (step * (count >> self.refine) for step, count in zip(self.spacing, self.resolution, strict=True))
        return UnitCell((0.0,) * len(self.shape), tuple(sides))

    def voxels(self, axis: int, cells: Indices) -> Indices:
        """The image's index of each cell along an axis. Cells may lie beyond the box."""
        indices = (cells % self.resolution[axis]) >> self.refine
        return np.minimum(indices, 2 * self.shape[axis] - 1 - indices)


class ImageGeometry(Geometry):
    is_sample = True

    def __init__(
        self, image: LabelImage, layout: Layout, census: Census, solid: tuple[bool, ...], diagnostics: list[Diagnostic]
    ) -> None:
        self._image, self._layout, self._census, self._solid = image, layout, census, solid
        self.unit_cell, self.resolution, self.diagnostics = layout.unit_cell, layout.resolution, diagnostics
        self.fixed_ends = layout.fixed_ends
        points, voxels = math.prod(side + self.fixed_ends for side in self.resolution), math.prod(layout.shape)
        # Walls add about half a vertex for each of their faces.
        faces = sum(changes.sum() for changes in census.changes) / 2**layout.refine
        self.vertex_count = int(points * min(1, (np.where(solid, 0, census.counts).sum() + faces / 2) / voxels))
        self.extra_bytes = -0.25e3 * self.vertex_count  # most materials are isotropic, which halves the stencil

    @property
    def shares(self) -> Reals:
        """The fraction of the voxels that each material has."""
        return self._census.counts / self._census.counts.sum()

    def build(self, comm: MPI.Comm) -> VoxelMesh:
        return VoxelMesh(self.block(comm))

    def block(self, comm: MPI.Comm) -> VoxelBlock:
        """Collective."""

        def materials(cells: list[Indices]) -> Indices:
            return self._image.materials([self._layout.voxels(axis, indices) for axis, indices in enumerate(cells)])

        return VoxelBlock(self.unit_cell, self.resolution, materials, np.array(self._solid), comm, self.fixed_ends)

    def identity_in_space(self) -> dict[str, Any]:
        layout = self._layout
        return {
            "image": hashlib.sha256(self._census.digests).hexdigest(),
            "voxels": list(layout.shape),
            "solid": [label for label, solid in zip(self._image.labels, self._solid, strict=True) if solid],
            "spacing": list(layout.spacing),
            "mirror": list(layout.mirror),
            "refine": layout.refine,
        } | ({"ends": "fixed"} if self.fixed_ends else {})

    @property
    def label_in_space(self) -> str:
        return " x ".join(map(str, self.resolution)) + " voxels"

    def cut_at_seam(self) -> ImageGeometry:
        return self._laid_out(refine=0, fixed_ends=True)

    def coarser(self) -> ImageGeometry | None:
        return self._laid_out(refine=self._layout.refine - 1) if self._layout.refine else None

    def finer(self) -> ImageGeometry:
        return self._laid_out(refine=self._layout.refine + 1)

    def _laid_out(self, **changes: Any) -> ImageGeometry:
        layout = replace(self._layout, **changes)
        return ImageGeometry(self._image, layout, self._census, self._solid, list(self.diagnostics))


def open_image(source: ImageFile, comm: MPI.Comm) -> ImageGeometry:
    """Collective. Passes through the image once, but keeps none of it."""
    spans = image_spans(source.is_solid)
    header = on_first_rank(comm, lambda: read_header(source.array))
    shape = header.shape
    n = len(shape)
    source.check_dimension(n, f"the image ({' x '.join(map(str, shape))} voxels)")
    image = LabelImage(source.array, _crop(source.crop, shape), spans)
    spacing = _spacing(source, header)
    mirror = for_each_axis(False if source.mirror is None else source.mirror, n, "mesh.mirror")
    layout = Layout(image.shape, spacing, mirror, source.refine, source.fixed_ends)
    advice = "Leave it out, and give the size of a voxel with mesh.spacing."
    source.check_sides(layout.unit_cell.sides, "the image", advice)
    needed = _BYTES_PER_VOXEL * math.prod(layout.resolution) + comm.size * header.decoded_bytes
    if needed > (available := available_memory(comm)):
        raise CaseError(
            "mesh.image",
            f"{' x '.join(map(str, layout.resolution))} voxels is too large: it needs more than "
            f"{size_text(needed)} of memory, and these ranks can use {size_text(available)}. "
            "Crop the image, refine it less, or use more nodes.",
        )
    solid = tuple(source.is_solid.values())
    with together(comm):
        own = image.census(solid, comm.rank, comm.size)
    changes = [reduced(comm, layers) for layers in own.changes]
    census = Census(b"".join(comm.allgather(own.digests)), reduced(comm, own.counts), changes)
    if not np.where(solid, 0, census.counts).any():
        raise CaseError("materials", "every voxel of the image is solid, so there is nowhere to diffuse.")
    absent = [key for key, count in zip(source.is_solid, census.counts, strict=True) if not count]
    diagnostics = [*header.diagnostics, *unused_materials(absent, "voxels in the image")]
    if source.spacing is None:
        diagnostics += _uneven_sides(header)
    if source.mirror is None and not source.fixed_ends:
        diagnostics += _seams(census)
    return ImageGeometry(image, layout, census, solid, diagnostics)


def _spacing(source: ImageFile, header: Header) -> tuple[float, ...]:
    axes = "xyz"[: len(header.shape)]
    if not isinstance(source.spacing, str):
        return for_each_axis(source.spacing or 1.0, len(axes), "mesh.spacing")
    if missing := [axis for axis in axes if axis not in header.spacing]:
        name = source.array.path.name if isinstance(source.array, ArrayFile) else "an array"
        raise CaseError(
            "mesh.spacing",
            f"{name} does not give the size of a voxel along {', '.join(missing)}. "
            "Give it as a number, or one for each axis.",
        )
    return tuple(header.spacing[axis] for axis in axes)


def _uneven_sides(header: Header) -> list[Diagnostic]:
    """A warning if the file says that its voxels are not the cubes that they are taken for."""
    sides = header.spacing.values()
    if not sides or max(sides) <= (1 + _CUBE_TOLERANCE) * min(sides):
        return []
    found = ", ".join(f"{side:.6g} along {axis}" for axis, side in header.spacing.items())
    cure = "file to use its sizes" if len(sides) == len(header.shape) else "a list with the size along each axis"
    warning = (
        f"The voxels are taken as cubes, but the file says that they measure {found}. "
        f"Set mesh.spacing to {cure}, or to 1 to keep cubes without this warning."
    )
    return [Diagnostic(Code.VOXELS_NOT_CUBES, warning)]


def _crop(crop: tuple[range, ...] | None, shape: tuple[int, ...]) -> tuple[range, ...]:
    if crop is None:
        return tuple(map(range, shape))
    if len(crop) != len(shape):
        whole = [[0, side] for side in shape]
        raise CaseError("mesh.crop", f"expected [start, stop] for each axis, within {whole}, but found {len(crop)}.")
    for axis, span, side in zip("xyz", crop, shape, strict=False):
        if not span.start < span.stop <= side:
            raise CaseError(
                "mesh.crop",
                f"[{span.start}, {span.stop}] along {axis} is empty or outside the image, "
                f"which has {side} voxels that way. The order is x (column), y (row), z (page).",
            )
    return crop


def _seams(census: Census) -> list[Diagnostic]:
    """A warning if opposite faces differ much more than any two neighbouring layers do."""
    axes = [
        axis
        for axis, changes in zip("xyz", census.changes, strict=False)
        if changes[-1] > _MISMATCH * changes[:-1].max(initial=0) + _STRAY_VOXELS
    ]
    warning = (
        f"The image is taken as periodic, but its opposite faces across {', '.join(axes)} do not match, which adds "
        "resistance there. Set mesh.ends: fixed to measure it between its faces. Or set mesh.mirror to true to "
        "reflect it, or to false to keep it so without this warning."
    )
    return [Diagnostic(Code.IMAGE_NOT_PERIODIC, warning)] if axes else []

"""The geometry of `mesh: {image: ...}`."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.memory import size_text
from driftcell.mesh.image.block import VoxelBlock
from driftcell.mesh.image.faces import SMALL, changes_of_labels, mismatched_axes
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import on_first_rank, reduced, together
from driftcell.parallel.memory import available_memory
from driftcell.readers.images.labels import Census, Header, LabelImage, read_header
from driftcell.readers.images.stack import Directions
from driftcell.readers.label_keys import image_spans, is_others, unused_materials
from driftcell.readers.sources import ArrayFile, ImageFile, for_each_axis

_BYTES_PER_VOXEL = 10  # solid ones too; the least that any solver needs
_SQUARE = 1e-3  # the largest cosine between two axes; files round them
_ENDS_REASONS = {"ends": "as the case says", "mirror": "the case gives mesh.mirror", None: "opposite faces match"}


@dataclass(frozen=True, eq=False)
class Layout:
    """How the voxels of an image fill the cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    mirror: tuple[bool, ...]
    refine: int
    fixed_ends: bool
    ends_reason: str
    directions: Directions

    @property
    def resolution(self) -> tuple[int, ...]:
        sides = (2 * side if twice else side for side, twice in zip(self.shape, self.mirror, strict=True))
        return tuple(side << self.refine for side in sides)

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
        self.fixed_ends, self.ends_reason = layout.fixed_ends, layout.ends_reason
        self.has_chosen_ends = layout.ends_reason == _ENDS_REASONS[None]
        self.directions = layout.directions
        points = math.prod(side + 1 if self.fixed_ends else side for side in self.resolution)
        voxels = math.prod(layout.shape)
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

    def mismatched_axes(self, comm: MPI.Comm) -> list[int]:
        """Collective. The axes across which opposite faces of the labels do not match."""
        if math.prod(self._layout.shape) > SMALL:
            return mismatched_axes(self._census.changes)

        def judge() -> list[int]:
            materials = self._image.materials([np.arange(side) for side in self._layout.shape])
            kinds = np.where(self._solid, -1, np.arange(len(self._solid)))  # solids are alike
            return mismatched_axes(changes_of_labels(kinds[materials]))

        return on_first_rank(comm, judge)

    def materials_at_seam(self, axis: int) -> set[int]:
        shape = self._layout.shape
        if self.fixed_ends or self._layout.mirror[axis]:
            return set()
        indices = [np.arange(side) for side in shape]
        faces = np.array(
            [self._image.materials([*indices[:axis], indices[axis][[end]], *indices[axis + 1 :]]) for end in (0, -1)]
        )
        in_contact = ~np.array(self._solid)[faces].any(axis=0)
        return set(np.unique(faces[:, in_contact]).tolist())

    def between_ends(self, reason: str) -> ImageGeometry:
        return self._laid_out(fixed_ends=True, ends_reason=reason)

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
    image = LabelImage(source.array, source.window(shape), spans)
    spacing = _spacing(source, header)
    mirror = for_each_axis(source.mirror, n, "mesh.mirror")
    _require_boxes(header.directions)
    reason = _ENDS_REASONS[source.ends_key]
    layout = Layout(image.shape, spacing, mirror, source.refine, source.fixed_ends, reason, header.directions)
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
    return ImageGeometry(image, layout, census, solid, _unused(dict(zip(source.is_solid, census.counts, strict=True))))


def _spacing(source: ImageFile, header: Header) -> tuple[float, ...]:
    """The case's, or else the file's. Voxels are cubes of side 1 only if the file says nothing at all."""
    axes = "xyz"[: len(header.shape)]
    if isinstance(source.spacing, float | tuple):
        return for_each_axis(source.spacing, len(axes), "mesh.spacing")
    if source.spacing is None and not (header.spacing or header.not_cubes):
        return (1.0,) * len(axes)
    if missing := [axis for axis in axes if axis not in header.spacing]:
        name = source.array.path.name if isinstance(source.array, ArrayFile) else "an array"
        known = [f"it gives {side:.6g} along {axis}" for axis, side in header.spacing.items()]
        signs = " and ".join(filter(None, [*known, header.not_cubes]))
        though = f", though {signs}" if signs else ""
        raise CaseError(
            "mesh.spacing",
            f"{name} does not give the size of a voxel along {', '.join(missing)}{though}. "
            "Give it as one number for cubes, or one for each axis.",
        )
    return tuple(header.spacing[axis] for axis in axes)


def _require_boxes(directions: Directions) -> None:
    if directions and np.abs(np.inner(directions, directions) - np.eye(len(directions))).max() > _SQUARE:
        raise CaseError(
            "mesh.image",
            "the file says that its axes are not at right angles, but voxels must be boxes. Resample the image, "
            "or give mesh.axes: stored to take them as boxes.",
        )


def _unused(counts: dict[str, float]) -> list[Diagnostic]:
    """A warning for the materials without voxels. Beside `others`, a wrong label would change the medium unseen."""
    absent = [key for key, count in counts.items() if not count]
    if absent and any(count and is_others(key) for key, count in counts.items()):
        raise CaseError(
            "materials",
            f"no voxel has the label {absent[0]}, so 'others' may have taken those that it was meant for. "
            "Correct the label, or leave it out.",
            absent[0],
        )
    return unused_materials(absent, "voxels in the image")

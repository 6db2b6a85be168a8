"""The geometry of `mesh: {image: ...}`."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.base.errors import CaseError
from driftcell.base.memory import size_text
from driftcell.mesh.image.block import VoxelBlock
from driftcell.mesh.image.faces import SMALL, changes_of_labels, mismatched_axes
from driftcell.mesh.image.surface import boundary_areas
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
_PRISM = 0.05  # the relative change of a sample's cross-section that its rough rim may explain
_SQUARE = 1e-3  # the largest cosine between two axes; files round them
_ENDS_REASONS = {"ends": "as the case says", "mirror": "the case gives mesh.mirror", None: "opposite faces match"}


@dataclass(eq=False, kw_only=True)
class ImageGeometry(Geometry):
    image: LabelImage
    census: Census
    solid: tuple[bool, ...]  # by material
    outside: tuple[bool, ...]  # likewise
    names: tuple[str, ...]  # the keys of the materials
    narrowing: Sequence[int]
    unit_cell: UnitCell
    spacing: tuple[float, ...]
    mirror: tuple[bool, ...]
    halvings: int  # of each voxel
    fixed_ends: bool
    ends_reason: str
    directions: Directions
    diagnostics: Sequence[Diagnostic]
    metres: float | None
    is_sample = True
    _surface: dict[str, float] | None = None

    def __post_init__(self) -> None:
        self.resolution = tuple(side << self.halvings for side in _mirrored(self.image.shape, self.mirror))
        self.has_chosen_ends = self.ends_reason == _ENDS_REASONS[None]
        self.sample_share = 1 - float(self.shares[list(self.outside)].sum())
        points = math.prod(side + 1 if self.fixed_ends else side for side in self.resolution)
        pores = np.where(self.solid, 0, self.census.counts).sum()
        # Walls add about half a vertex for each of their faces.
        faces = sum(changes.sum() for changes in self.census.changes) / 2**self.halvings
        self.vertex_count = int(points * min(1, (pores + faces / 2) / math.prod(self.image.shape)))
        self.extra_bytes = -0.25e3 * self.vertex_count  # most materials are isotropic, which halves the stencil

    @property
    def shares(self) -> Reals:
        """The fraction of the voxels that each material has."""
        return self.census.counts / self.census.counts.sum()

    def build(self, comm: MPI.Comm) -> VoxelMesh:
        return VoxelMesh(self.block(comm))

    def block(self, comm: MPI.Comm) -> VoxelBlock:
        """Collective."""

        def materials(cells: list[Indices]) -> Indices:
            voxels = []
            for along, count, side in zip(cells, self.resolution, self.image.shape, strict=True):
                indices = (along % count) >> self.halvings  # cells may lie beyond the box
                voxels.append(np.minimum(indices, 2 * side - 1 - indices))
            return self.image.materials(voxels)

        return VoxelBlock(self.unit_cell, self.resolution, materials, np.array(self.solid), comm, self.fixed_ends)

    def identity_in_space(self) -> dict[str, Any]:
        return {
            "image": hashlib.sha256(self.census.digests).hexdigest(),
            "voxels": list(self.image.shape),
            "solid": [label for label, solid in zip(self.image.labels, self.solid, strict=True) if solid],
            "spacing": list(self.spacing),
            "mirror": list(self.mirror),
            "refine": self.halvings,
            **({"ends": "fixed"} if self.fixed_ends else {}),
            **({"outside": list(compress(self.image.labels, self.outside))} if any(self.outside) else {}),
        }

    def specific_surface(self, comm: MPI.Comm) -> dict[str, float]:
        if self._surface is None:
            wraps = [not (self.fixed_ends or twice) for twice in self.mirror]
            areas = boundary_areas(self.image, self.spacing, wraps, self.outside, comm)
            areas /= self.sample_share * math.prod(self.image.shape) * math.prod(self.spacing)
            by_name = zip(self.names, areas.tolist(), self.outside, strict=True)
            self._surface = {name: area for name, area, is_outside in by_name if not is_outside}
        return self._surface

    @property
    def label_in_space(self) -> str:
        return " x ".join(map(str, self.resolution)) + " voxels"

    def mismatched_axes(self, comm: MPI.Comm) -> list[int]:
        """Collective. The axes across which opposite faces of the labels do not match."""
        if math.prod(self.image.shape) > SMALL:
            return mismatched_axes(self.census.changes)

        def judge() -> list[int]:
            materials = self.image.materials([np.arange(side) for side in self.image.shape])
            kinds = np.where(self.solid, -1, np.arange(len(self.solid)))  # solids are alike
            return mismatched_axes(changes_of_labels(kinds[materials]))

        return on_first_rank(comm, judge)

    def materials_at_seam(self, axis: int) -> set[int]:
        shape = self.image.shape
        if self.fixed_ends or self.mirror[axis]:
            return set()
        indices = [np.arange(side) for side in shape]
        faces = np.array(
            [self.image.materials([*indices[:axis], indices[axis][[end]], *indices[axis + 1 :]]) for end in (0, -1)]
        )
        in_contact = ~np.array(self.solid)[faces].any(axis=0)
        return set(np.unique(faces[:, in_contact]).tolist())

    def between_ends(self, reason: str) -> ImageGeometry:
        return replace(self, fixed_ends=True, ends_reason=reason)

    def cut_at_seam(self) -> ImageGeometry:
        return replace(self, halvings=0, fixed_ends=True)

    def coarser(self) -> ImageGeometry | None:
        return replace(self, halvings=self.halvings - 1) if self.halvings else None

    def finer(self) -> ImageGeometry:
        return replace(self, halvings=self.halvings + 1)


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
    voxels = _mirrored(image.shape, mirror)
    unit_cell = UnitCell((0.0,) * n, tuple(step * count for step, count in zip(spacing, voxels, strict=True)))
    source.check_sides(unit_cell.sides, "the image", "Leave it out, and give the size of a voxel with mesh.spacing.")
    resolution = [side << source.refine for side in voxels]
    needed = _BYTES_PER_VOXEL * math.prod(resolution) + comm.size * header.decoded_bytes
    if needed > (available := available_memory(comm)):
        raise CaseError(
            "mesh.image",
            f"{' x '.join(map(str, resolution))} voxels is too large: it needs more than "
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
    return ImageGeometry(
        image=image,
        census=census,
        solid=solid,
        outside=source.is_outside,
        names=tuple(source.is_solid),
        narrowing=on_first_rank(comm, lambda: _narrowing(image, census, np.array(source.is_outside))),
        unit_cell=unit_cell,
        spacing=spacing,
        mirror=mirror,
        halvings=source.refine,
        fixed_ends=source.fixed_ends,
        ends_reason=_ENDS_REASONS[source.ends_key],
        directions=header.directions,
        metres=header.metres if header.spacing and not isinstance(source.spacing, float | tuple) else None,
        diagnostics=_unused(dict(zip(source.is_solid, census.counts, strict=True))),
    )


def _narrowing(image: LabelImage, census: Census, outside: NDArray[np.bool_]) -> list[int]:
    """The axes across which a face holds much more of the sample than its mean cross-section, or much less."""
    if not (share := census.counts[outside].sum() / census.counts.sum()):
        return []
    indices, found = [np.arange(side) for side in image.shape], []
    for axis, along in enumerate(indices):
        faces = np.moveaxis(image.materials([*indices[:axis], along[[0, -1]], *indices[axis + 1 :]]), -1 - axis, 0)
        if max(abs(outside[face].mean() - share) for face in faces) > _PRISM * (1 - share):
            found.append(axis)
    return found


def _mirrored(shape: Sequence[int], mirror: Sequence[bool]) -> list[int]:
    return [2 * side if twice else side for side, twice in zip(shape, mirror, strict=True)]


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

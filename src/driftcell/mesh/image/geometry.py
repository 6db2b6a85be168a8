"""The `image` keys of a case, checked against the file."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices
from driftcell.base.errors import InputError
from driftcell.case.case import Case
from driftcell.case.values import Scope
from driftcell.medium.unit_cell import UnitCell
from driftcell.mesh.agreement import check_cell, check_dimension, read_refine, source_path
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.memory import available_memory, size_text
from driftcell.readers.images.formats import open_stack
from driftcell.readers.images.labels import Census, LabelImage

_BYTES_PER_VOXEL = 40  # solid ones too, while the mesh is built


@dataclass(frozen=True, eq=False)
class Layout:
    """How the voxels of a image fill the periodic cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    mirror: tuple[bool, ...]
    refine: int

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
    def __init__(
        self, image: LabelImage, layout: Layout, census: Census, solid: tuple[bool, ...], warnings: list[str]
    ) -> None:
        self._image, self._layout, self._census, self._solid = image, layout, census, solid
        self.unit_cell, self.resolution, self.warnings = layout.unit_cell, layout.resolution, warnings
        cells, voxels = math.prod(self.resolution), math.prod(layout.shape)
        # Walls add about half a vertex for each of their faces.
        faces = sum(changes.sum() for changes in census.changes) / 2**layout.refine
        self.vertex_count = int(cells * min(1, (np.where(solid, 0, census.counts).sum() + faces / 2) / voxels))
        self.extra_bytes = -0.25e3 * self.vertex_count  # most materials are isotropic, which halves the stencil

    def build(self, comm: MPI.Comm) -> VoxelMesh:
        def materials(cells: list[Indices]) -> Indices:
            return self._image.materials([self._layout.voxels(axis, indices) for axis, indices in enumerate(cells)])

        return VoxelMesh(self.unit_cell, self.resolution, materials, np.array(self._solid), comm)

    def identity(self) -> dict[str, Any]:
        layout = self._layout
        return {
            "image": self._census.digest,
            "voxels": list(layout.shape),
            "solid": [label for label, solid in zip(self._image.labels, self._solid, strict=True) if solid],
            "spacing": list(layout.spacing),
            "mirror": list(layout.mirror),
            "refine": layout.refine,
        }

    @property
    def label(self) -> str:
        return " x ".join(map(str, self.resolution)) + " voxels"

    def coarser(self) -> ImageGeometry | None:
        return self._refined(self._layout.refine - 1) if self._layout.refine else None

    def finer(self) -> ImageGeometry:
        return self._refined(self._layout.refine + 1)

    def _refined(self, refine: int) -> ImageGeometry:
        layout = replace(self._layout, refine=refine)
        return ImageGeometry(self._image, layout, self._census, self._solid, list(self.warnings))


def open_image(case: Case, comm: MPI.Comm) -> ImageGeometry:
    """Collective. Passes through the image once, but keeps none of it."""
    keys = case._mesh
    path, dataset = source_path(case), None if keys.get("dataset") is None else str(keys["dataset"])

    def header() -> tuple[tuple[int, ...], int]:
        with open_stack(path, dataset) as stack:
            return tuple(int(side) for side in reversed(stack.shape)), stack.decoded_bytes

    shape, decoded_bytes = on_first_rank(comm, header)
    check_dimension(case, len(shape), f"the image ({' x '.join(map(str, shape))} voxels)")
    scope = case._scope(len(shape))
    image = LabelImage(path, dataset, _crop(keys.get("crop"), shape, scope), _labels(case))
    layout = _layout(case, image.shape, scope)

    needed = _BYTES_PER_VOXEL * math.prod(layout.resolution) + comm.size * decoded_bytes
    if needed > (available := available_memory(comm)):
        raise InputError(
            f"mesh.image: {' x '.join(map(str, layout.resolution))} voxels is too large: it needs more than "
            f"{size_text(needed)} of memory, and these ranks have {size_text(available)}. "
            "Crop the image, refine it less, or use more nodes."
        )

    solid = tuple(material == "solid" for material in case._materials.values())
    census = image.census(solid, comm)
    if not np.where(solid, 0, census.counts).any():
        raise InputError("materials: every voxel of the image is solid, so there is nowhere to diffuse.")
    warnings = [
        f"The material {label} has no voxels in the image."
        for label, count in zip(image.labels, census.counts, strict=True)
        if not count
    ]
    return ImageGeometry(image, layout, census, solid, warnings + ([] if "mirror" in keys else _seams(census)))


def _labels(case: Case) -> tuple[int, ...]:
    if not case._materials:
        raise InputError("materials: an image needs them, as in materials: {0: {diffusion: 1}, 255: solid}.")
    labels: list[int] = []
    for text in case._materials:
        try:
            label = int(text)
        except ValueError:
            raise InputError(f"materials.{text}: the labels of an image are whole numbers.") from None
        if label in labels:
            raise InputError(f"materials.{text}: the label {label} is given twice.")
        labels.append(label)
    return tuple(labels)


def _crop(value: Any, shape: tuple[int, ...], scope: Scope) -> tuple[range, ...]:
    if value is None:
        return tuple(map(range, shape))
    pairs = isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value)
    if not pairs or len(value) != len(shape):
        whole = [[0, side] for side in shape]
        raise InputError(f"mesh.crop: expected [start, stop] for each axis, within {whole}, but found {value!r}.")
    crop = tuple(range(*(scope.integer(end, "mesh.crop", 0) for end in pair)) for pair in value)
    for axis, span, side in zip("xyz", crop, shape, strict=False):
        if not span.start < span.stop <= side:
            raise InputError(
                f"mesh.crop: [{span.start}, {span.stop}] along {axis} is empty or outside the image, "
                f"which has {side} voxels that way. The order is x (column), y (row), z (page)."
            )
    return crop


def _layout(case: Case, shape: tuple[int, ...], scope: Scope) -> Layout:
    keys = case._mesh
    spacing = [scope.positive(step, "mesh.spacing") for step in scope.per_axis(keys.get("spacing", 1), "mesh.spacing")]
    mirror = scope.per_axis(keys.get("mirror", False), "mesh.mirror")
    if not all(isinstance(twice, bool) or twice in ("true", "false") for twice in mirror):
        raise InputError(f"mesh.mirror: must be true or false, or a list with one per axis, not {keys['mirror']!r}.")
    layout = Layout(
        shape, tuple(spacing), tuple(twice in (True, "true") for twice in mirror), read_refine(case, len(shape))
    )
    check_cell(
        case, layout.unit_cell.sides, "the image", "Leave it out, and give the size of a voxel with mesh.spacing."
    )
    return layout


def _seams(census: Census) -> list[str]:
    """A warning if opposite faces differ much more than any two neighbouring layers do."""
    axes = [
        axis
        for axis, changes in zip("xyz", census.changes, strict=False)
        if changes[-1] > 1.5 * changes[:-1].max(initial=0) + 2
    ]
    warning = (
        f"The image is taken as periodic, but its opposite faces across {', '.join(axes)} do not match, which adds "
        "resistance there. Set mesh.mirror to true to reflect it, or to false to keep it so without this warning."
    )
    return [warning] if axes else []

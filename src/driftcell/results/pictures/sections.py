"""The stored fields on a raster: along the line in 1D, and otherwise on planes through the cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.results.fields import Fields
from driftcell.results.location import Location
from driftcell.simplicial.simplices import box_corners

_AXES: dict[int, list[tuple[int, ...]]] = {
    1: [(0,)],
    2: [(0, 1)],
    3: [(0, 1), (0, 2), (1, 2)],
    4: [(0, 1), (1, 2), (2, 3)],
}
_SAMPLES = {1: 2048, 2: 384, 3: 256, 4: 128}  # along an axis


@dataclass(frozen=True)
class Section:
    axes: tuple[int, ...]
    ticks: list[Reals]  # the centres of the pixels, along each of `axes`
    extent: tuple[float, ...]  # low and high, along each of `axes`
    held: dict[int, float]  # the other coordinates
    points: Reals  # of the pixels, row by row
    location: Location
    outline: Reals | None = None  # of an oblique cell in the plane
    time: float | None = None  # of the fields that are shown on it

    def values(self, field: Reals) -> Reals:
        """The field in this section, by row and column. It is NaN in solid."""
        return self.arranged(self.location.values(field))

    def arranged(self, values: Reals) -> Reals:
        """The values by row and column, from a row for each point of `location`."""
        return values.reshape(*(len(ticks) for ticks in reversed(self.ticks)), *values.shape[1:])


def sections(fields: Fields, through: Sequence[float]) -> list[Section]:
    return [_section(fields, axes, through) for axes in _AXES[fields.unit_cell.dimension]]


def _section(fields: Fields, axes: tuple[int, ...], through: Sequence[float]) -> Section:
    """On an oblique cell it covers the box round it, over which the fields repeat."""
    unit_cell, ticks = fields.unit_cell, []
    corners = unit_cell.to_cartesian(unit_cell.origin + box_corners(unit_cell.dimension) * unit_cell.sides)
    low, high = corners.min(axis=0), corners.max(axis=0)
    for axis in axes:
        wanted, cells = _SAMPLES[unit_cell.dimension], int(fields.attributes["resolution"][axis])
        count = min(cells * math.ceil(wanted / cells), 4 * wanted)  # whole pixels to a voxel keep its edges even
        ticks.append(low[axis] + (np.arange(count) + 0.5) / count * (high - low)[axis])
    points = np.tile(np.array(through, float), (math.prod(map(len, ticks)), 1))
    points[:, axes] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(axes))
    extent = tuple(end[axis] for axis in axes for end in (low, high))
    held = {axis: value for axis, value in enumerate(through) if axis not in axes}
    outline = corners[[0, 1, 3, 2, 0]] if unit_cell.lattice and unit_cell.dimension == 2 else None
    return Section(axes, ticks, extent, held, points, fields.locate(points), outline)


def mean_diffusion(fields: Fields, at: Location) -> Reals:
    """The mean of the eigenvalues of A."""
    diagonal = fields.coefficients(at, lambda material: tuple(row[i] for i, row in enumerate(material.diffusion)))
    return diagonal.mean(axis=1)


def spurious_current(fields: Fields, cuts: Sequence[Section]) -> float:
    """Roughly the mean current that the mesh's error leaves where drift and diffusion balance exactly.

    It is a fraction of the diffusive flux, of the order of the scheme. The factors were measured on
    gradient drifts, with a margin; the Cordes scheme on a coarse mesh can still exceed its own.
    """
    if fields.model is None:
        return 0.0
    resolution = fields.attributes["resolution"]
    # The regular scheme treats a potential exactly, so only the rest of the density counts.
    unknown = fields.arrays["unknowns/measure" if fields.primal and fields.has_own_functions else "fields/density"]
    samples = []
    for at in (cut.location for cut in cuts):
        values, slopes = at.values(unknown), np.linalg.norm(at.gradients(unknown), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = at.values(fields.arrays["fields/density"]) / values
            samples.append(np.stack([values, slopes, np.abs(weight * mean_diffusion(fields, at)) * slopes]))
    found = np.concatenate(samples, axis=1)
    values, slopes, fluxes = found[:, np.isfinite(found).all(axis=0)]
    if not fluxes.any():
        return 0.0
    h, spacing = 1 / min(resolution), np.divide(fields.unit_cell.sides, resolution).max()
    turn = spacing * np.sqrt(np.mean(slopes**2)) / (values.std() or np.inf)  # of the density's waves, in one cell
    share = min(0.1, max(30 * h**2, 0.6 * turn**2)) if fields.primal else min(0.25, 6 * h)
    return float(fluxes.mean()) * (0.01 if fields.is_series else share)

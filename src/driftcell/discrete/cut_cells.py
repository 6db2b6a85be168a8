"""How badly a uniform mesh cuts the surfaces on which the coefficients jump."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.model.jumps import Jumps

_ON_FACE = 3e-8  # of a side; a derivative that is 0/0 at a kink blurs it this much
_REACH = 6  # once a jump passes a quadrature point, a sixth of the way in, it can spoil the whole cell
_LEAST_COHERENCE = 0.15  # the share of the error that is left to chance on a curved surface


def is_aligned(jumps: Jumps, resolution: Sequence[int]) -> bool:
    """Whether all jumps lie on faces of the mesh."""
    few = slice(None, None, max(1, len(jumps) // 16))
    return not (_gaps(jumps, resolution, few).any() or _gaps(jumps, resolution).any())


def cut_defects(jumps: Jumps, resolution: Sequence[int]) -> Reals:
    """By feature, the error in its mean from the cells that jumps cut."""
    widths = np.minimum(_REACH * _gaps(jumps, resolution), 1 / np.array(resolution)[jumps.axes])
    return widths @ jumps.sizes * min(1.0, max(_LEAST_COHERENCE, 1.5 * _coherence(jumps, resolution) - 0.2))


def worst_defects(jumps: Jumps, resolution: Sequence[int]) -> Reals:
    """As `cut_defects`, wherever in their cells the jumps lay."""
    return 1 / np.array(resolution)[jumps.axes] @ jumps.sizes


def _gaps(jumps: Jumps, resolution: Sequence[int], chosen: slice = slice(None)) -> Reals:
    """Distances along the lines to the nearest face: there a coordinate, in cells, is whole or equals another."""
    places, axes = jumps.points[chosen] * resolution, jumps.axes[chosen]
    rows = np.arange(len(axes))
    offsets = places[rows, axes][:, None] - places
    offsets[rows, axes] = places[rows, axes]
    gaps = np.abs(offsets - np.rint(offsets)).min(axis=1, initial=1.0) / np.array(resolution)[axes]
    return np.where(gaps > _ON_FACE, gaps, 0.0)


def _coherence(jumps: Jumps, resolution: Sequence[int]) -> float:
    """Near 1 if the jumps cut all their cells alike, as planes do.

    Where they do not, the errors average to one that falls steadily, and coarser meshes show it.
    """
    cut = _gaps(jumps, resolution) > 0
    if not cut.any():
        return 0.0
    places, weights = jumps.points[cut] * resolution, jumps.sizes[cut].max(axis=1)
    unit = np.eye(places.shape[1])
    normals = [*unit, *(p + sign * q for p, q in itertools.combinations(unit, 2) for sign in (1, -1))]
    waves = np.exp(2j * np.pi * places @ np.transpose(normals))
    coherence = 0.0
    for axis in np.unique(jumps.axes[cut]):
        own = jumps.axes[cut] == axis
        coherence += max(np.abs(weights[own] @ waves[own] ** harmonic).max() for harmonic in range(1, 5))
    return float(coherence / weights.sum())

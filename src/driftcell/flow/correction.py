"""What the voxels of an image add to its permeability, found from the flow on those voxels alone.

Between flat walls the share that they add is the `curvature` of the flow. At a wall's edge the flow is singular,
and the share is larger. The geometric mean of the curvature and the `roughness` accounts for that: fitted to 159 random
media against their split voxels, its factor is 0.96. tests/flow/test_voxel_error.py tests it on others.
"""

from __future__ import annotations

import math

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.flow.flow import Flow

_UNCERTAIN = 0.8  # of a small correction. On those media the error was at most 0.83 of the estimate, and mostly 0.2
_RIDGES, _CROWDED, _STRETCHED = 1.4, 2.6, 0.7  # they cover rods, holes and grains of one voxel, with sides up to 20:1
_NARROW = 1 / 3  # the curvature in a slit of two voxels
_THINNEST = 2 / 3  # the curvature in a slit of one voxel
_FLAT = 0.1  # the roughness over the curvature, up to which the pores are much like slits or ducts


def corrected_for_voxels(flow: Flow) -> tuple[Reals, float]:
    """By axis, the factor on the plain permeability. And the error that is left, relative to the corrected value."""
    curvature, roughness = flow.curvature, flow.roughness
    excess = np.log1p(curvature + np.sqrt(curvature * roughness))
    # The true factor is 1 − curvature in a slit, and about 1/(1 + curvature) in a duct. Flat pores get their mean.
    flatness = np.exp(-roughness / _FLAT / np.where(curvature > 0, curvature, 1))
    of_slits = -flatness * np.log1p(-(curvature.clip(max=_THINNEST) ** 2)) / 2
    # The curvature does not show the singular flow around a ridge, as of a fibre along the flow.
    doubt = np.maximum(_UNCERTAIN * excess / (1 + excess) + of_slits, _RIDGES * flow.ridges)
    # Edges cost more than the correction knows if they are a voxel apart, and if the voxels are far from cubes.
    stretch = math.log(max(flow.grid.slopes) / min(flow.grid.slopes))
    crowding = curvature * np.minimum(curvature / _NARROW, 1)
    doubt += (roughness + flow.ridges) * (_CROWDED * crowding + _STRETCHED * stretch**2)
    return np.exp(-excess - of_slits), -math.expm1(-float(doubt.max()))

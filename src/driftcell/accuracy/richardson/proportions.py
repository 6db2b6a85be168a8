"""The proportions of a ladder's meshes: an axis with short waves needs more cells, or steps, than the others."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from driftcell.discrete.unresolved import Unresolved
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.features import Features
from driftcell.parallel.collective import on_first_rank

_CELLS_PER_WAVE = 2.7  # on the first mesh. With more, the other axes would still be coarse when these are done
_POINTS, _STEP = 2**9, 2.0**-13  # at which the differences are taken; and their step, as a fraction of the side
_FLAT = 0.5  # the typical slope of a column that has no waves to speak of


def ladder_in_proportion(unresolved: Unresolved, comm: MPI.Comm) -> Iterator[Geometry]:
    """Collective. The family's ladder, with a whole multiple along each axis, so that faces stay on the jumps."""
    family, features = unresolved.family, unresolved.features
    first = next(family.ladder())
    factors = np.ones(len(first.counts), int)
    if features.columns and len(family.axes) > 1:
        waves = on_first_rank(comm, lambda: [_wavenumber(features, axis) for axis in family.axes])
        wanted = np.maximum(1, _CELLS_PER_WAVE * np.array(waves) / np.take(first.counts, family.axes))
        factors[family.axes] = np.rint(wanted / wanted.min())
    for mesh in family.ladder():
        steps = mesh.steps and mesh.steps.scaled(int(factors[-1]))
        if isinstance(mesh, UniformGeometry):
            mesh = mesh.with_resolution(np.multiply(mesh.resolution, factors[: len(mesh.resolution)]).tolist())
        yield mesh.with_steps(steps)


def _wavenumber(features: Features, axis: int) -> float:
    """Of the shortest waves that fill the cell. As medians, the curvature and the slope see no jump or thin layer."""
    shifts = np.outer([-_STEP, 0, _STEP], np.eye(features.unit_cell.dimension)[axis])
    before, here, after = features((features.fractions(_POINTS) + shifts[:, None]) % 1)
    slopes = np.median(np.nan_to_num(np.abs(after - before)), axis=0) / (2 * _STEP)
    curvatures = np.median(np.nan_to_num(np.abs(after - 2 * here + before)), axis=0) / _STEP**2
    has_waves = slopes > _FLAT
    return float((curvatures[has_waves] / slopes[has_waves]).max(initial=0)) / math.tau

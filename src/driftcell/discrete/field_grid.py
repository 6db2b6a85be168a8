"""The grid of the stored fields. A few cells can give accurate numbers, but no smooth picture."""

from __future__ import annotations

import math
from contextlib import closing

from driftcell.base.retries import attempt
from driftcell.discrete.discretisation import Discretisation
from driftcell.discrete.generator import Generator
from driftcell.discrete.spectral.generator import SpectralGenerator
from driftcell.discrete.spectral.resampled import resampled
from driftcell.linalg.observer import Observer
from driftcell.mesh.mesh import Geometry

_MOST_GROWTH = 8  # times the vertices of the case's own grid, for axes along which a finer mesh shows nothing new


def on_own_grid(discretisation: Discretisation, solved: Generator, observer: Observer) -> Generator:
    """Collective. The solution on a grid at least as fine as the discretisation's own, or `solved` if that fails."""
    own, last = discretisation.geometry, solved.geometry
    if all(count >= least for count, least in zip(last.resolution, own.resolution, strict=True)):
        return solved

    def finer() -> Generator:
        if isinstance(solved, SpectralGenerator):
            return resampled(solved, _at_least(last.resolution, own.resolution))
        geometry = _next_mesh(discretisation, last)
        if geometry.resolution == last.resolution:
            return solved
        discretisation.require_room(geometry)
        with closing(discretisation.build(geometry, observer)) as generator:
            generator.effective_diffusion  # noqa: B018  (it solves, and fails if the solution is worthless)
        return generator

    outcome = attempt(finer, is_optional=True, ranks=discretisation.comm.size)
    return solved if isinstance(outcome, Exception) else outcome


def _next_mesh(discretisation: Discretisation, last: Geometry) -> Geometry:
    """One of the ladder, since those follow the jumps."""
    family, own = discretisation.unresolved.family, discretisation.geometry
    least = _at_least(last.resolution, own.resolution)
    axes = [axis for axis in family.axes if axis < len(least)]
    rung = next(mesh for mesh in family.ladder() if all(mesh.resolution[axis] >= least[axis] for axis in axes))
    resolution = _at_least(rung.resolution, own.resolution)
    if math.prod(resolution) > _MOST_GROWTH * own.vertex_count:
        return rung if last.resolution[axes[0]] < rung.resolution[axes[0]] else last
    return family.with_resolution(resolution) or last


def _at_least(resolution: tuple[int, ...], least: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(max, resolution, least))

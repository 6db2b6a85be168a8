"""The grid of the stored fields. A few cells can give accurate numbers, but no smooth picture."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing

from driftcell.accuracy.refine import Answer
from driftcell.accuracy.work import PLAIN_RUN, Coarser, work_of
from driftcell.base.retries import attempt
from driftcell.discrete.discretisation import Discretisation
from driftcell.discrete.generator import Generator
from driftcell.discrete.levels import family_of
from driftcell.discrete.spectral.generator import SpectralGenerator
from driftcell.discrete.spectral.resampled import resampled
from driftcell.discrete.spectral.tensor.generator import TensorGenerator
from driftcell.linalg.observer import Observer

_MOST_VERTICES = 2**20  # beyond them, none are added along axes on which nothing depends
_MOST_WORK = PLAIN_RUN / 2


def on_own_grid(answer: Answer, observer: Observer) -> Generator:
    """Collective. The solution on at least the case's own grid, unless that cannot be had."""
    discretisation, solved = answer.discretisation, answer.generator
    own, last = discretisation.geometry, solved.geometry
    if _at_least(last.resolution, own.resolution) == last.resolution:
        return solved

    def finer() -> Generator:
        if isinstance(solved, TensorGenerator):
            return solved.seen_on(own.resolution)
        if isinstance(solved, SpectralGenerator):
            return resampled(solved, _widened(discretisation, last.resolution, own.resolution))
        resolution = _widened(discretisation, last.resolution, _following_jumps(discretisation))
        geometry = family_of(last.with_steps(None)).with_resolution(resolution)
        assert geometry, "a mesh file or an image is never solved on less than its own mesh"
        geometry = geometry.with_steps(max(last.steps, own.steps, key=lambda steps: len(steps or ())))
        if work_of(discretisation, geometry, Coarser(solved.survey, last)) > _MOST_WORK:
            return solved
        discretisation.require_room(geometry)
        with closing(discretisation.build(geometry, observer)) as generator:
            generator.effective_diffusion, generator.flow  # noqa: B018  (they solve, and fail if that is worthless)
        return generator

    outcome = attempt(finer, is_optional=True, ranks=discretisation.comm.size)
    return solved if isinstance(outcome, Exception) else outcome


def _following_jumps(discretisation: Discretisation) -> tuple[int, ...]:
    """The cells of its own grid, or as many more as put faces on the jumps, as a ladder does."""
    family, least = discretisation.unresolved.family, discretisation.geometry.resolution
    axes = [axis for axis in family.axes if axis < len(least)]
    rung = next(mesh for mesh in family.ladder() if all(mesh.resolution[axis] >= least[axis] for axis in axes))
    return tuple(rung.resolution[axis] if axis in axes else count for axis, count in enumerate(least))


def _widened(discretisation: Discretisation, resolution: Sequence[int], least: Sequence[int]) -> tuple[int, ...]:
    wanted, axes = _at_least(resolution, least), discretisation.unresolved.family.axes
    if math.prod(wanted) <= _MOST_VERTICES:
        return wanted
    return tuple(count if axis in axes else resolution[axis] for axis, count in enumerate(wanted))


def _at_least(resolution: Sequence[int], least: Sequence[int]) -> tuple[int, ...]:
    return tuple(map(max, resolution, least))

"""A solution in the Fourier basis, with its fields on a finer grid. Waves need no solve for that."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.discrete.spectral.generator import SpectralGenerator
from driftcell.discrete.spectral.modes import FourierGeometry, Modes
from driftcell.fem.space import Space


def resampled(solved: SpectralGenerator, resolution: Sequence[int]) -> SpectralGenerator:
    """Collective. `resolution` has at least the points of `solved` along each axis of space."""
    geometry = FourierGeometry(solved.geometry.unit_cell, resolution).with_steps(solved.geometry.steps)
    space = Space(geometry.build(solved.modes.comm), geometry.steps)
    shown = copy.copy(solved)
    shown.geometry, shown.modes = geometry, _SeenFiner(solved.modes, geometry.counts)
    shown.level = replace(solved.level, geometry=geometry, build_space=lambda: space)
    return shown


class _SeenFiner(Modes):
    """The same waves, whose vertices are those of a finer grid."""

    def __init__(self, modes: Modes, counts: Sequence[int]) -> None:
        super().__init__(modes.unit_cell, modes.resolution, modes.axes, modes.comm)
        self._finer = Modes(modes.unit_cell, counts, modes.axes, modes.comm)

    def at_vertices(self, series: Sequence[Complexes], vertex_ids: Indices | range) -> Reals:
        return self._finer.at_vertices([self._finer.taken_from(self, each) for each in series], vertex_ids)

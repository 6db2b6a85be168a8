"""The regular scheme between walls, where each connected cluster of pores is a cell problem of its own.

No particle changes its cluster, so each keeps its share of ∫w. It has its own drift, about which its
particles spread, and its own constant in every solution.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.fem.space import Space
from driftcell.linalg.context import SolverContext
from driftcell.medium.medium import Medium
from driftcell.mesh.connectivity import Clusters
from driftcell.schemes.clustered_system import ClusteredSystem
from driftcell.schemes.regular import RegularScheme
from driftcell.schemes.survey import Survey

_SAME_DRIFT = 1e-6  # relative to the drift, or to the speed A/L of diffusion


class ClusteredScheme(RegularScheme):
    def __init__(
        self, space: Space, medium: Medium, survey: Survey, context: SolverContext, clusters: Clusters
    ) -> None:
        super().__init__(space, medium, survey, context)
        self.clusters = clusters

    def _system(self, matrix: PETSc.Mat, constants_both_sides: bool) -> Any:
        # The solves pick their own member of the right kernel, so PETSc need not remove it at every step.
        return ClusteredSystem(super()._system(matrix, False), self.clusters)

    def _ratios(self, values: Reals, weights: Reals) -> Reals:
        return self.clusters.ratios(values, weights)

    def _check_drifts(self, loads: list[Reals], density: Reals) -> None:
        clusters = self.clusters
        channels = np.flatnonzero(clusters.is_open)
        if len(channels) < 2:
            return
        drifts = np.stack([clusters.sums(load)[channels] for load in loads]) / clusters.sums(density)[channels]
        scale = max(np.abs(drifts).max(), self.survey.diffusion_size / self.medium.unit_cell.length)
        axis = int(np.ptp(drifts, axis=1).argmax())
        if np.ptp(drifts[axis]) > _SAME_DRIFT * scale:
            raise InputError(
                f"drift: the pores form {len(channels)} separate channels, whose mean velocities along y{axis + 1} "
                f"range from {drifts[axis].min():.6g} to {drifts[axis].max():.6g}. Particles in different channels "
                "part linearly in time, so no effective diffusion describes them. Solve for one channel at a time."
            )

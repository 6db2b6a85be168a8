"""The regular scheme between walls, where each connected cluster of pores is a cell problem of its own.

No particle changes its cluster, so each keeps its share of ∫w. It has its own drift, about which its
particles spread, and its own constant in every solution.
"""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from driftcell import _kernels
from driftcell.arrays import Reals
from driftcell.case.expression import ZERO
from driftcell.case.medium import Medium
from driftcell.errors import InputError
from driftcell.fem.space import Space
from driftcell.fem.survey import Survey
from driftcell.mesh.connectivity import Clusters
from driftcell.parallel.collective import reduced
from driftcell.schemes.clustered_system import ClusteredSystem, smooth_by_rows
from driftcell.schemes.regular import _DELICATE_CONTRAST, RegularScheme, _zero_column_sums
from driftcell.solvers.context import SolverContext
from driftcell.solvers.solver import Solver

_SAME_DRIFT = 1e-6  # relative to the drift, or to the speed A/L of diffusion


class ClusteredScheme(RegularScheme):
    def __init__(
        self, space: Space, medium: Medium, survey: Survey, context: SolverContext, clusters: Clusters
    ) -> None:
        super().__init__(space, medium, survey, context)
        self.clusters = clusters

    def _system(self, matrix: PETSc.Mat, constants_both_sides: bool) -> Any:
        # The solves pick their own member of the right kernel, so PETSc need not remove it at every step.
        return ClusteredSystem(super()._system(smooth_by_rows(matrix), False), self.clusters)

    def _measure(self) -> dict[str, Reals]:
        space, source, ratios = self.space, self.medium.source, self.clusters.ratios
        if self.reversible and source is None:
            return super()._measure()
        weights = space.moments(self.weight)
        level = 1 / float(reduced(space.comm, weights.sum()))
        rho = np.full_like(weights, level)

        def scaled(x: Reals) -> Reals:
            return x / ratios(weights * x, level * weights)

        def centred(x: Reals) -> Reals:
            return x - ratios(weights * x, weights * rho) * rho

        system = self._system(space.advection_diffusion(self._terms), self.reversible)
        with closing(system), Solver(system, "measure", self.context) as solver:
            rho = solver.solve("measure", 0 * rho, level, scaled, rho, self._is_delicate)
            unknowns, delicate = {"measure": rho}, self._is_delicate(rho)
            if source is not None:
                size = self.survey.source_size * self.medium.box.length / self.survey.diffusion_size
                load = -space.load(lambda _: (ZERO, source))
                unknowns["source"] = solver.solve("source", load, size, centred, delicate=lambda _: delicate)
        return unknowns

    def _correctors(self, rho: Reals) -> tuple[Reals, Reals]:
        space, n, ratios = self.space, self.space.dimension, self.clusters.ratios
        self.context.observer.step("assembling the corrector problem")
        local, loads, drift = space.local_matrix(), space.local_zeros(n + 1), np.zeros(n)
        space.run(_kernels.regular_correctors, self._terms, space.plex.with_ghosts(rho), local.target, loads, drift)
        matrix, (*loads_by_axis, density) = space.assemble(local), space.plex.to_owners(loads).T
        del local
        if not self.reversible:
            self._check_drifts(loads_by_axis, density)
            _zero_column_sums(matrix)

        def centred(x: Reals) -> Reals:
            return x - ratios(space.mass * x, space.mass)

        system, delicate = self._system(matrix, True), self.contrast > _DELICATE_CONTRAST
        with closing(system), Solver(system, "corrector", self.context) as solver:
            correctors = [
                solver.solve(
                    f"corrector_{j + 1}",
                    load - ratios(load, density) * density,  # a cluster's loads sum to its ∫β
                    self.medium.box.sides[j],
                    centred,
                    delicate=lambda _: delicate,
                )
                for j, load in enumerate(loads_by_axis)
            ]
        return np.stack(correctors, axis=1), reduced(space.comm, drift)

    def _check_drifts(self, loads: list[Reals], density: Reals) -> None:
        clusters = self.clusters
        channels = np.flatnonzero(clusters.is_open)
        if len(channels) < 2:
            return
        drifts = np.stack([clusters.sums(load)[channels] for load in loads]) / clusters.sums(density)[channels]
        scale = max(np.abs(drifts).max(), self.survey.diffusion_size / self.medium.box.length)
        axis = int(np.ptp(drifts, axis=1).argmax())
        if np.ptp(drifts[axis]) > _SAME_DRIFT * scale:
            raise InputError(
                f"drift: the pores form {len(channels)} separate channels, whose mean velocities along y{axis + 1} "
                f"range from {drifts[axis].min():.6g} to {drifts[axis].max():.6g}. Particles in different channels "
                "part linearly in time, so no effective diffusion describes them. Solve for one channel at a time."
            )

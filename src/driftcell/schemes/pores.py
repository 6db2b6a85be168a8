"""What walls mean for a cell problem: blocked directions, separate clusters, and what is refused."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO
from driftcell.medium.medium import Medium
from driftcell.mesh.connectivity import Clusters, find_clusters
from driftcell.parallel.collective import reduced
from driftcell.schemes.scheme import CellSolution


@dataclass(frozen=True)
class Pores:
    """The part of the box that is not solid."""

    porosity: float
    open_porosity: float  # of the clusters that wind round the cell
    clusters: Clusters
    directions: Reals  # orthonormal rows that span the directions in which a particle gets anywhere
    mean_diffusion: Reals  # the diagonal of A, averaged over the pores

    @property
    def blocked(self) -> list[bool]:
        return [not along.any() for along in self.directions.T]

    @property
    def projector(self) -> Reals:
        return self.directions.T @ self.directions

    def confined(self, solution: CellSolution) -> CellSolution:
        """Without what the solver's error leaves in directions that lead nowhere."""
        P = self.projector
        diffusion = P @ solution.effective_diffusion @ P
        return replace(
            solution,
            effective_diffusion=(diffusion + diffusion.T) / 2 + 0.0,  # which turns −0 into 0
            effective_drift=P @ solution.effective_drift + 0.0,
        )

    def diagnostics(self, medium: Medium) -> list[Diagnostic]:
        diagnostics, n = [], medium.unit_cell.dimension
        if axes := [name for name, blocked in zip("xyzw", self.blocked, strict=False) if blocked]:
            diagnostics.append(
                Diagnostic(
                    Code.BLOCKED_DIRECTION,
                    f"No pores lead through the cell along {', '.join(axes)}, so nothing diffuses that way.",
                )
            )
        if len(self.directions) < n - len(axes):
            diagnostics.append(
                Diagnostic(
                    Code.BLOCKED_DIRECTION,
                    "The pores lead through the cell only obliquely, so the effective diffusion is singular.",
                )
            )
        if self.clusters.total == 1:
            return diagnostics
        conventions = []
        if medium.potential.axes:
            conventions.append("each has the share of the particles that exp(-V) gives it")
        if medium.has_drift:
            conventions += [] if medium.potential.axes else ["each has the share of the particles that its volume does"]
            conventions.append(
                "the effective drift and diffusion are the averages of the clusters' own, which are 0 in closed ones "
                f"({1 - self.open_porosity / self.porosity:.2%} of the pore volume)"
            )
        if medium.source is not None:
            conventions.append("the source solution has mean zero in each")
        if conventions:
            diagnostics.append(
                Diagnostic(
                    Code.SEPARATE_CLUSTERS,
                    f"The pores form {self.clusters.total} separate clusters, so the invariant measure is not unique. "
                    f"By convention, {'; '.join(conventions)}.",
                )
            )
        return diagnostics

    def tortuosity(self, effective_diffusion: Reals) -> list[float | None]:
        """By axis; None where it is blocked."""
        along = zip(self.mean_diffusion, effective_diffusion.diagonal(), self.blocked, strict=True)
        return [None if blocked or not slow > 0 else float(free / slow) for free, slow, blocked in along]


def find_pores(space: Space, medium: Medium, has_holes: bool) -> Pores:
    """Collective. A mesh with holes has walls, whatever the materials say."""
    n, mean_diffusion = space.dimension, _mean_diffusion(space, medium)
    if not (has_holes or (medium.has_solid and not space.mesh.fills_cell)):
        return Pores(1.0, 1.0, Clusters.whole(space.mesh), np.eye(n), mean_diffusion)
    clusters = find_clusters(space.mesh)
    volumes = clusters.sums(space.mass)[np.flatnonzero(clusters.is_open)]
    porosity = min(1.0, space.porosity)
    open_porosity = porosity if len(volumes) == clusters.total else float(volumes.sum())

    passable = clusters.windings.any(axis=0)
    directions = np.eye(n)[passable]
    if len(clusters.windings) < len(directions):
        directions = np.linalg.qr((clusters.windings * medium.unit_cell.sides).T)[0].T * passable
    return Pores(porosity, open_porosity, clusters, directions, mean_diffusion)


def _mean_diffusion(space: Space, medium: Medium) -> Reals:
    n, means = space.dimension, {}
    by_axis = [tuple(material.diffusion[i][i] if material else None for material in medium.materials) for i in range(n)]
    for entries in dict.fromkeys(by_axis):
        first, *others = (entry for entry in dict.fromkeys(entries) if entry is not None)
        if first.is_constant and not others:
            means[entries] = float(first.value)
        else:
            moments = space.load(lambda k, entries=entries: (entries[k], (ZERO,) * n))  # type: ignore[misc]
            means[entries] = float(reduced(space.comm, moments.sum())) / space.porosity
    return np.array([means[entries] for entries in by_axis])

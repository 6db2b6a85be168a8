"""What walls mean for a cell problem: blocked directions, separate clusters, and what is refused."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.fem.space import Space
from driftcell.formulas.expression import ZERO
from driftcell.mesh.connectivity import Clusters, find_clusters
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Model
from driftcell.model.sections import sections
from driftcell.parallel.collective import reduced

_ACROSS = 1e-12  # of a side; a path with less along an axis runs across it, but for round-off


@dataclass(frozen=True)
class Pores:
    """The part of the box that is not solid."""

    porosity: float
    open_porosity: float  # of the clusters that lead through the cell
    clusters: Clusters
    directions: Reals  # orthonormal rows that span the directions in which a particle gets anywhere
    mean_diffusion: Reals  # the diagonal of A, averaged over the pores
    blocked_at_seam: NDArray[np.bool_]  # by axis: it is blocked, and would not be with fixed ends
    narrowing: Sequence[int]  # as in `Geometry`

    @property
    def blocked(self) -> list[bool]:
        return [not along.any() for along in self.directions.T]

    @property
    def projector(self) -> Reals:
        return self.directions.T @ self.directions

    def confined(self, diffusion: Reals) -> Reals:
        """The matrix without what the solver's error leaves in directions that lead nowhere."""
        diffusion = self.projector @ diffusion @ self.projector
        return (diffusion + diffusion.T) / 2 + 0.0  # which turns −0 into 0

    def along_paths(self, drift: Reals) -> Reals:
        """The same for a vector."""
        return self.projector @ drift + 0.0

    def diagnostics(self, model: Model) -> list[Diagnostic]:
        diagnostics, n = [], model.unit_cell.dimension
        names = np.array(list("xyzw"[:n]))
        # Walls that the user has written, and that leave a way open, are a channel. Those of a file may be a surprise.
        is_channel = bool(model.solid.axes) and len(self.directions) > 0
        closed = Code.CLOSED_DIRECTION if is_channel else Code.BLOCKED_DIRECTION
        if axes := ", ".join(names[self.blocked & ~self.blocked_at_seam]):
            text = f"No pores lead through the cell along {axes}, so nothing diffuses that way."
            diagnostics.append(Diagnostic(closed, text))
        if axes := ", ".join(names[self.blocked_at_seam]):
            diagnostics.append(
                Diagnostic(
                    Code.BLOCKED_DIRECTION,
                    f"Along {axes} the cell is blocked only at the seam: pores join its two faces, but do not meet "
                    "those that lead through the next period, so nothing diffuses that way. "
                    "For a sample that is no period, set mesh.ends: fixed.",
                )
            )
        if axes := ", ".join(names[axis] for axis in self.narrowing if not self.blocked[axis]):
            text = (
                f"Along {axes} the sample does not keep its cross-section, so those values depend on its shape and "
                "are not the material's. For them, crop the image to a box inside the sample."
            )
            diagnostics.append(Diagnostic(Code.SHAPE_OF_SAMPLE, text))
        if len(self.directions) < self.blocked.count(False):
            text = "The pores lead through the cell only obliquely, so the effective diffusion is singular."
            diagnostics.append(Diagnostic(closed, text))
        if self.clusters.total == 1:
            return diagnostics
        conventions = []
        if model.variables:
            conventions.append("each has the share of the moving particles that its volume and exp(-V) give it")
        elif model.moving_potential.axes:
            conventions.append(
                "each has the share of the particles that exp(-V) gives it, with V averaged over the period"
            )
        elif model.potential.axes:
            conventions.append("each has the share of the particles that exp(-V) gives it")
        elif model.has_drift:
            conventions.append("each has the share of the particles that its volume does")
        if model.has_drift:
            conventions.append(
                "the effective drift and diffusion are the averages of the clusters' own, which are 0 in closed ones "
                f"({1 - self.open_porosity / self.porosity:.2%} of the pore volume)"
            )
        if model.source is not None:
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


def pores_of(
    clusters: Clusters,
    volumes: Reals,
    porosity: float,
    mean_diffusion: Reals,
    geometry: Geometry,
    joins_faces: Callable[[], NDArray[np.bool_]],
) -> Pores:
    """`volumes` are by cluster, as fractions of the cell; only those that all ranks know are read.

    `joins_faces` says by axis whether pores join the two faces inside the cell. It may be collective, and is
    asked only if a periodic cell is blocked.
    """
    unit_cell, volumes = geometry.unit_cell, volumes[np.flatnonzero(clusters.is_open)]
    open_porosity = porosity if len(volumes) == clusters.total else float(volumes.sum())
    passable = clusters.passable
    directions = np.eye(unit_cell.dimension)[passable]
    if len(clusters.windings) < (unit_cell.dimension if unit_cell.lattice else len(directions)):
        paths = unit_cell.to_cartesian(clusters.windings * unit_cell.sides)
        passable = (np.abs(paths) > _ACROSS * min(unit_cell.sides)).any(axis=0)
        directions = np.linalg.qr(paths.T)[0].T * passable
    is_box = clusters.touches is None and not unit_cell.lattice  # which could be given fixed ends
    at_seam = ~passable & (is_box and not passable.all() and joins_faces())
    if at_seam.any() and geometry.has_chosen_ends:
        raise CaseError(
            "mesh.ends",
            f"along {'xyz'[at_seam.argmax()]}, pores join the two faces of the image, but do not lead on if it is "
            "repeated. Give fixed, or mesh.mirror: true, for a sample; or periodic if the image is one period.",
        )
    return Pores(porosity, open_porosity, clusters, directions, mean_diffusion, at_seam, geometry.narrowing)


def find_pores(space: Space, model: Model, geometry: Geometry) -> Pores:
    """Collective. A mesh with holes has walls, whatever the materials say."""

    def joins_faces() -> NDArray[np.bool_]:
        if geometry.is_fitted:  # a grid cannot have fixed ends
            return np.zeros(space.dimension, bool)
        return find_clusters(geometry.cut_at_seam().build(space.comm)).passable

    has_walls = geometry.has_holes or (model.has_solid and not space.mesh.fills_cell)
    if has_walls or geometry.fixed_ends:
        clusters = find_clusters(space.mesh)
        volumes = clusters.sums(space.mass)
    else:
        clusters, volumes = Clusters.whole(space.mesh, len(space.plex.owned)), np.ones(1)
    porosity = min(1.0, space.porosity) if has_walls else 1.0
    return pores_of(clusters, volumes, porosity, _mean_diffusion(space, model), geometry, joins_faces)


def _mean_diffusion(space: Space, model: Model) -> Reals:
    """With states, that of the first one that moves."""
    model = next(part for part in sections(model) if not all(material.is_still for material in part.fluids))
    n, means = space.dimension, {}
    by_axis = [tuple(material.diffusion[i][i] if material else None for material in model.materials) for i in range(n)]
    for entries in dict.fromkeys(by_axis):
        first, *others = (entry for entry in dict.fromkeys(entries) if entry is not None)
        if first.is_constant and not others:
            means[entries] = float(first.value)
        else:
            terms = [(entry or ZERO, (ZERO,) * n) for entry in entries]
            mean = sum(share * instant.load(terms.__getitem__).sum() for share, instant in space.instants())
            means[entries] = float(reduced(space.comm, mean)) / space.porosity
    return np.array([means[entries] for entries in by_axis])

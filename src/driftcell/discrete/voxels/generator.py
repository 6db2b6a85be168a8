"""The regular scheme for pure diffusion on an image, solved on the graph of its voxels.

With a constant diagonal diffusion in each material, the P1 matrix couples only neighbours along the axes, and Ā is a
sum over those edges. So the values are those of the assembled path, with no loop over elements and no DMPlex.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.discrete.generator import CellSolution
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST, vertex_fields
from driftcell.discrete.pores import Pores, pores_of
from driftcell.discrete.survey import Survey
from driftcell.discrete.voxels.solver import Goal, solve_graph
from driftcell.fem.space import Space
from driftcell.formulas.expression import ONE
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import SolveRecord
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.image.clusters import graph_clusters
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.image.graph import VoxelGraph
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Model
from driftcell.parallel.petsc import stage

_RANGE = 1e100  # of a diffusion; the assembled path says what is wrong with one beyond it


@dataclass(frozen=True)
class Scan:
    """A problem that the graph covers."""

    model: Model
    diffusions: Reals  # by material and axis; 0 in solid, and for a material that has no voxels
    shares: Reals  # of the voxels, by material
    spacing: Reals  # of the voxels, up to a factor

    @classmethod
    def of(cls, geometry: Geometry, model: Model) -> Scan | None:
        n = geometry.unit_cell.dimension
        if not isinstance(geometry, ImageGeometry) or n == 1 or not model.is_pure_diffusion or model.source:
            return None
        matrices = model.constant_diffusions()
        if matrices is None or matrices[:, ~np.eye(n, dtype=bool)].any() or not math.isfinite(model.potential.value):
            return None
        present = np.array([material is not None for material in model.materials]) & (geometry.shares > 0)
        diffusions = np.where(present[:, None], matrices.diagonal(axis1=1, axis2=2), 0)
        if not ((diffusions[present] > 1 / _RANGE) & (diffusions[present] < _RANGE)).all():
            return None
        scan = cls(model, diffusions, geometry.shares, np.divide(geometry.unit_cell.sides, geometry.resolution))
        # Beyond this only the iterative refinement of the assembled path proves a solution accurate.
        return scan if scan.contrast <= ILL_CONDITIONED_CONTRAST else None

    @property
    def contrast(self) -> float:
        """Of the weights of the edges."""
        weights = (self.diffusions * (self.spacing.min() / self.spacing) ** 2)[self.diffusions[:, 0] > 0]
        return float(weights.max() / weights.min())

    @property
    def survey(self) -> Survey:
        fluids = self.diffusions[self.diffusions[:, 0] > 0]
        size = float(fluids.mean(axis=1).max())
        return Survey(
            cordes_delta=None,
            cordes_threshold=0.0,
            mesh_peclet=0.0,
            cell_peclet=0.0,
            force_peclet=lambda _: 0.0,
            contrast=size / float(fluids.min()),
            least_potential=float(self.model.potential.value),
            barrier=0.0,
            wells=0,
            diffusion_size=size,
            source_size=0.0,
        )

    def graph(self, geometry: Geometry, comm: MPI.Comm) -> VoxelGraph:
        """Collective."""
        assert isinstance(geometry, ImageGeometry), "the relatives of an image are images"
        return VoxelGraph(geometry.block(comm), self.diffusions, centres=False)

    def pores(self, graph: VoxelGraph, geometry: Geometry) -> Pores:
        """Collective."""

        def joins_faces() -> NDArray[np.bool_]:
            return graph_clusters(self.graph(geometry.cut_at_seam(), graph.comm))[0].passable

        fluid = self.diffusions[:, 0] > 0
        porosity = float(self.shares[fluid].sum() / self.shares[self.shares > 0].sum())
        clusters, volumes = (
            (Clusters.whole(graph, graph.count), np.ones(1)) if graph.fills_cell else graph_clusters(graph)
        )
        mean = self.shares @ self.diffusions / porosity
        return pores_of(clusters, volumes, porosity, mean, geometry, joins_faces)

    def solve(
        self, graph: VoxelGraph, space: Callable[[], Space] | None, pores: Pores, goal: Goal, context: SolverContext
    ) -> CellSolution:
        """Collective. Raises Stalled. Only the fields need `space`, and without it the correctors are not kept."""
        n, level, passable = graph.dimension, 1 / pores.porosity, pores.clusters.passable.tolist()
        with stage("Correctors"):
            values, energies = solve_graph(graph, {j: f"corrector_{j + 1}" for j in range(n)}, passable, goal, context)
        # The measure is a constant, which is not worth a checkpoint.
        context.records.insert(0, SolveRecord("measure", 0, 0.0, any(record.restored for record in context.records)))
        effective = level * graph.conductivity(energies)
        if graph.fixed_ends:  # each axis is an experiment of its own
            effective = np.diag(effective.diagonal())
        constants = {"least_potential": self.survey.least_potential}
        if space is None:
            return CellSolution(effective, np.zeros(n), (level, level), dict, constants, dict)

        @cache
        def unknowns() -> dict[str, Reals]:
            correctors = _centred(values[:, :n] * graph.spacing, space(), pores.clusters)
            return {"measure": np.full(graph.count, level), "correctors": correctors}

        def fields() -> dict[str, Reals]:
            return vertex_fields(space(), ONE, unknowns())

        return CellSolution(effective, np.zeros(n), (level, level), unknowns, constants, fields)


def _centred(correctors: Reals, space: Space, clusters: Clusters) -> Reals:
    """With mean zero in each cluster whose constant no electrode fixes."""
    for j, corrector in enumerate(correctors.T):
        means = clusters.ratios(space.mass * corrector, space.mass)
        corrector -= np.where(clusters.touching(j).any(axis=0), 0, means) if space.mesh.fixed_ends else means
    return correctors

"""The discretisation of pure diffusion on an image. It takes the graph of the voxels wherever that is the P1 matrix.

With a constant diagonal diffusion in each material, the P1 matrix couples only neighbours along the axes, and Ā is a
sum over those edges. So the values are those of the assembled path, with no loop over elements and no DMPlex.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.discrete.discretisation import Request
from driftcell.discrete.generator import Generator, Level
from driftcell.discrete.p1.steady import ILL_CONDITIONED_CONTRAST, Steady
from driftcell.discrete.pores import Pores, pores_of
from driftcell.discrete.survey import Survey
from driftcell.discrete.voxels.generator import GraphGenerator, VoxelGenerator, is_compact
from driftcell.discrete.voxels.solver import Goal
from driftcell.fem.capacity import Footprint, ScanFootprint
from driftcell.fem.space import Space
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.image.clusters import graph_clusters
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.image.graph import LANES, VoxelGraph
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.petsc import stage

_RANGE = 1e100  # of a diffusion; the assembled path says what is wrong with one beyond it


class Scan(Steady):
    geometry: ImageGeometry

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        if isinstance(request.geometry, ImageGeometry) and request.model.is_pure_diffusion:
            return None
        return InputError("bounds need pure diffusion on an image.")

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        if not (goal := self._goal(geometry)):
            return VoxelGenerator(self._level(geometry, observer), self.estimate)
        with stage("Mesh"):
            graph = self._graph(geometry)
            observer.mesh_built(geometry, graph)
            pores = self._pores_of_graph(graph, geometry)
        space, survey = cache(lambda: Space(VoxelMesh(graph.block))), self._survey_of_graph()
        context, symptoms = SolverContext(self.options, observer), self._symptoms(geometry, survey)
        level = Level(geometry, graph, space, self.model, self.given, survey, context, symptoms, pores)
        obstacles = partial(super().footprint(geometry, survey).obstacles, geometry, self.comm)
        return GraphGenerator(self._with_flow(level), self.estimate, goal, self.fields, obstacles)

    @property
    def bounds_solver_error(self) -> bool:
        return self._diffusions is not None

    def preview(self) -> Survey | None:
        return super().preview() if self._diffusions is None else self._survey_of_graph()

    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        if not (goal := self._goal(geometry)):
            return super().footprint(geometry, survey)
        if not (self.fields and is_compact(geometry, self.model)):
            return self._beside_flow(ScanFootprint.of(goal.precision, geometry.fixed_ends, self.fields), geometry)
        solves = ScanFootprint.of(goal.precision, geometry.fixed_ends, fields=False)
        held = LANES * np.dtype(goal.precision).itemsize  # the correctors, while the lower bound is solved
        return self._beside_flow(replace(solves, bytes_per_vertex=solves.bytes_per_vertex + held), geometry)

    def require_room(self, geometry: Geometry) -> None:
        numbers_alone = replace(self, fields=False).footprint(geometry)
        if self.fields and not numbers_alone.obstacles(geometry, self.comm):
            advice = f"It fits without its fields: add {spelt('--no-fields', 'fields=False')}."
            self.footprint(geometry).require_room(geometry, self.comm, advice=advice)
        super().require_room(geometry)

    @cached_property
    def _diffusions(self) -> Reals | None:
        """By material and axis, with 0 in solid and for a material without voxels. None if the graph is no match."""
        model, n = self.model, self.model.unit_cell.dimension
        matrices = model.constant_diffusions()
        if n == 1 or model.source or matrices is None or not math.isfinite(model.potential.value):
            return None
        present = np.array([material is not None for material in model.materials]) & (self.geometry.shares > 0)
        diffusions = np.where(present[:, None], matrices.diagonal(axis1=1, axis2=2), 0)
        in_range = (diffusions[present] > 1 / _RANGE) & (diffusions[present] < _RANGE)
        if matrices[:, ~np.eye(n, dtype=bool)].any() or not in_range.all():
            return None
        # Beyond this only the iterative refinement of the assembled path proves a solution accurate.
        return diffusions if self._contrast(diffusions) <= ILL_CONDITIONED_CONTRAST else None

    def _contrast(self, diffusions: Reals) -> float:
        """That of the weights of the edges."""
        spacing = np.divide(self.geometry.unit_cell.sides, self.geometry.resolution)
        weights = (diffusions * (spacing.min() / spacing) ** 2)[diffusions[:, 0] > 0]
        return float(weights.max() / weights.min())

    def _goal(self, geometry: Geometry) -> Goal | None:
        """How closely the graph is solved. None if the assembled matrix is, in its place."""
        if self._diffusions is None:
            return None
        return Goal.of(self.options, math.prod(geometry.resolution), self._contrast(self._diffusions))

    def _graph(self, geometry: Geometry) -> VoxelGraph:
        assert isinstance(geometry, ImageGeometry) and self._diffusions is not None
        return VoxelGraph(geometry.block(self.comm), self._diffusions, centres=False)

    def _survey_of_graph(self) -> Survey:
        assert self._diffusions is not None
        fluids = self._diffusions[self._diffusions[:, 0] > 0]
        size = float(fluids.mean(axis=1).max())
        return Survey(size / float(fluids.min()), size, float(self.model.potential.value))

    def _pores_of_graph(self, graph: VoxelGraph, geometry: Geometry) -> Pores:
        def joins_faces() -> NDArray[np.bool_]:
            return graph_clusters(self._graph(geometry.cut_at_seam()))[0].passable

        diffusions, shares = self._diffusions, self.geometry.shares
        assert diffusions is not None
        porosity = float(shares[diffusions[:, 0] > 0].sum() / shares[shares > 0].sum())
        if graph.fills_cell:
            clusters, volumes = Clusters.whole(graph, graph.count), np.ones(1)
        else:
            clusters, volumes = graph_clusters(graph)
        return pores_of(clusters, volumes, porosity, shares @ diffusions / porosity, geometry, joins_faces)

"""The generator of pure diffusion on an image. Its Ā is a least energy, which the elements can only overestimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from driftcell.base.arrays import Reals, Values
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import SolveError
from driftcell.base.retries import first_success
from driftcell.discrete.generator import Bounds, Correctors, Level
from driftcell.discrete.p1.steady import SteadyGenerator
from driftcell.discrete.pencil import Pencil
from driftcell.discrete.voxels.lower_bound import lower_conductivity
from driftcell.discrete.voxels.pencil import GraphPencil
from driftcell.discrete.voxels.solver import Goal, Stalled, solve_graph
from driftcell.discrete.voxels.voxel_diffusions import voxel_diffusions
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.solver import Task
from driftcell.mesh.image.block import OnVoxels, VoxelBlock
from driftcell.mesh.image.corners import Corners
from driftcell.mesh.image.graph import VoxelGraph
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Model
from driftcell.parallel.collective import together
from driftcell.parallel.petsc import stage

_ALWAYS_BOUNDED = 10**6  # voxels up to which the lower bound is given even where no estimate is asked for
_SINGLE_DECADES = 25  # of the side of a voxel, up to which single precision has room for a length
_FEW_VOXELS = 200_000  # up to which all fields are stored on a mesh, as for any other case


def is_compact(geometry: Geometry, model: Model) -> bool:
    """Whether only the correctors of this image are stored."""
    return math.prod(geometry.resolution) > _FEW_VOXELS and len(geometry.resolution) > 1 and model.source is None


class VoxelGenerator(SteadyGenerator):
    """With the assembled matrix."""

    def __init__(self, level: Level, estimate: bool) -> None:
        super().__init__(level)
        self._wants_lower_bound = estimate or level.vertices.voxel_count <= _ALWAYS_BOUNDED

    @cached_property
    def bounds(self) -> Bounds:
        upper, pores = self.effective_diffusion, self.pores
        assert pores
        if not self._wants_lower_bound:
            return Bounds(None, upper)
        if isinstance(diffusions := voxel_diffusions(self.block, self.model), str):
            text = f"There is no lower bound, because {diffusions}."
            self.context.diagnostics.append(Diagnostic(Code.NO_LOWER_BOUND, text))
            return Bounds(None, upper)
        if all(pores.blocked):
            return Bounds(np.zeros_like(upper), upper)
        self.close()  # the bound needs that memory
        self.context.observer.step("assembling the lower bound")
        with stage("Bound"):
            conductivity = lower_conductivity(self.level, diffusions, self.correctors.values)
        return Bounds(pores.projector @ conductivity @ pores.projector / pores.porosity, upper)

    @property
    def block(self) -> VoxelBlock:
        assert isinstance(self.level.vertices, OnVoxels)
        return self.level.vertices.block

    @cached_property
    def corners(self) -> Corners:
        with together(self.block.comm):
            return Corners(self.block)

    @property
    def precision(self) -> DTypeLike:
        """That in which the solver holds the correctors."""
        return np.float64

    def corrector(self, axis: int) -> Values:
        """At the owned vertices."""
        return self.correctors.values[:, axis]

    def _solve_adjoint(self, tasks: list[Task]) -> list[Reals]:
        """The checkpoints of the graph have any constant in each cluster."""
        return list(map(self._centred, super()._solve_adjoint(tasks)))


class _OnGraph(NamedTuple):
    potentials: Values | None  # in units of the spacing; None if no fields are wanted
    energies: Reals


class GraphGenerator(VoxelGenerator):
    """It builds its mesh only for the fields of a small image, for a further solve, or if its multigrid stalls.

    `obstacles`, which is collective, says why the assembled matrix would not fit.
    """

    def __init__(
        self, level: Level, estimate: bool, goal: Goal, fields: bool, obstacles: Callable[[], list[str]]
    ) -> None:
        super().__init__(level, estimate)
        assert isinstance(level.vertices, VoxelGraph) and level.pores
        self._graph, self._density = level.vertices, 1 / level.pores.porosity
        self._goal, self._has_fields, self._obstacles = goal, fields, obstacles

    @cached_property
    def density_range(self) -> tuple[float, float]:
        return self._density, self._density

    @cached_property
    def pencil(self) -> Pencil:
        return GraphPencil(self.level, self._weights, self.measure, self.clusters, self._regime)

    def bottleneck_error(self) -> float:
        """The bounds cover it."""
        return 0.0

    def fields(self) -> dict[str, Reals]:
        correctors = np.stack([self.corrector(j) for j in range(self.dimension)], axis=1, dtype=float)
        return self._fields(self._own_unknowns(), correctors, None)

    @property
    def precision(self) -> DTypeLike:
        has_room = np.abs(np.log10(self._graph.spacing)).max() < _SINGLE_DECADES
        return self._potentials.dtype if isinstance(self.correctors.values, _OnGraph) and has_room else np.float64

    def corrector(self, axis: int) -> Values:
        """It has mean zero in each cluster whose constant no electrode fixes."""
        if not isinstance(self.correctors.values, _OnGraph):
            return super().corrector(axis)
        clusters = self.clusters
        corrector = np.multiply(self._potentials[:, axis], self._graph.spacing[axis], dtype=self.precision)
        means = clusters.sums(self.corners.masses * corrector) / self._volumes
        if clusters.touches is not None:
            means[np.flatnonzero(clusters.touches[:, axis].any(axis=1))] = 0
        corrector -= means.astype(corrector.dtype)[clusters.labels]
        return corrector

    @property
    def _potentials(self) -> Values:
        assert self.correctors.values.potentials is not None, "the run said that it needs no fields"
        return self.correctors.values.potentials

    @cached_property
    def _volumes(self) -> Reals:
        """Of the clusters, in the units of the masses."""
        return self.clusters.sums(self.corners.masses)

    def _own_unknowns(self) -> dict[str, Reals]:
        return {"measure": np.array(self.measure)}

    def _solve_measure(self) -> Reals:
        return np.broadcast_to(self._density, self._graph.count)

    def _solve_correctors(self, measure: Reals) -> Correctors:
        ways: list[Callable[[], Correctors]] = [self._on_graph, partial(self._on_assembled, measure)]
        correctors, failures = first_success(ways)
        self.context.diagnostics += [Stalled.note(str(failure)) for failure in failures]
        # The measure is a constant, which is not worth a checkpoint.
        records = self.context.records
        records.insert(0, SolveRecord("measure", 0, 0.0, any(record.restored for record in records)))
        return correctors

    def _on_graph(self) -> Correctors:
        names, passable = {j: f"corrector_{j + 1}" for j in range(self.dimension)}, self.clusters.passable.tolist()
        potentials, energies = solve_graph(self._graph, names, passable, self._goal, self.context)
        return Correctors(_OnGraph(potentials if self._has_fields else None, energies), np.zeros(self.dimension))

    def _on_assembled(self, measure: Reals) -> Correctors:
        if causes := self._obstacles():
            raise SolveError(
                f"the multigrid on the graph of the voxels failed, and the assembled matrix is too large: {causes[0]}."
            )
        return super()._solve_correctors(np.array(measure))

    def _energy(self, measure: Reals, correctors: _OnGraph | Reals) -> Reals:
        if isinstance(correctors, _OnGraph):
            return self._density * self._graph.conductivity(correctors.energies)
        return super()._energy(np.array(measure), correctors)

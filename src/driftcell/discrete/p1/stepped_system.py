"""A system over all the steps of a period, and its multigrid.

The levels are coarser in space only, and the smoother solves for all times of one vertex at once. Each frequency
then sees a steady problem with a multiple of the mass matrix added, so the length of the period hardly matters.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Indices, Reals
from driftcell.linalg.ladder import DIRECT_PECLET, DIRECT_SOLVER, GEOMETRIC_CONTRAST, can_factorise
from driftcell.linalg.multigrid import build_levels, chosen_levels
from driftcell.linalg.operator import Adjustable, shifted
from driftcell.linalg.options import Settings, SolverOptions, level_count
from driftcell.linalg.recipes import Recipe, Regime
from driftcell.linalg.scalar import TransposedSystem
from driftcell.linalg.storage import Storage
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import GAMG_THRESHOLD, Mesh, Vertices
from driftcell.mesh.plex import Plex
from driftcell.parallel.petsc import has_package

_COARSEST = 150  # vertices, which are factorised with all their steps
_GAMG_LEVELS: Settings = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": str(_COARSEST),
    "pc_gamg_threshold": GAMG_THRESHOLD,
}
_LINE_SMOOTHER: Settings = {"mg_levels_sub_pc_type": "lu", "mg_levels_sub_pc_factor_mat_ordering_type": "natural"}


class SpaceTimeVertices(Vertices):
    """Each vertex of `mesh` at `count` times, which lie next to each other."""

    def __init__(self, mesh: Vertices, count: int) -> None:
        self.mesh, self.steps, self.unit_cell = mesh, count, mesh.unit_cell

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def total(self) -> int:
        return self.mesh.total * self.steps

    @property
    def span(self) -> float:
        return self.mesh.span

    def vertex_ids(self) -> Indices | range:
        ids = self.mesh.vertex_ids()
        if isinstance(ids, range):
            return range(ids.start * self.steps, ids.stop * self.steps)
        return np.add.outer(ids.astype(np.int64) * self.steps, np.arange(self.steps)).ravel()


@dataclass(frozen=True)
class _RecipeInTime(Recipe):
    lines: bool = False  # the smoother solves for all times of a vertex, in place of ILU

    def preconditioner_settings(self, pc: str, ksp: str, user: Settings) -> Settings:
        settings = super().preconditioner_settings(pc, ksp, user)
        if pc != "mg":
            return settings
        # The pattern is not symmetric, and PETSc's nested dissection would leave the coarsest level all but dense.
        if has_package("mumps"):
            settings["mg_coarse_sub_pc_factor_mat_solver_type"] = "mumps"
        else:
            settings["mg_coarse_sub_pc_factor_mat_ordering_type"] = "rcm"
        if self.lines and not any(re.match("mg_levels_(sub_)?pc_", name) for name in user):
            settings |= _LINE_SMOOTHER
        return settings


_LINES = _RecipeInTime("multigrid in space", "mg", 100, robust=True, lines=True)
_ILU = _RecipeInTime("multigrid in space with ILU smoothing", "mg", 300, robust=True)
_DIRECT = _RecipeInTime(**vars(DIRECT_SOLVER))


@dataclass
class SpaceLevels:
    """The interpolations in space, which the measure and the correctors share."""

    mesh: Mesh
    contrast: float
    diffusion: Callable[[], Adjustable]  # collective: its matrix, averaged over the period
    options: SolverOptions

    @cached_property
    def interpolations(self) -> list[PETSc.Mat]:
        """Collective. The mesh's own, or else those that GAMG finds for the diffusion."""
        geometric = self.mesh.interpolations(_COARSEST) if self.contrast <= GEOMETRIC_CONTRAST else None
        if geometric is not None:
            return list(geometric)
        operator, pc = self.diffusion(), PETSc.PC().create(self.mesh.comm)
        pc.setOptionsPrefix("levels_")
        with self.options.applied("levels", _GAMG_LEVELS, self.mesh.comm), shifted(operator, operator.diagonal()):
            pc.setOperators(operator.mat)
            pc.setFromOptions()
            pc.setUp()
        found = [pc.getMGInterpolation(level).copy() for level in range(pc.getMGLevels() - 1, 0, -1)]
        pc.destroy()
        operator.destroy()
        _keep_constants(found)
        return found


def _keep_constants(interpolations: list[PETSc.Mat]) -> None:
    """GAMG's coarse unknowns have scales of their own. This rescales them, so that 1 is interpolated to 1."""
    for interpolation, following in itertools.zip_longest(interpolations, interpolations[1:]):
        (constants, ones), moments = interpolation.createVecs(), interpolation.createVecRight()
        ones.set(1)
        interpolation.multTranspose(ones, moments)
        ksp = PETSc.KSP().create(interpolation.comm)
        ksp.setOperators(interpolation.transposeMatMult(interpolation))
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-13, max_it=500)
        ksp.solve(moments, constants)
        ksp.destroy()
        interpolation.diagonalScale(None, constants)
        if following:
            constants.reciprocal()
            following.diagonalScale(constants, None)


class PeriodicSystem(TransposedSystem):
    """The system of the measure, whose left kernel is the constants; or, given the `measure`, its transpose."""

    def __init__(
        self,
        vertices: SpaceTimeVertices,
        operator: Adjustable,
        levels: SpaceLevels,
        regime: Regime,
        clusters: Clusters,
        measure: Reals | None,
        is_regular: bool = False,
    ) -> None:
        super().__init__(vertices, operator, regime, clusters, measure, is_regular)
        self._levels, self._steps = levels, vertices.steps

    def recipes(self) -> list[Recipe]:
        if not can_factorise(self.mesh.dimension + 1, self.mesh.total):
            return [_LINES, _ILU]
        is_one_level = self.mesh.total <= _COARSEST * self._steps
        if is_one_level or self.regime.mesh_peclet > DIRECT_PECLET / 2:
            return [_DIRECT]
        return [_LINES, _ILU, _DIRECT]

    def _add_levels(self, pc: PETSc.PC, settings: Settings, storage: Storage) -> None:
        steps = self._steps
        levels = (_at_each_time(interpolation, steps) for interpolation in self._levels.interpolations)
        interpolations = chosen_levels(levels, level_count(settings))
        build_levels(pc, self._operator, self._constants.array_r, interpolations, storage)
        if settings.get("mg_levels_pc_type") != "bjacobi" or not _LINE_SMOOTHER.items() <= settings.items():
            return  # only our own smoother is to get just the entries along the lines in time
        for level in range(1, len(interpolations) + 1):
            smoother = pc.getMGSmoother(level)
            products, entries = smoother.getOperators()
            smoother.setOperators(products, storage.for_preconditioner(_time_lines(entries, steps)))


def _at_each_time(interpolation: PETSc.Mat, steps: int) -> PETSc.Mat:
    """The Kronecker product of `interpolation` with the identity."""
    offsets, columns, weights = interpolation.getValuesCSR()
    lengths = np.diff(offsets).repeat(steps)
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
    sources = np.arange(starts[-1]) + (offsets[:-1].repeat(steps) - starts[:-1]).repeat(lengths)
    times = np.tile(np.arange(steps, dtype=PETSc.IntType), len(offsets) - 1).repeat(lengths)
    sizes = tuple((own * steps, total * steps) for own, total in interpolation.sizes)
    csr = starts, columns[sources] * steps + times, weights[sources]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=interpolation.comm)


def _time_lines(matrix: PETSc.Mat, steps: int) -> PETSc.Mat:
    """The entries that join the times of one vertex. Each such block is a cyclic band, whose LU is as sparse."""
    offsets, columns, values = matrix.getValuesCSR()
    vertices = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType) // steps
    kept = np.flatnonzero(columns // steps == vertices.repeat(np.diff(offsets)))
    csr = np.searchsorted(kept, offsets).astype(PETSc.IntType), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)


def within_vertices(plex: Plex, count: int, entries: Mapping[tuple[int, int], Reals]) -> PETSc.Mat:
    """A matrix that joins only the `count` unknowns of each vertex. `entries` are by their places, and in every row."""
    pairs = sorted(entries)
    rows, columns = np.transpose(pairs)
    offsets = np.append(0, np.tile(np.bincount(rows), len(plex.owned)).cumsum())
    columns = np.add.outer((plex.first_owned + np.arange(len(plex.owned))) * count, columns)
    values = np.stack([entries[pair] for pair in pairs], axis=1)
    csr = offsets.astype(PETSc.IntType), columns.ravel().astype(PETSc.IntType), values.ravel()
    return PETSc.Mat().createAIJ([(count * len(plex.owned), count * plex.total)] * 2, csr=csr, comm=plex.comm)


class CoupledSystem(PeriodicSystem):
    """The states of a vertex take the place of its times, so the smoother solves for all of them at once."""

    def recipes(self) -> list[Recipe]:
        n = self.mesh.dimension
        multigrids = [recipe for recipe in super().recipes() if recipe.preconditioner == "mg"]
        if not can_factorise(n, self.mesh.total * self._steps):
            return multigrids
        return (
            [DIRECT_SOLVER] if n == 1 or self.regime.mesh_peclet > DIRECT_PECLET / 2 else [*multigrids, DIRECT_SOLVER]
        )

"""The pencil of pure diffusion on the graph of the voxels, with each vertex's share of the volume for its mass.

A shift is an edge from every node to the value 0, so the multigrid of the graph solves with it as with an electrode.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Precision, Reals, Values
from driftcell.discrete.p1.pencil import ElementPencil
from driftcell.discrete.pencil import Product, Solve
from driftcell.discrete.voxels.solver import Stalled
from driftcell.linalg.graph.laplacian import GraphLaplacian
from driftcell.linalg.graph.multigrid import ConjugateGradients, Multigrid
from driftcell.mesh.image.graph import LANES, VoxelGraph
from driftcell.model.terms import Form
from driftcell.parallel.collective import reduced

_PATIENCE = 300  # iterations
_SINGLE_RTOL, _SINGLE_CONTRAST = 1e-3, 1e3  # within both, single precision will do


class GraphPencil(ElementPencil):
    """Any further form is still assembled from the elements."""

    @property
    def least_shift(self) -> float:
        return self._slow_rate

    @cached_property
    def stiffness(self) -> Product:
        laplacian = GraphLaplacian.of(self._graph, np.float64)
        values, scratch = laplacian.zeros(), laplacian.zeros()

        def product(rows: Reals, transposed: bool = False) -> Reals:
            values[:, : len(rows)] = rows.T
            return np.multiply(laplacian.multiply(values, scratch).T[: len(rows)], self._unit, order="C")

        return product

    @cached_property
    def mass(self) -> Product:
        volumes = self._volumes
        return lambda rows, transposed=False: rows * volumes

    def mean_diffusion(self, form: Form | None = None) -> Reals:
        assert self._level.pores and form is None, "a scan takes its derivatives from differences"
        return np.diag(self._level.pores.mean_diffusion)

    def drift_loads(self, form: Form | None = None) -> tuple[Reals, Reals]:
        assert form is None, "a scan takes its derivatives from differences"
        graph, outflows = self._graph, np.zeros((self._graph.count, LANES))
        graph.balance(None, outflows)
        loads = np.multiply(outflows.T[: graph.dimension], self._unit * graph.spacing[:, None], order="C")
        return loads, -self.measure * loads

    @contextmanager
    def solver(self, shift: float, rtol: float, adjoint: bool = False) -> Iterator[Solve]:
        with (
            super().solver(shift, rtol, adjoint) if self.is_changed else nullcontext(self._solver(shift, rtol)) as solve
        ):
            yield solve

    def _solver(self, shift: float, rtol: float) -> Solve:
        is_rough = rtol > _SINGLE_RTOL and self._level.survey.contrast < _SINGLE_CONTRAST
        precision: Precision = np.float32 if is_rough else np.float64
        laplacian = GraphLaplacian.of(self._graph, precision, shift / self._unit * self._volumes)
        multigrid = Multigrid(laplacian, self._graph.last_stage)

        observer = self._quiet(rtol).observer

        def solve(loads: Reals) -> Reals:
            observer.stored("resolvent")
            # Each lane gets the size 1, which suits single precision.
            sizes = np.sqrt(reduced(self.comm, np.einsum("ij,ij->i", loads, loads)))[:, None] + 1e-300
            values, residual = laplacian.zeros(), laplacian.zeros()
            residual[:, : len(loads)] = (loads / sizes).T
            _iterate(multigrid, values, residual, rtol)
            return np.multiply(values.T[: len(loads)], sizes / self._unit, order="C")

        return solve

    @cached_property
    def _free(self) -> Reals:
        free = np.ones((self._graph.dimension, self._graph.count))
        for axis, row in enumerate(free):
            row[self._graph.held(axis)] = 0
        return free

    @property
    def _graph(self) -> VoxelGraph:
        assert isinstance(self._level.vertices, VoxelGraph)
        return self._level.vertices

    @property
    def _unit(self) -> float:
        """Of the graph's weights, as entries of K."""
        return float(self._graph.unit / self._graph.voxel_count)

    @cached_property
    def _volumes(self) -> Reals:
        """The edges of a voxel share it out among its corners, if they all weigh alike."""
        graph, pores = self._graph, self._level.pores
        assert pores
        alike = np.outer([material is not None for material in self.model.materials], graph.spacing**2)
        sums = GraphLaplacian.of(VoxelGraph(graph.block, alike, centres=False), np.float32).diagonal()
        return sums * (pores.porosity / float(reduced(self.comm, sums.sum())))


def _iterate(multigrid: Multigrid, values: Values, residual: Values, rtol: float) -> None:
    """Until a step gains so little that the error is `rtol` of the solution, in the norm of the energy."""
    method, energies = ConjugateGradients(multigrid, values, residual), np.zeros(LANES)
    for _ in range(_PATIENCE):
        gains = method.propose()
        method.step(gains > 0)
        energies += gains
        if (gains <= 10 * rtol**2 * energies).all():
            return
    raise Stalled("a solve for the further quantities failed with multigrid on the graph of the voxels.")

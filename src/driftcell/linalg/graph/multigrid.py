"""Conjugate gradients with aggregation multigrid, for all lanes of a graph Laplacian at once.

An aggregate is a part of a block of 2 × 2 × 2 nodes that strong edges connect, so no level crosses a wall.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals, Values
from driftcell.linalg.graph.laplacian import GraphLaplacian
from driftcell.mesh.image.graph import LANES
from driftcell.parallel.collective import reduced

_BOOST = 1.8  # constants on aggregates make a coarse level about twice too stiff; from 2 on a W-cycle is indefinite
_STRONG = 0.03  # the least share that an edge within an aggregate has in the diagonal of its nodes
_LEAST_SHRINKING = 1.7  # of a level; less would make the W-cycle dear
_GATHERED = 4000  # nodes that every rank would rather solve for alone than exchange values of
_DENSE = 200  # nodes
_SINGULAR = 1e-13  # an eigenvalue of the coarsest level, with a unit diagonal, that is round-off
_SETTLING_STEPS, _SETTLED = 12, 1e-7  # the latter is a reduction of the error's energy


class _Level(Protocol):
    """A level of the multigrid. All methods are collective."""

    @property
    def sizes(self) -> list[int]:
        """The nodes of this level and of those below."""

    def solve(self, load: Values) -> Values:
        """Solves roughly, and by a symmetric linear map. The next call may overwrite the result."""

    def settle(self, load: Values, depth: int) -> Values:
        """Solves closely, but only among the functions of the level that is `depth` below."""


class Multigrid(_Level):
    """A level that aggregates within the blocks of `stage`, or of a later one if these are too small to help."""

    def __init__(self, laplacian: GraphLaplacian, last_stage: int, stage: int = 0, boost: float = _BOOST) -> None:
        self.laplacian, self._boost, comm = laplacian, boost, laplacian.comm
        while True:
            count = laplacian.kernel.aggregate(min(stage, last_stage), _STRONG if stage <= last_stage + 1 else 0.0)
            shrinks = _LEAST_SHRINKING * comm.allreduce(count - 1) <= laplacian.total
            if shrinks or stage > last_stage + 1:
                break
            stage += 1
        coarse = laplacian.aggregated(count)
        self.sums = coarse.zeros()
        if comm.size > 1 and (coarse.total - comm.size <= _GATHERED or not shrinks):
            self._below: _Level = _Gathered(coarse, lambda whole: _level(whole, last_stage, stage + 1, boost))
        else:
            self._below = _level(coarse, last_stage, stage + 1, boost)

    @property
    def sizes(self) -> list[int]:
        return [self.laplacian.total, *self._below.sizes]

    def finish_cycle(self, load: Values, values: Values) -> list[float]:
        """Goes on from the `values` and `sums` of the first sweep. Returns this rank's share of load·values."""
        laplacian = self.laplacian
        return laplacian.kernel.postsmooth(load, values, self._below.solve(self.sums), self._boost, laplacian.border)

    def solve(self, load: Values) -> Values:
        """Solves by two cycles, which makes those of the level above W-cycles."""
        values, rest, more = self._vectors
        rest[:] = self.cycle(load, values)
        values += self.cycle(np.subtract(load, self.laplacian.multiply(rest, more), out=rest), more)
        return values

    def settle(self, load: Values, depth: int) -> Values:
        values = self.laplacian.zeros()
        if depth:
            self.add_settled(load, values, depth)
            return values
        method, first = ConjugateGradients(self, values, load.copy()), None
        for _ in range(_SETTLING_STEPS):
            gains = method.propose()
            first = gains if first is None else first
            if not (active := gains > _SETTLED * first).any():
                break
            method.step(active)
        return values

    def add_settled(self, residual: Values, values: Values, depth: int) -> None:
        """Corrects `values` so that their residual has almost no sum on any aggregate of the level `depth` below."""
        self.laplacian.kernel.restrict(residual, self.sums)
        self.laplacian.kernel.prolong(self._below.settle(self.sums, depth - 1), values)

    def cycle(self, load: Values, values: Values) -> Values:
        """Overwrites `values`, which must be finite, by one cycle from zero."""
        self.laplacian.kernel.presmooth(load, values, self.sums, self.laplacian.border)
        self.finish_cycle(load, values)
        return values

    @cached_property
    def _vectors(self) -> list[Values]:
        """Work vectors. They are never made on the finest level, where conjugate gradients bring their own."""
        return [self.laplacian.zeros() for _ in range(3)]


class ConjugateGradients:
    """Works in place on `values` and their `residual`. Arrays have an entry for each lane, and all is collective."""

    def __init__(self, multigrid: Multigrid, values: Values, residual: Values) -> None:
        self._multigrid, self._laplacian = multigrid, multigrid.laplacian
        self._values, self._residual = values, residual
        self._direction, self._work = self._laplacian.zeros(), self._laplacian.zeros()
        self._product = self._lengths = np.zeros(LANES)
        self.step(np.zeros(LANES, bool))

    def propose(self) -> Reals:
        """Finds the next step, and returns by how much it would lower the energy."""
        laplacian, before = self._laplacian, self._product
        self._product = reduced(laplacian.comm, self._multigrid.finish_cycle(self._residual, self._work))
        turn = _ratio(self._product, before).tolist()
        curvature = reduced(
            laplacian.comm, laplacian.kernel.multiply(turn, self._direction, self._work, laplacian.border)
        )
        self._lengths = _ratio(self._product, curvature)
        return self._lengths * self._product

    def step(self, lanes: NDArray[np.bool_]) -> Reals:
        """Takes that step in `lanes`. Returns the norm of the residual, scaled by the root of the diagonal."""
        laplacian = self._laplacian
        self._product = self._product * lanes
        vectors = self._direction, self._values, self._residual, self._work, self._multigrid.sums
        squares = laplacian.kernel.advance((self._lengths * lanes).tolist(), *vectors, laplacian.border)
        return np.sqrt(reduced(laplacian.comm, squares))


def _ratio(above: Reals, below: Reals) -> Reals:
    """The quotients, with 0 in a lane that has nothing left to solve."""
    return np.divide(above, below, out=np.zeros(LANES), where=(above > 0) & (below > 0))


def _level(laplacian: GraphLaplacian, last_stage: int, stage: int, boost: float) -> _Level:
    if laplacian.comm.size == 1 and laplacian.total <= _DENSE:
        return _Dense(laplacian)
    return Multigrid(laplacian, last_stage, stage, boost)


class _Gathered(_Level):
    """Every rank solves the whole level."""

    def __init__(self, laplacian: GraphLaplacian, level: Callable[[GraphLaplacian], _Level]) -> None:
        self._comm, whole = laplacian.comm, laplacian.gathered()
        self._counts = [LANES * rows for rows in self._comm.allgather(laplacian.rows)]
        first = self._comm.exscan(laplacian.rows) or 0
        self._own, self._load, self._level = slice(first, first + laplacian.rows), whole.zeros(), level(whole)

    @property
    def sizes(self) -> list[int]:
        return self._level.sizes

    def solve(self, load: Values) -> Values:
        return self._level.solve(self._whole(load))[self._own]

    def settle(self, load: Values, depth: int) -> Values:
        return self._level.settle(self._whole(load), depth)[self._own]

    def _whole(self, load: Values) -> Values:
        self._comm.Allgatherv(load, [self._load, self._counts])
        return self._load


class _Dense(_Level):
    def __init__(self, laplacian: GraphLaplacian) -> None:
        matrices = laplacian.dense()
        diagonals = matrices.diagonal(axis1=1, axis2=2)
        scales = np.where(diagonals > 0, diagonals, np.inf) ** -0.5
        scales = scales[:, :, None] * scales[:, None]
        self._inverses = scales * np.linalg.pinv(scales * matrices, _SINGULAR, hermitian=True)

    @property
    def sizes(self) -> list[int]:
        return [self._inverses.shape[1]]

    def solve(self, load: Values) -> Values:
        return np.ascontiguousarray((self._inverses @ load.T[:, :, None])[:, :, 0].T, load.dtype)

    def settle(self, load: Values, depth: int) -> Values:
        return self.solve(load)

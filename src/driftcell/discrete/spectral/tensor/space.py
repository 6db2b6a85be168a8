"""The product of one basis for each axis: its levels, its unknowns, and how the ranks divide them."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.discrete.spectral.modes import FourierGeometry
from driftcell.mesh.mesh import Vertices
from driftcell.mesh.steps import Steps
from driftcell.model.axes import Time
from driftcell.model.bases import Basis, Cosines, Hermite, Waves, along
from driftcell.model.unit_cell import UnitCell

_FEWEST = 3  # vertices along a side of the mesh of the fields


class TensorGeometry(FourierGeometry):
    """`resolution` and `steps` are only those of the stored fields. By default they are the counts of the bases."""

    def __init__(self, unit_cell: UnitCell, domain: UnitCell, bases: Sequence[Basis]) -> None:
        super().__init__(unit_cell, [max(basis.count, _FEWEST) for basis in bases[: unit_cell.dimension]])
        self.domain, self.bases = domain, tuple(bases)
        if isinstance(domain.axes[-1], Time):
            self.steps = Steps(domain.sides[-1], (bases[-1].count,))

    def with_bases(self, changed: Mapping[int, Basis]) -> TensorGeometry:
        return TensorGeometry(self.unit_cell, self.domain, [changed.get(*each) for each in enumerate(self.bases)])

    def with_counts(self, counts: Mapping[int, int]) -> TensorGeometry:
        return self.with_bases({k: self.bases[k].resized(count) for k, count in counts.items()})

    def seen_on(self, resolution: Sequence[int]) -> TensorGeometry:
        """With its fields on at least that grid."""
        other = copy.copy(self)
        other.resolution = tuple(map(max, self.resolution, resolution))
        other.vertex_count = math.prod(other.resolution)
        return other

    @property
    def refined_axes(self) -> list[int]:
        """All but the states, and those of space on which nothing depends."""
        return [k for k, basis in enumerate(self.bases) if basis.count > 1 and not isinstance(basis, Cosines)]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(basis.count for basis in self.bases)

    @property
    def unknowns(self) -> int:
        return math.prod(basis.size for basis in self.bases)

    @property
    def kept_share(self) -> float:
        """Roughly that of the `unknowns` which take part: see `Tensors`."""
        return 1 / math.factorial(sum(isinstance(basis, Hermite) for basis in self.bases))

    def identity(self) -> dict[str, Any]:
        return {**self.identity_in_space(), "bases": [asdict(basis) for basis in self.bases]}

    @property
    def label(self) -> str:
        n = self.unit_cell.dimension
        words = " and ".join(dict.fromkeys(basis.word for basis in self.bases[:n]))
        further = zip(self.bases[n:], self.domain.axes[n:], strict=True)
        in_space = [f"{' x '.join(map(str, self.counts[:n]))} {words}"] if max(self.counts[:n]) > 1 else []
        return ", ".join([*in_space, *(f"{basis.count} {basis.word} in {axis.name}" for basis, axis in further)])


class Tensors(Vertices):
    """A function is an array with a dimension for each axis, which every rank holds whole.

    Systems are solved for the `own` entries: those of this rank's `rows` along the `divided` axis. With several
    unbounded axes, only the products up to a total degree take part, and the others stay 0.
    """

    def __init__(self, geometry: TensorGeometry, comm: MPI.Comm) -> None:
        self.unit_cell, self.bases, self._comm = geometry.domain, geometry.bases, comm
        self.shape = tuple(basis.size for basis in self.bases)
        levels = np.ix_(*(basis.levels for basis in self.bases))
        # Along each unbounded axis, the degree as a share of the highest.
        self._degrees = {k: levels[k] / levels[k].max() for k, b in enumerate(self.bases) if isinstance(b, Hermite)}
        self._total_degree = sum(self._degrees.values(), np.zeros([1] * len(self.shape)))
        # One variable may be damped only through another, so its highest degree must still reach the first of that.
        steps = [1 / (self.shape[k] - 1) for k in self._degrees] or [0]
        self.kept = np.broadcast_to(self._total_degree < 1 + max(steps) - min(steps) + 1e-9, self.shape)

        waves = [k for k in geometry.refined_axes if isinstance(self.bases[k], Waves)]
        self.divided = waves[0] if waves else int(np.argmax(self.shape))
        rows = self.bases[self.divided].levels
        cuts = np.searchsorted(rows, np.arange(comm.size + 1) * (rows[-1] + 1) // comm.size)
        slabs = [(slice(None),) * self.divided + (slice(*cuts[rank : rank + 2]),) for rank in range(comm.size)]
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        by_rank = [numbers[slab][self.kept[slab]] for slab in slabs]
        self.slab, self.own, self.all = slabs[comm.rank], by_rank[comm.rank], np.concatenate(by_rank)
        self.counts = [len(each) for each in by_rank]

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    @property
    def total(self) -> int:
        return len(self.all)

    @property
    def one(self) -> Reals:
        return np.eye(1, math.prod(self.shape)).reshape(self.shape)

    def vertex_ids(self) -> Indices:
        return (np.cumsum(self.kept) - 1)[self.own]

    def gathered(self, own: Reals) -> Reals:
        """Collective. The entries of all ranks, in the order of `all`."""
        if self.comm.size == 1:
            return own
        entries = np.empty(self.total)
        self.comm.Allgatherv(np.ascontiguousarray(own), [entries, self.counts])
        return entries

    def whole(self, own: Reals) -> Reals:
        """Collective. The function with these entries."""
        array = np.zeros(math.prod(self.shape))
        array[self.all] = self.gathered(own.ravel())
        return array.reshape(self.shape)

    def taken_from(self, other: Tensors, array: Reals) -> Reals:
        """As much of a function of `other` as this space has. It is 0 if they differ in more than size."""
        taken = np.zeros(self.shape)
        if all(replace(theirs, count=own.count) == own for own, theirs in zip(self.bases, other.bases, strict=True)):
            common = tuple(map(slice, map(min, self.shape, other.shape)))
            taken[common] = array[common]
        return taken

    def by_level(self, amounts: Reals, axis: int) -> Reals:
        """Their sums over each level of that axis. The unbounded axes share those of each total degree."""
        levels = self.bases[axis].levels
        if axis not in self._degrees:
            return np.bincount(levels, np.moveaxis(amounts, axis, 0).reshape(len(levels), -1).sum(axis=1)).astype(float)
        amounts = amounts.sum(axis=tuple(k for k in range(amounts.ndim) if k not in self._degrees), keepdims=True)
        shares = self._degrees[axis] / np.maximum(self._total_degree, 1e-300)
        shells = np.rint(np.minimum(self._total_degree, 1) * levels[-1]).astype(int)
        return np.bincount(shells.ravel(), (amounts * shares).ravel()).astype(float)


def transformed(matrices: Mapping[int, Reals], array: Reals) -> Reals:
    """The product with a matrix along each of some dimensions."""
    for dimension, matrix in matrices.items():
        array = along(matrix, array, dimension)
    return array

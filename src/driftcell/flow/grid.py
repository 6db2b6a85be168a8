"""The cells of a staggered grid that hold a flow, and the graph that joins neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Precision, Reals, Values
from driftcell.linalg.graph.laplacian import KERNELS, Border, GraphLaplacian, Grounds
from driftcell.mesh.image.graph import Edges, coarsening_stages
from driftcell.mesh.image.subdomain import Subdomain
from driftcell.mesh.mesh import Vertices
from driftcell.model.unit_cell import UnitCell

Mask = NDArray[np.bool_]
_SINGLE_UNIT = 1e12  # a spacing whose square leaves room in single precision
_OF_STEP = {-1: 0, 1: -1}  # the layer of a block that faces that way


class StaggeredGrid(Vertices):
    """A node is a cell. Lane i of its values is the velocity on its near face across axis i, and lane n its pressure.

    Node 0 is no cell. Its values are always 0, and it stands in for every neighbour that is missing. With fixed ends
    there is one more layer along each axis, for the far faces. Lengths are in units of the least spacing.
    """

    def __init__(self, unit_cell: UnitCell, subdomain: Subdomain, is_node: Mask, fixed_ends: bool) -> None:
        """Collective. `is_node` is indexed [z, y, x] on this rank's block."""
        self.unit_cell, self.subdomain, self.is_node, self.fixed_ends = unit_cell, subdomain, is_node, fixed_ends
        grid = subdomain.grid
        self.resolution = tuple(side - fixed_ends for side in grid.shape)
        self.unit = float(min(grid.spacing[np.greater(grid.shape, 1)], default=grid.spacing[0]))
        self.slopes: list[float] = (self.unit / grid.spacing).tolist()
        self.conductances = [slope**2 for slope in self.slopes]
        self._stages = coarsening_stages(grid.shape, np.array(self.conductances))
        self.last_stage = max(int(along.max()) for along in self._stages)

        self.count = 1 + int(np.count_nonzero(is_node))
        self._total = self.comm.allreduce(self.count - 1)
        self.numbers = np.zeros(is_node.shape, np.int32)
        self.numbers[is_node] = np.arange(1, self.count, dtype=np.int32)
        # By axis and step: each node's neighbour on this rank; and the nodes that have one on another, with its number.
        self._neighbours: dict[tuple[int, int], Indices] = {}
        self._border: dict[tuple[int, int], tuple[Indices, Indices]] = {}
        for axis in range(self.dimension):
            for step in (-1, 1):
                self._link(axis, step)

    @property
    def comm(self) -> MPI.Comm:
        return self.subdomain.comm

    @property
    def total(self) -> int:
        return self._total

    def vertex_ids(self) -> Indices | range:
        """Without node 0."""
        return self.subdomain.ids(self.is_node.view(np.uint8), self.subdomain.grid.shape)

    @property
    def units(self) -> Reals:
        """The factors that take the velocities and the pressure of a node to the units of the case."""
        return np.array([*[self.unit**2] * self.dimension, self.unit])

    def stored_form(self, values: Values) -> Values:
        """As checkpoints and fields hold them."""
        return values[1:, : self.dimension + 1] * self.units.astype(self.stored_type(values))

    def stored_type(self, values: Values) -> np.dtype[Any]:
        return values.dtype if 1 / _SINGLE_UNIT < self.unit < _SINGLE_UNIT else np.dtype(float)

    def at_nodes(self, on_block: NDArray[Any]) -> NDArray[Any]:
        """The values of an array that broadcasts to the block."""
        return np.concatenate(
            [np.zeros(1, on_block.dtype), np.broadcast_to(on_block, self.is_node.shape)[self.is_node]]
        )

    def layer(self, axis: int, index: int) -> Indices:
        """This rank's nodes in one layer of the whole grid."""
        numbers = self.numbers.compress(self.subdomain.indices[axis] == index, axis=-1 - axis)
        return numbers[numbers > 0]

    def shifted(self, values: NDArray[Any], axis: int, step: int) -> NDArray[Any]:
        """Collective. For each node, the value at the next one along an axis (1), or at the one before (−1)."""
        result = values.take(self._neighbours[axis, step], mode="clip")
        if (axis, step) in self._border:
            sent = values[self._border[axis, -step][0]]
            result[self._border[axis, step][0]] = self.subdomain.passed(sent, axis, -step)
        return result

    def laplacian(
        self, weights: Sequence[Values | float], grounds: Grounds | None, precision: Precision
    ) -> GraphLaplacian:
        """Collective. `weights` are by axis: those of the edges to the node before, of which 0 leaves one out."""
        kernel = KERNELS[precision, grounds is not None].without_edges(self.count)
        subdomain, border, ranks = self.subdomain, [], [np.empty(0, int)]
        for axis, of_axis in enumerate(weights):
            weight, before = np.broadcast_to(of_axis, self.count), self._neighbours[axis, -1]
            stages = self.at_nodes(self._stages[axis][subdomain.indices[axis] - 1].reshape(-1, *[1] * axis))
            nodes = np.flatnonzero((before > 0) & (weight > 0))
            kernel.add_edges(before[nodes], nodes.astype(np.int32), weight[nodes].astype(float), stages[nodes])
            if (axis, -1) in self._border:
                own, others = self._border[axis, -1]
                back = Edges(own, others, weight[own].astype(float), stages[own]).take(weight[own] > 0)
                onward = subdomain.passed(back._replace(tails=back.heads, heads=back.tails), axis, -1)
                for edges, step in ((back, -1), (onward, 1)):
                    border.append(edges)
                    ranks.append(np.full(len(edges.tails), subdomain.neighbour(axis, step)))
        crossing = Border(Edges.joined(border), np.concatenate(ranks), self.comm, precision)
        return GraphLaplacian(kernel, crossing, grounds, self.comm, precision)

    def degrees(self) -> Reals:
        """For each node, the sum of the conductances to its neighbours."""
        degrees = np.zeros(self.count)
        for (axis, step), neighbours in self._neighbours.items():
            is_linked = neighbours > 0
            if (axis, step) in self._border:
                is_linked[self._border[axis, step][0]] = True
            degrees += self.conductances[axis] * is_linked
        return degrees

    def _link(self, axis: int, step: int) -> None:
        subdomain, numbers = self.subdomain, self.numbers
        neighbours = np.roll(numbers, -step, axis=-1 - axis)
        if not subdomain.idle:
            edge = (..., _OF_STEP[step], *[slice(None)] * axis)
            if subdomain.grid.parts[axis] > 1:
                neighbours[edge] = subdomain.passed(neighbours[edge].copy(), axis, -step)
            if self.fixed_ends and (subdomain.indices[axis][_OF_STEP[step]] + step) in (-1, subdomain.grid.shape[axis]):
                neighbours[edge] = 0
            if subdomain.grid.parts[axis] > 1:
                paired = (numbers[edge] > 0) & (neighbours[edge] > 0)
                self._border[axis, step] = numbers[edge][paired], neighbours[edge][paired]
                neighbours[edge] = 0
        self._neighbours[axis, step] = self.at_nodes(neighbours)

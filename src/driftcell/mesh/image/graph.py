"""An image as a weighted graph, for constant diffusions. The loops are those of src/kernels/voxels.hpp."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftcell import _kernels
from driftcell.base.arrays import Indices, Reals, Values
from driftcell.mesh.image.block import OnVoxels, VoxelBlock
from driftcell.mesh.image.coarsening import VertexGraph
from driftcell.mesh.image.subdomain import positions
from driftcell.parallel.collective import reduced, together
from driftcell.parallel.petsc import event
from driftcell.simplicial.voxels import voxel_groups

LANES = 4  # values at a node: one for each direction of the mean gradient, and spare ones
_ALIKE = 3.0  # an axis is coarsened once its edges are within this factor of the strongest


class Edges(NamedTuple):
    tails: Indices
    heads: Indices
    weights: Reals
    stages: Indices  # of the coarsening, from which the two ends lie in one block

    def take(self, chosen: Indices | NDArray[np.bool_]) -> Edges:
        return Edges(self.tails[chosen], self.heads[chosen], self.weights[chosen], self.stages[chosen])

    @classmethod
    def joined(cls, parts: Iterable[Edges]) -> Edges:
        none = cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0, np.uint8))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


@dataclass(frozen=True)
class Electrode:
    """A face with fixed values, which acts only on the lane of its axis. It is half a voxel from these centres."""

    axis: int
    sign: int  # 1 on the near face, and −1 on the far one
    nodes: Indices
    weights: Reals
    drives: Reals | float

    def drops(self, x: Values | None) -> Reals | float:
        """The fall of the potential along the axis, between the face and each centre."""
        return self.drives + (0 if x is None else self.sign * x[self.nodes, self.axis].astype(float))


class VoxelGraph(OnVoxels):
    """Its nodes are the vertices of P1 elements, numbered as `VoxelMesh` does, or else the centres of the voxels.

    `diffusions` is by material and axis, and 0 in solid. Potentials have the shape (count, LANES), and lane j is in
    units of the spacing along j. `losses`, as [z, y, x, axis, j] on the block and its far layers, are taken off the
    mean gradient e_j.
    """

    def __init__(self, block: VoxelBlock, diffusions: Reals, centres: bool, losses: Reals | None = None) -> None:
        """Collective."""
        super().__init__(block)
        n, self.centres = self.dimension, centres
        self.spacing = block.grid.spacing
        weights = diffusions * (self.spacing.min() / self.spacing) ** 2
        self.unit = weights.max() / self.spacing.min() ** 2  # of the weights, which must suit single precision
        self._weights = np.zeros((len(block.solid), LANES))
        self._weights[:-1, :3] = np.pad(weights / weights.max(), ((0, 0), (0, 3 - n)), "edge")
        open_weights = self._weights[self._weights[:, 0] > 0, :n]
        self.least_weight = float(open_weights.min())
        self._losses = None if losses is None else self._in_kernel_order(losses)

        kind = _kernels.Nodes.LINKED_CENTRES if centres else _kernels.Nodes.CORNERS
        if centres and block.fixed_ends:  # a lone voxel may still touch both faces
            kind = _kernels.Nodes.ALL_CENTRES
        stages = coarsening_stages(block.grid.shape, np.exp(np.log(open_weights).mean(axis=0)))
        self.last_stage = max(int(along.max()) for along in stages)
        stages = [along[indices] for along, indices in zip(stages, block.subdomain.indices, strict=True)]
        stages += [np.zeros(1, np.uint8)] * (3 - n)
        with event("CellGraph"), together(self.comm):
            if block.subdomain.idle:
                stages = [along[:0] for along in stages]
            losses = None if self._losses is None else self._unpadded_where_thin(self._losses)
            materials = self._unpadded_where_thin(block.padded)
            self.kernel = _kernels.Voxels(kind, voxel_groups(), materials, self._weights, stages, losses)
        self._starts = self.kernel.starts()
        self.count, self.ghost_count = self._starts[0], self._starts[-1] - self._starts[0]
        self._total = self.comm.allreduce(self.count)
        # An axis of one voxel has only loops, and so no ghosts.
        self.axes = [axis for axis, side in enumerate(block.grid.shape) if side > 1]
        self.first_layers = {axis: self.layer(axis, block.subdomain.start[axis]) for axis in self.axes}

    @property
    def total(self) -> int:
        return self._total

    def counts(self) -> Indices:
        counts = np.empty(self.block.materials.shape, np.uint8)
        self.kernel.counts(counts)
        return counts

    def vertex_graph(self) -> VertexGraph:
        kernel, border, _ = self.connect(_kernels.SingleGraph)
        tied = np.zeros(self.count, bool)
        tied[border.tails] = True
        return VertexGraph(positions(self.counts()), *kernel.edges()[:2], tied)

    def layer(self, axis: int, index: int) -> Indices:
        """This rank's nodes in one layer of the whole grid."""
        subdomain = self.block.subdomain
        if index not in subdomain.indices[axis]:
            return np.empty(0, np.int32)
        return self.kernel.layer(axis, index - subdomain.start[axis])

    def ghosts(self, axis: int) -> slice:
        """Where the nodes in the next block's first layer are among the ghosts."""
        return slice(self._starts[axis] - self.count, self._starts[axis + 1] - self.count)

    def at_ghosts(self, values: NDArray[Any]) -> NDArray[Any]:
        """Collective. The values at the ghosts, from those at the owned nodes."""
        passed = self.block.subdomain.passed
        return np.concatenate([values[:0], *(passed(values[nodes], a, -1) for a, nodes in self.first_layers.items())])

    def add_to_owners(self, at_ghosts: NDArray[Any], values: NDArray[Any]) -> None:
        """Collective. Adds the values at the ghosts to `values` on the ranks that own them."""
        for axis, nodes in self.first_layers.items():
            values[nodes] += self.block.subdomain.passed(at_ghosts[self.ghosts(axis)], axis, 1)

    def across(self, pieces: Indices, first: int) -> tuple[Indices, Indices]:
        """Collective. The piece of each ghost on this rank and on its owner, where each rank counts from `first`."""
        firsts = self.at_ghosts(np.broadcast_to(np.int64(first), self.count))
        return first + pieces[self.count :].astype(np.int64), firsts + self.at_ghosts(pieces)

    def crossing(self, axis: int) -> Edges:
        """The edges to the next block along an axis. Their heads count from the first node of its first layer."""
        edges = Edges(*self.kernel.crossing(axis))
        return edges._replace(heads=edges.heads - self._starts[axis])

    def connect(self, kind: type[_kernels.Graph]) -> tuple[_kernels.Graph, Edges, Indices]:
        """Collective. An unfinished graph of the edges within this rank; the edges that leave it; and their ranks."""
        subdomain, border, ranks = self.block.subdomain, [], [np.empty(0, int)]
        with event("CellGraph"), together(self.comm):
            kernel = kind.of_voxels(self.kernel)
        for axis, layer in self.first_layers.items():
            onward = self.crossing(axis)
            onward = onward._replace(heads=subdomain.passed(layer, axis, -1)[onward.heads])
            if self.block.grid.parts[axis] == 1 or subdomain.idle:
                kernel.add_edges(*onward)
                continue
            back = subdomain.passed(onward._replace(tails=onward.heads, heads=onward.tails), axis, 1)
            for edges, step in ((onward, 1), (back, -1)):
                border.append(edges)
                ranks.append(np.full(len(edges.tails), subdomain.neighbour(axis, step)))
        return kernel, Edges.joined(border), np.concatenate(ranks)

    def held(self, axis: int) -> Indices:
        """The vertices whose values are fixed in the lane of `axis`."""
        if not self.fixed_ends or self.centres:
            return np.empty(0, np.int32)
        return np.concatenate([self.layer(axis, 0), self.layer(axis, self.block.resolution[axis])])

    @cached_property
    def electrodes(self) -> list[Electrode]:
        """This rank's parts of the electrodes. Only a graph of centres with fixed ends has any."""
        if not (self.fixed_ends and self.centres):
            return []
        found, block = [], self.block
        for axis, side in enumerate(block.resolution):
            for sign, k in ((1, 0), (-1, side - 1)):
                if not len(nodes := self.layer(axis, k)):
                    continue
                window = [slice(1, -2)] * self.dimension
                window[-1 - axis] = slice(first := k - block.subdomain.start[axis] + 1, first + 1)
                weights = self._weights[block.padded[tuple(window)], axis]
                losses = 0.0 if self._losses is None else self._losses[tuple(window)][weights > 0, axis, axis]
                found.append(Electrode(axis, sign, nodes, 2 * weights[weights > 0], (1 - losses) / 2))
        return found

    def balance(self, x: Values | None, outflows: Values) -> Reals:
        """Collective. Sets the outflow of each node, which is the residual of x, and returns the energies.

        Those are sums over the edges in double precision, for each pair of the first three lanes. None is x = 0.
        """
        with event("CellEnergy"):
            outflows.view(np.uint8).fill(0)
            sent = np.zeros((self.ghost_count, LANES), outflows.dtype)
            if x is None:
                energies = np.array(self.kernel.load(outflows, sent))
            else:
                energies = np.array(self.kernel.balance(x, self.at_ghosts(x), outflows, sent))
            self.add_to_owners(sent, outflows)
            for electrode in self.electrodes:
                drops = electrode.drops(x)
                outflows[electrode.nodes, electrode.axis] -= electrode.sign * electrode.weights * drops
                energies[electrode.axis, electrode.axis] += np.sum(electrode.weights * drops**2)
        return reduced(self.comm, energies)

    def conductivity(self, energies: Reals) -> Reals:
        """The means over the cell of sums such as those of `balance`, in the units of the case."""
        n = self.dimension
        return energies[:n, :n] * np.outer(self.unit * self.spacing, self.spacing) / self.voxel_count

    def _in_kernel_order(self, losses: Reals) -> Reals:
        n = self.dimension
        scaled = losses * (self.spacing[:, None] / self.spacing)
        return np.pad(scaled, [*[(1, 1)] * n, (0, 3 - n), (0, LANES - n)])

    def _unpadded_where_thin(self, padded: NDArray[Any]) -> NDArray[Any]:
        """The array as the kernels take it: with three axes of voxels, and no padding along one of a single voxel."""
        n, rest = self.dimension, padded.shape[self.dimension :]
        if self.block.subdomain.idle:
            return np.zeros((3, 3, 3, *rest), padded.dtype)
        window = tuple(slice(None) if side > 1 else slice(1, 2) for side in reversed(self.block.grid.shape))
        return np.ascontiguousarray(padded[window][(None,) * (3 - n)])


def coarsening_stages(shape: Sequence[int], strengths: Reals) -> list[Indices]:
    """By axis and layer: the stage of the coarsening that puts it in one block with the next layer.

    A stage doubles the blocks along the axes whose edges are strongest, since only there is the error smooth.
    """
    blocks, stage = np.array(shape), 0
    halvings = [[0] if side == 1 else [] for side in shape]  # by axis, the stages that halve it
    while (wide := blocks > 1).any():
        halved = wide & (_ALIKE * strengths >= strengths[wide].max())
        for axis in np.flatnonzero(halved):
            halvings[axis].append(stage)
        blocks, strengths = np.where(halved, (blocks + 1) // 2, blocks), np.where(halved, strengths / 4, strengths)
        stage += 1
    planes = [np.arange(1, side) for side in shape]
    # The plane before layer k goes after as many halvings as 2 divides k, and the seam goes last.
    orders = [np.append(np.log2(k & -k).astype(int), -1) for k in planes]
    return [np.array(along, np.uint8)[order] for along, order in zip(halvings, orders, strict=True)]

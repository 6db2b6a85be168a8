"""Currents through the faces of the voxels that balance exactly, however inexactly they were solved for.

The excess is carried off along a spanning tree. That would magnify a smooth error, so a coarse level removes it first.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.arrays import Indices, Reals, Values
from driftcell.mesh.image.graph import VoxelGraph
from driftcell.parallel.collective import reduced, together
from driftcell.simplicial.graphs import Forest

_EVEN = 100.0  # a ratio of conductances up to which any path will do
_NEAR, _ANYWHERE = 1, 254  # stages of the coarsening: blocks of four voxels a side, and the whole cell


class Flux:
    """The currents of `potentials` on a graph of centres, as [node, axis, direction], through the far faces."""

    def __init__(self, graph: VoxelGraph, potentials: Values) -> None:
        """Collective."""
        self._graph, self._crossings = graph, {axis: graph.crossing(axis) for axis in graph.axes}
        with together(graph.comm):
            self._currents = np.empty((graph.count, 3, 3))
        graph.kernel.currents(potentials, graph.at_ghosts(potentials), self._currents)
        self._at_electrodes = [electrode.weights * electrode.drops(potentials) for electrode in graph.electrodes]

    def equilibrate(self) -> None:
        """Collective. Carries each node's excess along spanning trees: between pieces, and then within each."""
        graph, count = self._graph, self._graph.count
        classes = math.ceil(math.log(1 / graph.least_weight, _EVEN) - 1e-9)
        least_weights = [*(_EVEN**-k for k in range(1, classes)), 0.0]
        with together(graph.comm):
            pieces, excess = np.empty(count + graph.ghost_count, np.int32), np.zeros((count + graph.ghost_count, 3))
            passes = list(itertools.product(least_weights, (_NEAR, _ANYWHERE)))
            forest = _kernels.SpanningForest(graph.kernel, passes, pieces)
        graph.kernel.outflows(self._currents, self._inflows(), excess[:count])
        self._balance_pieces(pieces, forest.pieces, excess)
        forest.drain(graph.kernel, excess, self._currents)

    def moments(self, resistances: Reals) -> tuple[Reals, Reals]:
        """Collective. The sums of the flux as [axis, direction], and those of q·Rq for each pair of directions."""
        graph = self._graph
        sums = reduced(graph.comm, graph.kernel.flux_moments(self._currents, self._inflows(), resistances))
        return sums[:3], sums[3:]

    def _inflows(self) -> list[Reals]:
        """By axis, the currents into the first layer of the block. Also enters those into the far electrodes."""
        graph, inflows = self._graph, [np.empty((0, 3))] * 3
        for axis in graph.axes:
            leaving = np.zeros((graph.ghost_count, 3))[graph.ghosts(axis)]
            crossing = self._crossings[axis]
            leaving[crossing.heads] = self._currents[crossing.tails, axis]
            inflows[axis] = graph.block.subdomain.passed(leaving, axis, 1)
        for electrode, currents in zip(graph.electrodes, self._at_electrodes, strict=True):
            if electrode.sign > 0:
                inflows[electrode.axis][:, electrode.axis] = currents
            else:
                self._currents[electrode.nodes, electrode.axis, electrode.axis] = currents
        return inflows

    def _balance_pieces(self, pieces: Indices, count: int, excess: Reals) -> None:
        """Moves `excess` to other pieces and into electrodes, until it has no sum in any piece."""
        graph, comm = self._graph, self._graph.comm
        first = comm.exscan(count) or 0
        own, others = graph.across(pieces, first)
        # Two pieces are linked through one ghost, and a piece to an electrode through one face: the best conducting.
        strengths = np.zeros(graph.ghost_count)
        for axis in graph.axes:
            strengths[graph.ghosts(axis)][self._crossings[axis].heads] = self._crossings[axis].weights
        earth = comm.allreduce(count)
        ghosts = _strongest(own * earth + others, strengths)
        passed = np.zeros((graph.ghost_count, 3))
        for lane in range(graph.dimension):
            outlets = [
                (electrode, currents, _strongest(pieces[electrode.nodes], electrode.weights))
                for electrode, currents in zip(graph.electrodes, self._at_electrodes, strict=True)
                if electrode.axis == lane
            ]
            earthed = [first + pieces[electrode.nodes[faces]].astype(np.int64) for electrode, _, faces in outlets]
            tails = np.concatenate([own[ghosts], *earthed])
            heads = np.pad(others[ghosts], (0, len(tails) - len(ghosts)), constant_values=earth)
            flows = _flows(comm, tails, heads, np.bincount(pieces, excess[:, lane], count).astype(float))
            passed[ghosts, lane], *drained = np.split(flows, np.cumsum([len(ghosts), *map(len, earthed)])[:-1])
            for (electrode, currents, faces), flow in zip(outlets, drained, strict=True):
                excess[electrode.nodes[faces], lane] -= flow
                currents[faces] += electrode.sign * flow
        excess[graph.count :] -= passed
        graph.add_to_owners(passed, excess)


def _strongest(keys: Indices, strengths: Reals) -> Indices:
    """Where each key has its greatest strength, if that is not 0."""
    order = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]
    return order[np.unique(keys[order], return_index=True)[1]]


def _flows(comm: MPI.Comm, tails: Indices, heads: Indices, sources: Reals) -> Reals:
    """Collective. Along this rank's links, flows that carry away the `sources` of all ranks' pieces.

    The piece after the last is the earth, which takes what the others have over.
    """
    gathered, flows = comm.gather((tails, heads, sources)), None
    if gathered:
        tails, heads, sources = map(np.concatenate, zip(*gathered, strict=True))
        forest = Forest(len(sources) + 1, tails, heads)
        earthed = forest.labels[:-1] == forest.labels[-1]
        cuts = np.cumsum([len(links) for links, _, _ in gathered])[:-1]
        flows = np.split(forest.flows(np.append(sources, -sources[earthed].sum())), cuts)
    return comm.scatter(flows)

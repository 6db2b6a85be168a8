"""Making the currents in a network balance at every vertex, however inexactly they were solved for."""

from __future__ import annotations

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.mesh.image.network import Network
from driftcell.simplicial.graphs import Forest

_EVEN = 100  # a ratio of conductances up to which any path will do


class FluxEquilibrator:
    """Carries the excess along spanning trees: between the pieces that ranks hold, and then within each."""

    def __init__(self, network: Network) -> None:
        """Collective."""
        self._network, plex, comm = network, network.plex, network.comm
        conductances = network.cell_conductances
        uneven = conductances.max(initial=0) > _EVEN * conductances.min(initial=np.inf)
        tails, heads = plex.cells.T
        self._within = Forest(plex.vertex_count, tails, heads, 1 / conductances if uneven else None)

        # Two pieces are linked through one vertex that they share, the best conducting.
        pieces = (comm.exscan(self._within.count) or 0) + self._within.labels.astype(np.int64)
        total = comm.allreduce(self._within.count)
        at_owner = plex.with_ghosts(pieces[plex.owned].astype(float)).astype(np.int64)
        shared = np.flatnonzero(at_owner != pieces)
        strength = np.bincount(heads, conductances, plex.vertex_count)
        shared = shared[np.argsort(-strength[shared], kind="stable")]
        self._links = shared[np.unique(pieces[shared] * total + at_owner[shared], return_index=True)[1]]
        links = comm.gather(np.stack([pieces[self._links], at_owner[self._links]]))
        if comm.rank == 0:
            self._between = Forest(total, *np.concatenate(links, axis=1))
            self._cuts = np.cumsum([ends.shape[1] for ends in links])[:-1]

    def correction(self, currents: Reals) -> Reals:
        """Collective. What to add to the current in each cell."""
        plex, comm = self._network.plex, self._network.comm
        sources = np.zeros(plex.vertex_count)
        sources[plex.owned] = -self._network.outflow(currents)
        totals = comm.gather(np.bincount(self._within.labels, sources, self._within.count))
        passed = np.zeros_like(sources)
        passed[self._links] = comm.scatter(
            np.split(self._between.flows(np.concatenate(totals)), self._cuts) if comm.rank == 0 else None
        )
        sources -= passed
        sources[plex.owned] += plex.to_owners(passed)
        return self._within.flows(sources)

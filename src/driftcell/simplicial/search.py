"""Finding the simplex that holds each of many points. Needs neither MPI nor PETSc."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from driftcell.base.arrays import Indices, Reals
from driftcell.simplicial.simplices import CHUNK, barycentric, chunks, gather

_SLACK = 1e-9  # of a barycentric coordinate
_MOST_CANDIDATES = 2**20  # held at one time


class SimplexSearch:
    """Tries the cells with the nearest centres. A point is outside once no cell that could reach it is left."""

    def __init__(self, points: Reals, cells: Indices) -> None:
        # In units of the typical cell along each axis, so that stretched cells are round.
        self._origin, self._cells = points.min(axis=0), cells
        self._unit = np.ptp(points[cells[:: 1 + len(cells) // CHUNK]], axis=1).mean(axis=0)
        self._points = (points - self._origin) / self._unit
        centres, radii = [], []
        for part in chunks(cells):
            corners = gather(self._points, part)
            centres.append(corners.mean(axis=0))
            radii.append(np.sqrt(np.square(corners - centres[-1]).sum(axis=1).max(axis=0)))
        self._centres, self._radii = np.concatenate(centres, axis=1).T.copy(), np.concatenate(radii) * (1 + 1e-6)
        self._tree = KDTree(self._centres, balanced_tree=False)

    def find(self, points: Reals) -> tuple[Indices, Reals]:
        """The cell of each point, or −1, and its barycentric coordinates there."""
        at = (points - self._origin) / self._unit
        cells, hats = np.full(len(at), -1), np.full((len(at), at.shape[1] + 1), 1 / (at.shape[1] + 1))

        def attempt(pending: Indices, tree: KDTree, members: Indices | None, reach: float, ranks: range) -> Indices:
            """Try the neighbours of those ranks. Returns the points for which later ones are worth a try."""
            left = []
            for chosen in chunks(pending, min(CHUNK, 1 + _MOST_CANDIDATES // len(ranks))):
                distances, nearest = tree.query(at[chosen], list(ranks), distance_upper_bound=reach)
                rows, columns = np.nonzero(nearest < tree.n)
                tried = nearest[rows, columns] if members is None else members[nearest[rows, columns]]
                close = distances[rows, columns] <= self._radii[tried]
                rows, tried = chosen[rows[close]], tried[close]
                found = barycentric(gather(self._points, self._cells[tried]), at[rows].T)
                inside = np.flatnonzero(found.min(axis=0) >= -_SLACK)
                inside = inside[np.unique(rows[inside], return_index=True)[1]]
                cells[rows[inside]], hats[rows[inside]] = tried[inside], found.T[inside]
                left.append(chosen[(cells[chosen] < 0) & (nearest[:, -1] < tree.n)])
            return np.concatenate(left)

        # Neighbours in turn take the same path through the trees. Each query starts from the nearest
        # again, since two queries need not break ties alike.
        pending = np.lexsort(np.floor(at / 4).T)
        for ranks in (range(1, 2), range(1, 5), range(1, 13)):
            pending = attempt(pending, self._tree, None, self._radii.max(), ranks)
        if not len(pending):
            return cells, hats
        for members, tree in self._by_size:
            left, ranks = pending[cells[pending] < 0], range(1, 17)
            while len(left):
                left = attempt(left, tree, members, self._radii[members].max(), ranks)
                ranks = range(1, 4 * ranks.stop)
        return cells, hats

    @cached_property
    def _by_size(self) -> list[tuple[Indices, KDTree]]:
        """A tree for each size, so that the many small cells of a graded mesh do not hide a large one."""
        sizes = np.floor(np.log2(self._radii.max() / self._radii))
        classes = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [(members, KDTree(self._centres[members], balanced_tree=False)) for members in classes]

"""Components and spanning forests of a graph that one rank holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from driftcell import _kernels
from driftcell.base.arrays import Indices, Reals


def components(count: int, groups: Indices) -> tuple[int, Indices]:
    """The number of components among `count` nodes, and each node's. Every row of `groups` joins its nodes.

    The components are numbered in the order of their least nodes.
    """
    labels = np.empty(count, np.int32)
    return _kernels.components(np.ascontiguousarray(groups, np.int32), count, labels), labels


def edge_components(count: int, tails: Indices, heads: Indices) -> tuple[int, Indices]:
    """The result of `components` for edges that run from `tails` to `heads`."""
    return components(count, np.column_stack([tails, heads]))


def simple_edges(count: int, tails: Indices, heads: Indices) -> tuple[Indices, Indices]:
    """The edges without loops and repeats."""
    proper = np.flatnonzero(tails != heads)
    graph = _graph(count, tails.take(proper), heads.take(proper)).tocoo()
    return graph.row, graph.col


def heights(labels: Indices, tails: Indices, heads: Indices, rises: Indices) -> Indices:
    """For each node, the sum of the edges' `rises`, (edges, k), on some way from the first node of its component.

    It takes a pass for each step of the longest way. For shallow graphs that is quicker than to import SciPy.
    """
    tails, heads, rises = np.append(tails, heads), np.append(heads, tails), np.concatenate([rises, -rises])
    found, is_reached = np.zeros((len(labels), rises.shape[1]), np.int64), np.zeros(len(labels), bool)
    is_reached[np.unique(labels, return_index=True)[1]] = True
    while len(onward := np.flatnonzero(is_reached[tails] & ~is_reached[heads])):
        reached, first = np.unique(heads[onward], return_index=True)
        found[reached], is_reached[reached] = found[tails[onward[first]]] + rises[onward[first]], True
    return found


def _graph(count: int, tails: Indices, heads: Indices) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(count, count))


class Forest:
    """A shallow tree in each component of a graph. Its edges run from `tails` to `heads`, may repeat and be loops."""

    def __init__(self, count: int, tails: Indices, heads: Indices) -> None:
        from scipy.sparse import csgraph

        self._edge_count = len(tails)
        trees, self.labels = edge_components(count, tails, heads)
        roots = np.empty(trees, np.int64)
        roots[self.labels] = np.arange(count)
        # One search reaches all trees from a last node above their roots.
        joined = _graph(count + 1, tails, heads) + _graph(count + 1, np.full_like(roots, count), roots)
        self._parents = csgraph.breadth_first_order(joined, count, directed=False)[1]
        self._parents[count] = count

        self._edges, self._signs = np.zeros(count, np.int64), np.zeros(count, np.int8)  # from each node's parent
        for sign, parents, children in ((1, tails, heads), (-1, heads, tails)):
            chosen = np.flatnonzero(self._parents.take(children) == parents)
            self._edges[children[chosen]], self._signs[children[chosen]] = chosen, sign

    def flows(self, sources: Reals) -> Reals:
        """Flows along the edges that carry each node's source away. What a tree has over stays at its root."""
        below = np.append(sources, 0)
        for ancestors in self._doublings():
            below += np.bincount(ancestors, below, len(below))
            below[-1] = 0
        flows, inner = np.zeros(self._edge_count), np.flatnonzero(self._signs)
        flows[self._edges[inner]] = -self._signs[inner] * below[inner]
        return flows

    def _doublings(self) -> Iterator[Indices]:
        """The ancestors 1, 2, 4, … steps up, which takes the place of a loop over the nodes."""
        ancestors = self._parents.astype(np.intp)
        while ancestors.min() < len(ancestors) - 1:
            yield ancestors
            ancestors = ancestors.take(ancestors)

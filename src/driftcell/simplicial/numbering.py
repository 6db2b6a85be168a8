"""Numbering the points of a grid, and things that are equal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Indices


def row_keys(rows: Indices) -> Indices:
    """An integer for each row of non-negative integers, the same only for equal rows."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def without_gaps(numbers: Indices) -> Indices:
    """New numbers in the same order, from 0. The old ones must not be much larger than their count."""
    used = np.zeros(numbers.max() + 1, bool)
    used[numbers] = True
    renamed: Indices = np.cumsum(used, dtype=np.int32 if len(used) < 2**31 else np.int64)
    return renamed[numbers] - 1


def by_first_use(numbers: Indices) -> tuple[Indices, Indices]:
    """New numbers, from 0 in the order in which they first occur, and the flat place of each first occurrence."""
    _, first, inverse = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    renamed = np.empty(len(order), np.int32)
    renamed[order] = np.arange(len(order))
    return renamed[inverse].reshape(numbers.shape), first[order]


def open_grid(axes: Sequence[Indices]) -> list[Indices]:
    """Index arrays that broadcast to a grid whose last array axis, the fastest, is x."""
    return [indices.reshape((-1,) + (1,) * axis) for axis, indices in enumerate(axes)]


def flat_numbers(indices: Sequence[Indices], shape: Sequence[int]) -> Indices:
    """Numbers in a grid of `shape`, with x fastest."""
    number = np.zeros((), np.int64)
    for axis in reversed(range(len(shape))):
        number = number * shape[axis] + indices[axis]
    return number


def distinct_rows(rows: Indices) -> Indices:
    """The rows without repeats, sorted. np.unique along the first axis is slower."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.concatenate([np.ones(min(1, len(rows)), bool), (rows[1:] != rows[:-1]).any(axis=1)])]

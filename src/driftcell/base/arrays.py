"""Names for the array types, and what NumPy lacks for large and for tiny arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Values = NDArray[np.floating[Any]]  # in single or double precision
Precision = type[np.float32] | type[np.float64]
Indices = NDArray[np.integer[Any]]


def zeros(shape: tuple[int, ...], precision: type[Any]) -> NDArray[Any]:
    """On huge pages, which np.zeros does not ask for. Faults on small ones cost as much as several passes."""
    values = np.empty(shape, precision)
    values.view(np.uint8).fill(0)
    return values


def distance(first: Reals, second: Reals) -> float:
    """In the Euclidean norm of all entries, whose squares may underflow."""
    return math.hypot(*np.subtract(first, second).ravel())


def entry_scales(matrix: Reals) -> Reals:
    """√(A_ii A_jj), beside which each entry is judged. A blocked axis takes the smallest entry of the open ones."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    if roots.any():
        roots[roots == 0] = roots[roots > 0].min()
    return np.outer(roots, roots)


def distinct(rows: Reals) -> tuple[Reals, Indices]:
    """Each row once, and the place of every row among these. It is several times faster than np.unique by rows."""
    records = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, firsts, places = np.unique(records, return_index=True, return_inverse=True)
    return rows[firsts], places

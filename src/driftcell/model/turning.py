"""Whether a coefficient has other entries in turned axes, so that it matters in which axes it was written.

A rotation is a matrix whose columns are the turned axes. None stands for any rotation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression, Matrix, entries

_ROUND_OFF = 1e-12


def matrix_changes(matrix: Matrix, rotation: Reals | None, tolerance: float) -> bool:
    """The tolerance is relative to √(A_ii A_jj), so that a weak direction counts as much as a strong one."""
    n = len(matrix)
    for term in _terms(entries(matrix)).reshape(-1, n, n):
        turned = term[0, 0] * np.eye(n)
        if rotation is not None and not np.array_equal(term, turned):
            turned = rotation @ term @ rotation.T
        scales = np.sqrt(np.abs(np.outer(term.diagonal(), term.diagonal())))
        if (np.abs(turned - term) > tolerance * scales + _ROUND_OFF * np.abs(term).max()).any():
            return True
    return False


def vector_changes(vector: Sequence[Expression], rotation: Reals | None, tolerance: float) -> bool:
    """The tolerance is relative to the largest entry."""
    for term in _terms(vector):
        turned = np.zeros_like(term) if rotation is None else rotation @ term
        if np.abs(turned - term).max() > tolerance * np.abs(term).max():
            return True
    return False


def _terms(formulas: Sequence[Expression]) -> Reals:
    """The formulas are a combination of these rows: their constants, and the places of each formula that varies."""
    constants = [float(formula.value) if formula.is_constant else 0.0 for formula in formulas]
    varying = dict.fromkeys(formula for formula in formulas if not formula.is_constant)
    places = [[formula is one for formula in formulas] for one in varying]
    return np.array([constants, *places], float)

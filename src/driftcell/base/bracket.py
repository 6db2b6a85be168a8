"""The central value between a lower and an upper bound on the effective diffusion, and how far off it can be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals

_MOST_STEPS = 100  # of Newton's method, each of which may divide an entry by 4
_MEETING = 1e-10  # a relative gap that is only the margin of the lower bound for round-off
_SETTLED = 1e-14
_SINGULAR = 1e-11  # diagonal entries that are tied this closely change together


def central_value(lower: Reals, upper: Reals) -> Reals:
    """The matrix `upper`, shrunk until its diagonal holds the geometric means with the diagonal `lower`.

    A lower bound of 0 would make an open axis look blocked, so there the mean is the arithmetic one.
    """
    highs = upper.diagonal()
    means = np.where(lower > 0, np.sqrt(lower) * np.sqrt(highs), highs / 2)
    return with_diagonal(upper, np.where(lower > (1 - _MEETING) * highs, highs, means))


def with_diagonal(matrix: Reals, diagonal: Reals) -> Reals:
    """A positive semidefinite matrix C, deformed to another diagonal.

    Scaling its rows and columns would turn an oblique direction that is blocked, or nearly so, into one that conducts.
    Steps of C → (I + CΛ/2) C (I + CΛ/2)ᵀ with a diagonal Λ keep such a direction, and keep C semidefinite.
    """
    result, kept = np.zeros_like(matrix), diagonal > 0
    if not kept.any():
        return result
    roots = np.sqrt(diagonal[kept])
    scaled = matrix[np.ix_(kept, kept)] / np.outer(roots, roots)  # whose diagonal is to become 1
    for _ in range(_MOST_STEPS):
        sizes = np.sqrt(scaled.diagonal())
        correlation = scaled / np.outer(sizes, sizes)
        change = correlation * np.linalg.lstsq(correlation**2, sizes**-2 - 1, rcond=_SINGULAR)[0]
        length = np.abs(np.linalg.eigvals(change)).max()
        if length < _SETTLED:
            break
        step = sizes[:, None] * (np.eye(len(sizes)) + change / (2 * max(1, length)))
        scaled = step @ correlation @ step.T
    result[np.ix_(kept, kept)] = (correlation + correlation.T) / 2 * np.outer(roots, roots) + 0.0
    np.fill_diagonal(result, diagonal)
    return result


def largest_error(central: Reals, lower: Reals, upper: Reals) -> float:
    """A bound on the relative error of `central`, given that lower ≤ Ā ≤ upper as quadratic forms.

    It holds in the Frobenius norm, and for each entry over √(Ā_ii Ā_jj).
    """
    if not (is_open := central.diagonal() > 0).any():
        return 0.0
    central, lower, upper = (matrix[np.ix_(is_open, is_open)] for matrix in (central, lower, upper))
    off_centre, half_gap = np.abs(central - (lower + upper) / 2), (upper - lower) / 2
    radii, sizes = np.sqrt(half_gap.diagonal().clip(0)), np.sqrt(central.diagonal())
    by_entry = (off_centre + np.outer(radii, radii)) / np.outer(sizes, sizes)
    in_norm = (np.linalg.norm(off_centre) + np.linalg.norm(half_gap)) / np.linalg.norm(central)
    return float(max(by_entry.max(), in_norm))


def tortuosity_bounds(
    lower: Sequence[float], upper: Sequence[float], tortuosity: Sequence[float | None]
) -> list[list[float | None] | None]:
    """`tortuosity` is that of the diagonal `upper`, and so the low end. A lower bound of 0 leaves no high end."""
    return [
        None if least is None else [least, least * (high / low) if low > 0 else None]
        for low, high, least in zip(lower, upper, tortuosity, strict=True)
    ]

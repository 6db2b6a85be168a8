"""What every search for jumps is made of: sampling, closing in on a jump, and telling it from a steep slope.

Only values are used, so all of this serves formulas and Python functions alike. A *place* is a point in fractions of
the cell's sides. A *sampler* maps places of shape (..., n) to values of shape (..., columns).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, evaluate
from driftcell.model.unit_cell import UnitCell, scattered_places

Sampler = Callable[[Reals], Reals]

NEAR = 1e-9  # how far from a jump, in sides, its one-sided limits are taken
FLANK = 16  # a jump outweighs the change over this many times that distance; a cusp does not
JUMP = 1e-5  # of the coefficient's size at that place
_PARTS, _ROUNDS = 8, 9  # of closing in, which leaves 1e-8 of a segment
_OFF_CENTRE = 0.93  # so that no part of a segment ends on a jump at its centre


def finite(values: Reals) -> Reals:
    return np.where(np.isfinite(values), values, np.nan)


def sample(expressions: Sequence[Expression], domain: UnitCell, places: Reals) -> Reals:
    """A column for each expression, with NaN for what is not finite."""
    values = evaluate(expressions, domain.points(places).reshape(-1, domain.dimension))
    return finite(values).reshape(*places.shape[:-1], len(expressions))


def sample_anywhere(expression: Expression, domain: UnitCell, places: Reals) -> Reals:
    """One column, at places that may lie beyond the cell. It is NaN if a Python function fails there, as it may."""
    try:
        return sample([expression], domain, places)
    except CaseError:
        return np.full((*places.shape[:-1], 1), np.nan)


def greatest_sizes(expressions: Sequence[Expression], domain: UnitCell) -> Reals:
    """The greatest absolute value of each expression in a small sample."""
    return np.nan_to_num(np.abs(sample(expressions, domain, scattered_places(domain, 256)))).max(axis=0)


def moved_to(places: Reals, axis: int, heights: ArrayLike) -> Reals:
    """Copies of `places` with their coordinate along `axis` set to `heights`, which broadcast against them."""
    shape = np.broadcast_shapes(np.shape(heights), places.shape[:-1])
    moved = np.broadcast_to(places, (*shape, places.shape[-1])).copy()
    moved[..., axis] = heights
    return moved


def row_across(places: Reals, axis: int, reach: float = NEAR) -> Reals:
    """Four places in a row for each, two on either side of it, as `jumps_in` wants them."""
    return moved_to(places, axis, places[:, axis] + np.array([[-FLANK], [-1], [1], [FLANK]]) * reach)


def jumps_in(values: Reals, scales: Reals) -> Reals:
    """From values at four points in a row, the rise between the middle two if it is a jump, or else zero."""
    with np.errstate(all="ignore"):
        before, rise, after = np.diff(values, axis=0)
        return np.where(np.abs(rise) > np.abs(before) + np.abs(after) + JUMP * scales[1:3].max(axis=0), rise, 0.0)


def close_in(
    sampler: Sampler, starts: Reals, widths: Reals | float, axis: int, least: float | None = None
) -> tuple[Reals, Reals]:
    """In each segment along `axis`, follow the part whose rise stands out, until only a jump would leave a rise.

    Returns the places, and the rises by column. With `least`, a segment is given up once no rise exceeds it.
    Without, a place where the value is not a number is followed too, since it may be 0/0 on the jump.
    """
    parts = np.broadcast_to(widths, len(starts))
    for _ in range(_ROUNDS):
        parts = parts / _PARTS
        places = moved_to(starts, axis, starts[:, axis] + np.outer(np.arange(_PARTS + 1), parts))
        with np.errstate(all="ignore"):
            rises = np.diff(sampler(places), axis=0)
            rises = rises if least is None else np.nan_to_num(rises)
            excess = np.abs(rises - np.sort(rises, axis=0)[_PARTS // 2 - 1])
        chosen = excess.max(axis=-1).argmax(axis=0), np.arange(len(starts))
        alive = slice(None) if least is None else excess[chosen].max(axis=-1) > least
        starts, parts, sizes = places[chosen][alive], parts[alive], excess[chosen][alive]
        if not len(starts):
            break
    return starts, sizes


def jumps_near(
    sampler: Sampler, places: Reals, axis: int, reach: float, least_size: float = 0.0
) -> tuple[Reals, NDArray[np.bool_]]:
    """The steepest place in the cell within about `reach` of each along `axis`, and whether the sampler jumps there.

    A jump is judged beside the values on its two sides, or beside `least_size` if they are smaller.
    """
    if not len(places):
        return places, np.zeros(0, bool)
    margin = 2 * FLANK * NEAR  # a jump at a face is another matter
    starts = (places[:, axis] - _OFF_CENTRE * reach).clip(margin, 1 - margin)
    ends = (places[:, axis] + reach).clip(margin, 1 - margin)
    steepest, _ = close_in(sampler, moved_to(places, axis, starts), ends - starts, axis, least=-1)
    row = sampler(row_across(steepest, axis))
    return steepest, jumps_in(row, np.fmax(np.abs(row), least_size)).any(axis=-1)

"""Coefficients that a program gives as NumPy functions of points."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, opaque
from driftcell.medium.unit_cell import UnitCell, scattered_points

Shape = tuple[int, ...]
_TRIAL = 7  # points, so that their axis cannot be taken for one of at most four components


def components(function: Callable[..., Any], key: str, domain: UnitCell, shapes: list[Shape]) -> Any:
    """Nested lists of expressions, for a function whose value at a point has one of `shapes`; -1 is any length.

    If the domain has time, a function that takes it also gets the time of each point.
    """
    n = len(domain.space_axes)
    with_time = _with_time(function) if domain.dimension > n else None
    function, width = (with_time, n + 1) if with_time else (function, n)

    def at_points(points: Reals) -> Reals:
        try:
            values = np.asarray(function(points[:, :n].copy(), *points[:, n:].T.copy()))
            return values.astype(float, casting="same_kind", copy=False)
        except MemoryError:
            raise
        except Exception as error:
            raise CaseError(key, f"the function failed on points of shape {points[:, :n].shape}: {error!r}") from error

    trial_points = domain.to_cartesian(scattered_points(domain, _TRIAL))[:, :width]
    trial = at_points(trial_points)
    is_constant = trial.shape[:1] != (_TRIAL,)
    shape = trial.shape if is_constant else trial.shape[1:]
    wanted = " or ".join(str(("m", *option)).replace("'", "").replace("-1", "k") for option in shapes)
    rule = f"for points of shape (m, {n}) the function must return {wanted}, with a row for each point"
    if any(len(shape) == len(option) and all(map(_fits, shape, option)) for option in shapes):
        kept = shape
    elif math.prod(shape) == 1 and (() in shapes or n == 1):
        kept = min(shapes, key=len)
    else:
        raise CaseError(key, f"{rule}; for m = {_TRIAL} it gave {trial.shape}.")

    def on_axes(*axes: Reals) -> Reals:
        points = np.stack(np.broadcast_arrays(*axes), axis=-1)
        flat = points.reshape(-1, width)
        values = at_points(flat)
        # A function written for one point takes y[0] for a coordinate, and would pass for a constant.
        if not (np.array_equal(values, trial) if is_constant else values.size == len(flat) * math.prod(shape)):
            raise CaseError(
                key, f"{rule}; for m = {len(flat)} it gave {values.shape}. The first coordinate is y[:, 0]."
            )
        values = np.broadcast_to(values, (len(flat), *shape)) if is_constant else values
        return values.reshape(points.shape[:-1] + kept)

    again = on_axes(*trial_points[:1:-1].T).reshape(-1, *shape)
    slack = 1e-6 * np.abs(np.nan_to_num(trial)).max(initial=0)
    if not is_constant and not np.allclose(again, trial[:1:-1], rtol=0, atol=slack, equal_nan=True):
        raise CaseError(key, f"{rule}, but its value at one point depends on the others, or on chance.")
    whole = opaque(on_axes, *domain.cartesian_coordinates()[:width])
    parts = np.empty(kept, dtype=Expression)
    for index in np.ndindex(kept):
        parts[index] = opaque(itemgetter((..., *index)), whole)
    return parts.tolist()


def _with_time(function: Callable[..., Any]) -> Callable[[Reals, Reals], Any] | None:
    """As a function of points and times, if it has a later argument called t, or a second one that is required."""
    try:
        later = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    if any(each.name == "t" and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in later):
        return lambda points, times: function(points, t=times)
    positional = (each for each in later[:1] if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD))
    return function if any(each.default is each.empty for each in positional) else None


def _fits(length: int, wanted: int) -> bool:
    return length == wanted or (wanted == -1 and length > 0)

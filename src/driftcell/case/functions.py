"""Coefficients that a program gives as NumPy functions of points."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, opaque
from driftcell.formulas.parser import builtin_names
from driftcell.medium.unit_cell import UnitCell, scattered_points

Shape = tuple[int, ...]
OfPoints = Callable[[Reals], Any]
_TRIAL = 7  # points, so that their axis cannot be taken for one of at most four components


def components(function: Callable[..., Any], key: str, domain: UnitCell, shapes: list[Shape]) -> Any:
    """Nested lists of expressions, for a function whose value at a point has one of `shapes`; -1 is any length.

    Its arguments say how it is called: with the points as one array, or with each coordinate that it names.
    """
    n, arguments = len(domain.space_axes), _arguments(function)
    names = {name: node.value for name, node in builtin_names(n, domain.dimension > n).items() if name != "pi"}
    axes = {each.name: names[each.name] for each in arguments if each.name in names}
    required = [each.name for each in arguments if each.default is each.empty]
    takes_coordinates = bool(required) and set(required) <= set(axes)
    by_coordinates = _of_coordinates(function, arguments, axes), n + ("t" in axes)
    if takes_coordinates and len(set(required) - {"t"}) > 1:
        return _components(*by_coordinates, key, domain, shapes)
    with_time = _with_time(function, arguments, n) if "t" in names else None
    if len(required) > (2 if with_time else 1):
        time = ", t" if "t" in names else ""
        raise CaseError(
            key,
            f"the function takes ({', '.join(required)}). Write 'lambda {', '.join('xyzw'[:n])}{time}:' for the "
            f"coordinates, or 'lambda points{time}:' for an array of shape (m, {n}). It is given no parameters."
            + (" Only a case with a period has the time t." if "t" in required and not time else ""),
        )
    try:
        return _components(with_time or function, n + bool(with_time), key, domain, shapes)
    except CaseError:
        if n == 1 and takes_coordinates:  # there x alone may be either
            with suppress(CaseError):
                return _components(*by_coordinates, key, domain, shapes)
        raise


def _components(function: OfPoints, width: int, key: str, domain: UnitCell, shapes: list[Shape]) -> Any:
    """`function` takes points of so many columns."""
    n = len(domain.space_axes)

    def at_points(points: Reals) -> Reals:
        try:
            values = np.asarray(function(points.copy()))
            return values.astype(float, casting="same_kind", copy=False)
        except MemoryError:
            raise
        except Exception as error:
            cause = f"the function failed on points of shape {(len(points), n)}: {error!r}."
            raise CaseError(key, f"{cause} It gets many at once, so it needs np.sin, np.where and the like.") from error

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


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those that have a name of their own, if Python can tell."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def _with_time(function: Callable[..., Any], arguments: list[inspect.Parameter], n: int) -> OfPoints | None:
    """If it has a later argument called t, or a second one that is required. The time follows the n coordinates."""
    later = arguments[1:]
    if any(each.name == "t" and each.kind != each.POSITIONAL_ONLY for each in later):
        return lambda points: function(points[:, :n].copy(), t=points[:, n].copy())
    if any(each.default is each.empty and each.kind != each.KEYWORD_ONLY for each in later[:1]):
        return lambda points: function(points[:, :n].copy(), points[:, n].copy())
    return None


def _of_coordinates(function: Callable[..., Any], arguments: list[inspect.Parameter], axes: dict[str, int]) -> OfPoints:
    """The function may list its components first, as one writes a vector, or put them last."""

    def stacked(value: Any, count: int) -> Any:
        if isinstance(value, list | tuple):
            return np.stack([stacked(entry, count) for entry in value], axis=1)
        array = np.asarray(value)
        if array.ndim > 1 and array.shape[-1] == count:
            return np.moveaxis(array, -1, 0)
        return array if array.shape[:1] == (count,) else np.broadcast_to(array, (count, *array.shape))

    def of_points(points: Reals) -> Any:
        # With as few points as components, the shape would not tell which is which.
        padded = np.resize(points, (_TRIAL, points.shape[1])) if 0 < len(points) < _TRIAL else points
        given = {name: padded[:, axis].copy() for name, axis in axes.items()}
        first = [given.pop(each.name, each.default) for each in arguments if each.kind == each.POSITIONAL_ONLY]
        return stacked(function(*first, **given), len(padded))[: len(points)]

    return of_points


def _fits(length: int, wanted: int) -> bool:
    return length == wanted or (wanted == -1 and length > 0)

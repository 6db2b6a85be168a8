"""Coefficients that a program gives as NumPy functions of points."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, opaque
from driftcell.formulas.parameters import folded
from driftcell.formulas.parser import builtin_names
from driftcell.model.unit_cell import UnitCell, scattered_points

Shape = tuple[int, ...]
OfPoints = Callable[[Reals], Any]
_TRIAL = 7  # points, so that their axis cannot be taken for one of at most four components
_PROBES = 64  # points that are tried one by one
_NEAR_HALF = 0.50001
_LIKE_A_COORDINATE = re.compile(r"[xyzw][1-4]?|t", re.IGNORECASE)


def components(
    function: Callable[..., Any], key: str, domain: UnitCell, shapes: list[Shape], parameters: Mapping[str, Expression]
) -> Any:
    """Nested lists of expressions, for a function whose value at a point has one of `shapes`; -1 is any length.

    Its arguments say how it is called: with the points as one array, or with each coordinate that it names.
    """
    n, arguments = len(domain.space_axes), _arguments(function)
    further = {axis.name: index for index, axis in enumerate(domain.further, n)}
    has_time = "t" in further
    names = {name: node.value for name, node in builtin_names(n).items() if name != "pi"} | further
    capitals = {each.name for each in arguments if each.default is each.empty} - {*parameters}
    names |= {name.upper(): names[name] for name in "xyzw"[:n] if name.upper() in capitals}  # as from np.meshgrid
    axes = {each.name: names[each.name] for each in arguments if each.name in names}
    # The first argument may be the points, whatever its name.
    known = [each for each in arguments[1:] if each.name in parameters and each.kind != each.POSITIONAL_ONLY]
    required = [each.name for each in arguments if each.default is each.empty and each not in known]
    time = ", t" if has_time else ""
    ways = (
        f"Write 'lambda {', '.join('xyzw'[:n])}{time}:' for the coordinates, or 'lambda points{time}:' for an array "
        f"of shape (m, {n})."
    )
    # An argument with a default gets the points if there is no other.
    positions = [name for name in required or [each.name for each in arguments[:1]] if axes.get(name, 0) < n]
    if n > 1 and len(positions) == 1 and _LIKE_A_COORDINATE.fullmatch(positions[0]):
        raise CaseError(key, f"a function of {positions[0]} alone could mean that coordinate, or all of them. {ways}")
    takes_coordinates = bool(required) and set(required) <= set(axes)
    given = {each.name: parameters[each.name] for each in known if takes_coordinates or each.default is each.empty}
    function = partial(function, **{name: float(folded(node).value) for name, node in given.items()})
    traced = partial(_components, key=key, domain=domain, shapes=shapes, parameters=[*given.values()])
    if takes_coordinates:
        columns = sorted({*range(n), *axes.values()})
        in_columns = {name: columns.index(axis) for name, axis in axes.items()}
        return traced(_of_coordinates(function, arguments, in_columns, n), columns)
    if variable := next((name for name in axes if name in further and name != "t"), None):
        example = f"lambda {', '.join('xyzw'[:n])}, {variable}:"
        raise CaseError(key, f"a function of the variable {variable} must name each coordinate, as in '{example}'.")
    with_time = _with_time(function, [each for each in arguments if each not in known], n) if has_time else None
    if len(required) > (2 if with_time else 1):
        cause = f"the function takes ({', '.join(required)}). {ways}"
        if "t" in required and not has_time:
            raise CaseError(key, f"{cause} Only a case with a period has the time t.")
        raise CaseError(key, f"{cause} Any further argument must have the name of a constant parameter of the case.")
    return traced(with_time, [*range(n), further["t"]]) if with_time else traced(function, [*range(n)])


def _components(
    function: OfPoints,
    columns: list[int],
    key: str,
    domain: UnitCell,
    shapes: list[Shape],
    parameters: list[Expression],
) -> Any:
    """`function` takes points with the coordinates in `columns`, and has been given the values of `parameters`."""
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

    trial_points = domain.to_cartesian(scattered_points(domain, _TRIAL))[:, columns]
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
        flat = points.reshape(-1, len(columns))
        values = at_points(flat)
        # A function written for one point takes y[0] for a coordinate, and would pass for a constant.
        if not (np.array_equal(values, trial) if is_constant else values.size == len(flat) * math.prod(shape)):
            raise CaseError(
                key, f"{rule}; for m = {len(flat)} it gave {values.shape}. The first coordinate is points[:, 0]."
            )
        values = np.broadcast_to(values, (len(flat), *shape)) if is_constant else values
        return values.reshape(points.shape[:-1] + kept)

    # A small inclusion most often lies at the centre.
    centre = domain.samples(np.full(domain.dimension, _NEAR_HALF))
    probes = domain.to_cartesian(np.vstack([scattered_points(domain, _PROBES), centre]))[:, columns]
    together = on_axes(*probes.T).reshape(len(probes), -1)
    if (is_constant and _reads_its_points(function, probes)) or not _is_pointwise(at_points, probes, together):
        raise CaseError(
            key,
            f"{rule}, but its value at one point depends on the others, or on chance. For example, np.max and "
            "np.linalg.norm take all the points together, while np.maximum and np.hypot take each alone."
            + (" The first coordinate is points[:, 0]." if is_constant else ""),
        )
    whole = opaque(on_axes, *(domain.cartesian_coordinates()[axis] for axis in columns))
    parts = np.empty(kept, dtype=Expression)
    for index in np.ndindex(kept):
        parts[index] = opaque(partial(_entry, index), whole, *parameters)
    return parts.tolist()


def _entry(index: Shape, values: Reals, *parameters: float) -> Reals:
    """One component. The parameters are its arguments only so that the graph shows what it depends on."""
    return values[(..., *index)]


def _reads_its_points(function: OfPoints, points: Reals) -> bool:
    """Whether it fails on points that have their shape but no values."""
    try:
        function(np.full(points.shape, None))
    except Exception:  # the user's own, of any type
        return True
    return False


def _is_pointwise(at_points: OfPoints, points: Reals, together: Reals) -> bool:
    """Whether it gives the same rows for fewer points, down to one."""
    slack = 1e-6 * np.abs(together[np.isfinite(together)]).max(initial=0)
    for part in (slice(_TRIAL, 0, -1), *(slice(k, k + 1) for k in range(len(points)))):
        with suppress(CaseError):  # it need not work on a single point
            found, wanted = at_points(points[part]).ravel(), together[part].ravel()
            if found.size == wanted.size and not np.allclose(found, wanted, rtol=0, atol=slack, equal_nan=True):
                return False
    return True


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The arguments that have a name of their own, if Python can tell."""
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def _with_time(function: Callable[..., Any], arguments: list[inspect.Parameter], n: int) -> OfPoints | None:
    """The function of n coordinates and the time, if a later argument is called t or the second is required."""
    later = arguments[1:]
    if any(each.name == "t" and each.kind != each.POSITIONAL_ONLY for each in later):
        return lambda points: function(points[:, :n].copy(), t=points[:, n].copy())
    if any(each.default is each.empty and each.kind != each.KEYWORD_ONLY for each in later[:1]):
        return lambda points: function(points[:, :n].copy(), points[:, n].copy())
    return None


def _of_coordinates(
    function: Callable[..., Any], arguments: list[inspect.Parameter], axes: dict[str, int], n: int
) -> OfPoints:
    """The function may list its components first, as one writes a vector, or put them last.

    In one dimension it gets columns, so that x is the coordinate and also the array of points.
    """

    def stacked(value: Any, count: int) -> Any:
        if isinstance(value, list | tuple):
            return np.stack([stacked(entry, count) for entry in value], axis=1)
        array = np.asarray(value)
        if n == 1 and array.shape[-2:] == (count, 1):
            array = array[..., 0]
        if array.ndim > 1 and array.shape[-1] == count:
            return np.moveaxis(array, -1, 0)
        return array if array.shape[:1] == (count,) else np.broadcast_to(array, (count, *array.shape))

    def of_points(points: Reals) -> Any:
        # With as few points as components, the shape would not tell which is which.
        padded = np.resize(points, (_TRIAL, points.shape[1])) if 1 < len(points) < _TRIAL else points
        given = {name: padded[:, [axis]] if n == 1 else padded[:, axis].copy() for name, axis in axes.items()}
        first = [given.pop(each.name, each.default) for each in arguments if each.kind == each.POSITIONAL_ONLY]
        return stacked(function(*first, **given), len(padded))[: len(points)]

    return of_points


def _fits(length: int, wanted: int) -> bool:
    return length == wanted or (wanted == -1 and length > 0)

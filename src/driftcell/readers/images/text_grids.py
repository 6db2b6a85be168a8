"""The grids of PLUMED and Colvars. Each row holds a point and its values, and the first variable is x."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.readers.images.coordinates import Coordinate, with_coordinates
from driftcell.readers.images.stack import Stack, chosen_dataset, sliced
from driftcell.readers.sources import ArrayFile


def open_plumed(file: ArrayFile, resources: ExitStack) -> Stack:
    text = file.path.read_text("utf-8-sig", "replace")
    names, settings = text.partition("\n")[0].split()[2:], dict(re.findall(r"#! SET +(\S+) +(\S+)", text))
    variables = [name for name in names if f"nbins_{name}" in settings]
    if not variables:
        raise InputError("it is a series of PLUMED, and no grid. Make one with plumed sum_hills or DUMPGRID.")
    derivatives = tuple(f"_{name}" for name in variables)  # as in der_phi or dfes_phi
    columns = names[len(variables) :]
    column = chosen_dataset([name for name in columns if file.dataset or not name.endswith(derivatives)], file)
    # Some writers count the bins, and some the points.
    counts = [(int(settings[f"nbins_{name}"]), int(settings[f"nbins_{name}"]) + 1) for name in variables]
    points, values = _grid(text, counts)
    for k, name in enumerate(variables):
        if settings.get(f"periodic_{name}") != "true":
            continue
        period = _number(settings[f"max_{name}"]) - _number(settings[f"min_{name}"])
        steps = round(period * (len(points[k]) - 1) / np.ptp(points[k]))
        if len(points[k]) not in (steps, steps + 1):
            raise InputError(f"its points do not span the period of {name}. It is cut short, or is a part of a grid.")
        # Some writers list the first point again, a period later.
        points[k], values = points[k][:steps], values.take(range(steps), axis=-2 - k)
    return _stack(points, values[..., [columns.index(column)]])


def _number(text: str) -> float:
    """PLUMED writes the ends of an angle as -pi and pi, or as 2pi or 2*pi."""
    factor, pi, _ = text.lower().replace("*", "").partition("pi")
    return float(factor + "1" if factor in ("", "+", "-") else factor) * (math.pi if pi else 1)


def open_colvars(file: ArrayFile, resources: ExitStack) -> Stack:
    text = file.path.read_text("utf-8-sig", "replace")
    first, *lines = text.split("\n", 5)
    n = int(first[1:])
    return _stack(*_grid(text, [(int(line[1:].split()[2]),) for line in lines[:n]]))


def _grid(text: str, counts: Sequence[tuple[int, ...]]) -> tuple[list[Reals], Reals]:
    """The points along each axis, and the values [z, y, x, column]. The header allows `counts` of points."""
    rows, n = np.loadtxt(text.splitlines(), ndmin=2), len(counts)
    points, places = zip(*(np.unique(rows[:, k], return_inverse=True) for k in range(n)), strict=True)
    shape = tuple(map(len, points))
    is_declared = all(side in allowed for side, allowed in zip(shape, counts, strict=True))
    if not (is_declared and len(rows) == math.prod(shape) == len(np.unique(np.ravel_multi_index(places, shape)))):
        raise InputError(f"its {len(rows)} rows do not list each point once. It is cut short, or holds several grids.")
    return list(points), rows[np.lexsort(places), n:].reshape(*shape[::-1], -1)


def _stack(points: list[Reals], values: Reals) -> Stack:
    n = len(points)
    coordinates = {n - 1 - k: Coordinate(f"in column {k + 1}", sliced(each)) for k, each in enumerate(points)}
    return with_coordinates(replace(sliced(values), axes="?" * n + "c"), coordinates)

"""The grids of PLUMED and Colvars. Each row holds a point and its values, and the first variable is x."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from driftcell.base.errors import InputError
from driftcell.readers.images.lengths import even_step
from driftcell.readers.images.stack import Stack, chosen_dataset, sliced
from driftcell.readers.sources import ArrayFile


def open_plumed(file: ArrayFile, resources: ExitStack) -> Stack:
    text = file.path.read_text("utf-8-sig", "replace")
    names, settings = text.partition("\n")[0].split()[2:], dict(re.findall(r"#! SET +(\S+) +(\S+)", text))
    variables = [name for name in names if f"nbins_{name}" in settings]
    if not variables:
        raise InputError("it is a series of PLUMED, and no grid. Make one with plumed sum_hills or DUMPGRID.")
    columns = [name for name in names[len(variables) :] if file.dataset or not name.startswith("der_")]
    # Along a variable that is not periodic, some versions count the bins and some the points.
    bins = [(int(settings[f"nbins_{name}"]), settings.get(f"periodic_{name}") == "true") for name in variables]
    counts = [(count,) if is_periodic else (count, count + 1) for count, is_periodic in bins]
    column = names.index(chosen_dataset(columns, file))
    return _grid(text, counts, slice(column, column + 1))


def open_colvars(file: ArrayFile, resources: ExitStack) -> Stack:
    text = file.path.read_text("utf-8-sig", "replace")
    first, *lines = text.split("\n", 5)
    n = int(first[1:])
    return _grid(text, [(int(line[1:].split()[2]),) for line in lines[:n]], slice(n, None))


def _grid(text: str, counts: Sequence[tuple[int, ...]], columns: slice) -> Stack:
    """`counts` has the numbers of points that the header allows along each axis."""
    rows, n = np.loadtxt(text.splitlines(), ndmin=2), len(counts)
    points, places = zip(*(np.unique(rows[:, k], return_inverse=True) for k in range(n)), strict=True)
    shape = tuple(map(len, points))
    is_declared = all(side in allowed for side, allowed in zip(shape, counts, strict=True))
    if not (is_declared and len(rows) == math.prod(shape) == len(np.unique(np.ravel_multi_index(places, shape)))):
        raise InputError(f"its {len(rows)} rows do not list each point once. It is cut short, or holds several grids.")
    values = rows[np.lexsort(places), columns].reshape(*shape[::-1], -1)
    spacing = {axis: even_step(each, "its grid") for axis, each in zip("xyz", points, strict=False) if len(each) > 1}
    return replace(sliced(values), axes=("zyx"[-n:] if n < 4 else "?" * n) + "c", spacing=spacing)

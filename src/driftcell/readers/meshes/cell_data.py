"""Labels from arrays on the cells, in the formats that have no other place for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices
from driftcell.readers.meshes.contents import Group, groups_by_label


def label_groups(array: str, values: NDArray[Any], cells: Indices, names: Mapping[int, str]) -> list[Group]:
    """A group for each value, if each of `cells` has a whole number. `names` are those of Gmsh's physical groups."""
    numeric = values.dtype.kind in "biuf" and len(values) == len(cells)
    if not (numeric and np.all((np.abs(values) < 2**53) & (values == np.rint(values)))):
        return []
    if array == "gmsh:physical" and not values.any():
        return []
    groups = groups_by_label(values.astype(np.int64), {} if array == "gmsh:geometrical" else names)
    return [replace(group, cells=cells[group.cells]) for group in groups]

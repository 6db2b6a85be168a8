"""macro.h5, with its description for ParaView. See docs/macro.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.macroscopic.domain import Domain
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.ordering import Ordering
from driftcell.results.layout import MACRO_FILE, MACRO_XDMF, SLICE_GROUP, viewer_order
from driftcell.store import hdf5
from driftcell.store.hdf5 import Dataset
from driftcell.store.xdmf import describe

MACRO_VERSION = 1


def write_fields(folder: Path, domain: Domain, fields: Mapping[str, Reals]) -> None:
    """Collective. Raises OSError."""
    setting, n = domain.setting, domain.space.dimension
    attributes = {
        "format_version": MACRO_VERSION,
        "sides": setting.box.sides,
        "resolution": setting.resolution,
        "epsilon": np.array(setting.epsilons, float),
    }
    datasets = _datasets(domain, fields, n)
    if n > 3:
        datasets |= {f"{SLICE_GROUP}/{name}": dataset for name, dataset in _datasets(domain, fields, 3).items()}
    hdf5.write(folder / MACRO_FILE, attributes, datasets, domain.comm)
    on_first_rank(domain.comm, lambda: describe(folder / MACRO_FILE, folder / MACRO_XDMF))


def _datasets(domain: Domain, fields: Mapping[str, Reals], axes: int) -> dict[str, Dataset]:
    """On the first `axes` axes: all of them, or three, through the middle of the fourth."""
    resolution, unwrapped = domain.setting.resolution, domain.mesh.unwrapped()
    layer = sum(count // 2 for count in resolution[axes:])

    def chosen(ids: Indices, total: int) -> tuple[Indices, Ordering]:
        rows = np.flatnonzero(ids // total == layer)
        return rows, Ordering(ids[rows] - layer * total, total, domain.comm)

    point_rows, points = chosen(
        np.asarray(domain.mesh.vertex_ids()), math.prod(count + 1 for count in resolution[:axes])
    )
    cell_rows, cells = chosen(unwrapped.cell_ids, math.prod(resolution[:axes]))

    def at_points(values: Reals) -> Reals:
        return values[point_rows]

    width, corners = max(axes, 3), viewer_order(2**axes, axes)
    return {
        "mesh/points": Dataset(
            points, (width,), float, lambda: np.pad(domain.points[point_rows, :axes], ((0, 0), (0, width - axes)))
        ),
        "mesh/cells": Dataset(
            cells,
            (2**axes,),
            np.int32 if points.total < 2**31 else np.int64,
            lambda: unwrapped.cells[cell_rows[:, None], corners] - layer * points.total,
        ),
        **{f"fields/{name}": Dataset(points, (), float, partial(at_points, values)) for name, values in fields.items()},
    }

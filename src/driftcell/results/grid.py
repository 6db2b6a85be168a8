"""The fields of a grid or an image as arrays over its vertices."""

from __future__ import annotations

import math

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.results.fields import Fields
from driftcell.results.report import has_fixed_ends
from driftcell.simplicial.numbering import flat_numbers

_IN_SOLID = {"density": 0.0, "current": 0.0, "source_solution": 0.0, "corrector": np.nan, "corrector_gradient": np.nan}


def on_grid(fields: Fields, name: str, is_stored: bool) -> Reals:
    """Indexed [z, y, x]. Unless it `is_stored` at the vertices, the field is evaluated there."""
    names = [*_IN_SOLID, "points"]
    if name not in names:
        hint = " For one axis j, from 0, take [..., j] of 'corrector'." if str(name).startswith("corrector_") else ""
        raise InputError(f"there is no field {quoted(name)}. The names are: {', '.join(names)}.{hint}")
    unit_cell, resolution = fields.unit_cell, [int(count) for count in fields.attributes["resolution"]]
    counts = [count + 1 for count in resolution] if has_fixed_ends(fields.attributes) else resolution
    steps = np.divide(unit_cell.sides, resolution)
    if name == "points" or not is_stored:
        indices = np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1]
        points = unit_cell.to_cartesian(unit_cell.origin + indices * steps)
        return points if name == "points" else fields.evaluated(name, points)
    # Several points share a vertex on the faces of the cell, and where pores touch without being joined.
    values = fields.at_stored_points(name)
    points = unit_cell.from_cartesian(fields.arrays["mesh/points"][:, : len(counts)])
    places = [
        np.rint((points[:, k] - unit_cell.origin[k]) / steps[k]).astype(np.int64) % counts[k]
        for k in range(len(counts))
    ]
    vertices = flat_numbers(places, counts)
    shares = np.bincount(vertices, minlength=math.prod(counts))
    sums = np.stack(
        [np.bincount(vertices, column, len(shares)) for column in values.reshape(len(values), -1).T], axis=1
    )
    means = np.where(shares[:, None] > 0, sums / np.maximum(shares, 1)[:, None], _IN_SOLID[name])
    return means.reshape(*counts[::-1], *values.shape[1:])

"""The picture of the flow through the pores: its speed and its lines."""

from __future__ import annotations

from functools import partial

import numpy as np

from driftcell.results.fields import Fields
from driftcell.results.flow import StoredFlow, has_flow
from driftcell.results.pictures.conduction import vector_panels, views_along
from driftcell.results.pictures.figure import AXIS_NAMES
from driftcell.results.pictures.panels import Panel
from driftcell.results.pictures.sections import Section


def flow_panels(fields: Fields, cuts: list[Section]) -> list[Panel]:
    if not (has_flow(fields) and (forces := (flow := StoredFlow(fields)).forces)):
        return []
    views: list[tuple[Section, int | None]] = [(cut, None) for cut in cuts]
    if None not in forces:
        is_open = [axis in forces for axis in range(fields.unit_cell.dimension)]
        # Where both axes of a cut are blocked, the flow crosses it.
        views = [(cut, axis if is_open[axis] else is_open.index(True)) for cut, axis in views_along(cuts, is_open)]
        views = views[: len(forces)] if len(cuts) == 1 else views
    velocity = partial(flow.values, "velocity")
    vectors = [
        cut.arranged(np.where(cut.location.solid[:, None], np.nan, velocity(cut.points, forces[axis], True)))
        for cut, axis in views
    ]
    titles = [
        "Velocity" if axis is None else f"Velocity for a unit force along ${AXIS_NAMES[axis]}$" for _, axis in views
    ]
    return vector_panels([cut for cut, _ in views], vectors, titles)

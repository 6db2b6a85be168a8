"""The times at which coefficients with a period jump, everywhere at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, apply, has_function, nodes
from driftcell.formulas.intervals import bounds
from driftcell.formulas.operations import may_jump
from driftcell.model.boxes import narrow
from driftcell.model.faces import face_jump
from driftcell.model.features import Features
from driftcell.model.jumps import Jumps, find_jumps
from driftcell.model.model import Model
from driftcell.model.sampling import jumps_near, moved_to, sample
from driftcell.model.unit_cell import UnitCell

_SAME_TIME = 2e-9  # of the period; times are found ten times as closely
_SHORTEST_PULSE, _TALL = 1e-7, 200  # of the period; and times its surroundings, below which it is negligible
_MOST_SWITCHES = 1000


def find_switches(model: Model) -> tuple[float, ...]:
    """The times in order, from 0 to below the period. Raises CaseError if they are too many or too close."""
    time, domain = model.time_axis, model.domain
    if time is None:
        return ()
    formulas = [formula for formula in model.formulas if time in formula.axes]
    steps = [node for node in nodes(formulas) if may_jump(node.operation)]
    tests = [apply("not", step.arguments[0]) if step.operation == "where" else step for step in steps]
    # Bounds find a pulse that any sample would miss.
    of_time = [test for test in tests if test.axes == {time} and not test.is_opaque]
    suspects = {test: narrow([test], domain.as_box(), lambda bound: bound.broken, _SAME_TIME / 2) for test in of_time}
    if not all(left.complete for left in suspects.values()):
        raise _too_many()
    doubtful = np.concatenate([[0], *(left.centres[:, time] for left in suspects.values())])
    _refuse_short_pulses(formulas, domain, time, doubtful)
    found = [np.empty(0)]
    for test, left in suspects.items():
        places, is_jump = jumps_near(partial(sample, [test], domain), left.centres, time, left.width)
        found.append(places[is_jump, time].round(14))
    if has_function(formulas) or any(test.axes > {time} for test in tests):
        found.append(_on_several_lines(model))
    if any(face_jump(formula, domain, time) for formula in formulas):
        found.append(np.zeros(1))
    fractions = np.sort(np.concatenate(found))
    fractions = fractions[np.diff(fractions, prepend=-1) > _SAME_TIME]
    if len(fractions) > _MOST_SWITCHES:
        raise _too_many()
    return tuple((fractions * domain.sides[time]).tolist())


def off_switches(jumps: Jumps, switches: Sequence[float], period: float) -> Jumps:
    """The jumps that no time step ends on: those in space, and those that move. Time is their last axis."""
    gaps = np.abs(jumps.points[:, -1:] - np.divide(switches, period)).min(axis=1, initial=1.0)
    return jumps.where((jumps.axes < jumps.points.shape[1] - 1) | (gaps > _SAME_TIME))


def _refuse_short_pulses(formulas: Sequence[Expression], domain: UnitCell, time: int, fractions: Reals) -> None:
    """A pulse whose ends cannot be told apart gets no step. So no formula may be far larger at a time than beside."""
    graph, origin = nodes(formulas), np.zeros(domain.dimension)

    def sizes(start: float, end: float) -> Reals:
        """Bounds by formula and time. An interval that reaches over the end of the period goes on at its start."""
        found = []
        for turn in (-1, 0, 1):
            low, high = (fractions + turn + _SHORTEST_PULSE * side for side in (start, end))
            first = domain.points(moved_to(origin, time, low.clip(1e-15, 1 - 1e-15)))
            last = domain.points(moved_to(origin + 1, time, high.clip(1e-15, 1 - 1e-15)))
            limits = bounds(graph, first, last)
            found.append([np.where((high > 0) & (low < 1), limits[formula].size, 0) for formula in formulas])
        return np.max(found, axis=0)

    hidden = (sizes(-0.3, 0.3) > _TALL * np.maximum(sizes(-0.9, -0.6), sizes(0.6, 0.9))).any(axis=0)
    if hidden.any():
        when = fractions[hidden.argmax()] * domain.sides[time]
        raise CaseError(
            "period",
            f"the formulas have a pulse at t = {when:.6g} that lasts less than {_SHORTEST_PULSE:g} "
            "of it, which no time step can follow. Make the pulse longer and weaker.",
        )


def _on_several_lines(model: Model) -> Reals:
    """The times, in periods, at which several lines find a jump. One that moves crosses each at another time."""
    jumps = find_jumps(Features(model, lambda material: material.drift))
    fractions = np.sort(jumps.points[jumps.axes == model.time_axis, model.time_axis])
    return fractions[1:][np.diff(fractions) < _SAME_TIME / 2]


def _too_many() -> CaseError:
    return CaseError(
        "period", f"the formulas switch more than {_MOST_SWITCHES} times within it. Give their shortest period."
    )

"""The times at which coefficients with a period jump, everywhere at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.expression import Expression, apply, constant, has_function, nodes
from driftcell.formulas.intervals import bounds
from driftcell.formulas.operations import may_jump
from driftcell.model.features import Features
from driftcell.model.jumps import (
    FLANK,
    NEAR,
    Jumps,
    as_column,
    close_in,
    find_jumps,
    greatest_sizes,
    jumps_in,
    seam_gaps,
)
from driftcell.model.model import Model
from driftcell.model.unit_cell import Suspects, UnitCell, narrow, scattered_points

_SAME_TIME = 2e-9  # of the period; times are found ten times as closely
_SHORTEST_PULSE, _TALL = 1e-7, 200  # of the period; and times its surroundings, below which it is negligible
_MOST_SWITCHES = 1000


def find_switches(model: Model) -> tuple[float, ...]:
    """In order, from 0 to below the period. Raises CaseError if they are too many or too close."""
    time, domain = model.unit_cell.dimension, model.domain
    formulas = [formula for formula in model.formulas if time in formula.axes]
    steps = [node for node in nodes(formulas) if may_jump(node.operation)]
    tests = [apply("not", step.arguments[0]) if step.operation == "where" else step for step in steps]
    in_time = [test for test in tests if test.axes == {time} and not has_function([test])]
    suspects = {test: _suspects(test, domain) for test in in_time}
    _refuse_short_pulses(formulas, domain, np.concatenate([[0], *(left.points[:, time] for left in suspects.values())]))
    found = [_steps_of(test, left, domain) for test, left in suspects.items()]
    if has_function(formulas) or any(test.axes > {time} for test in tests):
        found.append(_on_several_lines(model))
    fractions = np.sort(np.concatenate([*found, [0.0] * any(_jumps_at_start(each, domain) for each in formulas)]))
    fractions = fractions[np.diff(fractions, prepend=-1) > _SAME_TIME]
    if len(fractions) > _MOST_SWITCHES:
        raise _too_many()
    return tuple((fractions * domain.sides[time]).tolist())


def off_switches(jumps: Jumps, switches: Sequence[float], period: float) -> Jumps:
    """Those that no time step ends on: the jumps in space, and those that move."""
    gaps = np.abs(jumps.points[:, -1:] - np.divide(switches, period)).min(axis=1, initial=1.0)
    return jumps.where((jumps.axes < jumps.points.shape[1] - 1) | (gaps > _SAME_TIME))


def _suspects(test: Expression, domain: UnitCell) -> Suspects:
    """Where a function of time alone may jump. Bounds find a pulse that any sample would miss."""
    box = UnitCell(domain.origin, domain.sides)  # in which a step in time counts as a break
    *_, left = narrow([test], box, lambda found: found[0].broken, _SAME_TIME / 2)
    if not left.complete:
        raise _too_many()
    return left


def _refuse_short_pulses(formulas: Sequence[Expression], domain: UnitCell, times: Reals) -> None:
    """A pulse whose ends cannot be told apart gets no step. So no formula may be far larger at `times` than beside."""
    period, graph = domain.sides[-1], nodes(formulas)

    def sizes(start: float, end: float) -> Reals:
        """By formula and time. An interval that reaches over the end of the period goes on at its start."""
        found = []
        for turn in (-1, 0, 1):
            low, high = (times / period + turn + _SHORTEST_PULSE * side for side in (start, end))
            corners = np.tile([domain.origin, np.add(domain.origin, domain.sides)], (len(times), 1, 1))
            corners[..., -1] = period * np.transpose([low, high]).clip(1e-15, 1 - 1e-15)
            limits = bounds(graph, corners[:, 0], corners[:, 1])
            found.append([np.where((high > 0) & (low < 1), limits[formula].size, 0) for formula in formulas])
        return np.max(found, axis=0)

    hidden = (sizes(-0.3, 0.3) > _TALL * np.maximum(sizes(-0.9, -0.6), sizes(0.6, 0.9))).any(axis=0)
    if hidden.any():
        raise CaseError(
            "period",
            f"the formulas have a pulse at t = {times[hidden.argmax()]:.6g} that lasts less than {_SHORTEST_PULSE:g} "
            "of it, which no time step can follow. Make the pulse longer and weaker.",
        )


def _steps_of(test: Expression, left: Suspects, domain: UnitCell) -> Reals:
    """Those of a function of time alone, as fractions of the period."""
    time, period = domain.dimension - 1, domain.sides[-1]
    if not len(left.points):
        return np.empty(0)
    # Twice a box, and shifted, so that a step on the end of one lies inside.
    starts = left.points - np.eye(time + 1)[time] * 0.93 * left.width * period
    places, _ = close_in(partial(as_column, test), starts, np.full(len(starts), 2 * left.width * period), time)
    around = places + np.multiply.outer([-FLANK, -1, 1, FLANK], np.eye(time + 1)[time:]) * NEAR * period
    sampled = as_column(test, around)[..., 0]
    fractions = places[jumps_in(sampled, np.abs(sampled)) != 0, time] / period
    return fractions[(fractions > FLANK * NEAR) & (fractions < 1 - FLANK * NEAR)].round(14)


def _on_several_lines(model: Model) -> Reals:
    """By sampling, as fractions of the period. A jump that moves passes each place at another time."""
    jumps = find_jumps(Features(model, lambda material: material.drift))
    fractions = np.sort(jumps.points[jumps.axes == model.unit_cell.dimension, -1])
    return fractions[1:][np.diff(fractions) < _SAME_TIME / 2]


def _jumps_at_start(formula: Expression, domain: UnitCell) -> bool:
    size = constant(greatest_sizes([formula], scattered_points(domain, 256))[0])
    return bool(seam_gaps(formula, size, domain, domain.dimension - 1)[0].any())


def _too_many() -> CaseError:
    return CaseError(
        "period", f"the formulas switch more than {_MOST_SWITCHES} times within it. Give their shortest period."
    )

"""A medium whose groups of axes are independent, solved a group at a time.

One mesh would need the cells of each group times those of the others, and one matrix would hold rates that may be
ten orders apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from driftcell.accuracy.driver import allowance_for, answer_in_waves, answer_within
from driftcell.accuracy.limit import LEAD, Limit
from driftcell.accuracy.refine import Answer, Obstacle
from driftcell.base.errors import SolveError
from driftcell.base.retries import attempt
from driftcell.case.goal import Goal
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import Observer
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.quantity import quantities_of
from driftcell.quantities.value import Tensor, Value
from driftcell.workflows.product import Parts, ProductGenerator, axis_names

_DRIFT = EffectiveDrift.name
_FOR_WAVES = 0.05  # of the work. Where they reach the tolerance, their fields are the better ones
_TIGHTER = 1e-3  # times the tolerance, where a fast group's error would hide the drift of a slow one


def answer_in_parts(problem: Problem, observer: Observer, goal: Goal, deadline: float) -> Answer | None:
    """Collective. None if the medium has no parts, or if one fails: the whole then says why, in the case's terms."""
    groups = problem.independent_groups
    if len(groups) < 2 or {quantity.name for quantity in quantities_of(problem)} != {LEAD, _DRIFT}:
        return None
    allowance = allowance_for(goal, deadline)
    if whole := answer_in_waves(problem, observer, goal, replace(allowance, work=_FOR_WAVES * allowance.work)):
        return whole

    def solved(aim: Goal) -> Parts:
        parts = {}
        for axes in groups:
            observer.part_begun(axis_names(axes))
            if (part := problem.along(axes)).discretisation.method != "regular":
                raise SolveError("only the fields of the regular scheme can be multiplied.")
            parts[axes] = answer_within(part, observer, aim, allowance)
        return dict(sorted(parts.items()))

    def answer() -> Answer:
        parts = solved(goal)
        obstacle = next((part.obstacle for part in parts.values() if part.obstacle), None)
        if not obstacle and _joined(problem, parts).worst_error > goal.tolerance:
            tighter = solved(goal._replace(tolerance=_TIGHTER * goal.tolerance))
            parts = min(parts, tighter, key=lambda each: _joined(problem, each).worst_error)
            obstacle = Obstacle("the error along the fast axes is large beside the drift along the slow ones")
        limit = _joined(problem, parts)
        return Answer(
            parts[groups[0]].discretisation.in_elements(),  # for its method and its basis
            ProductGenerator(problem, parts, limit, observer),
            limit,
            samples=[],
            tolerance=goal.tolerance,
            obstacle=obstacle if limit.worst_error > goal.tolerance else None,
            is_default=goal.is_default,
            parts={axis_names(axes): replace(part, obstacle=None) for axes, part in parts.items()},
        )

    outcome = attempt(answer, is_optional=True, ranks=problem.comm.size)
    observer.part_begun("")
    return None if isinstance(outcome, Exception) else outcome


def _joined(problem: Problem, parts: Parts) -> Limit:
    """Ā is exactly 0 between the groups, and each entry keeps its own relative error."""
    cell, limits = problem.model.unit_cell, [part.limit for part in parts.values()]
    diffusion, drift = np.zeros((cell.dimension, cell.dimension)), np.zeros(cell.dimension)
    for axes, limit in zip(parts, limits, strict=True):
        diffusion[np.ix_(axes, axes)], drift[list(axes)] = limit.diffusion, limit.values[_DRIFT].array
    values = {LEAD: Tensor(diffusion), _DRIFT: Value(drift, float(np.abs(diffusion).max()) / cell.length)}
    errors = np.array([[limit.error, limit.error_of(_DRIFT)] for limit in limits], float)  # NaN if not known
    error, drift_error = float(errors[:, 0].max()), float(np.linalg.norm(errors[:, 1]))
    if all(limit.values[_DRIFT].proven_error is not None for limit in limits):
        values[_DRIFT] = replace(values[_DRIFT], proven_error=drift_error)
    return Limit(values, None if np.isnan(error) else error, {} if np.isnan(drift_error) else {_DRIFT: drift_error})

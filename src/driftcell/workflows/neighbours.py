"""Derivatives by a parameter that moves an interface or a side of the cell, from whole runs at neighbouring values."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from driftcell.accuracy.driver import allowance_for, answer_within
from driftcell.accuracy.limit import LEAD, known
from driftcell.accuracy.refine import Answer, Obstacle
from driftcell.base.arrays import entry_scales
from driftcell.case.goal import Goal
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import Aside, Observer
from driftcell.quantities.derivatives import Derivatives
from driftcell.quantities.differences import Outcome, by_differences
from driftcell.quantities.effective_drift import EffectiveDrift

_STEP = 0.05  # of the parameter
_REACH = 3  # steps each way
_TIGHTER = 0.01  # times the tolerance, for those runs
_WORK = 0.1  # of what a plain run may take, for each
_FINEST = 1e-12
_ON_ONE_MESH = 0.03  # the error at which the step is good enough, if no tolerance says


def with_moving_derivatives(
    problem: Problem, answer: Answer, observer: Observer, goal: Goal | None, deadline: float
) -> Answer:
    """Collective. `answer` has the derivatives by all other parameters."""
    if not (problem.asked.derivatives and (quantity := Derivatives(problem)).moving):
        return answer
    spec, has_estimate = problem.spec.without_compute(), problem.discretisation.estimate
    tighter = goal and goal._replace(tolerance=max(_TIGHTER * goal.tolerance, _FINEST))

    def at(name: str, change: float) -> Outcome:
        other = Problem.prepare(spec.with_parameters({name: spec.parameters[name] + change}), problem.comm)
        other = other.wanting(False, has_estimate).sharing(problem.discretisation.flows)
        allowance = allowance_for(tighter, deadline)
        allowance.work *= _WORK
        limit = answer_within(other if tighter else other.on_one_mesh(), Aside(observer), tighter, allowance).limit
        size, drift = float(np.linalg.norm(entry_scales(limit.diffusion))), EffectiveDrift.name
        errors = {drift: limit.error_of(drift), LEAD: limit.error and limit.error * size}
        return {key: (limit.values[key].array, math.inf if error is None else error) for key, error in errors.items()}

    values, middle = dict(answer.limit.values), at(quantity.moving[0], 0.0)
    for name in quantity.moving:
        observer.step(f"solving for neighbouring values of {name}")
        scales, aim = quantity.scales(name, answer.limit.diffusion), goal.tolerance if goal else _ON_ONE_MESH
        with problem.spec.source_map.locating():
            step = _STEP * quantity.magnitude(name)
            found = by_differences(name, partial(at, name), step, _REACH, scales, aim, middle)
        for key, value in found.items():
            values[f"{quantity.name}.{name}.{key}"] = replace(value, proven_error=known(value.widened(value.own_error)))
    answer = replace(answer, limit=replace(answer.limit, values=values))
    if goal and not answer.obstacle and answer.limit.worst_error > goal.tolerance:
        reason = f"those by {', '.join(quantity.moving)} are differences of runs, whose errors they magnify"
        return replace(answer, obstacle=Obstacle(reason, is_of_work=goal.is_default))
    return answer

"""The answer to a problem: which discretisation gives it, and by which plan."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from driftcell.accuracy.limit import LEAD, Limit
from driftcell.accuracy.one_level import WithoutEstimate
from driftcell.accuracy.refine import Allowance, Answer, Obstacle, OutOfWork, Plan, refine
from driftcell.accuracy.richardson.extrapolation import reference_limit
from driftcell.accuracy.richardson.ladder import MeshLadder
from driftcell.accuracy.richardson.one_mesh import OneMesh
from driftcell.accuracy.samples import Sampler
from driftcell.accuracy.tail.ladder import GridLadder
from driftcell.accuracy.tail.tensor import OneTensorGrid, TensorLadder, TensorTruncation
from driftcell.accuracy.tail.truncation import OneGrid, Truncation
from driftcell.accuracy.work import PLAIN_RUN
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError, SolveError
from driftcell.base.retries import attempt
from driftcell.case.goal import DEFAULT_GOAL, Goal
from driftcell.discrete.choice import Way, passed_over
from driftcell.discrete.discretisation import Convergence, Discretisation
from driftcell.discrete.problem import Problem
from driftcell.discrete.spectral.tensor.basis import WithVariables
from driftcell.linalg.observer import Observer
from driftcell.quantities.quantity import quantities_of

_AFTER_TRIAL = 0.15  # of the work, which a trial leaves for the elements


def find_answer(problem: Problem, observer: Observer, goal: Goal | None, deadline: float) -> Answer:
    """Collective. A ladder stops short of `deadline`, which is a reading of `time.monotonic`."""
    return answer_within(problem, observer, goal, allowance_for(goal, deadline))


def allowance_for(goal: Goal | None, deadline: float) -> Allowance:
    return Allowance(deadline, PLAIN_RUN if goal and goal.is_default else math.inf)


def answer_within(problem: Problem, observer: Observer, goal: Goal | None, allowance: Allowance) -> Answer:
    """Collective. Its work is taken from `allowance`."""
    deadline = allowance.deadline
    if goal and not problem.discretisation.estimate:
        raise InputError("tolerance: it is reached by estimating the error, so the estimate cannot be left out.")
    if goal and (cause := problem.discretisation.no_estimate()):  # so no mesh is known to be better than the case's
        found = _best_way(problem.wanting(problem.discretisation.fields, False), observer, None, Allowance(deadline))
        return replace(found, tolerance=goal.tolerance, is_default=goal.is_default, obstacle=Obstacle(cause))
    if not (goal and goal.is_default):
        return _best_way(problem, observer, goal, allowance)
    try:
        found = _best_way(problem, observer, goal, allowance)
    except OutOfWork as error:  # the case's own mesh then gives the best value, with what estimate it can
        found = _best_way(problem.on_one_mesh(), observer, None, Allowance(deadline))
        if found.limit.worst_error > goal.tolerance:
            found = replace(found, obstacle=Obstacle(str(error), is_of_work=True))
    return replace(found, tolerance=goal.tolerance, is_default=True)


def answer_in_waves(problem: Problem, observer: Observer, goal: Goal, allowance: Allowance) -> Answer | None:
    """Collective. That of the trial of the Fourier basis, if no other discretisation would get further."""
    if (waves := next(problem.ways(refines=True)).trial) is None:
        return None
    trial = attempt(partial(refine, _plan(problem, waves, observer, goal, is_trial=True), allowance))
    if isinstance(trial, Exception) or (trial.obstacle and not trial.obstacle.is_final):
        return None
    return replace(trial, is_default=goal.is_default)


def first_choice(problem: Problem, goal: Goal) -> Discretisation:
    """Collective. The discretisation with which a run would start to refine. Nothing is solved."""
    way = next(problem.ways(refines=True))
    if way.trial is None:
        return way.discretisation
    start = attempt(partial(next, _plan(problem, way.trial, Observer(), goal, is_trial=True).steps()))
    return way.discretisation if isinstance(start, Exception) else way.trial


def with_bases(problem: Problem, observer: Observer) -> Problem:
    """Collective. For a run on one mesh. A case cannot give the bases of its variables, so a ladder finds them."""
    own = problem.discretisation
    if not isinstance(own, WithVariables):
        return problem
    ladder = _plan(problem, replace(own, estimate=True), observer, DEFAULT_GOAL)
    found = replace(refine(ladder, allowance_for(DEFAULT_GOAL, math.inf)), is_default=True)
    if found.obstacle and found.shortfall:
        raise SolveError(f"no resolution was found for the variables: {found.obstacle.reason}.")
    asked = problem.spec.to_mapping().get("mesh", {})
    return replace(
        problem, discretisation=own.on_level(found.generator.geometry, "resolution" in asked, "steps" in asked)
    )


def _plan(
    problem: Problem, discretisation: Discretisation, observer: Observer, goal: Goal | None, is_trial: bool = False
) -> Plan:
    sampler = Sampler(discretisation, quantities_of(problem, goal.tolerance if goal else None), observer)
    is_spectral = discretisation.convergence is Convergence.SPECTRAL
    if isinstance(discretisation, WithVariables) and discretisation.estimate:
        return TensorLadder(sampler, goal.tolerance, is_trial) if goal else OneTensorGrid(sampler)
    if goal:
        return GridLadder(sampler, goal.tolerance, is_trial) if is_spectral else MeshLadder(sampler, goal.tolerance)
    if not discretisation.estimate:
        return WithoutEstimate(sampler)
    return OneGrid(sampler) if is_spectral else OneMesh(sampler, problem.leaves_fit_open)


def _best_way(problem: Problem, observer: Observer, goal: Goal | None, allowance: Allowance) -> Answer:
    problem = problem if goal else with_bases(problem, observer)
    plan = partial(_plan, problem, observer=observer, goal=goal)

    def answer(way: Way) -> Answer:
        if way.trial is None:
            return refine(plan(way.discretisation), allowance)
        reserve = 0.0 if allowance.work == math.inf else _AFTER_TRIAL * allowance.work
        trial = attempt(partial(refine, plan(way.trial, is_trial=True), allowance, reserve))
        if isinstance(trial, Exception):
            reason = str(trial)
        elif trial.obstacle is None or trial.obstacle.is_final:
            return trial
        else:
            reason = trial.obstacle.reason
        found = attempt(partial(refine, plan(way.discretisation), allowance))
        if isinstance(found, Exception):
            if isinstance(trial, Answer):
                return trial
            raise found
        if found.obstacle and isinstance(trial, Answer) and trial.limit.worst_error < found.limit.worst_error:
            return trial
        return replace(found, remarks=[*found.remarks, passed_over(reason)])

    failures: list[Exception] = []
    for way in problem.ways(refines=goal is not None):
        outcome = attempt(partial(answer, way), is_optional=bool(failures), ranks=problem.comm.size)
        if isinstance(outcome, Answer):
            outcome = _as_far_as_justified(outcome)
            return replace(outcome, remarks=[*outcome.remarks, *way.notes])
        failures.append(outcome)
    raise failures[0]  # that of the way which the user knows of


def _as_far_as_justified(answer: Answer) -> Answer:
    """Without its estimate, if the discretisation knows that agreeing levels prove nothing."""
    if not (answer.discretisation.estimate and (cause := answer.discretisation.no_estimate(answer.generator.survey))):
        return answer
    answer = replace(answer, limit=Limit(answer.limit.values))
    if answer.tolerance is not None:
        return replace(answer, obstacle=Obstacle(cause, is_final=True))
    return replace(answer, remarks=[Diagnostic(Code.NO_ESTIMATE, f"There is no error estimate: {cause}.")])


def best_reference(sampler: Sampler) -> Limit:
    """Collective. The best Ā that three or more levels of a study support."""
    samples = sampler.samples
    if sampler.discretisation.convergence is Convergence.SPECTRAL:
        estimator = TensorTruncation if isinstance(sampler.discretisation, WithVariables) else Truncation
        return estimator(sampler).limit(*samples[:2])
    limit = reference_limit(sampler.unresolved, [sample.without_bounds() for sample in samples])
    if sampler.discretisation.no_estimate():
        return Limit(limit.values, extrapolated=limit.extrapolated)
    proven = samples[0].values[LEAD].proven_error
    return limit if limit.extrapolated or proven is None else Limit(samples[0].values, proven)

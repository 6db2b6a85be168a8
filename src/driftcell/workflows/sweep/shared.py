"""The one place where the points of a sweep share work.

Small smooth problems that differ only in their parameters are analysed once, and solved many at a time. A point is
taken only if it is proved to be sound and then reaches its tolerance. Any other is left to a run of its own, so the
refusals, the warnings and the failures all come from there.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from driftcell.accuracy.limit import LEAD
from driftcell.accuracy.tail.stacked import Counts, Reached, refine_members
from driftcell.case.family import family_of
from driftcell.case.goal import Goal
from driftcell.discrete.problem import Problem
from driftcell.discrete.spectral.basis import Spectral
from driftcell.discrete.spectral.modes import FourierGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.steps import Steps
from driftcell.model.family import Family
from driftcell.parallel.collective import together
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.quantity import quantities_of
from driftcell.results.layout import RESULT_VERSION
from driftcell.results.report import Report, warning_keys
from driftcell.store.fingerprint import coefficient_digests, fingerprint
from driftcell.workflows.report import request_keys, versions
from driftcell.workflows.run import RunSettings
from driftcell.workflows.sweep.plan import Plan, Point

_AT_ONCE = (256, 16)  # points for each rank, if one axis matters or more: a fraction of a second


class SharedWork:
    """Collective throughout."""

    def __init__(self, plan: Plan, sound: Problem | None, settings: RunSettings) -> None:
        """`sound` is the problem of any point that is not refused."""
        self._plan, self._together, self.batch_size = plan, None, 0
        goal = settings.goal(sound.spec) if sound and settings.estimate and not settings.fields else None
        if sound and goal and _leaves_all_open(sound) and (family := family_of(sound.spec, plan.keys)):
            self._together = _Together(plan, family, goal, sound.comm)
            self.batch_size = sound.comm.size * _AT_ONCE[len(family.axes) > 1]  # points; 0 if they share nothing

    def reports(self, points: Sequence[Point]) -> dict[int, Report]:
        """The results of those of the points that need no run of their own, by their indices."""
        return self._together.reports(points) if self._together and points else {}


class _Together:
    """Points that are members of one family. Each rank takes its share of them."""

    def __init__(self, plan: Plan, family: Family, goal: Goal, comm: MPI.Comm) -> None:
        self._plan, self._family, self._goal, self._comm = plan, family, goal, comm
        self._common: dict[str, Any] = {}  # the keys that all results share
        self._grids: dict[Counts, dict[str, Any]] = {}  # the keys that describe each

    def reports(self, points: Sequence[Point]) -> dict[int, Report]:
        comm, started = self._comm, time.monotonic()
        own = points[comm.rank :: comm.size]
        values = np.array([[setting.value for setting in point.settings] for point in own], float)
        with together(comm):
            members = refine_members(self._family, values, self._goal.tolerance) if own else ()
            reached = {own[member]: each for member, each in members}
        seconds = (time.monotonic() - started) / max(len(reached), 1)
        if not self._common and (taken := comm.allreduce([point.index for point in reached])):
            self._describe(Problem.prepare(self._plan.case_at(self._plan.points[min(taken)]), comm))
        found = {point.index: self._report(point, each, seconds) for point, each in reached.items()}
        return {index: report for part in comm.allgather(found) for index, report in part.items()}

    def _describe(self, problem: Problem) -> None:
        """Takes from the problem of one member what holds for all."""
        self._problem = problem
        self._common = {
            "form": problem.model.form,
            "method": Spectral.method,
            "basis": Spectral.basis,
            "method_reason": problem.reason,
            "cordes_delta": None,
            **warning_keys(problem.diagnostics),
            "solves": [],
            "versions": versions(),
            **request_keys(problem),
            "solver_options": {},
            "tolerance": self._goal.tolerance,
            **({"default_tolerance": True} if self._goal.is_default else {}),
            "fingerprint": fingerprint(problem),
            "no_fields": True,
        }

    def _report(self, point: Point, reached: Reached, seconds: float) -> Report:
        common, limit, rungs = self._common, reached.limit, reached.rungs
        parameters = {"parameters": common["case"]["parameters"] | point.given}
        own_case = {
            "coefficients": coefficient_digests(reached.model),
            "spelling": common["fingerprint"]["spelling"] | parameters,
        }
        meshes = [
            {"mesh": self._grid(rung.counts)["mesh"], "effective_diffusion": rung.diffusion.tolist()} for rung in rungs
        ]
        drift_error = limit.error_of(EffectiveDrift.name)
        keys = {
            "format_version": RESULT_VERSION,
            **{name: value.array.tolist() for name, value in limit.values.items()},
            "error_estimate": limit.error,
            "errors": limit.stated_errors,
            **self._grid(rungs[-1].counts),
            **common,
            "case": common["case"] | parameters,
            "seconds": seconds,
            "convergence": {"meshes": meshes, "order": None, "extrapolated": False, "drift_error": drift_error},
            "fingerprint": {**common["fingerprint"], **own_case},
        }
        return cast(Report, keys)

    def _grid(self, counts: Counts) -> dict[str, Any]:
        if counts not in self._grids:
            model, along = self._family.model, dict(zip(self._family.axes, counts, strict=True))
            geometry: Geometry = FourierGeometry(model.unit_cell, [along.get(k, 1) for k in model.unit_cell.space_axes])
            if model.period:
                geometry = geometry.with_steps(Steps(model.period, counts[-1:]))
            self._grids[counts] = {**self._problem.describe(geometry), "vertices": geometry.vertex_count}
        return self._grids[counts]


def _leaves_all_open(problem: Problem) -> bool:
    """Whether the Fourier basis and its solver are ours to choose, and only Ā and b̄ are asked for."""
    spec = problem.spec
    is_open = spec.basis != "p1" and spec.method != "cordes" and not problem.options.given
    return is_open and {quantity.name for quantity in quantities_of(problem)} == {LEAD, EffectiveDrift.name}

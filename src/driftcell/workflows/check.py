"""What a run would do and need, found without solving."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from driftcell.accuracy.driver import first_choice
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.parallel.memory import available_memory
from driftcell.quantities.quantity import quantities_of
from driftcell.results.report import warning_keys
from driftcell.workflows.run import RunSettings


def run_check(spec: Spec, comm: MPI.Comm, tolerance: float | None, fields: bool) -> dict[str, Any]:
    """Collective. Raises InputError where a run would. `fields` says whether that run would make them."""
    problem, goal = Problem.prepare(spec, comm).wanting(fields), RunSettings(tolerance=tolerance).goal(spec)
    quantities_of(problem)  # for their refusals
    discretisation = first_choice(problem, goal) if goal else problem.on_one_mesh().discretisation
    geometry = discretisation.geometry
    survey = discretisation.preview()
    footprint = discretisation.footprint(geometry, survey)
    diagnostics = problem.diagnostics + (discretisation.outside_theory(survey) if survey else [])
    diagnostics += [
        Diagnostic(Code.TOO_LARGE, f"It would not run here: {obstacle}.")
        for obstacle in footprint.obstacles(geometry, comm)
    ]
    ranks, case = footprint.suggested_ranks(geometry), spec.to_json()
    return {
        "name": spec.name,
        **{key: case[key] for key in ("description", "variables") if key in case},
        "form": problem.model.form,
        **problem.describe(geometry),
        "parameters": case.get("parameters", {}),
        **({"tolerance": goal.tolerance} if goal else {}),
        "vertices": geometry.vertex_count,
        "method": discretisation.method,
        "basis": discretisation.basis,
        "method_reason": problem.reason,
        "cordes_delta": survey.cordes_delta if survey else None,
        "ranks": comm.size,
        "memory_bytes": round(footprint.memory(geometry, comm.size)),
        "available_bytes": round(min(available_memory(comm), 2.0**63)),
        "suggested_ranks": ranks,
        "memory_bytes_on_suggested_ranks": round(footprint.memory(geometry, ranks)),
        **warning_keys(diagnostics),
    }

"""What a run would do and need, found without solving."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.parallel.memory import available_memory
from driftcell.results.report import warning_keys
from driftcell.workflows.report import cell_keys


def run_check(spec: Spec, comm: MPI.Comm, fields: bool) -> dict[str, Any]:
    """Collective. Raises InputError where a run would. `fields` says whether that run would make them."""
    problem = replace(Problem.prepare(spec, comm), fields=fields)
    geometry, survey = problem.geometry, problem.preview()
    footprint = problem.footprint(geometry, survey)
    diagnostics = problem.diagnostics + (problem.scheme.foresee(survey) if survey else [])
    diagnostics += [
        Diagnostic(Code.TOO_LARGE, f"It would not run here: {obstacle}.")
        for obstacle in footprint.obstacles(geometry, comm)
    ]
    ranks, case = footprint.suggested_ranks(geometry), spec.to_json()
    return {
        "name": spec.name,
        **{key: case[key] for key in ("description",) if key in case},
        "form": problem.model.form,
        **cell_keys(problem, geometry),
        "parameters": case.get("parameters", {}),
        "vertices": geometry.vertex_count,
        "method": problem.scheme.name,
        "basis": geometry.basis,
        "method_reason": problem.choice.reason,
        "cordes_delta": survey.cordes_delta if survey else None,
        "ranks": comm.size,
        "memory_bytes": round(footprint.memory(geometry, comm.size)),
        "available_bytes": round(min(available_memory(comm), 2.0**63)),
        "suggested_ranks": ranks,
        "memory_bytes_on_suggested_ranks": round(footprint.memory(geometry, ranks)),
        **warning_keys(diagnostics),
    }

"""The keys of result.json."""

from __future__ import annotations

import json
import platform
from typing import Any

import mpi4py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import __version__
from driftcell.accuracy.driver import Answer
from driftcell.base.errors import suggestion
from driftcell.linalg.options import ROLES, SolverOptions
from driftcell.results.layout import RESULT_VERSION
from driftcell.schemes.problem import Problem

_COMMON_OPTIONS = (
    "ksp_type ksp_rtol ksp_atol ksp_max_it ksp_monitor ksp_monitor_true_residual ksp_view ksp_converged_reason "
    "ksp_gmres_restart pc_type pc_gamg_threshold pc_hypre_type pc_factor_mat_solver_type mg_levels_ksp_type "
    "mg_levels_ksp_max_it mg_levels_pc_type sub_pc_type log_view options_file options_left"
)


def versions() -> dict[str, str]:
    return {
        "driftcell": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].strip(),
    }


def unused_option_warnings(options: SolverOptions, comm: MPI.Comm, case_only: bool) -> list[str]:
    """Collective. A program that calls us may have PETSc options of its own: hence `case_only`."""
    unused = set.intersection(*map(set, comm.allgather(options.unused(case_only))))
    known = [f"-{role}{name}" for role in ("", *(f"{role}_" for role in ROLES)) for name in _COMMON_OPTIONS.split()]
    return [
        f"The PETSc option -{name} was not used"
        + (
            " by any solver that ran."
            if f"-{name}" in known
            else f"; it may be misspelt.{suggestion(f'-{name}', known)}"
        )
        for name in sorted(unused)
    ]


def report(problem: Problem, answer: Answer, owns_options: bool) -> dict[str, Any]:
    """Collective. `owns_options` says that every option in PETSc's database was meant for this run."""
    solved, functions = answer.solved, []

    def named(function: Any) -> str:
        functions.append(getattr(function, "__name__", type(function).__name__))
        return f"Python function {functions[-1]}"

    case = json.loads(json.dumps(problem.case.to_mapping(), default=named))
    warnings = [
        *solved.geometry.warnings,
        *problem.choice.warnings,
        *solved.context.warnings,
        *answer.warnings,
        *unused_option_warnings(problem.options, problem.comm, not owns_options),
    ]
    return {
        "format_version": RESULT_VERSION,
        "effective_diffusion": answer.effective_diffusion.tolist(),
        "effective_drift": answer.effective_drift.tolist(),
        "error_estimate": answer.error_estimate,
        **(solved.pores.report(answer.effective_diffusion) if solved.pores else {}),
        **answer.report,
        "method": problem.choice.method,
        "method_reason": problem.choice.reason,
        "cordes_delta": solved.survey.cordes_delta,
        "warnings": list(dict.fromkeys(warnings)),
        "solves": [vars(record) for record in solved.context.records],
        "dimension": solved.space.dimension,
        "cell": list(solved.geometry.unit_cell.sides),
        "mesh": solved.geometry.label,
        **solved.geometry.report(),
        "vertices": solved.space.plex.total,
        "ranks": problem.comm.size,
        "versions": versions(),
        "name": problem.case._name,
        "case": case,
        "python_functions": functions,
        "petsc_options": problem.options.given,
        "solver_options": dict(solved.context.settings),
    }

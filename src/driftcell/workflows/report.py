"""Building the report of a run."""

from __future__ import annotations

import platform
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import mpi4py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import __version__
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.text import suggestion
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.options import ROLES, why_unused
from driftcell.mesh.mesh import Geometry
from driftcell.results.layout import RESULT_VERSION
from driftcell.results.report import MeshValue, Report, Request, Solve, warning_keys, with_bracket_keys
from driftcell.schemes.problem import Problem

if TYPE_CHECKING:  # `check` builds a report too, and should not wait for them
    from driftcell.accuracy.driver import Answer
    from driftcell.accuracy.sampler import Sample

_COMMON_OPTIONS = (
    "ksp_type ksp_rtol ksp_atol ksp_max_it ksp_monitor ksp_monitor_true_residual ksp_view ksp_converged_reason "
    "ksp_gmres_restart pc_type pc_gamg_threshold pc_hypre_type pc_factor_mat_solver_type mg_levels_ksp_type "
    "mg_levels_ksp_max_it mg_levels_pc_type sub_pc_type log_view options_file options_left "
    "pc_mg_levels mat_type vec_type dm_mat_type dm_vec_type dm_view"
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


def unused_options(problem: Problem, owns_options: bool, excused: tuple[str, ...] = ()) -> list[Diagnostic]:
    """Collective. `owns_options` says that every option in PETSc's database was meant for this run.

    Options that start with one of `excused` are passed over.
    """
    unused = set.intersection(*map(set, problem.comm.allgather(problem.options.unused(not owns_options))))
    known = [f"-{role}{name}" for role in ("", *(f"{role}_" for role in ROLES)) for name in _COMMON_OPTIONS.split()]

    def sentence(option: str) -> str:
        cause = " by any solver that ran." if option in known else f"; it may be misspelt.{suggestion(option, known)}"
        if reason := why_unused(option):
            cause = f": {reason}."
        return f"The PETSc option {option} was not used{cause}"

    return [
        Diagnostic(Code.UNUSED_OPTION, sentence(f"-{name}")) for name in sorted(unused) if not name.startswith(excused)
    ]


def request_keys(problem: Problem) -> Request:
    functions = []

    def named(function: Any) -> str:
        functions.append(getattr(function, "__name__", type(function).__name__))
        return f"Python function {functions[-1]}"

    return {
        "ranks": problem.comm.size,
        "name": problem.spec.name,
        "case": problem.spec.to_json(named),
        "python_functions": functions,
        "petsc_options": problem.options.given,
    }


def solve_keys(records: Iterable[SolveRecord]) -> list[Solve]:
    return [
        {"name": solve.name, "iterations": solve.iterations, "residual": solve.residual, "restored": solve.restored}
        for solve in records
    ]


def mesh_value(sample: Sample) -> MeshValue:
    return {"mesh": sample.geometry.label, "effective_diffusion": sample.diffusion.tolist()}


def size_keys(geometry: Geometry) -> dict[str, Any]:
    """`resolution`, and `refine` in its place where the cells along each side cannot be counted. And any `steps`."""
    steps = {"steps": len(geometry.steps)} if geometry.steps else {}
    if geometry.refine is None:
        return {"resolution": list(geometry.resolution), **steps}
    return {"resolution": None, "refine": geometry.refine, **steps}


def build_report(problem: Problem, answer: Answer, diagnostics: Iterable[Diagnostic], seconds: float) -> Report:
    solved, limit, geometry = answer.solved, answer.limit, answer.solved.geometry
    report: Report = {
        "format_version": RESULT_VERSION,
        "effective_diffusion": limit.diffusion.tolist(),
        "effective_drift": limit.drift.tolist(),
        "error_estimate": limit.error,
        "form": problem.medium.form,
        "method": problem.choice.method,
        "basis": geometry.basis,
        "method_reason": problem.choice.reason,
        "cordes_delta": solved.survey.cordes_delta,
        **warning_keys(diagnostics),
        "solves": solve_keys(solved.context.records),
        "dimension": geometry.unit_cell.dimension,
        "cell": list(geometry.unit_cell.sides),
        "mesh": geometry.label,
        "resolution": size_keys(geometry)["resolution"],
        "vertices": solved.vertex_count,
        "versions": versions(),
        **request_keys(problem),
        "solver_options": dict(solved.context.settings),
        "seconds": seconds,
    }
    if geometry.is_fitted:
        report["fitted"] = True
    if lattice := geometry.unit_cell.lattice:
        report["lattice"] = [*map(list, lattice)]
    if problem.spec.period:
        report["period"] = problem.spec.period
    if geometry.steps:
        report["steps"] = len(geometry.steps)
    if geometry.fixed_ends:
        report["ends"] = "fixed"
    if geometry.refine is not None:
        report["refine"] = geometry.refine
    if pores := solved.pores:
        report["porosity"], report["open_porosity"] = pores.porosity, pores.open_porosity
        report["effective_conductivity"] = (pores.porosity * limit.diffusion).tolist()
        report["tortuosity"] = pores.tortuosity(limit.diffusion)
    if answer.bracket:
        report["lower_bound"] = answer.bracket.lower_bound
    if answer.tolerance is not None:
        report["tolerance"] = answer.tolerance
    if answer.samples is not None:
        report["convergence"] = {
            "meshes": [mesh_value(sample) for sample in answer.samples],
            "order": limit.order,
            "extrapolated": limit.extrapolated,
            "drift_error": limit.drift_error,
        }
        if geometry.limitation:
            report["convergence"]["note"] = geometry.limitation
    return with_bracket_keys(report)

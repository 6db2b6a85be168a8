"""Building the report of a run."""

from __future__ import annotations

import platform
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import mpi4py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell import __version__
from driftcell.base.bracket import tortuosity_bounds
from driftcell.base.caller import is_command
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.text import suggestion
from driftcell.case.arrays import function_name
from driftcell.case.inputs import other_inputs
from driftcell.case.paths import relative_paths
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.options import ROLES, why_unused
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.quantities.permeability import plain_permeability
from driftcell.results.further import nested
from driftcell.results.layout import RESULT_VERSION
from driftcell.results.report import MeshValue, Report, Request, Solve, warning_keys

if TYPE_CHECKING:  # `check` builds a report too, and should not wait for them
    from driftcell.accuracy.refine import Answer
    from driftcell.accuracy.samples import Sample
    from driftcell.discrete.generator import Generator

_IN_PARTS = "independent axes were solved apart"
_COMMON_OPTIONS = (
    "ksp_type ksp_rtol ksp_atol ksp_max_it ksp_monitor ksp_monitor_true_residual ksp_view ksp_converged_reason "
    "ksp_gmres_restart pc_type pc_gamg_threshold pc_hypre_type pc_factor_mat_solver_type mg_levels_ksp_type "
    "mg_levels_ksp_max_it mg_levels_pc_type sub_pc_type log_view options_file options_left "
    "pc_mg_levels mat_type vec_type dm_mat_type dm_vec_type dm_view"
)

_NO_SOLID = 1 - 1e-12  # a porosity that only round-off keeps from 1


def versions() -> dict[str, str]:
    return {
        "driftcell": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].strip(),
    }


def unused_options(problem: Problem, excused: tuple[str, ...] = ()) -> list[Diagnostic]:
    """Collective. Options that start with one of `excused` are passed over."""
    # In another program, PETSc's database may hold options that are not meant for us.
    unused = set.intersection(*map(set, problem.comm.allgather(problem.options.unused(case_only=not is_command()))))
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
    spec = problem.spec
    keys: Request = {
        "ranks": problem.comm.size,
        "name": spec.name,
        "case": spec.to_json(),
        "python_functions": list(map(function_name, spec.functions)),
        "petsc_options": problem.options.given,
    }
    if relative_paths(keys["case"]):
        keys["case_folder"] = str(spec.folder)
    if files := other_inputs(spec):
        keys["other_inputs"] = files
    return keys


def solve_keys(records: Iterable[SolveRecord]) -> list[Solve]:
    return [
        {"name": solve.name, "iterations": solve.iterations, "residual": solve.residual, "restored": solve.restored}
        for solve in records
    ]


def mesh_value(sample: Sample) -> MeshValue:
    return {"mesh": sample.geometry.label, "effective_diffusion": sample.diffusion.tolist()}


def build_report(
    problem: Problem, answer: Answer, shown: Generator, diagnostics: Iterable[Diagnostic], seconds: float
) -> Report:
    """The fields and the solves are those of `shown`, whose mesh may be finer than the last one of the numbers."""
    generator, limit, geometry = answer.generator, answer.limit, answer.generator.geometry
    report: Report = {
        "format_version": RESULT_VERSION,
        **nested({path: value.array.tolist() for path, value in limit.values.items()}),  # type: ignore[typeddict-item]
        "error_estimate": limit.error,
        "errors": limit.stated_errors,
        "form": problem.model.form,
        "method": answer.discretisation.method,
        "basis": answer.discretisation.basis,
        "method_reason": _IN_PARTS if answer.parts else problem.reason,
        "cordes_delta": generator.survey.cordes_delta,
        **warning_keys(diagnostics),
        "solves": solve_keys(shown.records),
        **problem.describe(shown.geometry),
        "mesh": answer.label,
        "vertices": shown.vertex_count,
        "versions": versions(),
        **request_keys(problem),
        "solver_options": dict(shown.context.settings),
        "seconds": seconds,
    }
    if pores := generator.pores:
        if porosity := limit.porosity:
            pores = replace(pores, porosity=porosity, open_porosity=pores.open_porosity / pores.porosity * porosity)
        shares = (each / geometry.sample_share for each in (pores.porosity, pores.open_porosity))
        report["porosity"], report["open_porosity"] = (1.0 if each > _NO_SOLID else each for each in shares)
        report["effective_conductivity"] = (report["porosity"] * limit.diffusion).tolist()
        report["tortuosity"] = pores.tortuosity(limit.diffusion)
        if bounds := generator.bounds:
            report["upper_bound"] = bounds.upper.tolist()
        if bounds and (lower := bounds.lower_diagonal):
            upper, least_tortuosity = bounds.upper.diagonal().tolist(), pores.tortuosity(bounds.upper)
            report["lower_bound"] = lower
            report["tortuosity_bounds"] = tortuosity_bounds(lower, upper, least_tortuosity)
    if flow := generator.flow:
        report["solver_options"] |= flow.settings
        if not geometry.is_fitted:
            report["permeability_uncorrected"] = plain_permeability(generator).tolist()
        if geometry.metres:
            report["unit_of_length"] = geometry.metres
    if absolute_errors := limit.absolute_errors:
        report["absolute_errors"] = absolute_errors
    if problem.asked.times:
        report["times"] = list(problem.asked.times)
    if surface := problem.geometry.specific_surface(problem.comm):
        report["specific_surface"] = surface
    if answer.parts:
        report["parts"] = list(answer.parts)
    if answer.tolerance is not None:
        report["tolerance"] = answer.tolerance
    if answer.is_default:
        report["default_tolerance"] = True
    if answer.samples is not None:
        report["convergence"] = {
            "meshes": [mesh_value(sample) for sample in answer.samples],
            "order": limit.order,
            "extrapolated": limit.extrapolated,
            "drift_error": limit.error_of(EffectiveDrift.name),
        }
        if geometry.limitation:
            report["convergence"]["note"] = geometry.limitation
        finest = answer.samples[-1].geometry if answer.samples else geometry
        if answer.discretisation.takes_finest_values and finest.label != geometry.label:
            report["convergence"]["note"] = f"the dispersion is that on the voxels split into {finest.label}"
    return report

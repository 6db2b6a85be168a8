"""One macroscopic run from start to finish: check the input, get the cell run, solve, judge and store."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from driftcell.base.caller import is_command
from driftcell.base.diagnostics import Code
from driftcell.base.errors import CaseError, InputError, NotStored
from driftcell.base.paths import PathLike
from driftcell.case.inputs import Inputs
from driftcell.case.macro import MacroSpec
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.fem.capacity import Footprint
from driftcell.formulas.expression import ZERO
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer, SolveRecord
from driftcell.macroscopic.centring import require_centred
from driftcell.macroscopic.comparison import Comparison, compare, diagnose, is_coarse, mesh_change
from driftcell.macroscopic.consistency import check_form, require_seen
from driftcell.macroscopic.domain import BoxGeometry, Domain
from driftcell.macroscopic.transformation import transform
from driftcell.parallel.collective import on_first_rank
from driftcell.parallel.petsc import stage
from driftcell.results.layout import FIELD_FILES, MACRO_FILE, MACRO_FILES, MACRO_PICTURE, RESULT_FILE
from driftcell.results.report import Report, stored_diagnostics, warning_keys
from driftcell.results.writing.destination import as_json
from driftcell.store.fingerprint import fingerprint, macro_fingerprint
from driftcell.store.folder import Intent, RunFolder, default_folder
from driftcell.store.lock import writing_folder
from driftcell.workflows.call import output_folder
from driftcell.workflows.kept import is_tighter, kept_note, require_same_macro
from driftcell.workflows.macro.cell import CellRun, cell_run, with_p1_fields
from driftcell.workflows.macro.files import write_fields
from driftcell.workflows.report import request_keys, solve_keys, unused_options
from driftcell.workflows.result import Result
from driftcell.workflows.run import RunSettings


def run_macro(
    spec: Spec,
    comm: MPI.Comm,
    observer: Observer,
    tolerance: float | None,
    output: PathLike | bool | None,
    overwrite: bool,
) -> Result:
    """Collective. A finished cell run is sought in the output folder, and by the command also in the default one."""
    problem, started = Problem.prepare(spec, comm), time.monotonic()
    setting = spec.formulas(problem.model.unit_cell).macro
    if problem.geometry.fixed_ends:
        raise CaseError("mesh.ends", "the macroscopic problem repeats the cell, so it needs mesh.ends: periodic.")
    if setting is None:
        raise InputError("macro: is missing. Add it to the case, as in macro: {load: 1, epsilon: [1/4, 1/8]}.")
    _require_no_solid(problem)
    domains = _domains(setting, problem)
    case, macro = fingerprint(problem), on_first_rank(comm, lambda: macro_fingerprint(setting))
    default = default_folder(spec, case)
    settings = RunSettings(
        output=output_folder(output, default),
        tolerance=tolerance,
        resume=True,
        overwrite=overwrite,
        progress=observer,
        spares_macro=False,
    )
    with ExitStack() as stack:
        folder = None
        if settings.output:
            files = (*FIELD_FILES, *MACRO_FILES)
            intent = Intent(case, Inputs.of(spec), files, resume=True, overwrite=overwrite)
            folder = stack.enter_context(RunFolder.open(settings.output, intent, comm))
            if not overwrite:
                require_same_macro(folder.earlier_result, macro, spec.to_json(), folder.path)
        with writing_folder(settings.output or Path()):
            cell = cell_run(problem, case, settings, folder, [default] if is_command() else [])
        context = SolverContext(problem.options, observer)
        if folder and cell.reused == folder.path and is_tighter(cell.report, settings.goal(spec)):
            context.diagnostics.append(kept_note(cell.report, folder.path))
        on_mesh = problem.in_elements().on_one_mesh()
        found = _solve(on_mesh, with_p1_fields(cell, on_mesh, observer), domains, context)
        keys = _report(problem, cell, found, context)
        keys["homogenized"]["fingerprint"] = macro
        keys["seconds"] = comm.bcast(time.monotonic() - started)
        result = Result(keys, cell.fields, settings.output)
        if folder:
            observer.step("writing the fields")
            try:
                with folder.drafting(obsolete=()) as scratch:
                    write_fields(scratch, domains[0], found.fields)
                    on_first_rank(comm, lambda: _finish_draft(scratch, keys))
                    folder.store_result(cell.report)  # earlier macroscopic numbers must not outlast their fields
            except (OSError, InputError) as error:
                cause = str(getattr(error, "strerror", None) or error).rstrip(".")
                raise NotStored(f"the result could not be written to {folder.path}: {cause}.", result) from None
    return result


def _require_no_solid(problem: Problem) -> None:
    if not (problem.model.has_solid or problem.geometry.has_holes):
        return
    key = "materials: one of them is solid" if problem.model.has_solid else "mesh: it has holes, which are solid"
    key = "solid: the cell has some" if problem.model.solid is not ZERO else key
    raise InputError(
        f"{key}, so the oscillating problem lives on a perforated box, with walls and perhaps sealed pores, "
        "and the macroscopic problem does not cover that. Give the solid a small diffusion instead."
    )


def _all_meshes(setting: MacroSpec) -> BoxGeometry:
    """The mesh of the box, counted with what the coarser one and the kept fields add to its memory."""
    geometry = BoxGeometry(setting)
    geometry.vertex_count += geometry.vertex_count * (8 + len(setting.epsilons)) // 32
    return geometry


def _fits(setting: MacroSpec, problem: Problem, resolution: int) -> bool:
    """Collective."""
    n = setting.box.dimension
    return not Footprint.scalar(n).obstacles(_all_meshes(replace(setting, resolution=(resolution,) * n)), problem.comm)


def _domains(setting: MacroSpec, problem: Problem) -> list[Domain]:
    """The mesh that was asked for, and one half as fine, which shows its error."""
    Footprint.scalar(setting.box.dimension).require_room(_all_meshes(setting), problem.comm, "macro.resolution")
    halved = replace(setting, resolution=tuple((count + 1) // 2 for count in setting.resolution))
    return [Domain(each, problem.comm) for each in (setting, halved)]


def _solve(problem: Problem, cell: CellRun, domains: Sequence[Domain], context: SolverContext) -> Comparison:
    setting, effective = domains[0].setting, np.array(cell.report["effective_diffusion"])
    assert cell.geometry, "`with_p1_fields` has seen to that"
    unnoticed = require_centred(problem, cell.geometry, cell.fields, cell.report, context.observer)
    cell_error, transformed = cell.report["error_estimate"] or 0.0, None
    with stage("Macro"):
        if setting.epsilons:
            transformed = transform(cell.fields, problem.model, cell.geometry, problem.comm, context)
            cell_error = max(cell_error, check_form(transformed, effective, cell.geometry, domains[0], context))
        found = compare(domains[0], effective, transformed, context)
        # These solves only check the others, and are not reported.
        coarse = compare(domains[1], effective, transformed, SolverContext(context.options, context.observer))
    found.homogenized["mesh_change"] = mesh_change(found.variation, coarse.variation, found.noise)
    for row, other in zip(found.epsilon, coarse.epsilon, strict=True):
        row["mesh_change"] = mesh_change(row["l2_difference"], other["l2_difference"], found.noise)
        if transformed and not is_coarse(row):  # two meshes can agree because both miss the same thing
            require_seen(transformed, effective, domains[0], row["epsilon"], context)
    drift_peclet = float((unnoticed * setting.box.sides / effective.diagonal()).max())
    ten_periods = float(np.divide(setting.box.sides, problem.model.unit_cell.sides).max()) / 10
    context.diagnostics += diagnose(found, cell_error, drift_peclet, ten_periods, partial(_fits, setting, problem))
    return found


def _report(problem: Problem, cell: CellRun, found: Comparison, context: SolverContext) -> Report:
    """Collective. The keys of the cell run, brought up to date, with ours."""
    # Options are judged now that every solve has run; those of the cell had no chance if it was reused.
    excused = ("measure_", "corrector_") if cell.reused else ()
    ours = [*context.diagnostics, *unused_options(problem, excused)]
    own_keys = warning_keys(ours)
    stored = [each for each in stored_diagnostics(cell.report) if each.code is not Code.UNUSED_OPTION]
    of_cell = [*problem.diagnostics, *stored]
    solves = [SolveRecord(**solve) for solve in cell.report["solves"]]
    if cell.reused:
        solves = [replace(solve, restored=True) for solve in solves]
    return {
        **cell.report,
        **warning_keys([*of_cell, *ours]),
        **request_keys(problem),
        "solves": solve_keys([*solves, *context.records]),
        "solver_options": cell.report["solver_options"] | context.settings,
        "reused_cell_run": str(cell.reused) if cell.reused else None,
        "homogenized": found.homogenized | {"warnings": own_keys["warnings"], "notes": own_keys["notes"]},
        "epsilon": found.epsilon,
    }


def _finish_draft(folder: Path, keys: Report) -> None:
    from driftcell.results.pictures.macro import draw

    draw(folder / MACRO_FILE, keys, folder / MACRO_PICTURE)
    (folder / RESULT_FILE).write_bytes(as_json(keys))

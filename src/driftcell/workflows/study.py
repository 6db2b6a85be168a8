"""A convergence study: the error of Ā on a series of meshes, and the orders between them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.accuracy.driver import best_reference, with_bases
from driftcell.accuracy.limit import others
from driftcell.accuracy.samples import Role, Sample, Sampler, Step
from driftcell.base.arrays import Reals, distance
from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import InputError, SolveError, keeping
from driftcell.base.paths import PathLike, user_path
from driftcell.base.retries import attempt
from driftcell.base.text import quoted
from driftcell.case.inputs import Inputs
from driftcell.case.spec import Spec
from driftcell.case.values import split_entries
from driftcell.discrete.problem import Problem, size_keys
from driftcell.linalg.observer import Observer
from driftcell.parallel.collective import on_first_rank
from driftcell.quantities.quantity import quantities_of
from driftcell.results.layout import RESULT_FILE
from driftcell.results.migration import migrated
from driftcell.results.report import warning_keys
from driftcell.results.study import Study
from driftcell.store.fingerprint import fingerprint
from driftcell.store.folder import default_folder
from driftcell.workflows.report import mesh_value, unused_options, versions
from driftcell.workflows.result import Result
from driftcell.workflows.study_folder import study_destination, write_study

STUDY_VERSION = 2


def run_study(
    spec: Spec,
    comm: MPI.Comm,
    observer: Observer,
    resolutions: Any,
    refine: Any,
    reference: Any,
    output: PathLike | bool | None,
    overwrite: bool,
) -> Study:
    """Collective. `resolutions`, `refine`, `reference` and `output` are as a user gives them."""
    problem = Problem.prepare(spec, comm)
    n = problem.geometry.unit_cell.dimension
    series = (
        _counts(resolutions, spelt("--resolutions", "resolutions"), 3),
        _counts(refine, spelt("--refine", "refine"), 0),
    )
    matrix = None if reference is None else on_first_rank(comm, lambda: read_reference(reference, spec, n))
    reference_files = [user_path(reference, _option())] if isinstance(reference, str | os.PathLike) else []
    inputs = Inputs.picklable(spec, *reference_files)
    if output is None or output is False:
        return Study(_measure(problem, observer, *series, matrix), inputs)
    case = fingerprint(problem)
    folder = Path(f"{default_folder(spec, case)}-study") if output is True else user_path(output, "output")
    destination = study_destination(problem, case, folder, inputs, overwrite)
    with keeping(study := Study(_measure(problem, observer, *series, matrix), inputs, folder)):
        on_first_rank(comm, lambda: write_study(study, destination))
    return study


def _counts(given: Any, option: str, least: int) -> list[int] | None:
    if given is None:
        return None
    words = (
        given.replace(",", " ").split() if isinstance(given, str) else list(map(str, np.ravel(np.array(given, object))))
    )
    if not words or not all(word.isdecimal() and len(word) < 12 and int(word) >= least for word in words):
        raise InputError(f"{option}: expected whole numbers from {least} up, with commas between, not {quoted(given)}.")
    return [int(word) for word in words]


def _measure(
    problem: Problem,
    observer: Observer,
    resolutions: Sequence[int] | None,
    refinements: Sequence[int] | None,
    reference: Reals | None,
) -> dict[str, Any]:
    """Collective. `resolutions` are for a uniform mesh, and `refinements` for a mesh file or an image."""
    discretisation = with_bases(problem.wanting(fields=False).on_one_mesh(), observer).discretisation
    sampler = Sampler(discretisation, quantities_of(problem), observer)
    meshes = discretisation.series(resolutions, refinements)
    fewest = 3 if reference is None else 1
    if len(meshes) < fewest:
        raise InputError(f"a study needs three different meshes to find its own reference. Give more, or {_option()}.")
    discretisation.require_room(meshes[-1])

    diagnostics = problem.diagnostics
    for done, geometry in enumerate(meshes, 1):
        failure, left = attempt(partial(sampler.take, Step(geometry, Role.ASKED))), len(meshes) - done
        if sampler.solved:
            sampler.keep(sampler.solved)
            for found in sampler.solved.generator.context.diagnostics:
                diagnostics.append(replace(found, text=f"On {geometry.label}: {found.text}"))
        elif left and len(sampler.samples) + left >= fewest:
            diagnostics.append(Diagnostic(Code.MESH_LEFT_OUT, f"The mesh of {geometry.label} is left out: {failure}"))
        else:
            raise SolveError(f"on {geometry.label}, {failure}")

    source, uncertainty = "given", None
    if reference is None:
        limit = best_reference(sampler)
        reference, source = limit.diffusion, "extrapolated" if limit.extrapolated else "finest mesh"
        uncertainty = limit.error
        if uncertainty is None:
            diagnostics.append(
                Diagnostic(
                    Code.UNCERTAIN_REFERENCE,
                    "These meshes do not show how wrong the reference is, so the errors may be far too small.",
                )
            )
    return {
        "format_version": STUDY_VERSION,
        "name": problem.spec.name,
        "form": problem.model.form,
        "method": discretisation.method,
        "basis": discretisation.basis,
        "reference": reference.tolist(),
        "reference_source": source,
        "reference_error": uncertainty,
        "meshes": _rows(sampler.samples[::-1], reference, source == "finest mesh"),
        **warning_keys(diagnostics + unused_options(problem)),
        "versions": versions(),
    }


def _rows(samples: Sequence[Sample], reference: Reals, last_is_reference: bool) -> list[dict[str, Any]]:
    size = distance(reference, 0 * reference) or 1.0
    errors: list[float | None] = [distance(sample.diffusion, reference) / size for sample in samples]
    if last_is_reference:
        errors[-1] = None
    rows = []
    for k, (sample, error) in enumerate(zip(samples, errors, strict=True)):
        before, order = errors[k - 1] if k else None, None
        if before and error and min(before, error) > sample.solver_error / 10:
            order = math.log(before / error) / math.log(samples[k - 1].spacing / sample.spacing)
        numbers = {"spacing": sample.spacing, "error": error, "order": order}
        values = {name: value.array.tolist() for name, value in others(sample.values).items()}
        rows.append({**mesh_value(sample), **size_keys(sample.geometry), **values, **numbers})
    return rows


def read_reference(given: Any, spec: Spec, dimension: int) -> Reals:
    """From a result, its folder, a JSON file, or numbers and formulas: one, the diagonal, or all entries by rows."""
    if isinstance(given, Result):
        given = given.effective_diffusion
    elif isinstance(given, str | os.PathLike):
        path = user_path(given, _option())
        is_stored = not isinstance(given, str) or os.path.exists(path) or path.suffix == ".json"
        given = _stored(path) if is_stored else split_entries(str(given).replace("[", "").replace("]", ""), ",;")
    words = np.ravel(np.array(given, object))
    if len(words) not in (1, dimension, dimension**2):
        counts = " or ".join(map(str, dict.fromkeys((1, dimension, dimension**2))))
        raise InputError(f"{_option()}: expected {counts} entries in {dimension}D, but found {len(words)}.")
    values = np.array([spec.constants.number(word, _option()) for word in words])
    matrix = values.reshape(dimension, -1) if len(values) == dimension**2 else values * np.eye(dimension)
    if not matrix.any():
        raise InputError(f"{_option()}: errors are relative to it, so it cannot be zero.")
    return matrix


def _option() -> str:
    return spelt("--reference", "reference")


def _stored(path: Path) -> Any:
    path = path / RESULT_FILE if path.is_dir() else path
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(content, dict) and "lower_bound" in content:
            content = migrated(content)
        return content["effective_diffusion"] if isinstance(content, dict) else content
    except OSError as error:
        raise InputError(f"{_option()}: cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError):
        raise InputError(f"{_option()}: {path} is neither a result nor a matrix in JSON.") from None

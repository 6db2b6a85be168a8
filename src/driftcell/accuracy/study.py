"""A convergence study: the error of Ā on a series of meshes, and the orders between them."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.accuracy.convergence import distance
from driftcell.accuracy.extrapolation import reference_limit
from driftcell.accuracy.samples import Sample, Sampler, inconsistency
from driftcell.arrays import Reals
from driftcell.errors import InputError, SolveError
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.observer import Observer
from driftcell.problem import Problem
from driftcell.report import unused_option_warnings, versions
from driftcell.resources import require_room
from driftcell.storage.replacement import replace_file

STUDY_VERSION = 1
_DEFAULT_MESHES = 4


def study(
    problem: Problem, observer: Observer, counts: Sequence[int] | None, reference: Reals | None
) -> dict[str, Any]:
    """Collective. `counts` are resolutions, or values of `refine` for a mesh file or an image."""
    sampler = Sampler(problem)
    meshes = _uniform_meshes(sampler, counts) if sampler.uniform else _nested_meshes(problem.geometry, counts)
    fewest = 3 if reference is None else 1
    if len(meshes) < fewest:
        raise InputError("a study needs three different meshes to find its own reference. Give more, or --reference.")
    require_room(meshes[-1], problem.choice.method, problem.comm)

    samples: list[Sample] = []
    warnings = [*problem.geometry.warnings, *problem.choice.warnings]
    for left, geometry in zip(range(len(meshes) - 1, -1, -1), meshes, strict=True):
        try:
            level = problem.solve(geometry, observer)
        except SolveError as error:
            if not left or len(samples) + left < fewest:
                raise SolveError(f"on {geometry.label}, {error}") from None
            warnings.append(f"The mesh of {geometry.label} is left out: {error}")
            continue
        samples.append(sampler.sample(level))
        warnings += [f"On {geometry.label}: {sentence}" for sentence in level.context.warnings]
        del level

    source, uncertainty = "given", None
    if reference is None:
        limit = reference_limit(sampler, samples[::-1])
        reference, source = limit.diffusion, "extrapolated" if limit.extrapolated else "finest mesh"
        uncertainty = None if inconsistency(problem) else limit.error
        if uncertainty is None:
            warnings.append("These meshes do not show how wrong the reference is, so the errors may be far too small.")
    return {
        "format_version": STUDY_VERSION,
        "name": problem.case._name,
        "method": problem.choice.method,
        "reference": reference.tolist(),
        "reference_source": source,
        "reference_error": uncertainty,
        "meshes": _rows(samples, reference, source == "finest mesh"),
        "warnings": warnings + unused_option_warnings(problem.options, problem.comm, False),
        "versions": versions(),
    }


def write_study(keys: dict[str, Any], folder: Path) -> None:
    """Raises OSError."""
    n, table = len(keys["reference"]), io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    entries = [f"A{i + 1}{j + 1}" for i in range(n) for j in range(n)]
    writer.writerow(["mesh", "spacing", "error", "order", *entries, "format_version"])
    for row in keys["meshes"]:
        values = np.ravel(row["effective_diffusion"]).tolist()
        writer.writerow([row["mesh"], row["spacing"], row["error"], row["order"], *values, STUDY_VERSION])
    replace_file(folder / "study.csv", table.getvalue().encode())
    replace_file(folder / "study.json", json.dumps(keys, indent=2).encode() + b"\n")


def _rows(samples: Sequence[Sample], reference: Reals, last_is_reference: bool) -> list[dict[str, Any]]:
    size = distance(reference, 0 * reference) or 1.0
    errors: list[float | None] = [distance(sample.diffusion, reference) / size for sample in samples]
    if last_is_reference:
        errors[-1] = None
    # Spacings in units of the sides, also for nested meshes, whose own are only relative.
    first = samples[0]
    unit = 1 if isinstance(first.geometry, UniformGeometry) else 1 / (max(first.geometry.resolution) * first.spacing)
    rows = []
    for k, (sample, error) in enumerate(zip(samples, errors, strict=True)):
        before, order = errors[k - 1] if k else None, None
        if before and error and min(before, error) > sample.solver_error / 10:
            order = math.log(before / error) / math.log(samples[k - 1].spacing / sample.spacing)
        numbers = {"spacing": unit * sample.spacing, "error": error, "order": order}
        rows.append(
            {**sample.report(), **sample.geometry.report(), "effective_drift": sample.drift.tolist(), **numbers}
        )
    return rows


def _uniform_meshes(sampler: Sampler, counts: Sequence[int] | None) -> list[Geometry]:
    """In the shape of the case's own mesh, with each count along its finest axis."""
    own, family = sampler.problem.geometry, sampler.family
    if counts is None:
        aligned = not sampler.detail.is_cut(own.resolution)
        series = [own, *family.descent(own, _DEFAULT_MESHES - 1, aligned)]
        if len(series) < 3:
            series = [own, *family.descent(own, _DEFAULT_MESHES - 1, False)]
        factors = [family.count(geometry) / family.own_count for geometry in series]
        factors += [1.5, 2.0][: max(0, 3 - len(factors))]
    else:
        factors = [count / max(own.resolution) for count in counts]
    resolutions = {tuple(max(3, round(factor * count)) for count in own.resolution) for factor in factors}
    meshes = {sampler.spacing(mesh): mesh for mesh in (UniformGeometry(own.box, each) for each in sorted(resolutions))}
    return list(meshes.values())


def _nested_meshes(geometry: Geometry, counts: Sequence[int] | None) -> list[Geometry]:
    meshes = [geometry]
    while coarser := meshes[0].coarser():
        meshes.insert(0, coarser)
    while len(meshes) <= max(counts or [2]):
        if (finer := meshes[-1].finer()) is None:
            raise InputError(f"mesh: {meshes[-1].label} cannot be refined.")
        meshes.append(finer)
    return [meshes[count] for count in sorted(set(counts))] if counts else meshes

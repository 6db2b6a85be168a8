"""The folder of a convergence study."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.base.atomic import require_writable
from driftcell.base.errors import InputError, SolveError
from driftcell.base.text import csv_text
from driftcell.case.inputs import Inputs
from driftcell.case.spec import Spec
from driftcell.discrete.problem import Problem
from driftcell.parallel.collective import on_first_rank
from driftcell.readers.sources import ImageFile
from driftcell.results.layout import STUDY_FILE, STUDY_FILES, STUDY_PICTURE, STUDY_TABLE
from driftcell.results.same_case import Fingerprint
from driftcell.results.study import Study
from driftcell.results.writing.destination import Destination, Owner, as_json, writing
from driftcell.workflows.run import RunSettings, run

_SAME_VALUE = 1e-7  # relative; a little more than the solvers leave


def study_destination(
    problem: Problem, case: Fingerprint, folder: Path, inputs: Inputs, overwrite: bool
) -> Destination:
    """Collective. Raises InputError unless the study may be written there. It makes no folder."""
    comm = problem.comm
    destination = Destination(folder, Owner.of_run(case), inputs, overwrite)
    if not overwrite and (row := on_first_rank(comm, lambda: _unclaimed_row(destination))):
        destination = replace(
            destination, owner=Owner.of_run(case, takes_unknown=_reproduces(problem, case["scheme"], row))
        )

    def require() -> None:
        with writing(folder):
            destination.require(STUDY_FILES)
            require_writable(folder)

    on_first_rank(comm, require)
    return destination


def write_study(study: Study, destination: Destination) -> None:
    from driftcell.results.pictures.figure import drawn

    table = csv_text([{**row, "format_version": study.report["format_version"]} for row in study.records()])
    contents = {STUDY_FILE: as_json(study.report), STUDY_TABLE: table.encode(), STUDY_PICTURE: drawn(study.plot())}
    with writing(destination.folder):
        destination.write(contents)


def _unclaimed_row(destination: Destination) -> dict[str, Any] | None:
    """The coarsest mesh of a stored study that does not tell its case, as those of release 0.2.0 do not."""
    with writing(destination.folder):
        entry = destination.entry(STUDY_FILE)
        if entry is None or entry.case is not None:
            return None
        return next(iter(json.loads((destination.folder / STUDY_FILE).read_bytes())["meshes"]), None)


def _reproduces(problem: Problem, scheme: str, row: dict[str, Any]) -> bool:
    """Collective. Whether this case gives the stored value on that mesh, and so is the stored study's."""
    spec, keys = problem.spec, problem.spec.to_mapping()
    size = {key: row[key] for key in ("resolution", "refine", "steps") if row.get(key) is not None}
    if isinstance(spec.mesh, ImageFile):  # its rows give the voxels after refining
        own = problem.geometry.resolution
        size["refine"] = spec.mesh.refine + round(math.log2(size.pop("resolution", own)[0] / own[0]))
    keys |= {"method": scheme, "mesh": {**keys.get("mesh", {}), **size}}
    try:
        coarse = Spec.read(keys, spec.name, spec.folder, spec.source_map)
        result = run(coarse, problem.comm, RunSettings(estimate=False, fields=False))
    except (InputError, SolveError):  # the stored mesh is of another kind
        return False
    stored = np.array(row["effective_diffusion"])
    # For an image, release 0.2.0 stored the upper bound.
    candidates = [result[key] for key in ("effective_diffusion", "upper_bound") if key in result]
    distance = min(np.linalg.norm(candidate - stored) for candidate in candidates)
    return bool(result.mesh == row["mesh"] and distance <= _SAME_VALUE * np.linalg.norm(stored))

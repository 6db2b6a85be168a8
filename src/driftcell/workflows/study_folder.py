"""The folder of a convergence study."""

from __future__ import annotations

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from driftcell.accuracy.samples import Sampler
from driftcell.base.arrays import distance
from driftcell.base.errors import InputError
from driftcell.base.text import csv_text
from driftcell.case.inputs import Inputs
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import Observer
from driftcell.parallel.collective import on_first_rank
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.results.layout import STUDY_FILE, STUDY_FILES, STUDY_PICTURE, STUDY_TABLE
from driftcell.results.study import Study
from driftcell.results.writing.destination import Destination, Owner, as_json, writing
from driftcell.store.fingerprint import fingerprint

_SAME_VALUE = 1e-7  # relative; a little more than the solvers leave


def study_destination(problem: Problem, folder: Path, inputs: Inputs, overwrite: bool) -> Destination:
    """Collective. Raises InputError unless the study may be written there. It makes no folder."""
    comm, case = problem.comm, fingerprint(problem)
    destination = Destination(folder, Owner.of_run(case), inputs, overwrite)
    if not overwrite and (row := on_first_rank(comm, lambda: _unclaimed_row(destination))):
        destination = replace(destination, owner=Owner.of_run(case, takes_unknown=_reproduces(problem, row)))

    def require() -> None:
        with writing(folder):
            destination.require(STUDY_FILES)
            tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.parents) if path.exists())).close()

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


def _reproduces(problem: Problem, row: dict[str, Any]) -> bool:
    """Collective. Whether this case gives the stored value on that mesh, and so is the stored study's."""
    sampler = Sampler(problem.wanting(fields=False).discretisation, [EffectiveDiffusion()], Observer())
    try:
        if row["resolution"] and len(row["resolution"]) == problem.geometry.unit_cell.dimension:
            geometry = sampler.family.with_resolution(tuple(row["resolution"]))
        else:
            (geometry,) = sampler.family.series(None, [row["refine"]])
    except (InputError, ValueError, LookupError, StopIteration):  # the stored mesh is of another kind
        return False
    if geometry is None or geometry.label != row["mesh"] or (sample := sampler.compared(geometry)) is None:
        return False
    stored = np.array(row["effective_diffusion"])
    return distance(sample.of_elements, stored) <= _SAME_VALUE * distance(stored, 0 * stored)

"""`driftcell.macro`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from driftcell.api import as_case, started
from driftcell.case.case import Case
from driftcell.result import Result

if TYPE_CHECKING:
    from mpi4py import MPI


def macro(
    case: Case | Mapping[str, Any] | str | os.PathLike[str],
    *,
    resolution: int | Sequence[int] | None = None,
    method: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Solve the homogenized problem under the case's `macro` key, and the oscillating one for each ε.

    The keywords are those of `solve`: `resolution` is the cell's. A finished run of the same cell in
    `output` is reused. The result is the cell's, with `homogenized` and `epsilon` added.
    """
    case = as_case(case)._overridden(resolution, method)
    ranks = started(comm)
    from driftcell.macroscopic.run import run_macro
    from driftcell.problem import Problem
    from driftcell.run import RunSettings

    settings = RunSettings(None if output is None else Path(output), overwrite=overwrite)
    return run_macro(Problem.prepare(case, ranks), settings)

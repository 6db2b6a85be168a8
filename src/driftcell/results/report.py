"""The keys of result.json, with their types, and reading them back. docs/files.md says what each means."""

from __future__ import annotations

import glob
import json
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict, TypeVar, cast

from driftcell.base.caller import spelt
from driftcell.base.diagnostics import DOUBTS, NOTES, Code, Diagnostic
from driftcell.base.errors import InputError
from driftcell.base.text import listed
from driftcell.results.layout import RESULT_FILE, RESULT_VERSION, RESULT_VERSIONS, SWEEP_FILE
from driftcell.results.migration import migrated

Rows = list[list[float]]
Entry = TypeVar("Entry")


class StoredDiagnostic(TypedDict):
    code: str
    text: str


class Warnings(TypedDict):
    warnings: list[str]
    diagnostics: list[StoredDiagnostic]
    notes: list[StoredDiagnostic]


class Solve(TypedDict):
    name: str
    iterations: int
    residual: float
    restored: bool


class MeshValue(TypedDict):
    mesh: str
    effective_diffusion: Rows


class _Convergence(TypedDict):
    meshes: list[MeshValue]
    order: float | None
    extrapolated: bool
    drift_error: float | None


class Convergence(_Convergence, total=False):
    note: str


class _Request(TypedDict):
    ranks: int
    name: str
    case: dict[str, Any]
    python_functions: list[str]
    petsc_options: dict[str, str | None]


class Request(_Request, total=False):
    """What was asked for, and of whom."""

    case_folder: str  # that the relative paths of the case start from
    other_inputs: list[str]  # the case file, and files of options that it does not name


class _EveryReport(Warnings, Request):
    format_version: int
    effective_diffusion: Rows
    effective_drift: list[float]
    error_estimate: float | None
    form: str
    method: str
    basis: str
    method_reason: str
    cordes_delta: float | None
    solves: list[Solve]
    dimension: int
    cell: list[float]
    mesh: str
    resolution: list[int] | None
    vertices: int
    versions: dict[str, str]
    solver_options: dict[str, dict[str, str | None]]
    seconds: float


class Report(_EveryReport, total=False):
    convergence: Convergence
    parts: list[str]
    tolerance: float
    default_tolerance: bool
    refine: int
    lattice: Rows
    fitted: bool
    period: float
    steps: int
    ends: str
    ends_reason: str
    voxel_axes: Rows
    porosity: float
    open_porosity: float
    specific_surface: dict[str, float]
    effective_conductivity: Rows
    permeability: Rows
    permeability_uncorrected: Rows
    unit_of_length: float  # in metres
    tortuosity: list[float | None]
    lower_bound: list[float]
    upper_bound: Rows
    tortuosity_bounds: list[list[float | None] | None]
    errors: dict[str, Any]  # relative, of the drift and of each further quantity, by their keys
    absolute_errors: dict[str, Any]  # of each entry of the further quantities, by their paths
    times: list[float]
    no_fields: bool
    fingerprint: Mapping[str, Any]
    reused_cell_run: str | None
    homogenized: dict[str, Any]
    epsilon: list[dict[str, Any]]


_NEEDED = {
    **dict.fromkeys(("effective_diffusion", "effective_drift", "cell", "solves", "python_functions"), list),
    **dict.fromkeys(("name", "mesh", "method"), str),
    **dict.fromkeys(("dimension", "vertices"), int),
    "case": dict,
}


def warning_keys(diagnostics: Iterable[Diagnostic]) -> Warnings:
    """Each diagnostic once, as a warning or as a note."""
    keys: Warnings = {"warnings": [], "diagnostics": [], "notes": []}
    for found in dict.fromkeys(diagnostics):
        entry: StoredDiagnostic = {"code": found.code.value, "text": found.text}
        if found.code in NOTES:
            keys["notes"].append(entry)
        else:
            keys["warnings"].append(found.text)
            keys["diagnostics"].append(entry)
    return keys


def stored_diagnostics(report: Mapping[str, Any]) -> list[Diagnostic]:
    """A code that only another release knows becomes `unclassified`."""
    codes = {code.value: code for code in Code}
    entries = [*report["diagnostics"], *report["notes"]]
    return [Diagnostic(codes.get(found["code"], Code.UNCLASSIFIED), found["text"]) for found in entries]


def doubts_of(report: Mapping[str, Any]) -> list[str]:
    """The warnings that put the numbers in doubt."""
    return [found.text for found in stored_diagnostics(report) if found.code in DOUBTS]


def read_report(folder: Path) -> Report:
    """The contents of result.json, in the present format, whichever it was written in."""
    path = folder / RESULT_FILE
    damaged = InputError(f"{path} is damaged, or is not a result of driftcell.")
    try:
        report = json.loads(path.read_text(encoding="utf-8"))
        version = report["format_version"]
    except OSError as error:
        raise InputError(f"{folder} holds no finished run: {_no_run(folder, error)}") from None
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if version not in RESULT_VERSIONS:
        raise InputError(f"{path} has format version {version}; this driftcell reads up to {RESULT_VERSION}.")
    if not all(isinstance(report.get(key), kind) for key, kind in _NEEDED.items()):
        raise damaged
    try:
        return cast(Report, migrated(report))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise damaged from None


def _no_run(path: Path, error: OSError) -> str:
    """The cause, and the cure if the path is near to a run."""
    if os.path.isfile(path):
        if os.path.exists(path.with_name(RESULT_FILE)) and path.suffix.lower() not in (".yaml", ".yml"):
            return f"it is a file. Give the folder that it is in, {path.parent}."
        solve = spelt(f"'driftcell run {shlex.quote(str(path))} --output DIR'", "driftcell.solve(case, output=folder)")
        return f"it is a file. If it is a case, solve it first with {solve}, and give that folder."
    cause = f"cannot read {RESULT_FILE}: {error.strerror}."
    below = glob.glob(f"*/{RESULT_FILE}", root_dir=path) or glob.glob(f"*/*/{RESULT_FILE}", root_dir=path)
    runs = sorted(str(path / os.path.dirname(found)) for found in below)
    if os.path.exists(path / SWEEP_FILE):
        cause += " It holds a sweep, with a folder for each point."
    if runs:
        cause += f" Give one of the runs inside it: {listed(runs, 6)}."
    return cause


def diagonal_of(matrix: Sequence[Sequence[Entry]]) -> list[Entry]:
    return [row[axis] for axis, row in enumerate(matrix)]


def has_fixed_ends(keys: Mapping[str, Any]) -> bool:
    """`keys` are a report or the attributes of its fields. Such a run has only the diagonal of Ā, and no drift."""
    return keys.get("ends") == "fixed"


def is_upper_bound(keys: Mapping[str, Any]) -> bool:
    """Whether the effective diffusion of a result, or of a point of a sweep, is a bound for want of the other."""
    return "lower_bound" not in keys and keys.get("upper_bound") == keys["effective_diffusion"]


def drift_error_of(report: Report) -> float | None:
    return report["convergence"]["drift_error"] if "convergence" in report else None

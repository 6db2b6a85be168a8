"""The result of a run, fresh or loaded. Needs neither MPI nor PETSc."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.case.coefficients import stored_medium
from driftcell.results.fields import Fields, read_fields, stored_unit_cell
from driftcell.results.layout import FIELDS_FILE, RESULT_FILE
from driftcell.results.report import (
    Convergence,
    Report,
    Solve,
    StoredDiagnostic,
    doubts_of,
    form_of,
    read_report,
    stored_diagnostics,
    warning_keys,
)

_ARRAYS = ("effective_diffusion", "effective_drift", "effective_conductivity", "lower_bound", "central_estimate")


class Result:
    """Every key of result.json is an attribute; vectors and matrices are NumPy arrays.

    The functions of `points`, of shape (m, n), repeat periodically, unless the ends are fixed. Any rank may call
    them alone. With a period in time they give the values at `t`, and without `t` the means over the period.
    """

    # Every result has these.
    format_version: int
    effective_diffusion: Reals
    effective_drift: Reals
    error_estimate: float | None
    method: str
    method_reason: str
    cordes_delta: float | None
    warnings: list[str]
    solves: list[Solve]
    dimension: int
    cell: list[float]
    mesh: str
    resolution: list[int] | None
    vertices: int
    ranks: int
    seconds: float
    versions: dict[str, str]
    name: str
    case: dict[str, Any]
    python_functions: list[str]
    petsc_options: dict[str, str | None]
    solver_options: dict[str, dict[str, str | None]]
    # These raise AttributeError where they do not apply.
    convergence: Convergence
    tolerance: float
    refine: int
    lattice: list[list[float]]
    fitted: bool
    period: float
    steps: int
    ends: str
    porosity: float
    open_porosity: float
    effective_conductivity: Reals
    tortuosity: list[float | None]
    lower_bound: Reals
    central_estimate: Reals
    tortuosity_bounds: list[list[float | None] | None]
    no_fields: bool
    fingerprint: Mapping[str, Any]
    reused_cell_run: str | None
    homogenized: dict[str, Any]
    epsilon: list[dict[str, Any]]

    def __init__(self, report: Report, fields: Fields | str) -> None:
        """`fields` may be the reason that there are none."""
        self.report, self._fields = report, fields  # `report` is for the rest of the package

    if not TYPE_CHECKING:  # so that a type checker refuses a misspelt attribute

        def __getattr__(self, key: str) -> Any:
            if key not in vars(self).get("report", ()):
                raise AttributeError(f"this result has no '{key}'")
            value = self.report[key]
            return np.array(value) if key in _ARRAYS and value is not None else value

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self.report})

    def __repr__(self) -> str:
        shown = f"effective_diffusion={self.report['effective_diffusion']}, error_estimate={self.error_estimate}"
        if "central_estimate" in self.report:
            shown = f"central_estimate={self.report['central_estimate']}, {shown}"
        doubts = "".join(f"\n  warning: {text}" for text in doubts_of(self.report))
        return f"Result({shown}, form={self.form!r}, method={self.method!r}){doubts}"

    @property
    def form(self) -> str:
        """The equation that was solved: `nondivergence` or `divergence`."""
        return form_of(self.report)

    @property
    def basis(self) -> str:
        """The functions that the solution is made of: `p1` or `fourier`."""
        return self.report.get("basis", "p1")

    @property
    def notes(self) -> list[StoredDiagnostic]:
        """What happened on the way and needs no action, each with its code."""
        return self.report.get("notes", [])

    @property
    def diagnostics(self) -> list[StoredDiagnostic]:
        """Each warning with its code."""
        return self.report.get("diagnostics") or warning_keys(stored_diagnostics(self.report))["diagnostics"]

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return copy.deepcopy(dict(self.report))

    def density(self, points: ArrayLike, t: float | None = None) -> Reals:
        """The invariant measure r, of mean 1 over the cell; (m,). Zero in solid."""
        return self._at(t).density(points)

    def corrector(self, points: ArrayLike, t: float | None = None) -> Reals:
        """χ_j at point k is [k, j]. NaN in solid."""
        return self._at(t).corrector(points)

    def corrector_gradient(self, points: ArrayLike, t: float | None = None) -> Reals:
        """∂χ_j/∂y_i at point k is [k, j, i]. NaN in solid."""
        return self._at(t).corrector_gradient(points)

    def source_solution(self, points: ArrayLike) -> Reals:
        """The solution of mean zero for the case's `source`; (m,)."""
        return self.fields.source_solution(points)

    @property
    def fields(self) -> Fields:
        """For the rest of the package. Raises InputError if there are none."""
        if isinstance(self._fields, str):
            raise InputError(f"this result has no fields: {self._fields}")
        return self._fields

    def _at(self, t: float | None) -> Fields:
        if t is None:
            return self.fields
        if "period" not in self.report:
            raise InputError("the case has no period in time, so its fields take no t. Leave it out.")
        if np.ndim(t) or np.asarray(t).dtype.kind not in "iuf" or not np.isfinite(t):
            raise InputError(f"t must be one finite number, not {quoted(t)}.")
        return self.fields.at(float(t))


def load(folder: str | os.PathLike[str]) -> Result:
    """The result that a run left in `folder`. If only its fields are lost, asking for them raises InputError."""
    folder = Path(folder)
    report = read_report(folder)
    if report.get("no_fields"):
        return Result(report, omitted_fields(folder))
    try:
        return Result(report, _fields_of(report, folder / FIELDS_FILE))
    except InputError as error:
        return Result(report, str(error))
    except MemoryError:
        return Result(report, f"there is not enough memory to open {folder / FIELDS_FILE}.")


def omitted_fields(folder: Path | None) -> str:
    """Why a run that was asked for no fields has none, and how to get them."""
    if folder is None:
        return "it was solved with fields=False. Solve it again without that."
    return (
        f"the run in {folder} was made with --no-fields. Run it again with --resume and without --no-fields "
        "(in Python, resume=True and fields=True), which restores its solves from the checkpoints."
    )


def _fields_of(report: Report, path: Path) -> Fields:
    attributes, arrays = read_fields(path)
    if not _same_run(report, attributes):
        raise InputError(f"{path} is from another run than the {RESULT_FILE} beside it.")
    # Data are not read again: their files may have moved or changed since.
    is_complete = not (report["python_functions"] or report["case"].get("data"))
    medium = stored_medium(report["case"], stored_unit_cell(attributes), report.get("period")) if is_complete else None
    return Fields(attributes, arrays, medium)


def _same_run(report: Report, attributes: Mapping[str, Any]) -> bool:
    """Both files hold the answer and the residuals of the solves, whose last digits no other problem shares."""
    same_answer = np.array_equal(attributes["effective_diffusion"], report["effective_diffusion"]) and np.array_equal(
        attributes["effective_drift"], report["effective_drift"]
    )
    return (
        attributes["method"] == report["method"]
        and attributes["vertices"] == report["vertices"]
        and list(attributes["sides"]) == report["cell"]
        and (same_answer or "tolerance" in report)  # which may be extrapolated
        and set(attributes["residuals"]) <= {solve["residual"] for solve in report["solves"]}
    )

"""The result of a run, fresh or loaded. Needs neither MPI nor PETSc."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.case.case import Case
from driftcell.results.fields import Fields, read_fields, stored_unit_cell
from driftcell.results.layout import FIELDS_FILE, RESULT_FILE, RESULT_VERSION, SWEEP_FILE

_ARRAYS = ("effective_diffusion", "effective_drift", "effective_conductivity", "lower_bound")
_NEEDED = {
    **dict.fromkeys(("effective_diffusion", "effective_drift", "cell", "solves", "python_functions"), list),
    **dict.fromkeys(("name", "mesh", "method"), str),
    **dict.fromkeys(("dimension", "vertices"), int),
    "case": dict,
}


class Result:
    """Every key of result.json is an attribute; vectors and matrices are NumPy arrays.

    The functions of `points`, of shape (m, n), repeat periodically. Any rank may call them alone.
    """

    def __init__(self, report: Mapping[str, Any], fields: Fields | str) -> None:
        """`fields` may be the reason that there are none."""
        self._report, self._stored = report, fields

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._report:
            raise AttributeError(f"this result has no '{key}'")
        value = self._report[key]
        return np.array(value) if key in _ARRAYS and value is not None else value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._report]

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={self._report[key]!r}" for key in ("effective_diffusion", "error_estimate", "method"))
        return f"Result({shown})"

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return copy.deepcopy(dict(self._report))

    def density(self, points: ArrayLike) -> Reals:
        """The invariant measure r, of mean 1 over the cell; (m,). Zero in solid."""
        return self._fields.density(points)

    def corrector(self, points: ArrayLike) -> Reals:
        """χ_j at point k is [k, j]. NaN in solid."""
        return self._fields.corrector(points)

    def corrector_gradient(self, points: ArrayLike) -> Reals:
        """∂χ_j/∂y_i at point k is [k, j, i]. NaN in solid."""
        return self._fields.corrector_gradient(points)

    def source_solution(self, points: ArrayLike) -> Reals:
        """The solution of mean zero for the case's `source`; (m,)."""
        return self._fields.source_solution(points)

    @property
    def _fields(self) -> Fields:
        if isinstance(self._stored, str):
            raise InputError(f"this result has no fields: {self._stored}")
        return self._stored


def load(folder: str | os.PathLike[str]) -> Result:
    """The result that a run left in `folder`. If only its fields are lost, asking for them raises InputError."""
    folder = Path(folder)
    report = read_report(folder)
    try:
        return Result(report, _fields_of(report, folder / FIELDS_FILE))
    except InputError as error:
        return Result(report, str(error))


def read_report(folder: Path) -> dict[str, Any]:
    """The contents of result.json."""
    path = folder / RESULT_FILE
    damaged = InputError(f"{path} is damaged, or is not a result of driftcell.")
    try:
        report = json.loads(path.read_text(encoding="utf-8"))
        version = report["format_version"]
    except OSError as error:
        hint = " It holds a sweep, with a folder for each point." * os.path.exists(folder / SWEEP_FILE)
        raise InputError(
            f"{folder} holds no finished run: cannot read {RESULT_FILE}: {error.strerror}.{hint}"
        ) from None
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if version != RESULT_VERSION:
        raise InputError(f"{path} has format version {version}; this driftcell reads {RESULT_VERSION}.")
    if not all(isinstance(report.get(key), kind) for key, kind in _NEEDED.items()):
        raise damaged
    return dict(report)


def _fields_of(report: Mapping[str, Any], path: Path) -> Fields:
    attributes, arrays = read_fields(path)
    if not _same_run(report, attributes):
        raise InputError(f"{path} is from another run than the {RESULT_FILE} beside it.")
    medium = None if report["python_functions"] else Case(report["case"])._medium(stored_unit_cell(attributes))
    return Fields(attributes, arrays, medium)


def _same_run(report: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
    """Both files hold the answer and the residuals of the solves, whose last digits no other problem shares."""
    repeated = () if report.get("tolerance") else ("effective_diffusion", "effective_drift")  # unless extrapolated
    return (
        attributes["method"] == report["method"]
        and attributes["vertices"] == report["vertices"]
        and list(attributes["sides"]) == report["cell"]
        and all(np.array_equal(attributes[key], report[key]) for key in repeated)
        and set(attributes["residuals"]) <= {solve["residual"] for solve in report["solves"]}
    )

"""A finished run: its report and its fields, in memory or read from its folder. Needs neither MPI nor PETSc."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.case.coefficients import stored_model
from driftcell.case.inputs import Inputs
from driftcell.results.fields import Fields, read_fields, stored_unit_cell
from driftcell.results.layout import FIELDS_FILE, RESULT_FILE
from driftcell.results.record import Record
from driftcell.results.report import Report, doubts_of, is_upper_bound, read_report
from driftcell.results.tables.printout import Printout
from driftcell.results.tables.run import result_table

_Run = TypeVar("_Run", bound="Run")


class Run(Record):
    """What pictures, exports and saving work on. The public `Result` adds the methods that call them."""

    report: Report
    _ARRAYS = ("effective_diffusion", "effective_drift", "effective_conductivity", "lower_bound", "upper_bound")

    def __init__(self, report: Report, fields: Fields | str, folder: Path | None = None) -> None:
        """`fields` may be the reason that there are none."""
        super().__init__(report, folder)
        self._fields = fields

    @classmethod
    def read(cls: type[_Run], folder: Path) -> _Run:
        """For the rest of the package. Raises InputError if the folder holds no finished run."""
        report = read_report(folder)
        if report.get("no_fields"):
            return cls(report, omitted_fields(folder), folder)
        return cls(report, _stored_fields(report, folder / FIELDS_FILE), folder)

    def __repr__(self) -> str:
        bound = " (an upper bound)" if is_upper_bound(self.report) else ""
        shown = f"effective_diffusion={self.report['effective_diffusion']}{bound}, error_estimate={self.error_estimate}"
        doubts = "".join(f"\n  warning: {text}" for text in doubts_of(self.report))
        return f"Result({shown}, form={self.form!r}, method={self.method!r}){doubts}"

    def __getstate__(self) -> dict[str, Any]:
        """Python functions stay behind, as they do when a result is stored: few of them can be pickled."""
        if isinstance(fields := self._fields, str) or not self.report["python_functions"]:
            return vars(self)
        return {**vars(self), "_fields": Fields(fields.attributes, fields.arrays, None)}

    def __deepcopy__(self: _Run, memo: dict[int, Any]) -> _Run:
        return type(self)(copy.deepcopy(self.report, memo), self._fields, self.folder)  # fields never change

    def table(self) -> Printout:
        return result_table(self.report)

    @property
    def has_fields(self) -> bool:
        """For the rest of the package."""
        return not isinstance(self._fields, str)

    @property
    def fields(self) -> Fields:
        """For the rest of the package. Raises InputError if there are none."""
        if isinstance(self._fields, str):
            raise InputError(f"this result has no fields: {self._fields}")
        return self._fields

    @property
    def inputs(self) -> Inputs:
        """For the rest of the package. The files of its case, which nothing may replace."""
        return Inputs.of_report(self.report, self.folder)

    def _is_array(self, key: str) -> bool:
        """The further quantities of a report are those that its `errors` name."""
        return key in (*self._ARRAYS, "times", "permeability_uncorrected") or key in vars(self)["report"].get(
            "errors", ()
        )


def omitted_fields(folder: Path | None) -> str:
    """Why a run that was asked for no fields has none, and how to get them."""
    if folder is None:
        return "it was solved with fields=False. Solve it again without that."
    return (
        f"the run in {folder} was made with {spelt('--no-fields', 'fields=False')}. Run it again with "
        f"{spelt('--resume and without --no-fields', 'resume=True and fields=True')}, which restores its solves from "
        "the checkpoints."
    )


def _stored_fields(report: Report, path: Path) -> Fields | str:
    try:
        attributes, arrays = read_fields(path)
        attributes.setdefault("porosity", report.get("porosity", 1.0))  # which earlier releases did not store there
        if not _same_run(report, attributes):
            return f"{path} is from another run than the {RESULT_FILE} beside it."
        if report["python_functions"] or report["case"].get("data"):  # files of data may have moved or changed since
            return Fields(attributes, arrays, None)
        case = {**report["case"], "form": report["form"]}  # which the mesh may have settled
        return Fields(attributes, arrays, stored_model(case, stored_unit_cell(attributes), report.get("period")))
    except InputError as error:
        return str(error)
    except MemoryError:
        return f"there is not enough memory to open {path}."


def _same_run(report: Report, attributes: Mapping[str, Any]) -> bool:
    """Both files hold the answer and the residuals of the solves, whose last digits no other problem shares."""
    on_mesh = report.get("upper_bound", report["effective_diffusion"])
    drift = report["effective_drift"]  # where it is known to be zero, the mesh's own is not reported
    same_drift = not any(drift) or np.array_equal(attributes["effective_drift"], drift)
    same_answer = same_drift and np.array_equal(attributes["effective_diffusion"], on_mesh)
    return (
        attributes["method"] == report["method"]
        and attributes["vertices"] == report["vertices"]
        and list(attributes["sides"]) == report["cell"]
        and (same_answer or "tolerance" in report or "flow_force" in attributes)  # which may be of other meshes
        and set(attributes["residuals"]) <= {solve["residual"] for solve in report["solves"]}
    )

"""The answer of `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftcell.base.errors import InputError
from driftcell.case.inputs import Inputs
from driftcell.results.record import Record
from driftcell.results.report import Report, diagonal_of, doubts_of, has_fixed_ends, is_upper_bound
from driftcell.results.tables.bracket import central_values
from driftcell.results.tables.digits import drift_entries, matrix_entries, uncertain
from driftcell.results.tables.printout import Columns, Paragraph, Printout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NUMBERS = (
    "effective_diffusion",
    "effective_drift",
    "error_estimate",
    "drift_error",
    "porosity",
    "effective_conductivity",
    "tortuosity",
    "lower_bound",
    "upper_bound",
)


class Sweep(Record):
    """The numbers of one case for several values of a parameter. `driftcell.sweep` returns it.

    Every key of `sweep.json` is an attribute. These are the most useful.

    Attributes
    ----------
    parameter : str
        The parameter that was varied.
    points : list of dict
        For each value, its `value` and `status`. A point that is `done` also has the main keys of its result, such as
        `effective_diffusion`, and one that has `failed` has a `message`.
    folder : Path or None
        Where the sweep was written. Each point has a folder in it, which `driftcell.load` reads.

    Examples
    --------
    >>> sweep = driftcell.sweep("input/tilted-1d.yaml", {"force": [0, 1]}, resolution=64)
    >>> [point["status"] for point in sweep.points]
    ['done', 'done']
    """

    parameter: str
    points: list[dict[str, Any]]

    def __init__(
        self, summary: Mapping[str, Any], reports: Sequence[Report | None], inputs: Inputs, folder: Path | None
    ) -> None:
        """A point that has just failed may have a report, with its best value."""
        super().__init__(summary, folder)
        self._reports, self._inputs = reports, inputs

    def records(self) -> list[dict[str, Any]]:
        """A flat dict for each value, with the columns of `sweep.csv`. `pandas.DataFrame` takes the list as it is.

        All the dicts have the same keys. The numbers of a point that failed are None.

        Examples
        --------
        >>> sweep = driftcell.sweep("input/tilted-1d.yaml", {"force": [0, 1]}, resolution=256)
        >>> [(row["force"], round(row["effective_diffusion_11"], 2)) for row in sweep.records()]
        [(0.0, 0.0), (1.0, 0.54)]
        """
        points, name = self.report["points"], self.report["parameter"]
        rows = list(map(_row, points))
        columns = dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row)
        first = f"parameter_{name}" if name in columns else name
        return [{first: point["value"], **columns, **row} for point, row in zip(points, rows, strict=True)]

    def plot(self) -> Figure:
        """A Matplotlib figure of the effective diffusion and drift against the parameter, with error bars.

        Examples
        --------
        >>> figure = driftcell.sweep("input/tilted-1d.yaml", {"force": "0:2:3"}, resolution=64).plot()
        >>> figure.axes[0].get_xlabel()
        'force'
        """
        if not self.has_results:
            raise InputError("no point of this sweep is done, so there is nothing to plot.")
        from driftcell.results.pictures.sweep import sweep_figure

        return sweep_figure(self.report, self._inputs)

    @property
    def has_results(self) -> bool:
        """For the rest of the package."""
        return any(point["status"] == "done" for point in self.report["points"])

    @property
    def shortfall(self) -> str:
        """For the rest of the package. Which points have no result, and why; empty if all have one."""
        lines = [
            f"\n  {point['folder']} (index {point['index']}) "
            + (f"failed: {point['message']}" if point["status"] == "failed" else "is missing.")
            for point in self.report["points"]
            if point["status"] != "done"
        ]
        return f"no result for {len(lines)} of the {len(self._reports)} points:{''.join(lines)}" if lines else ""

    @property
    def idle(self) -> list[str]:
        """For the rest of the package. A warning if all the values of the parameter gave the same problem."""
        cases = [report["fingerprint"] for report in self._reports if report]
        if len(cases) < 2 or any(case[key] != cases[0][key] for case in cases for key in ("coefficients", "mesh")):
            return []
        return [f"Neither the coefficients nor the mesh depend on {self.parameter}, so all points are the same."]

    @property
    def doubts(self) -> list[str]:
        """For the rest of the package. The warnings that put numbers in doubt."""
        return self._warnings(doubts_of)

    def table(self) -> Printout:
        reports = list(filter(None, self._reports))
        axes = range(1, max((report["dimension"] for report in reports), default=0) + 1)
        has_drift = not all(map(has_fixed_ends, reports))
        entries = [f"A{i}{i}" for i in axes]
        if has_drift:
            entries += [f"b{i}" for i in axes]
        rows = []
        for point, report in zip(self.report["points"], self._reports, strict=True):
            if report:
                drift = drift_entries(report) if has_drift else []
                cells = [*_diagonal(report), *drift, _estimate(report, point["status"]), _caveat(report)]
            else:
                cells = [*("" for _ in entries), point["status"], ""]
            rows.append([f"{point['value']:.10g}", *cells])
        blocks: list[Paragraph] = [Columns([self.report["parameter"], *entries, "Error estimate", ""], rows)]
        if count := sum(report["basis"] == "fourier" for report in reports):
            blocks.append(f"The Fourier basis was used for {count} of the {len(rows)} points.")
        return Printout(f"{self.report['name']}: sweep over {self.report['parameter']}", [*blocks, _ends(reports)])

    def _warnings(self, of: Callable[[Mapping[str, Any]], list[str]] = lambda point: point["warnings"]) -> list[str]:
        found = [
            f"{point['folder']}: {text}" for point in self.points if point["status"] == "done" for text in of(point)
        ]
        found += self.idle
        if self.shortfall:
            found.append(self.shortfall)
        return found


def _diagonal(report: Report) -> list[str]:
    if "lower_bound" in report:
        return central_values(report)
    return diagonal_of(matrix_entries(report["effective_diffusion"], report["error_estimate"]))


def _estimate(report: Report, status: str) -> str:
    estimate = report["error_estimate"]
    text = "none" if estimate is None else f"{estimate:.1e}"
    return text if status == "done" else f"{text} (failed)"


def _caveat(report: Report) -> str:
    if is_upper_bound(report):
        return "(only the upper bound was computed)"
    return "".join(uncertain(report["error_estimate"]))


def _ends(reports: Sequence[Report]) -> str:
    """A line for each kind of ends that the points have."""
    reasons = (f"{report['ends']} ({report['ends_reason']})" for report in reports if "ends_reason" in report)
    return "\n".join(f"Ends: {reason}" for reason in dict.fromkeys(reasons))


def _row(point: Mapping[str, Any]) -> dict[str, Any]:
    errors = point.get("errors", {})  # relative
    row = {}
    for key in (*NUMBERS, *errors):
        if key in point:
            for place, entry in np.ndenumerate(np.array(point[key], dtype=object)):
                indices = "".join(str(index + 1) for index in place)
                row[f"{key}_{indices}" if indices else key] = entry
    row |= {f"{name}_error": error for name, error in errors.items()}
    for axis, ends in enumerate(point.get("tortuosity_bounds", ()), 1):
        row[f"tortuosity_low_{axis}"], row[f"tortuosity_high_{axis}"] = ends or (None, None)
    if "ends" in point:
        row["ends"] = point["ends"]
    message = " ".join(" ".join([point["message"], *point.get("warnings", ())]).split())
    return row | {
        "method": point.get("method"),
        "mesh": point.get("mesh"),
        "status": point["status"],
        "message": message,
    }

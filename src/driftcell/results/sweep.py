"""The answer of `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from driftcell.base.errors import InputError
from driftcell.base.text import counted, printable
from driftcell.case.inputs import Inputs
from driftcell.results.further import entries
from driftcell.results.record import Record
from driftcell.results.report import Report, diagonal_of, doubts_of, has_fixed_ends, is_upper_bound
from driftcell.results.sweep_columns import further_groups, row_of, value_text
from driftcell.results.tables.bracket import bracketed, central_values
from driftcell.results.tables.digits import drift_entries, matrix_entries, number, uncertain
from driftcell.results.tables.printout import Columns, Paragraph, Printout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SCALARS = 6  # columns of the printed table
_WAYS_OF_SOLVING = {"tolerance", "method", "basis", "form", "petsc", "mesh", "compute"}  # keys that act otherwise


class Sweep(Record):
    """The numbers of one case for several values of its parameters or keys. `driftcell.sweep` returns it.

    Every key of `sweep.json` is an attribute. These are the most useful.

    Attributes
    ----------
    parameter : str
        The parameter or key that was varied. Several are joined by commas, and `parameters` lists them.
    points : list of dict
        For each point, its `value`, its `values` by name, and its `status`. A point that is `done` also has the main
        keys of its result, such as `effective_diffusion`, and one that has `failed` has a `message`.
    bruggeman : list
        For samples with solid, the fit of Bruggeman's law along each axis: its `exponent`, `bounds` and `points`.
    folder : Path or None
        Where the sweep was written. Each point has a folder in it, which `driftcell.load` reads.

    Examples
    --------
    >>> sweep = driftcell.sweep("input/tilted-1d.yaml", {"force": [0, 1]}, resolution=64)
    >>> [point["status"] for point in sweep.points]
    ['done', 'done']
    """

    parameter: str
    parameters: list[str]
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
        points = self.report["points"]
        rows = list(map(row_of, points))
        columns = dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row)
        names = [f"parameter_{name}" if name in columns else name for name in self.parameters]
        varied = (dict(zip(names, point["values"].values(), strict=True)) for point in points)
        return [{**values, **columns, **row} for values, row in zip(varied, rows, strict=True)]

    def plot(self) -> Figure:
        """A Matplotlib figure of the effective diffusion and drift against the parameter, with error bars.

        Two parameters give maps. Samples with solid show their porosity and tortuosity.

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
        if not _WAYS_OF_SOLVING.isdisjoint(name.partition(".")[0] for name in self.parameters):
            return []
        if len({repr(list(entries(report))) for report in self._reports if report}) > 1:  # as a growth rate does
            return []
        return [f"Neither the coefficients nor the mesh depend on {self.parameter}, so all points are the same."]

    @property
    def doubts(self) -> list[str]:
        """For the rest of the package. The warnings that put numbers in doubt."""
        return self._warnings(doubts_of)

    def table(self) -> Printout:
        reports = list(filter(None, self._reports))
        axes = range(1, max((report["dimension"] for report in reports), default=0) + 1)
        is_sample = any(report.get("porosity", 1) < 1 for report in reports)
        has_drift = any(any(each["effective_drift"]) if is_sample else not has_fixed_ends(each) for each in reports)
        groups: list[tuple[list[str], Callable[[Report], list[str]]]] = [([f"A{i}{i}" for i in axes], _diagonal)]
        if has_drift:
            groups.append(([f"b{i}" for i in axes], drift_entries))
        if is_sample:
            groups.append((["Porosity"], _porosity))
            groups.append(([f"Tortuosity {i}" for i in axes], _tortuosities))
        if any("permeability" in report for report in reports):
            groups.append(([f"K{i}{i}" for i in axes], _permeabilities))
        if names := list(dict.fromkeys(name for report in reports for name in _scalars(report)))[:_MOST_SCALARS]:
            groups.append((names, lambda report: [_scalars(report).get(name, "") for name in names]))
        if len({has_fixed_ends(report) for report in reports}) > 1 and "mesh.ends" not in self.parameters:
            groups.append((["Ends"], lambda report: ["fixed" if has_fixed_ends(report) else "periodic"]))
        headings = [heading for names, _ in groups for heading in names]
        rows = []
        for point, report in zip(self.report["points"], self._reports, strict=True):
            if report:
                cells = [cell for names, of in groups for cell in (of(report) + [""] * len(names))[: len(names)]]
                cells += [_estimate(report, point["status"]), _caveat(report)]
            else:
                cells = [*("" for _ in headings), point["status"], ""]
            rows.append([*map(value_text, point["values"].values()), *cells])
        blocks: list[Paragraph] = [Columns([*map(printable, self.parameters), *headings, "Error estimate", ""], rows)]
        if count := sum(report["basis"] == "fourier" for report in reports):
            blocks.append(f"The Fourier basis was used for {count} of the {len(rows)} points.")
        blocks += [_bruggeman(self.report.get("bruggeman", [])), _ends(reports)]
        return Printout(f"{self.report['name']}: sweep over {self.report['parameter']}", blocks)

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


def _permeabilities(report: Report) -> list[str]:
    if "permeability" not in report:
        return []
    return diagonal_of(matrix_entries(report["permeability"], report["errors"]["permeability"]))


def _scalars(report: Report) -> dict[str, str]:
    """The further quantities that are single numbers, by their columns. sweep.csv has the others too."""
    single = (group[0] for group in further_groups(report).values() if len(group) == 1)
    texts = {}
    for column, value, error in single:
        size = max(abs(value), error or 0.0)
        texts[printable(column)] = number(value, size, error / size if error and size else error)
    return texts


def _porosity(report: Report) -> list[str]:
    return [f"{report['porosity']:.4f}"] if "porosity" in report else []


def _tortuosities(report: Report) -> list[str]:
    """Each with its bounds, if it has any."""
    cells = []
    for value, ends in zip_longest(report.get("tortuosity", ()), report.get("tortuosity_bounds", ())):
        if value is None:
            cells.append("blocked")
        else:
            cells.append(_between(value, *ends) if ends else number(value, value, report["error_estimate"]))
    return cells


def _between(value: float, low: float | None, high: float | None) -> str:
    return "{} ({})".format(*bracketed(low or 0.0, value, high))


def _bruggeman(fits: Sequence[Mapping[str, Any] | None]) -> str:
    lines = []
    for axis, fit in enumerate(fits, 1):
        if fit:
            exponent = _between(fit["exponent"], *fit["bounds"]) if fit["bounds"] else f"{fit['exponent']:.3g}"
            lines.append(f"\n  along axis {axis}: a = {exponent}, from {counted(fit['points'], 'point')}")
    return f"Bruggeman's law, tortuosity = porosity^(1 - a), fits best with{''.join(lines)}" if lines else ""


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

"""The table of results."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from driftcell.base.caller import spelt
from driftcell.base.diagnostics import Code
from driftcell.base.text import counted, length_text, printable, quoted
from driftcell.results.report import (
    Report,
    Rows,
    diagonal_of,
    drift_error_of,
    has_fixed_ends,
    is_upper_bound,
    stored_diagnostics,
)
from driftcell.results.tables.bracket import CONDUCTIVITY, TORTUOSITY, bracket_rows, matrix_rows
from driftcell.results.tables.digits import aligned, drift_entries, matrix_entries, number, uncertain
from driftcell.results.tables.further import further_blocks
from driftcell.results.tables.macro import macro_blocks
from driftcell.results.tables.printout import Columns, Paragraph, Printout, Row

_EQUATIONS = {
    "nondivergence": "A : D^2 u + b . grad u  (nondivergence form, of an Ito equation)",
    "divergence": "div(A grad u) + b . grad u  (divergence form, as in Fick's law)",
}
_FIXED_ENDS = "for each axis, fixed values on its two faces and no flux through the others"
_LEGEND = "(the exact value for these voxels lies between the bounds; the value shown is their geometric mean)"
_ONE_BOUND = "(only one bound was computed: the exact value for these voxels is {})"
_MOST_SURFACES = 4
_WIDTH = 96  # of the text beside a label


def result_table(report: Report) -> Printout:
    ranks = counted(report["ranks"], "rank")
    title = f"{report['name']}: {report['dimension']}D, {report['mesh']}, {ranks}, {report['seconds']:.1f} s"
    question = problem_rows(report["form"], report, report["case"])
    question += [
        Row("Scheme", [f"{report['method']} ({report['method_reason']})"]),
        Row("Basis", _basis(report)),
        cordes_row(report),
    ]
    error = [Row("Error estimate", _error(report)), Row("Error of the drift", _error_of_drift(report))]
    if "lower_bound" in report:
        blocks: list[Paragraph] = [
            question,
            _brackets(report),
            [*_whole_matrix(report), *_drift(report), *_porosity(report), *error],
        ]
    else:
        values = [*_diffusion(report), *_drift(report), *_porosity(report), *_pores(report), _channel(report)]
        blocks = [[*question, *values, *error]]
    blocks += further_blocks(report)
    solves = [
        [solve["name"], str(solve["iterations"]), f"{solve['residual']:.1e}", "restored" if solve["restored"] else ""]
        for solve in report["solves"]
    ]
    if solves:
        blocks.append(Columns(["Solve", "Iterations", "Residual", ""], solves))
    if "homogenized" in report:
        blocks += macro_blocks(report)
    return Printout(title, blocks)


def cordes_row(keys: Mapping[str, Any]) -> Row:
    """Only the Cordes scheme rests on δ."""
    delta, n = keys["cordes_delta"], keys["dimension"]
    if keys["method"] != "cordes" or delta is None:
        return Row("Cordes delta", [])
    meaning = "1 for an isotropic diffusion without drift, and less with anisotropy or drift;"
    need = f"the scheme is proved to converge if it is above 0, or above {n / (n + math.pi**2):.3g} with a drift"
    return Row("Cordes delta", [f"{delta:.3g}  ({meaning}", f"{need})"])


def _basis(report: Report) -> list[str]:
    if report["basis"] != "fourier":
        return []
    if report["case"].get("basis") == "fourier":
        return ["fourier (as requested)"]
    if report["case"].get("variables"):
        return ["fourier (with a basis of its own along each variable)"]
    if report["dimension"] == 4 and "steps" in report:
        return ["fourier (the only one for a period in 4D)"]
    return [
        f"fourier (the coefficients are smooth; {spelt('--basis p1', 'basis=' + repr('p1'))} gives finite elements)"
    ]


def problem_rows(form: str, keys: Mapping[str, Any], case: Mapping[str, Any]) -> list[Row]:
    """Which question was answered. `keys` are those of a result or of a check."""
    cell, period = " x ".join(map(length_text, keys["cell"])), keys.get("period")
    if "lattice" in keys:
        cell = "spanned by " + ", ".join(f"({', '.join(f'{x:.7g}' for x in row)})" for row in keys["lattice"])
    rows: list[str] = []
    for name, value in case.get("parameters", {}).items():
        entry = quoted(" ".join(f"{name} = {value}".split()), _WIDTH)[1:-1]
        if rows and len(rows[-1]) + len(entry) < _WIDTH - 2:
            rows[-1] += f", {entry}"
        else:
            rows.append(entry)
    return [
        Row("Description", textwrap.wrap(printable(case.get("description", "")), _WIDTH)),
        Row("Equation", [_EQUATIONS[form]]),
        Row("Cell", [cell]),
        Row("Axes", _voxel_axes(keys)),
        Row("Ends", _ends(keys)),
        Row("Period in time", [length_text(period)] if period else []),
        Row("Variables", [printable(f"{name}, {_kind(own)}") for name, own in case.get("variables", {}).items()]),
        Row("Parameters", rows),
    ]


def _kind(variable: Mapping[str, Any]) -> str:
    if "rates" in variable:
        return f"with {counted(len(variable['rates']), 'state')}"
    if "period" in variable:
        return f"an angle with the period {variable['period']}"
    ends = variable["range"]
    return f"between walls at {ends[0]} and {ends[1]}" if isinstance(ends, list) else "unbounded"


def _voxel_axes(keys: Mapping[str, Any]) -> list[str]:
    if "voxel_axes" not in keys:
        return []
    directions = ", ".join(f"({', '.join(f'{x:.4g}' for x in row)})" for row in keys["voxel_axes"])
    return [
        "those along which the voxels are stored, and not those of the file's space,",
        f"in which they are {directions}",
    ]


def _ends(keys: Mapping[str, Any]) -> list[str]:
    if "ends" not in keys:
        return []
    choice = f"{keys['ends']} ({keys['ends_reason']})" if "ends_reason" in keys else keys["ends"]
    return [choice, _FIXED_ENDS] if keys["ends"] == "fixed" else [choice]


def _brackets(report: Report) -> list[Row]:
    return [*(Row(label, lines) for label, lines in bracket_rows(report).items()), Row("", [_LEGEND])]


def _whole_matrix(report: Report) -> list[Row]:
    if has_fixed_ends(report):  # the diagonal is all there is
        return []
    rows = matrix_rows(report)
    rows[0] += "  (the effective diffusion, with the entries off its diagonal)"
    return [Row("Whole matrix", rows + uncertain(report["error_estimate"]))]


def _one_bound(report: Report, side: str) -> list[str]:
    return [_ONE_BOUND.format(side)] if is_upper_bound(report) else []


def _matrix(report: Report, matrix: Rows) -> list[str]:
    """The lines of a matrix. With fixed ends only its diagonal is computed, which takes one line."""
    entries = matrix_entries(matrix, report["error_estimate"])
    return aligned([diagonal_of(entries)] if has_fixed_ends(report) else entries)


def _diffusion(report: Report) -> list[Row]:
    rows = _matrix(report, report["effective_diffusion"])
    if has_fixed_ends(report):
        rows[0] += "  (by axis)"
    return [Row("Effective diffusion", rows + _one_bound(report, "lower") + uncertain(report["error_estimate"]))]


def _drift(report: Report) -> list[Row]:
    if has_fixed_ends(report):
        return []
    is_unknown = "convergence" in report and drift_error_of(report) is None
    return [Row("Effective drift", aligned([drift_entries(report)]) + (uncertain(None) if is_unknown else []))]


def _error_of_drift(report: Report) -> list[str]:
    error, size = drift_error_of(report), math.hypot(*report["effective_drift"])
    if not error:
        return []
    if size <= error:
        return [f"{error:.1e} (absolute; the drift cannot be told from zero)"]
    relative = report.get("errors", {}).get("effective_drift") or error / size  # an earlier version did not store it
    return [f"{relative:.1e} (relative)"]


def _porosity(report: Report) -> list[Row]:
    if "porosity" not in report:
        return []
    whole = "sample" if "outside" in report["case"].get("materials", {}).values() else "cell"
    porosity, share = report["porosity"], f"the share of the {whole} that is not solid"
    if not math.isclose(report.get("open_porosity", porosity), porosity):
        share += f"; {report['open_porosity']:.4g} without closed pores"
    return [Row("Porosity", [f"{porosity:.4g}  ({share})"]), _surface(report)]


def _surface(report: Report) -> Row:
    areas = report.get("specific_surface", {})
    shown = [printable(f"{label}: {area:.3g}") for label, area in areas.items()][:_MOST_SURFACES]
    rest = ", ..." if len(areas) > len(shown) else ""
    lines = [f"{', '.join(shown)}{rest}  (by label, the area of its boundary per volume)"]
    return Row("Specific surface", lines if any(areas.values()) else [])


def _pores(report: Report) -> list[Row]:
    if "porosity" not in report:
        return []
    conductivity = _matrix(report, report["effective_conductivity"])
    conductivity[0] += f"  {CONDUCTIVITY}"
    lines = [Row("Effective conductivity", conductivity + _one_bound(report, "lower"))]
    estimate = report["error_estimate"]
    shown = "  ".join("blocked" if value is None else number(value, value, estimate) for value in report["tortuosity"])
    return [*lines, Row("Tortuosity", [f"{shown}  {TORTUOSITY}", *_one_bound(report, "higher")])]


def _channel(report: Report) -> Row:
    return Row("Channel", [found.text for found in stored_diagnostics(report) if found.code is Code.CLOSED_DIRECTION])


def _error(report: Report) -> list[str]:
    estimate, evidence = report["error_estimate"], report.get("convergence")
    if estimate is None:
        return ["none but the bounds" if "lower_bound" in report else "none"]
    remarks = ["relative; it reaches both bounds" if "lower_bound" in report else "relative"]
    if "tolerance" in report:
        verdict = " not reached" if estimate > report["tolerance"] else ""
        remarks.append(f"tolerance {report['tolerance']:g}{verdict}")
    if evidence and evidence["extrapolated"]:
        remarks.append(f"extrapolated from meshes that converge at order {evidence['order']:.1f}")
    lines = [f"{estimate:.1e} ({'; '.join(remarks)})"]
    if evidence and "note" in evidence:
        lines.append(evidence["note"])
    return lines

"""The table of results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from driftcell.base.text import length_text, quoted
from driftcell.results.report import Report, cordes_delta_of, diagonal_of, drift_error_of, form_of
from driftcell_cli.bracket_table import CONDUCTIVITY, TORTUOSITY, bracket_rows

_DIGITS_WITHOUT_ESTIMATE = 6
_BOUND_PRECISION = 1e-4
_NO_DIGIT = 0.3  # a relative error that leaves the first digit open
_EQUATIONS = {
    "nondivergence": "A : D^2 u + b . grad u  (nondivergence form, of an Ito equation)",
    "divergence": "div(A grad u) + b . grad u  (divergence form, as in Fick's law)",
}
_FIXED_ENDS = "fixed: for each axis, fixed values on its two faces and no flux through the others"
_LEGEND = "(the exact value for these voxels lies between the bounds; the estimate is their geometric mean)"
_CHOSEN = "fourier (the coefficients are smooth; --basis p1 gives finite elements)"
_WIDTH = 96  # of the text beside a label


def result_table(report: Report) -> str:
    ranks = f"{report['ranks']} rank{'s' * (report['ranks'] > 1)}"
    lines = [f"{report['name']}: {report['dimension']}D, {report['mesh']}, {ranks}, {report['seconds']:.1f} s", ""]
    lines += problem_lines(form_of(report), report, report["case"].get("parameters", {}))
    if _has_fixed_ends(report):
        lines += labelled("Ends", [_FIXED_ENDS])
    lines += labelled("Scheme", [f"{report['method']} ({report['method_reason']})"])
    if report.get("basis") == "fourier":
        lines += labelled("Basis", ["fourier (as requested)" if report["case"].get("basis") == "fourier" else _CHOSEN])
    if (delta := cordes_delta_of(report)) is not None:
        lines += labelled("Cordes delta", [f"{delta:.3g}"])
    if "lower_bound" in report:
        lines += _bounded(report)
    else:
        lines += _diffusion(report) + _drift(report) + _porosity(report) + _pores(report)
    lines += labelled("Error estimate", _error(report)) + labelled("Error of the drift", _error_of_drift(report))
    lines += ["", f"{'Solve':<24}{'Iterations':>10}{'Residual':>10}"]
    for solve in report["solves"]:
        restored = "  restored" * solve["restored"]
        lines.append(f"{solve['name']:<24}{solve['iterations']:>10}{solve['residual']:>10.1e}{restored}")
    return "\n".join(lines)


def problem_lines(form: str, keys: Mapping[str, Any], parameters: Mapping[str, Any]) -> list[str]:
    """Which question was answered. `keys` are those of a result or of a check."""
    cell, period = " x ".join(map(length_text, keys["cell"])), keys.get("period")
    if "lattice" in keys:
        cell = "spanned by " + ", ".join(f"({', '.join(f'{x:.7g}' for x in row)})" for row in keys["lattice"])
    lines = labelled("Equation", [_EQUATIONS[form]]) + labelled("Cell", [cell])
    lines += labelled("Period in time", [length_text(period)] if period else [])
    rows: list[str] = []
    for name, value in parameters.items():
        entry = quoted(" ".join(f"{name} = {value}".split()), _WIDTH)[1:-1]
        if rows and len(rows[-1]) + len(entry) < _WIDTH - 2:
            rows[-1] += f", {entry}"
        else:
            rows.append(entry)
    return lines + labelled("Parameters", rows)


def uncertain(estimate: float | None) -> list[str]:
    """A line to put beside numbers of which not even the first digit is known."""
    if estimate is None:
        return ["(no digit is certain: there is no error estimate)"]
    return [f"(no digit is certain: the error may be {estimate:.0%})"] if estimate > _NO_DIGIT else []


def _has_fixed_ends(report: Report) -> bool:
    return report.get("ends") == "fixed"


def _bounded(report: Report) -> list[str]:
    lines = [line for label, rows in bracket_rows(report).items() for line in labelled(label, rows)]
    lines = ["", *lines, *labelled("", [_LEGEND]), ""]
    if not _has_fixed_ends(report):  # or else the diagonal is all there is
        upper = report["effective_diffusion"]
        # One end of a bracket is itself exact, however wide the bracket.
        rows = numbers(upper, _norm(upper), min(report["error_estimate"] or _BOUND_PRECISION, _BOUND_PRECISION))
        rows[0] += "  (on the whole matrix of the effective diffusion)"
        lines += labelled("Upper bound", rows)
    return lines + _drift(report) + _porosity(report)


def _matrix(report: Report, matrix: Sequence[Sequence[float]]) -> list[str]:
    """With fixed ends only its diagonal is computed, which takes one line."""
    rows = [[row[i] for i, row in enumerate(matrix)]] if _has_fixed_ends(report) else matrix
    return numbers(rows, _norm(matrix), report["error_estimate"])


def _diffusion(report: Report) -> list[str]:
    diffusion = report["effective_diffusion"]
    rows, noise = _matrix(report, diffusion), 1e-12 * _norm(diffusion)
    shown = rows[0].split() if _has_fixed_ends(report) else [row.split()[i] for i, row in enumerate(rows)]
    rows[0] += "  (by axis)" * _has_fixed_ends(report)
    if any(entry > noise and not float(text) for entry, text in zip(diagonal_of(report), shown, strict=True)):
        rows.append("(a diagonal entry is smaller than the error of the whole matrix)")
    return labelled("Effective diffusion", rows + uncertain(report["error_estimate"]))


def _drift(report: Report) -> list[str]:
    if _has_fixed_ends(report):
        return []
    drift, estimate = report["effective_drift"], report["error_estimate"]
    speed = max(math.hypot(*drift), _norm(report["effective_diffusion"]) / max(report["cell"]))
    error = drift_error_of(report)
    if "steps" in report and "convergence" in report:  # a ratchet's drift has the digits of its own error
        if error is None:
            return labelled("Effective drift", numbers([drift], speed, None) + uncertain(None))
        estimate = error / (speed or 1)
    elif estimate is not None and speed > 0:
        estimate = max(estimate, (error or 0) / speed)
    return labelled("Effective drift", numbers([drift], speed, estimate))


def _error_of_drift(report: Report) -> list[str]:
    if "steps" not in report or "convergence" not in report:
        return []
    error, size = drift_error_of(report), math.hypot(*report["effective_drift"])
    if error is None:
        return ["no estimate"]
    beside = f"{error / size:.1e} of the drift" if size > error else "the drift cannot be told from zero"
    return [f"{error:.1e} (absolute; {beside})"]


def _porosity(report: Report) -> list[str]:
    if "porosity" not in report:
        return []
    porosity, share = report["porosity"], "the share of the cell that is not solid"
    if not math.isclose(report.get("open_porosity", porosity), porosity):
        share += f"; {report['open_porosity']:.4g} without closed pores"
    return labelled("Porosity", [f"{porosity:.4g}  ({share})"])


def _pores(report: Report) -> list[str]:
    if "porosity" not in report:
        return []
    diffusion, estimate = report["effective_diffusion"], report["error_estimate"]
    conductivity = _matrix(report, report["effective_conductivity"])
    conductivity[0] += f"  {CONDUCTIVITY}"
    lines = labelled("Effective conductivity", conductivity)

    def tortuosity(axis: int, value: float | None) -> str:
        if value is None:
            return "blocked"
        error = None if estimate is None else estimate * _norm(diffusion) / diffusion[axis][axis]
        return numbers([[value]], value, error)[0]

    shown = "  ".join(tortuosity(axis, value) for axis, value in enumerate(report["tortuosity"]))
    return lines + labelled("Tortuosity", [f"{shown}  {TORTUOSITY}"])


def _error(report: Report) -> list[str]:
    estimate, evidence = report["error_estimate"], report.get("convergence")
    if estimate is None:
        return ["none but the bounds" if "lower_bound" in report else "none"]
    remarks = ["relative gap between the bounds" if "lower_bound" in report else "relative"]
    if "tolerance" in report:
        remarks.append(f"tolerance {report['tolerance']:g}{' not reached' * (estimate > report['tolerance'])}")
    if evidence and evidence["extrapolated"]:
        remarks.append(f"extrapolated from meshes that converge at order {evidence['order']:.1f}")
    return [f"{estimate:.1e} ({'; '.join(remarks)})", *([evidence["note"]] if evidence and "note" in evidence else [])]


def _norm(rows: Sequence[Sequence[float]]) -> float:
    return math.hypot(*(entry for row in rows for entry in row))


def labelled(label: str, lines: Sequence[str]) -> list[str]:
    return [f"{label if k == 0 else '':<24}{line}" for k, line in enumerate(lines)]


def numbers(rows: Sequence[Sequence[float]], size: float, relative_error: float | None) -> list[str]:
    """Aligned rows, rounded so that an error of `relative_error * size` is at most 2 in the last digit."""
    relative = 10.0**-_DIGITS_WITHOUT_ESTIMATE if relative_error is None else max(relative_error, 1e-12)
    largest = max(abs(entry) for row in rows for entry in row)
    last = math.ceil(math.log10(relative * size / 2)) if size > 0 else 0
    first = math.floor(math.log10(max(largest, 10.0**last)))
    if largest >= 0.01 * size > 0:  # never less than one digit
        last = min(last, math.floor(math.log10(largest)))
    if largest <= 0.5 * 10.0**last and not -9 <= last <= 0:
        return ["  ".join("0" * len(row)) for row in rows]
    power = 0 if last <= 0 and (first >= -3 or largest <= 0.5 * 10.0**last) else first
    texts = [
        [f"{round(entry / 10.0**power, power - last) + 0.0:.{max(0, power - last)}f}" for entry in row] for row in rows
    ]
    suffix = f"e{power:+03d}" if power else ""
    width = max(len(text) for row in texts for text in row)
    return ["  ".join(f"{text:>{width}}{suffix}" for text in row) for row in texts]

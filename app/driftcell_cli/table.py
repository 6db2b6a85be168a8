"""The table of results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from driftcell.base.text import length_text, quoted
from driftcell.results.report import Report, cordes_delta_of, drift_error_of, form_of

_DIGITS_WITHOUT_ESTIMATE = 6
_BOUND_PRECISION = 1e-3
_NO_DIGIT = 0.3  # a relative error that leaves the first digit open
_EQUATIONS = {
    "nondivergence": "A : D^2 u + b . grad u  (nondivergence form, of an Ito equation)",
    "divergence": "div(A grad u) + b . grad u  (divergence form, as in Fick's law)",
}
_WIDTH = 96  # of the text beside a label


def result_table(report: Report) -> str:
    ranks = f"{report['ranks']} rank{'s' * (report['ranks'] > 1)}"
    lines = [f"{report['name']}: {report['dimension']}D, {report['mesh']}, {ranks}, {report['seconds']:.1f} s", ""]
    lines += problem_lines(form_of(report), report["cell"], report["case"].get("parameters", {}))
    lines += labelled("Scheme", [f"{report['method']} ({report['method_reason']})"])
    if (delta := cordes_delta_of(report)) is not None:
        lines += labelled("Cordes delta", [f"{delta:.3g}"])
    lines += _effective(report)
    lines += _pores(report)
    lines += labelled("Error estimate", _error(report))
    lines += ["", f"{'Solve':<24}{'Iterations':>10}{'Residual':>10}"]
    for solve in report["solves"]:
        restored = "  restored" * solve["restored"]
        lines.append(f"{solve['name']:<24}{solve['iterations']:>10}{solve['residual']:>10.1e}{restored}")
    return "\n".join(lines)


def problem_lines(form: str, cell: Sequence[float], parameters: Mapping[str, Any]) -> list[str]:
    """Which question was answered."""
    lines = labelled("Equation", [_EQUATIONS[form]]) + labelled("Cell", [" x ".join(map(length_text, cell))])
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


def _precision(report: Report) -> float | None:
    """The relative error to round at. One end of a bracket is itself exact, however wide the bracket."""
    estimate = report["error_estimate"]
    return min(estimate, _BOUND_PRECISION) if estimate and report.get("lower_bound") else estimate


def _effective(report: Report) -> list[str]:
    diffusion, drift, estimate = report["effective_diffusion"], report["effective_drift"], report["error_estimate"]
    size = _norm(diffusion)
    rows = numbers(diffusion, size, _precision(report))
    if any(diffusion[i][i] > 1e-12 * size and not float(row.split()[i]) for i, row in enumerate(rows)):
        rows.append("(a diagonal entry is smaller than the error of the whole matrix)")
    lines = labelled("Effective diffusion", rows + uncertain(estimate))
    if bounds := report.get("lower_bound"):
        shown = "  ".join(f"{_rounded_down(bound):.4g}" for bound in bounds)
        lines += labelled("Lower bound", [f"{shown}  (on the diagonal; the matrix above is an upper bound)"])
    speed = max(math.hypot(*drift), size / max(report["cell"]))
    if estimate is not None and speed > 0:
        estimate = max(estimate, (drift_error_of(report) or 0) / speed)
    return lines + labelled("Effective drift", numbers([drift], speed, estimate))


def _pores(report: Report) -> list[str]:
    if "porosity" not in report:
        return []
    diffusion, estimate, porosity = report["effective_diffusion"], _precision(report), report["porosity"]
    share = "the share of the cell that is not solid"
    if not math.isclose(report.get("open_porosity", porosity), porosity):
        share += f"; {report['open_porosity']:.4g} without closed pores"
    lines = labelled("Porosity", [f"{porosity:.4g}  ({share})"])
    conductivity = numbers(report["effective_conductivity"], porosity * _norm(diffusion), estimate)
    conductivity[0] += "  (porosity x effective diffusion)"
    lines += labelled("Effective conductivity", conductivity)

    def tortuosity(axis: int, value: float | None) -> str:
        if value is None:
            return "blocked"
        error = None if estimate is None else estimate * _norm(diffusion) / diffusion[axis][axis]
        return numbers([[value]], value, error)[0]

    shown = "  ".join(tortuosity(axis, value) for axis, value in enumerate(report["tortuosity"]))
    return lines + labelled("Tortuosity", [f"{shown}  (mean diffusion in the pores / effective diffusion, by axis)"])


def _error(report: Report) -> list[str]:
    estimate, evidence = report["error_estimate"], report.get("convergence")
    if estimate is None:
        return ["none"]
    remarks = ["relative"]
    if "tolerance" in report:
        remarks.append(f"tolerance {report['tolerance']:g}{' not reached' * (estimate > report['tolerance'])}")
    if evidence and evidence["extrapolated"]:
        remarks.append(f"extrapolated from meshes that converge at order {evidence['order']:.1f}")
    return [f"{estimate:.1e} ({'; '.join(remarks)})", *([evidence["note"]] if evidence and "note" in evidence else [])]


def _norm(rows: Sequence[Sequence[float]]) -> float:
    return math.hypot(*(entry for row in rows for entry in row))


def _rounded_down(value: float) -> float:
    """To four digits, so that a lower bound stays one."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 3) if value > 0 else 1.0
    return unit * math.floor(value / unit)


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

"""The table of results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

_DIGITS_WITHOUT_ESTIMATE = 6


def result_table(report: Mapping[str, Any]) -> str:
    estimate = report["error_estimate"]
    ranks = f"{report['ranks']} rank{'s' * (report['ranks'] > 1)}"
    lines = [f"{report['name']}: {report['dimension']}D, {report['mesh']}, {ranks}, {report['seconds']:.1f} s", ""]
    lines += labelled("Scheme", [f"{report['method']} ({report['method_reason']})"])
    if report["method"] == "cordes":
        lines += labelled("Cordes delta", [f"{report['cordes_delta']:.3g}"])
    diffusion = report["effective_diffusion"]
    size = math.hypot(*(entry for row in diffusion for entry in row))
    lines += labelled("Effective diffusion", numbers(diffusion, size, estimate))
    drift = report["effective_drift"]
    lines += labelled(
        "Effective drift", numbers([drift], max(math.hypot(*drift), size / max(report["cell"])), estimate)
    )
    lines += labelled("Error estimate", ["none" if estimate is None else f"{estimate:.1e} (relative)"])
    lines += ["", f"{'Solve':<24}{'Iterations':>10}{'Residual':>10}"]
    for solve in report["solves"]:
        restored = "  restored" * solve["restored"]
        lines.append(f"{solve['name']:<24}{solve['iterations']:>10}{solve['residual']:>10.1e}{restored}")
    return "\n".join(lines)


def labelled(label: str, lines: Sequence[str]) -> list[str]:
    return [f"{label if k == 0 else '':<24}{line}" for k, line in enumerate(lines)]


def numbers(rows: Sequence[Sequence[float]], size: float, relative_error: float | None) -> list[str]:
    """Aligned rows, rounded at the first digit that an error of `relative_error * size` could change."""
    relative = 10.0**-_DIGITS_WITHOUT_ESTIMATE if relative_error is None else max(relative_error, 1e-12)
    largest = max(abs(entry) for row in rows for entry in row)
    last = math.ceil(math.log10(relative * size)) if size > 0 else 0
    first = math.floor(math.log10(max(largest, 10.0**last)))
    if largest >= 0.01 * size > 0:  # never less than one digit
        last = min(last, math.floor(math.log10(largest)))
    power = 0 if first >= -3 and last <= 0 else first
    texts = [
        [f"{round(entry / 10.0**power, power - last) + 0.0:.{max(0, power - last)}f}" for entry in row] for row in rows
    ]
    suffix = f"e{power:+03d}" if power else ""
    width = max(len(text) for row in texts for text in row)
    return ["  ".join(f"{text:>{width}}{suffix}" for text in row) for row in texts]

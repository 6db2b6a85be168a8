"""The part of the table that gives each value between its two bounds."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from driftcell.results.report import Report, diagonal_of

CONDUCTIVITY = "(porosity x effective diffusion)"
TORTUOSITY = "(mean diffusion in the pores / effective diffusion)"
_FEWEST_DIGITS, _MOST_DIGITS = 3, 9


def bracket_rows(report: Report) -> dict[str, list[str]]:
    """Aligned lines by label, under a heading whose label is empty."""
    porosity = report["porosity"]
    diffusion, conductivity, tortuosity = [], [], []
    values, highs = diagonal_of(report["effective_diffusion"]), diagonal_of(report["upper_bound"])
    for axis, (low, value, high) in enumerate(zip(report["lower_bound"], values, highs, strict=True)):
        name, ends = "xyz"[axis], report["tortuosity_bounds"][axis]
        if ends is None:
            diffusion.append([name, "0", ""])
            conductivity.append([name, "0", ""])
            tortuosity.append([name, "blocked", ""])
            continue
        diffusion.append([name, *bracketed(low, value, high)])
        conductivity.append([name, *bracketed(porosity * low, porosity * value, porosity * high)])
        tortuosity.append([name, *bracketed(ends[0] or 0.0, report["tortuosity"][axis] or 0.0, ends[1])])
    groups = {
        "": ([["Axis", "Value", "Bounds"]], ""),
        "Effective diffusion": (diffusion, ""),
        "Effective conductivity": (conductivity, CONDUCTIVITY),
        "Tortuosity": (tortuosity, TORTUOSITY),
    }
    widths = [max(len(row[column]) for rows, _ in groups.values() for row in rows) for column in range(3)]
    return {
        label: ["  ".join([*map(str.ljust, row, widths), remark * (k == 0)]).rstrip() for k, row in enumerate(rows)]
        for label, (rows, remark) in groups.items()
    }


def bracketed(low: float, value: float, high: float | None) -> tuple[str, str]:
    """The value, and its bounds rounded outwards. The digits show two of the gap between them."""
    if high is None:
        return "unknown", f"{_rounded(low, _FEWEST_DIGITS, ROUND_FLOOR)} or more"
    if low <= 0:
        return "unknown", f"0 to {_rounded(high, _FEWEST_DIGITS, ROUND_CEILING)}"
    needed = math.floor(math.log10(high)) - math.floor(math.log10(high - low)) + 2 if high > low else _MOST_DIGITS
    digits = min(max(needed, _FEWEST_DIGITS), _MOST_DIGITS)
    centre = _rounded(value, digits, ROUND_HALF_EVEN)
    return centre, f"{_rounded(low, digits, ROUND_FLOOR)} to {_rounded(high, digits, ROUND_CEILING)}"


def _rounded(value: float, digits: int, rounding: str) -> str:
    """In decimal arithmetic, so that a bound stays one."""
    exact = Decimal(str(value))
    shown = exact.quantize(Decimal(1).scaleb(exact.adjusted() - digits + 1), rounding)
    return f"{float(shown):#.{digits}g}".rstrip(".")

"""The part of the table that gives each value between its two bounds."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import NamedTuple

from driftcell.results.report import Report, diagonal_of

CONDUCTIVITY = "(porosity x effective diffusion)"
TORTUOSITY = "(mean diffusion in the pores / effective diffusion)"
_FEWEST_DIGITS, _MOST_DIGITS = 3, 9
_BLOCKED, _UNKNOWN = "0", "unknown"


class Bracketed(NamedTuple):
    value: str
    bounds: str


def bracket_rows(report: Report) -> dict[str, list[str]]:
    """Aligned lines by label, under a heading whose label is empty."""
    porosity = report["porosity"]
    diffusion, conductivity, tortuosity = [], [], []
    values, highs = diagonal_of(report["effective_diffusion"]), diagonal_of(report["upper_bound"])
    for axis, (low, value, high) in enumerate(zip(report["lower_bound"], values, highs, strict=True)):
        name, ends = "xyz"[axis], report["tortuosity_bounds"][axis]
        if ends is None:
            diffusion.append([name, _BLOCKED, ""])
            conductivity.append([name, _BLOCKED, ""])
            tortuosity.append([name, "blocked", ""])
            continue
        diffusion.append([name, *bracketed(low, value, high)])
        conductivity.append([name, *bracketed(porosity * low, porosity * value, porosity * high)])
        least, most = ends
        tortuosity.append([name, *bracketed(least or 0.0, report["tortuosity"][axis] or 0.0, most)])
    groups = {
        "": ([["Axis", "Value", "Bounds"]], ""),
        "Effective diffusion": (diffusion, ""),
        "Effective conductivity": (conductivity, CONDUCTIVITY),
        "Tortuosity": (tortuosity, TORTUOSITY),
    }
    widths = [max(len(row[column]) for rows, _ in groups.values() for row in rows) for column in range(3)]
    lines = {}
    for label, (rows, remark) in groups.items():
        first, *others = ("  ".join(map(str.ljust, row, widths)) for row in rows)
        lines[label] = [line.rstrip() for line in (f"{first}  {remark}", *others)]
    return lines


def central_values(report: Report) -> list[str]:
    """The diagonal of the effective diffusion, with the digits that it has beside its bounds."""
    values, highs = diagonal_of(report["effective_diffusion"]), diagonal_of(report["upper_bound"])
    by_axis = zip(report["lower_bound"], values, highs, report["tortuosity_bounds"], strict=True)
    return [_BLOCKED if ends is None else bracketed(low, value, high).value for low, value, high, ends in by_axis]


def matrix_rows(report: Report) -> list[str]:
    """The whole effective diffusion. Each entry has the places of the coarser central value of its row and column."""
    diagonal = central_values(report)

    def shown(i: int, j: int, entry: float) -> str:
        if i == j:
            return diagonal[i]
        for word in (_BLOCKED, _UNKNOWN):
            if word in (diagonal[i], diagonal[j]):
                return word
        place = max(int(Decimal(diagonal[axis]).as_tuple().exponent) for axis in (i, j))
        rounded = round(Decimal(entry), -place)
        return _rounded(float(rounded), rounded.adjusted() - place + 1, ROUND_HALF_EVEN) if rounded else "0"

    texts = [[shown(i, j, entry) for j, entry in enumerate(row)] for i, row in enumerate(report["effective_diffusion"])]
    width = max(len(text) for row in texts for text in row)
    return ["  ".join(text.rjust(width) for text in row) for row in texts]


def bracketed(low: float, value: float, high: float | None) -> Bracketed:
    """The value, and its bounds rounded outwards. The digits show two of the gap between them."""
    if high is None:
        return Bracketed(_UNKNOWN, f"{_rounded(low, _FEWEST_DIGITS, ROUND_FLOOR)} or more")
    if low <= 0:
        return Bracketed(_UNKNOWN, f"0 to {_rounded(high, _FEWEST_DIGITS, ROUND_CEILING)}")
    needed = math.floor(math.log10(high)) - math.floor(math.log10(high - low)) + 2 if high > low else _MOST_DIGITS
    digits = min(max(needed, _FEWEST_DIGITS), _MOST_DIGITS)
    centre = _rounded(value, digits, ROUND_HALF_EVEN)
    return Bracketed(centre, f"{_rounded(low, digits, ROUND_FLOOR)} to {_rounded(high, digits, ROUND_CEILING)}")


def _rounded(value: float, digits: int, rounding: str) -> str:
    """The value is rounded in decimal arithmetic, so that a bound stays one."""
    exact = Decimal(str(value))
    shown = exact.quantize(Decimal(1).scaleb(exact.adjusted() - digits + 1), rounding)
    return f"{float(shown):#.{digits}g}".rstrip(".")

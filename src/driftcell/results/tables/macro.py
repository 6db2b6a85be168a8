"""What the macroscopic problem adds to the table of its cell."""

from __future__ import annotations

from driftcell.results.report import Report
from driftcell.results.tables.printout import Columns, Paragraph, Row

_COLUMNS = {  # by key: heading and format
    "epsilon": ("Epsilon", ".6g"),
    "cells_per_period": ("Cells/period", ".4g"),
    "l2_difference": ("L2 distance", ".3e"),
    "l2_order": ("Order", ".2f"),
    "h1_difference": ("H1 distance", ".3e"),
    "h1_order": ("Order", ".2f"),
    "mesh_change": ("Mesh change", ".1%"),
}
_LEGEND = (
    "L2: from the homogenized solution. H1: from its first-order reconstruction.\n"
    "Mesh change: of the L2 distance, on a mesh half as fine."
)


def macro_blocks(report: Report) -> list[Paragraph]:
    limit, reused = report["homogenized"], report["reused_cell_run"]
    sides, cells = (" x ".join(f"{entry:.10g}" for entry in limit[key]) for key in ("box", "resolution"))
    solution = f"L2 norm {limit['l2_norm']:.6g}, values from {limit['minimum']:.4g} to {limit['maximum']:.4g}"
    homogenized = [
        Row("Cell run", [f"reused from {reused}" if reused else "solved now"]),
        Row("Box", [f"{sides}, in {cells} cells"]),
        Row("Homogenized solution", [solution]),
    ]
    rows = [
        ["-" if row[key] is None else format(row[key], style) for key, (_, style) in _COLUMNS.items()]
        for row in report["epsilon"]
    ]
    return [homogenized, Columns([name for name, _ in _COLUMNS.values()], rows), _LEGEND] if rows else [homogenized]

"""driftcell macro CASE"""

from __future__ import annotations

import argparse
import json
from contextlib import closing
from pathlib import Path

from driftcell.base.errors import NotStored
from driftcell.results.report import Report
from driftcell_cli import console, launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.progress import Progress
from driftcell_cli.table import labelled, result_table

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.epilog = (
        "The case's macro key gives the box, load, boundary, epsilon and resolution of the macroscopic problem; "
        "--resolution is that of the cell. Options with one dash go to PETSc, and the prefix -macro_ confines "
        "one to the solves on the box."
    )
    parser.add_argument("--json", action="store_true", help="print result.json in place of the tables")
    parser.add_argument("--output", metavar="DIR", type=Path, help="where to write; by default the cell run's folder")
    parser.add_argument("--overwrite", action="store_true", help="replace a different case that the folder holds")


def execute(arguments: argparse.Namespace) -> None:
    spec = read_case(arguments)
    comm = launch.start(arguments, spec)
    from driftcell.schemes.problem import Problem
    from driftcell.store.folder import default_folder
    from driftcell.workflows.macro.run import run_macro
    from driftcell.workflows.run import RunSettings

    problem = Problem.prepare(spec, comm)
    default = default_folder(problem)
    output = arguments.output or default
    try:
        with closing(Progress()) as progress:
            settings = RunSettings(output, overwrite=arguments.overwrite, progress=progress, owns_process=True)
            report = run_macro(problem, settings, [default]).report
    except NotStored as error:
        if error.result is not None and "homogenized" in (report := error.result.report):
            _show(report, arguments.json, "")
        raise
    _show(report, arguments.json, f"\n\nWritten to {output}: result.json, macro.png, and macro.xdmf for ParaView")


def _show(report: Report, as_json: bool, ending: str) -> None:
    console.diagnose(report)
    console.show(json.dumps(report, indent=2) if as_json else f"{result_table(report)}\n\n{_table(report)}{ending}")


def _table(report: Report) -> str:
    limit, reused = report["homogenized"], report["reused_cell_run"]
    sides, cells = (" x ".join(f"{entry:.10g}" for entry in limit[key]) for key in ("box", "resolution"))
    lines = [
        *labelled("Cell run", [f"reused from {reused}" if reused else "solved now"]),
        *labelled("Box", [f"{sides}, in {cells} cells"]),
        *labelled(
            "Homogenized solution",
            [f"L2 norm {limit['l2_norm']:.6g}, values from {limit['minimum']:.4g} to {limit['maximum']:.4g}"],
        ),
    ]
    if report["epsilon"]:
        rows = [[heading for heading, _ in _COLUMNS.values()]] + [
            ["-" if row[key] is None else format(row[key], style) for key, (_, style) in _COLUMNS.items()]
            for row in report["epsilon"]
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.rjust, row, widths)) for row in rows), "", _LEGEND]
    return "\n".join(lines)

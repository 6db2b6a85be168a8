"""driftcell study CASE"""

from __future__ import annotations

import argparse
from pathlib import Path

import driftcell
from driftcell.base.errors import DriftcellError
from driftcell_cli import launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.output import show
from driftcell_cli.progress import Progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, mesh=False)
    add = parser.add_argument
    add("--resolutions", metavar="N1,N2,...", help="cells per side; by default the case's own and three coarser")
    add(
        "--refine",
        dest="refinements",
        metavar="K1,K2,...",
        help="for a mesh file or an image: the values of mesh.refine",
    )
    add("--reference", metavar="A", help="the exact matrix: a number, its diagonal, its rows, or a run's folder")
    add("--output", metavar="DIR", type=Path, help="where to write; by default a folder under out/")
    add("--overwrite", action="store_true", help="replace a different case, or other files of the same names")
    add("--json", action="store_true", help="print study.json in place of the table")


def execute(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    series = {"resolutions": arguments.resolutions, "refine": arguments.refinements, "reference": arguments.reference}
    try:
        study = driftcell.study(
            case, **series, output=arguments.output or True, overwrite=arguments.overwrite, progress=Progress()
        )
    except DriftcellError as error:
        if error.result is not None:
            show(error.result, arguments)
        raise
    show(study, arguments, f"{study.folder}: study.csv, study.json and study.png")

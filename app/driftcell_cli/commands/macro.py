"""driftcell macro CASE"""

from __future__ import annotations

import argparse
from pathlib import Path

import driftcell
from driftcell.base.errors import NotStored
from driftcell_cli import launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.output import show
from driftcell_cli.progress import Progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.epilog = (
        "The case's macro key gives the box, load, boundary, epsilon and resolution of the macroscopic problem; "
        "--resolution is that of the cell. Options with one dash go to PETSc, and the prefix -macro_ confines "
        "one to the solves on the box."
    )
    parser.add_argument("--json", action="store_true", help="print result.json in place of the tables")
    parser.add_argument("--output", metavar="DIR", type=Path, help="where to write; by default the cell run's folder")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a different case or macro problem, or other files of the same names",
    )


def execute(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    try:
        result = driftcell.macro(
            case, output=arguments.output or True, overwrite=arguments.overwrite, progress=Progress()
        )
    except NotStored as error:
        if error.result is not None and "homogenized" in error.result:
            show(error.result, arguments)
        raise
    show(result, arguments, f"{result.folder}: result.json, macro.png, and macro.xdmf for ParaView")

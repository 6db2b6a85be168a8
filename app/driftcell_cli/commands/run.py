"""driftcell run CASE"""

from __future__ import annotations

import argparse
import json
from contextlib import closing
from pathlib import Path

from driftcell_cli import launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.progress import Progress
from driftcell_cli.table import result_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--tolerance", metavar="T", type=float, help="choose the meshes to reach this relative error")
    parser.add_argument("--no-estimate", action="store_true", help="skip the error estimate")
    parser.add_argument("--output", metavar="DIR", type=Path, help="where to write; by default out/NAME")
    parser.add_argument("--json", action="store_true", help="print result.json in place of the table")


def execute(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    comm = launch.start(arguments, case)
    from driftcell.run import RunSettings, run

    output = arguments.output or Path("out", case._name)
    with closing(Progress()) as progress:
        settings = RunSettings(
            output, not arguments.no_estimate, arguments.tolerance, progress=progress, owns_process=True
        )
        report = run(case, comm, settings).to_dict()
    launch.warn(report["warnings"])
    launch.show(json.dumps(report, indent=2) if arguments.json else f"{result_table(report)}\n\nWritten to {output}")

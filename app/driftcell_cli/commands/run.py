"""driftcell run CASE"""

from __future__ import annotations

import argparse

import driftcell
from driftcell.base.errors import NotStored, SolveError
from driftcell.workflows.kept import kept_texts
from driftcell_cli import launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.output import show
from driftcell_cli.run_options import add_run_arguments, run_keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print result.json in place of the table")
    parser.add_argument("--resume", action="store_true", help="continue from the folder's checkpoints, if it has any")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a different case, a tighter or macro result, or other files of the same names",
    )
    add_run_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    try:
        result = driftcell.solve(case, **run_keywords(arguments))
    except SolveError as error:
        if error.result is not None:
            show(error.result, arguments, None if isinstance(error, NotStored) else error.result.folder)
        raise
    show(result, arguments, result.folder, "Kept in" if kept_texts(result.report) else "Written to")

"""driftcell run CASE"""

from __future__ import annotations

import argparse
import json
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from driftcell.base.errors import NotStored, SolveError
from driftcell.results.report import Report
from driftcell_cli import console, launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.progress import Progress
from driftcell_cli.run_options import add_run_arguments, run_settings
from driftcell_cli.table import result_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print result.json in place of the table")
    parser.add_argument("--resume", action="store_true", help="continue from the folder's checkpoints, if it has any")
    parser.add_argument("--overwrite", action="store_true", help="replace a different case in the folder")
    add_run_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    spec = read_case(arguments)
    comm = launch.start(arguments, spec)
    from driftcell.schemes.problem import Problem
    from driftcell.store.folder import default_folder
    from driftcell.workflows.run import run_problem

    started, progress = time.monotonic(), Progress()
    settings = run_settings(arguments, arguments.resume, progress)
    problem = Problem.prepare(spec, comm)
    output = arguments.output or default_folder(problem)
    try:
        with closing(progress):
            result = run_problem(problem, replace(settings, output=output), started)
    except SolveError as error:
        if error.result is not None:
            _show(error.result.report, arguments.json, None if isinstance(error, NotStored) else output)
        raise
    _show(result.report, arguments.json, output)


def _show(report: Report, as_json: bool, folder: Path | None) -> None:
    console.diagnose(report)
    where = f"\n\nWritten to {folder}" if folder else ""
    console.show(json.dumps(report, indent=2) if as_json else result_table(report) + where)

"""driftcell sweep CASE --vary NAME=V1,V2,..."""

from __future__ import annotations

import argparse

import driftcell
from driftcell.base.errors import DriftcellError, InputError, SolveError
from driftcell.case.case import Case
from driftcell.results.layout import SWEEP_PICTURE, SWEEP_TABLE
from driftcell.results.sweep import Sweep
from driftcell_cli import console, launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.output import show
from driftcell_cli.run_options import add_run_arguments, run_keywords
from driftcell_cli.serial import on_first_rank_only


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    add = parser.add_argument
    add(
        "--vary",
        metavar="NAME=V1,V2,...",
        action="append",
        required=True,
        help="a parameter and its values. F=0:3:7 is 7 values from 0 to 3; D=0.001:1:4:log has equal ratios",
    )
    add("--resume", action="store_true", help="continue from what DIR holds; a sweep does that anyway")
    add(
        "--overwrite",
        action="store_true",
        help="start again, also over a different case or other files of the same names",
    )
    add("--json", action="store_true", help="print sweep.json in place of the table")
    add_run_arguments(parser)
    part = parser.add_mutually_exclusive_group().add_argument
    part("--index", metavar="K", type=int, help="solve only this point, counted from 0, as a task of a job array")
    part("--collect", action="store_true", help="solve nothing; gather the finished points into the table and plot")


def execute(arguments: argparse.Namespace) -> int:
    if len(arguments.vary) > 1:
        raise InputError("--vary: a sweep varies one parameter. Fix the others with --set.")
    name, equals, values = (part.strip() for part in arguments.vary[0].partition("="))
    if not (name and equals and values):
        raise InputError(f"--vary takes NAME=V1,V2,... or NAME=FIRST:LAST:COUNT, not '{arguments.vary[0]}'.")
    case = read_case(arguments)
    parameter = case.spec.parameter(name)
    if any(case.spec.parameter(each.partition("=")[0].strip()) == parameter for each in arguments.set):
        raise InputError(f"{parameter} is given with both --set and --vary.")
    if arguments.collect:
        return on_first_rank_only(lambda: _sweep(case, {name: values}, arguments))
    launch.start(arguments, case.spec)
    _sweep(case, {name: values}, arguments)
    return 0


def _sweep(case: Case, vary: dict[str, str], arguments: argparse.Namespace) -> None:
    try:
        sweep = driftcell.sweep(case, vary, index=arguments.index, collect=arguments.collect, **run_keywords(arguments))
    except DriftcellError as error:
        if error.result is not None:
            _show(error.result, arguments, is_written=isinstance(error, SolveError))
        raise
    _show(sweep, arguments, is_written=True)
    if sweep.shortfall:
        raise SolveError(sweep.shortfall)


def _show(sweep: Sweep, arguments: argparse.Namespace, is_written: bool) -> None:
    for point in sweep.points:
        console.diagnose(point, f"{point['folder']}: ")
    console.warn(sweep.idle)
    if arguments.index is not None:
        names = [sweep.points[0]["folder"]]
    else:
        names = [SWEEP_TABLE, SWEEP_PICTURE] if sweep.has_results else [SWEEP_TABLE]
    show(sweep, arguments, " and ".join(f"{sweep.folder}/{name}" for name in names) if is_written else None)

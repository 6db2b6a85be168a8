"""The commands that take a case. They import PETSc only after `launch.start`."""

from __future__ import annotations

import argparse
import importlib
import os
import re
from pathlib import Path
from typing import Any

import driftcell
from driftcell.base.errors import DriftcellError, InputError, NotStored, SolveError
from driftcell.base.text import printable, quoted
from driftcell.case.case import Case
from driftcell.case.changes import key_named
from driftcell.results.layout import SWEEP_PICTURE, SWEEP_TABLE
from driftcell.results.sweep import Sweep
from driftcell.workflows.kept import kept_texts
from driftcell.workflows.sweep.plan import require_apart
from driftcell_cli import console, launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.console import on_first_rank_only, show_record
from driftcell_cli.progress import Progress

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)")  # as SLURM writes it


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    _add_output_arguments(
        parser, "result.json", "replace a different case, a tighter or macro result, or other files of the same names"
    )
    parser.add_argument("--resume", action="store_true", help="continue from the folder's checkpoints, if it has any")
    _add_solve_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    try:
        result = driftcell.solve(case, **_solve_keywords(arguments))
    except SolveError as error:
        if error.result is not None:
            show_record(error.result, arguments, None if isinstance(error, NotStored) else error.result.folder)
        raise
    show_record(result, arguments, result.folder, "Kept in" if kept_texts(result.report) else "Written to")


def add_check_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--no-fields", action="store_true", help="foresee the memory of a run with --no-fields")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def check(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments)
    show_record(driftcell.check(case, tolerance=arguments.tolerance, fields=not arguments.no_fields), arguments)


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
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
    _add_output_arguments(parser, "study.json", "replace a different case, or other files of the same names")


def study(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    series = {"resolutions": arguments.resolutions, "refine": arguments.refinements, "reference": arguments.reference}
    try:
        found = driftcell.study(case, **series, **_output_keywords(arguments))
    except DriftcellError as error:
        if error.result is not None:
            show_record(error.result, arguments)
        raise
    show_record(found, arguments, f"{found.folder}: study.csv, study.json and study.png")


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    add = parser.add_argument
    add(
        "--vary",
        metavar="NAME=V1,V2,...",
        action="append",
        required=True,
        help="a parameter or a dotted key, and its values; repeat it for every combination. F=0:3:7 is 7 values from "
        "0 to 3, D=0.001:1:4:log has equal ratios, and mesh.image='scans/*.tif' takes each file",
    )
    add("--resume", action="store_true", help="continue from what DIR holds; a sweep does that anyway")
    _add_output_arguments(
        parser, "sweep.json", "start again, also over a different case or other files of the same names"
    )
    _add_solve_arguments(parser)
    part = parser.add_mutually_exclusive_group().add_argument
    part("--index", metavar="K", type=int, help="solve only this point, counted from 0, as a task of a job array")
    part("--collect", action="store_true", help="solve nothing; gather the finished points into the table and plot")


def sweep(arguments: argparse.Namespace) -> int:
    if faulty := [each for each in arguments.vary if not all(part.strip() for part in each.partition("="))]:
        raise InputError(f"--vary takes NAME=V1,V2,... or NAME=FIRST:LAST:COUNT, not {quoted(faulty[0])}.")
    case = read_case(arguments)
    keys = [key_named(case.spec, each.partition("=")[0].strip()) for each in arguments.vary]
    require_apart(keys, "--vary")
    for each in arguments.set:
        if (key := key_named(case.spec, each.partition("=")[0].strip())) in keys:
            raise InputError(f"{printable(key)} is given with both --set and --vary.")
    vary = {key: each.partition("=")[2] for key, each in zip(keys, arguments.vary, strict=True)}
    if arguments.collect:
        return on_first_rank_only(lambda: _sweep(case, vary, arguments))
    launch.start(arguments, case.spec)
    if arguments.index is None and console.is_first_rank():
        with launch.loading():
            importlib.import_module("driftcell.results.pictures.sweep")
    _sweep(case, vary, arguments)
    return 0


def _sweep(case: Case, vary: dict[str, str], arguments: argparse.Namespace) -> None:
    try:
        found = driftcell.sweep(
            case, vary, index=arguments.index, collect=arguments.collect, **_solve_keywords(arguments)
        )
    except DriftcellError as error:
        if error.result is not None:
            _show_sweep(error.result, arguments, is_written=isinstance(error, SolveError))
        raise
    _show_sweep(found, arguments, is_written=True)
    if found.shortfall:
        raise SolveError(found.shortfall)


def _show_sweep(sweep: Sweep, arguments: argparse.Namespace, is_written: bool) -> None:
    for point in sweep.points:
        console.diagnose(point, f"{point['folder']}: ")
    console.warn(sweep.idle)
    if arguments.index is not None:
        names = [sweep.points[0]["folder"]]
    else:
        names = [SWEEP_TABLE, SWEEP_PICTURE] if sweep.has_results else [SWEEP_TABLE]
    show_record(sweep, arguments, " and ".join(f"{sweep.folder}/{name}" for name in names) if is_written else None)


def add_macro_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.epilog = (
        "The case's macro key gives the box, load, boundary, epsilon and resolution of the macroscopic problem; "
        "--resolution is that of the cell. Options with one dash go to PETSc, and the prefix -macro_ confines "
        "one to the solves on the box."
    )
    replaces = "replace a different case or macro problem, or other files of the same names"
    _add_output_arguments(parser, "result.json", replaces, default="the cell run's folder")


def macro(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments, case.spec)
    try:
        result = driftcell.macro(case, tolerance=arguments.tolerance, **_output_keywords(arguments))
    except SolveError as error:
        if error.result is not None:
            show_record(error.result, arguments, None if isinstance(error, NotStored) else error.result.folder)
        raise
    show_record(result, arguments, f"{result.folder}: result.json, macro.png, and macro.xdmf for ParaView")


def _add_output_arguments(
    parser: argparse.ArgumentParser, record: str, overwrite: str, default: str = "a folder under out/"
) -> None:
    parser.add_argument("--output", metavar="DIR", type=Path, help=f"where to write; by default {default}")
    parser.add_argument("--overwrite", action="store_true", help=overwrite)
    parser.add_argument("--json", action="store_true", help=f"print {record} in place of the table")


def _output_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"output": arguments.output or True, "overwrite": arguments.overwrite, "progress": Progress()}


def _add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    """What run and sweep share: the accuracy, and when to save and stop."""
    parser.add_argument("--no-estimate", action="store_true", help="solve on one mesh, and skip the error estimate")
    parser.add_argument("--no-fields", action="store_true", help="write the numbers and checkpoints, but no fields.h5")
    parser.add_argument(
        "--wall-time",
        metavar="TIME",
        type=duration,
        help="after this long, save a checkpoint and exit with status 75: seconds, or 30m, 12h, 11:50:00",
    )
    parser.add_argument(
        "--checkpoint-interval",
        metavar="TIME",
        type=duration,
        help="how often to save during a long solve: seconds, or 30m; by default 10m",
    )
    parser.add_argument(
        "--stop-file",
        metavar="FILE",
        type=_stop_file,
        action="append",
        default=[],
        help="once this file exists, save a checkpoint and exit with status 75; may be repeated",
    )


def _solve_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `driftcell.solve` and `driftcell.sweep`. MPI has started if it will, and its time counts."""
    return {
        "tolerance": arguments.tolerance,
        "estimate": not arguments.no_estimate,
        "fields": not arguments.no_fields,
        **_output_keywords(arguments),
        "resume": arguments.resume,
        "checkpoint_interval": arguments.checkpoint_interval,
        "wall_time": launch.time_left(arguments.wall_time),
        "stop_files": arguments.stop_file,
    }


def _stop_file(text: str) -> Path:
    if os.path.isdir(path := Path(text)):
        raise argparse.ArgumentTypeError(f"'{path}' is a folder; name a file that you will create to stop the run")
    return path


def duration(text: str) -> float:
    """The seconds in a time as a user writes it."""
    if clock := _CLOCK.fullmatch(text):
        return float(
            sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    unit = next((unit for unit in _UNITS if text.endswith(unit)), "")
    try:
        return float(text.removesuffix(unit)) * _UNITS.get(unit, 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time; write seconds, or 30m, 12h, 11:50:00") from None

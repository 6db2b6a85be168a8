"""The options that run and sweep share: the accuracy, the folder, and when to save and stop."""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path
from typing import Any

from driftcell_cli import launch
from driftcell_cli.progress import Progress

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)")  # as SLURM writes it


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tolerance", metavar="T", type=float, help="choose the meshes to reach this relative error")
    parser.add_argument("--no-estimate", action="store_true", help="skip the error estimate")
    parser.add_argument("--no-fields", action="store_true", help="write the numbers and checkpoints, but no fields.h5")
    parser.add_argument("--output", metavar="DIR", type=Path, help="where to write; by default a folder under out/")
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


def run_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `driftcell.solve` and `driftcell.sweep`. MPI has started if it will, and its time counts."""
    return {
        "tolerance": arguments.tolerance,
        "estimate": not arguments.no_estimate,
        "fields": not arguments.no_fields,
        "output": arguments.output or True,
        "resume": arguments.resume,
        "overwrite": arguments.overwrite,
        "checkpoint_interval": arguments.checkpoint_interval,
        "wall_time": launch.time_left(arguments.wall_time),
        "stop_files": arguments.stop_file,
        "progress": Progress(),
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

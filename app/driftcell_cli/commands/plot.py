"""driftcell plot DIR"""

from __future__ import annotations

import argparse
from pathlib import Path

import driftcell
from driftcell.base.paths import user_path
from driftcell_cli import console
from driftcell_cli.serial import on_first_rank_only


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a run")
    parser.add_argument(
        "--output",
        metavar="PATH",
        type=Path,
        help="a folder for the pictures, by default DIR; or one .png, .pdf, .svg or .jpg file for them all",
    )
    parser.add_argument(
        "--through", metavar="X,Y,Z", help="in 3D and 4D, the point that the slices meet in; by default the centre"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace pictures that are not of this case")


def execute(arguments: argparse.Namespace) -> int:
    return on_first_rank_only(lambda: _plot(arguments))


def _plot(arguments: argparse.Namespace) -> None:
    from driftcell.case.values import split_entries
    from driftcell.results.pictures.sheets import draw_run

    result = driftcell.load(arguments.folder)
    through = None if arguments.through is None else split_entries(arguments.through)
    output = user_path(arguments.output or arguments.folder, "--output")
    console.show("\n".join(map(str, draw_run(result, output, through, arguments.overwrite))))

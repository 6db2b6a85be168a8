"""driftcell export DIR FILE"""

from __future__ import annotations

import argparse
from pathlib import Path

from driftcell_cli import console
from driftcell_cli.serial import on_first_rank_only


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a run")
    parser.add_argument("file", metavar="FILE", type=Path, help=".vtu, .xdmf, .npz, or another of meshio's formats")
    parser.add_argument("--format", metavar="F", help="meshio's name of a format; by default that of the extension")


def execute(arguments: argparse.Namespace) -> int:
    return on_first_rank_only(lambda: _export(arguments))


def _export(arguments: argparse.Namespace) -> None:
    from driftcell.results.export import export

    exported = export(arguments.folder, arguments.file, arguments.format)
    console.warn(exported.warnings)
    console.show("\n".join(map(str, exported.files)))

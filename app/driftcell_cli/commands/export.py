"""driftcell export DIR FILE"""

from __future__ import annotations

import argparse
from pathlib import Path

from driftcell_cli import launch
from driftcell_cli.alone import first_rank_alone


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a run")
    parser.add_argument("file", metavar="FILE", type=Path, help=".vtu, .xdmf, .npz, or another of meshio's formats")
    parser.add_argument("--format", metavar="F", help="meshio's name of a format; by default that of the extension")


def execute(arguments: argparse.Namespace) -> int:
    return first_rank_alone(lambda: _export(arguments))


def _export(arguments: argparse.Namespace) -> None:
    from driftcell.storage.export import export

    exported = export(arguments.folder, arguments.file, arguments.format)
    launch.warn(exported.warnings)
    launch.show("\n".join(map(str, exported.files)))

"""driftcell export DIR FILE"""

from __future__ import annotations

import argparse
import os
import warnings
from pathlib import Path

import driftcell
from driftcell_cli import console
from driftcell_cli.serial import on_first_rank_only


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a run")
    parser.add_argument("file", metavar="FILE", type=Path, help=".vtu, .xdmf, .npz, or another of meshio's formats")
    parser.add_argument("--format", metavar="F", help="meshio's name of a format; by default that of the extension")
    parser.add_argument("--overwrite", action="store_true", help="replace another's file beside FILE, such as its .h5")


def execute(arguments: argparse.Namespace) -> int:
    return on_first_rank_only(lambda: _export(arguments))


def _export(arguments: argparse.Namespace) -> None:
    # meshio's HDF5 files would fail where there are no locks. HDF5 reads this as it loads.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    result = driftcell.load(arguments.folder)
    with warnings.catch_warnings(record=True) as omissions:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", module=__name__)
        files = result.export(arguments.file, format=arguments.format, overwrite=arguments.overwrite)
    console.warn([str(omission.message) for omission in omissions])
    console.show("\n".join(map(str, files)))

"""The commands that only read and write files, and so start no MPI."""

from __future__ import annotations

import argparse
import errno
import os
import shlex
import warnings
from importlib.resources import files
from pathlib import Path

import driftcell
from driftcell.base.atomic import create_file
from driftcell.base.errors import InputError
from driftcell.base.paths import user_path
from driftcell_cli import console
from driftcell_cli.console import on_first_rank_only


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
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


def plot(arguments: argparse.Namespace) -> int:
    return on_first_rank_only(lambda: _plot(arguments))


def _plot(arguments: argparse.Namespace) -> None:
    from driftcell.case.values import split_entries
    from driftcell.results.pictures.sheets import draw_run

    result = driftcell.load(arguments.folder)
    through = None if arguments.through is None else split_entries(arguments.through)
    output = user_path(arguments.output or arguments.folder, "--output")
    console.show("\n".join(map(str, draw_run(result, output, through, arguments.overwrite))))


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a run")
    parser.add_argument("file", metavar="FILE", type=Path, help=".vtu, .xdmf, .vti, .tif, .npz, .msh or another")
    parser.add_argument("--format", metavar="F", help="the name of a format; by default that of the extension")
    parser.add_argument("--overwrite", action="store_true", help="replace another's file beside FILE, such as its .h5")


def export(arguments: argparse.Namespace) -> int:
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


def add_init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the case is written to NAME.yaml, which must not exist")


def init(arguments: argparse.Namespace) -> None:
    name = arguments.name
    if not Path(name).name or name.endswith("/") or name.lower().endswith(".json"):
        raise InputError(f"'{name}' is no name for a YAML case. Try: driftcell init my-case")
    path = user_path(name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml", "NAME")
    if not console.is_first_rank():
        return
    try:
        create_file(path, files("driftcell_cli").joinpath("example.yaml").read_bytes())
    except OSError as error:
        cure = "Make room" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Choose another name"
        raise InputError(f"cannot write {path}: {error.strerror}. {cure}.") from None
    console.show(f"Wrote {path}. Solve it with:\n  driftcell run {shlex.quote(str(path))}")

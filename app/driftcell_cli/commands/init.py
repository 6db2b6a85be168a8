"""driftcell init NAME"""

from __future__ import annotations

import argparse
import errno
import shlex
from importlib.resources import files
from pathlib import Path

from driftcell.base.atomic import create_file
from driftcell.base.errors import InputError
from driftcell.base.paths import user_path
from driftcell_cli import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the case is written to NAME.yaml, which must not exist")


def execute(arguments: argparse.Namespace) -> None:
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

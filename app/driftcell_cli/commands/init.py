"""driftcell init NAME"""

from __future__ import annotations

import argparse
import shlex
from importlib.resources import files
from pathlib import Path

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
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("driftcell_cli").joinpath("example.yaml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another name.") from None
    console.show(f"Wrote {path}. Solve it with:\n  driftcell run {shlex.quote(str(path))}")

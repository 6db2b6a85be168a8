"""driftcell check CASE"""

from __future__ import annotations

import argparse

import driftcell
from driftcell_cli import launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.output import show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--no-fields", action="store_true", help="foresee the memory of a run with --no-fields")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def execute(arguments: argparse.Namespace) -> None:
    case = read_case(arguments)
    launch.start(arguments)
    show(driftcell.check(case, fields=not arguments.no_fields), arguments)

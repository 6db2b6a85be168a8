"""driftcell check CASE"""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from typing import Any

from driftcell_cli import console, launch
from driftcell_cli.arguments import add_case_arguments, read_case
from driftcell_cli.table import labelled, problem_lines


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--no-fields", action="store_true", help="foresee the memory of a run with --no-fields")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def execute(arguments: argparse.Namespace) -> None:
    spec = read_case(arguments)
    comm = launch.start(arguments)
    from driftcell.workflows.check import check

    found = check(spec, comm, fields=not arguments.no_fields)
    console.diagnose(found)
    console.show(json.dumps(found, indent=2) if arguments.json else _table(found))


def _table(found: Mapping[str, Any]) -> str:
    from driftcell.base.memory import size_text

    ranks, suggested = found["ranks"], found["suggested_ranks"]
    rows = {
        "Mesh": f"{found['dimension']}D, {found['mesh']}, {found['vertices']:,} vertices",
        "Scheme": f"{found['method']} ({found['method_reason']})",
        "Basis": found["basis"] if found["basis"] != "p1" else None,
        "Cordes delta": None if found["cordes_delta"] is None else f"{found['cordes_delta']:.3g}",
        "Memory": f"about {size_text(found['memory_bytes'])} on {ranks} rank{'s' * (ranks > 1)}",
        "Suggested ranks": f"{suggested}, with {size_text(found['memory_bytes_on_suggested_ranks'] / suggested)} each",
    }
    question = problem_lines(found["form"], found, found["parameters"])
    lines = [line for label, text in rows.items() if text for line in labelled(label, [text])]
    return "\n".join([f"{found['name']}: the case is valid", "", *question, *lines])

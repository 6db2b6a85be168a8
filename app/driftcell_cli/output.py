"""Printing what a public function has returned."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING

from driftcell_cli import console

if TYPE_CHECKING:
    from driftcell.results.record import Record


def show(record: Record, arguments: argparse.Namespace, written_to: object = None, verb: str = "Written to") -> None:
    """Print a record's warnings on standard error, and then its table or its keys."""
    console.diagnose(record.report)
    ending = f"\n\n{verb} {written_to}" if written_to else ""
    console.show(json.dumps(record.report, indent=2) if arguments.json else record.table().text() + ending)

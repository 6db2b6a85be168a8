"""Commands that only read and write files, and so start no MPI."""

from __future__ import annotations

from collections.abc import Callable

from driftcell.base.errors import DriftcellError
from driftcell_cli import console


def on_first_rank_only(work: Callable[[], int | None]) -> int:
    """The exit status of `work`. Under a launcher the other ranks leave at once, so an error must not wait for them."""
    if not console.is_first_rank():
        return 0
    try:
        return work() or 0
    except DriftcellError as error:
        console.tell(f"driftcell: error: {error}")
        return error.exit_status

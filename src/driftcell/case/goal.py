"""Whether a run refines, and how far."""

from __future__ import annotations

from typing import NamedTuple


class Goal(NamedTuple):
    """A relative error to reach. One that nobody asked for gets a bounded effort, and may be missed by a little."""

    tolerance: float
    is_default: bool = False


DEFAULT_GOAL = Goal(1e-3, is_default=True)
LARGEST_PLAIN_ERROR = 0.1  # with which a run that misses the default goal still succeeds

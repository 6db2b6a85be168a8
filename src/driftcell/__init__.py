"""Invariant measure, correctors and effective diffusion of a particle in a periodic medium.

The names in `__all__` are the public interface. Submodules are private, and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from driftcell.base.errors import AccuracyWarning, DriftcellError, InputError, SolveError, Stopped

if TYPE_CHECKING:
    from driftcell.case.case import Case
    from driftcell.results.result import Result, load
    from driftcell.workflows.api import macro, solve

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Case",
    "DriftcellError",
    "InputError",
    "Result",
    "SolveError",
    "Stopped",
    "load",
    "macro",
    "solve",
]

# Imported on first use, so that the command line can set up threads and MPI before NumPy loads.
_HOMES = {
    "Case": "case.case",
    "Result": "results.result",
    "load": "results.result",
    "macro": "workflows.api",
    "solve": "workflows.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'driftcell' has no attribute '{name}'")
    return getattr(importlib.import_module(f"driftcell.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Invariant measure, correctors and effective diffusion of a particle in a periodic medium.

`solve` takes a `Case` and returns a `Result`. `check`, `study`, `sweep` and `macro` do what the commands of those
names do, and `load` opens a finished run. These and the other names in `__all__` are the public interface.
Submodules are private, and may change.

Examples
--------
>>> result = driftcell.solve({"dimension": 1, "form": "divergence", "diffusion": "2 + cos(2*pi*x)"})
>>> result.effective_diffusion.round(3)
array([[1.732]])
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from driftcell.base.errors import AccuracyWarning, DriftcellError, InputError, SolveError, Stopped

if TYPE_CHECKING:
    from driftcell.case.case import Case
    from driftcell.results.check import Check
    from driftcell.results.study import Study
    from driftcell.results.sweep import Sweep
    from driftcell.workflows.api import check, macro, solve, study, sweep
    from driftcell.workflows.result import Result, load

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "Case",
    "Check",
    "DriftcellError",
    "InputError",
    "Result",
    "SolveError",
    "Stopped",
    "Study",
    "Sweep",
    "check",
    "load",
    "macro",
    "solve",
    "study",
    "sweep",
]

# Imported on first use, so that the command line can set up threads and MPI before NumPy loads.
_HOMES = {
    "Case": "case.case",
    "Check": "results.check",
    "Result": "workflows.result",
    "Study": "results.study",
    "Sweep": "results.sweep",
    "load": "workflows.result",
    **dict.fromkeys(("check", "macro", "solve", "study", "sweep"), "workflows.api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'driftcell' has no attribute '{name}'")
    return getattr(importlib.import_module(f"driftcell.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

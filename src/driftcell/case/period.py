"""Reading `period` and `mesh.steps`, and what a period does not go with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.case.keys import has_fixed_ends
from driftcell.case.values import SIDES, Scope


def read_period(keys: Mapping[str, Any], scope: Scope) -> tuple[float | None, int | None]:
    """The period in time and the steps in it, each if the case gives it."""
    mesh = keys.get("mesh", {})
    if "period" not in keys:
        if "steps" in mesh:
            raise CaseError(
                "mesh.steps", "these are time steps, so they need the key period. Add it, or leave them out."
            )
        return None, None
    if isinstance(keys["period"], list):
        raise CaseError("period", "is the one period in time. The periods in space are given with the key cell.")
    period = scope.positive(keys["period"], "period")
    if not SIDES[0] <= period <= SIDES[1]:
        raise CaseError("period", f"choose units in which it lies between {SIDES[0]:g} and {SIDES[1]:g}.")
    _refuse_without_theory(keys)
    return period, scope.integer(mesh["steps"], "mesh.steps", 3) if "steps" in mesh else None


def _refuse_without_theory(keys: Mapping[str, Any]) -> None:
    if keys.get("method") == "cordes":
        raise CaseError(
            "method",
            "cordes does not cover a period in time: its theory is for the stationary equation. "
            "Use method: regular or auto.",
        )
    reasons = {
        "source": "its theory is for the stationary equation",
        "macro": "the macroscopic problem is stationary, and the oscillating one would not be",
    }
    for key, reason in reasons.items():
        if key in keys:
            raise CaseError(key, f"does not go with a period in time: {reason}. Leave out one of the two keys.")
    if has_fixed_ends(keys):
        raise CaseError(
            "mesh.ends", "fixed is a steady experiment, and does not go with a period in time. Use mesh.ends: periodic."
        )

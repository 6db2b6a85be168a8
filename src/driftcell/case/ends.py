"""What fixed ends do not go with. They are an experiment on pure diffusion, and no cell problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.formulas.expression import ZERO
from driftcell.medium.medium import Medium


def check_fixed_ends(keys: Mapping[str, Any], medium: Medium) -> None:
    """Raises CaseError for the first key that needs a periodic cell."""
    if not medium.divergence_form:
        raise CaseError(
            "form", "mesh.ends: fixed needs form: divergence. The nondivergence form has no theory for closed faces."
        )
    if keys.get("method") == "cordes":
        raise CaseError(
            "method",
            "cordes does not cover mesh.ends: fixed: its estimates hold only on a periodic cell. "
            "Use method: regular or auto.",
        )
    present = {f"{fluid.key}drift": any(entry is not ZERO for entry in fluid.drift) for fluid in medium.fluids}
    present |= {"potential": bool(medium.potential.axes), "source": medium.source is not None, "macro": "macro" in keys}
    for key, is_present in present.items():
        if is_present:
            raise CaseError(
                key,
                "it needs a periodic cell, and mesh.ends: fixed covers only pure diffusion between two faces. "
                "Leave it out, or use mesh.ends: periodic.",
            )

"""What fixed ends do not go with. They are an experiment on pure diffusion, and no cell problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.formulas.expression import ZERO
from driftcell.model.model import Model

_REFUSALS = {
    "form": "mesh.ends: fixed needs form: divergence. The nondivergence form has no theory for closed faces.",
    "method": "cordes does not cover mesh.ends: fixed: its estimates hold only on a periodic cell. "
    "Use method: regular or auto.",
}
_NO_PURE_DIFFUSION = (
    "it needs a periodic cell, and mesh.ends: fixed covers only pure diffusion between two faces. "
    "Leave it out, or use mesh.ends: periodic."
)


def periodic_key(keys: Mapping[str, Any], model: Model) -> str | None:
    """The first key that needs a periodic cell."""
    needs = {"form": not model.divergence_form, "method": keys.get("method") == "cordes", "period": model.period}
    needs |= {"variables": bool(model.variables), "flow.velocity": bool(model.flow_velocity)}
    needs |= {fluid.drift_key: any(entry is not ZERO for entry in fluid.drift) for fluid in model.fluids}
    needs |= {"potential": bool(model.potential.axes), "source": model.source is not None, "macro": "macro" in keys}
    return next((key for key, is_present in needs.items() if is_present), None)


def check_fixed_ends(keys: Mapping[str, Any], model: Model) -> None:
    """Raises CaseError if any key needs a periodic cell."""
    if key := periodic_key(keys, model):
        raise CaseError(key, _REFUSALS.get(key, _NO_PURE_DIFFUSION))

"""Reading `flow`: Stokes flow through the pores, and the mean velocity with which it carries the particle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from driftcell.base.errors import CaseError
from driftcell.case.values import Scope
from driftcell.model.model import Model

_BESIDE_VELOCITY = {
    "period": "The flow is steady, and it is not yet added to a drift that depends on time",
    "variables": "The flow does not yet carry a particle with variables",
}


def with_flow(model: Model, keys: Mapping[str, Any], scope: Scope) -> Model:
    """Raises CaseError."""
    if "flow" not in keys:
        return model
    if (n := model.unit_cell.dimension) not in (2, 3):
        raise CaseError("flow", f"it is solved between walls in 2 or 3 dimensions, and not in {n}.")
    if model.unit_cell.lattice:
        raise CaseError("flow", "it needs a cell with right angles. Give a box that is a period of the medium.")
    if keys["flow"] == "stokes":
        return replace(model, has_flow=True)
    for key, cause in _BESIDE_VELOCITY.items():
        if key in keys:
            raise CaseError(
                "flow", f"a velocity does not go with {key}. {cause}. For the permeability, give flow: stokes."
            )
    velocity = scope.vector_or_zero(keys["flow"]["velocity"], "flow.velocity")
    if any(entry.axes for entry in velocity):
        raise CaseError("flow.velocity", "it is the mean over the pores, and so may not depend on the position.")
    return replace(model, has_flow=True, flow_velocity=tuple(scope.number(each, "flow.velocity") for each in velocity))

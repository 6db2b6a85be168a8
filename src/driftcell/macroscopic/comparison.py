"""ū and each u_ε on one mesh, and the numbers that compare them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from driftcell.base.arrays import Reals
from driftcell.linalg.context import SolverContext
from driftcell.macroscopic.domain import Domain, vertex_gradient
from driftcell.macroscopic.equations import reconstruct, solve_homogenized, solve_oscillating
from driftcell.macroscopic.transformation import Transformation
from driftcell.parallel.collective import extremes
from driftcell.parallel.petsc import collect_garbage

NOISE = 1e-7  # of the variation of ū: a distance below it is the solvers'


@dataclass(frozen=True)
class Comparison:
    fields: dict[str, Reals]  # by their names in macro.h5
    homogenized: dict[str, Any]  # as in result.json
    epsilon: list[dict[str, Any]]
    variation: float  # the L² norm of ū less the middle of its boundary values: what an error in Ā acts on

    @property
    def noise(self) -> float:
        return float(NOISE * self.variation + 1e-12 * self.homogenized["l2_norm"])


def compare(domain: Domain, effective: Reals, cell: Transformation | None, context: SolverContext) -> Comparison:
    """Collective. `cell` is needed if there is an ε."""
    setting = domain.setting
    context.observer.mesh_built(domain.geometry, domain.mesh)
    limit = solve_homogenized(domain, effective, "macro_homogenized", context)
    homogenized = {
        **dict(zip(("l2_norm", "h1_norm"), domain.norms(limit), strict=True)),
        **dict(zip(("minimum", "maximum"), extremes(domain.comm, limit), strict=True)),
        "box": list(setting.box.sides),
        "resolution": list(setting.resolution),
    }
    variation = domain.norms(limit - sum(extremes(domain.comm, domain.boundary_values)) / 2)[0]
    found = Comparison({"homogenized": limit}, homogenized, [], variation)
    if cell is None:
        return found

    gradient = vertex_gradient(domain.space, limit)
    for k, epsilon in enumerate(setting.epsilons, 1):
        collect_garbage(domain.comm)
        values = solve_oscillating(domain, cell, epsilon, limit, f"macro_epsilon_{k}", context)
        difference, reconstruction = values - limit, reconstruct(domain, cell, epsilon, limit, gradient)
        found.fields.update(
            {f"oscillating_{k}": values, f"difference_{k}": difference, f"reconstruction_{k}": reconstruction}
        )
        found.epsilon.append(
            {
                "epsilon": epsilon,
                "l2_norm": domain.norms(values)[0],
                "l2_difference": domain.norms(difference)[0],
                "h1_difference": domain.norms(values - reconstruction)[1],
                "cells_per_period": float((epsilon / domain.mesh.grid.spacing * cell.model.unit_cell.sides).min()),
            }
        )
    _add_orders(found.epsilon, found.noise)
    return found


def _add_orders(rows: Sequence[dict[str, Any]], noise: float) -> None:
    """From each ε to the one listed before it; None for the first, and where there is nothing to converge."""
    for before, row in zip([None, *rows], rows, strict=False):
        for norm in ("l2", "h1"):
            key, row[f"{norm}_order"] = f"{norm}_difference", None
            if before and min(before["l2_difference"], row["l2_difference"]) > noise:
                row[f"{norm}_order"] = math.log(before[key] / row[key]) / math.log(before["epsilon"] / row["epsilon"])

"""ū and each u_ε on one mesh, the numbers that compare them, and warnings that these measure a mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.linalg.context import SolverContext
from driftcell.macroscopic.domain import Domain, vertex_gradient
from driftcell.macroscopic.equations import reconstruct, solve_homogenized, solve_oscillating
from driftcell.macroscopic.transformation import Transformation
from driftcell.parallel.collective import extremes
from driftcell.parallel.petsc import collect_garbage

NOISE = 1e-7  # of the variation of ū: a distance below it is the solvers'
_LEAST_CELLS = 8  # per period; on fewer, two meshes can miss the medium alike
_ENOUGH_CELLS = 32
_MESH_CHANGE = 0.15  # from a mesh half as fine, which at second order leaves an error of 5 %
_CELL_SHARE = 0.3  # of a distance; errors add roughly in squares, so this also changes it by 5 %
_DRIFT_PECLET = 0.1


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


def mesh_change(fine: float, coarse: float, noise: float) -> float:
    return abs(fine - coarse) / max(fine, coarse) if max(fine, coarse) > noise else 0.0


def is_coarse(row: dict[str, Any]) -> bool:
    """Whether the mesh shows that it does not resolve this ε."""
    return bool(row["cells_per_period"] < _LEAST_CELLS * (1 - 1e-9) or row["mesh_change"] > _MESH_CHANGE)


def diagnose(
    found: Comparison, cell_error: float, drift_peclet: float, typical_epsilon: float, fits: Callable[[int], bool]
) -> Iterator[Diagnostic]:
    """`cell_error` is relative, in Ā. `drift_peclet` is that across Ω, at ε = 1, of a drift too small to notice.

    `fits` says whether the ranks have room for a resolution of the box.
    """
    resolution = found.homogenized["resolution"]
    if (change := found.homogenized["mesh_change"]) > _MESH_CHANGE:
        yield Diagnostic(
            Code.MACRO_COARSE_MESH,
            f"The macro mesh does not resolve the homogenized solution: its norm differs by {change:.0%} on a mesh "
            "half as fine. Raise macro.resolution.",
        )
    for row in found.epsilon:
        epsilon, cells, change = row["epsilon"], row["cells_per_period"], row["mesh_change"]
        if is_coarse(row):
            evidence = ""
            if change > _MESH_CHANGE:
                evidence = f", and the distance differs by {change:.0%} on a mesh half as fine"
            wanted = math.ceil(max(resolution) * max(2, _ENOUGH_CELLS / cells) - 1e-6)
            cure = f"raise macro.resolution to {wanted} or so"
            cure = cure if fits(wanted) else "a mesh that is fine enough needs more nodes"
            yield Diagnostic(
                Code.MACRO_COARSE_MESH,
                f"The macro mesh does not resolve epsilon = {epsilon:g}: it has {cells:.3g} cells per period"
                f"{evidence}. The results for it are not to be trusted; {cure}.",
            )
        elif found.noise < row["l2_difference"] < cell_error * found.variation / _CELL_SHARE:
            yield Diagnostic(
                Code.MACRO_COARSE_CELL,
                f"At epsilon = {epsilon:g} the distance, {row['l2_difference']:.1e}, may be largely the cell run's "
                f"error, which is up to {cell_error:.1e} of the effective diffusion. Refine the cell's mesh.",
            )
    least = min((row["epsilon"] for row in found.epsilon), default=typical_epsilon)
    if drift_peclet / least > _DRIFT_PECLET:
        yield Diagnostic(
            Code.MACRO_COARSE_CELL,
            "The effective drift was taken to be zero, but the cell's mesh cannot rule out one that would matter "
            f"at epsilon = {least:.3g}. Refine the cell's mesh, or put its lines on the jumps.",
        )

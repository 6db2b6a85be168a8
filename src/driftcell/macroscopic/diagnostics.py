"""Warnings that a distance between u_ε and ū measures a mesh rather than the medium."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.macroscopic.comparison import Comparison

_LEAST_CELLS = 8  # per period; on fewer, two meshes can miss the medium alike
_ENOUGH_CELLS = 32
_MESH_CHANGE = 0.15  # from a mesh half as fine, which at second order leaves an error of 5 %
_CELL_SHARE = 0.3  # of a distance; errors add roughly in squares, so this also changes it by 5 %
_DRIFT_PECLET = 0.1


def mesh_change(fine: float, coarse: float, noise: float) -> float:
    return abs(fine - coarse) / max(fine, coarse) if max(fine, coarse) > noise else 0.0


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
        if cells < _LEAST_CELLS * (1 - 1e-9) or change > _MESH_CHANGE:
            evidence = f", and the distance differs by {change:.0%} on a mesh half as fine" * (change > _MESH_CHANGE)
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

"""The errors of a computed solution in the norms of the paper, and the orders that they should have."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from exact import Exact

import driftcell
from driftcell.base.arrays import Reals
from driftcell.results.pictures import study

INPUT = Path(__file__).parents[2] / "input"
ORDERS: dict[str, dict[str, tuple[float, float]]] = {  # on meshes that cut the jump, and on meshes aligned with it
    "paper-a": {
        "r in W1,2": (1 / 2, 1),
        "r in W1,3": (1 / 3, 1),
        "r in L2": (3 / 2, 2),
        "r in L3": (4 / 3, 2),
        "χ in H1": (1, 1),
        "Ā": (2, 2),
    },
    "paper-b": {"r in L2": (1 / 2, 1), "ξ in H1": (1 / 2, 1), "Ā": (1, 2)},
}


def errors(name: str, resolution: int) -> dict[str, float]:
    """By norm. Those of the correctors are of both together, and that of Ā is Frobenius's."""
    exact = Exact(name)
    result = driftcell.solve(INPUT / f"{name}.yaml", resolution=resolution, estimate=False)
    points, weights = row_quadrature(resolution)
    t, along_y1 = points[:, 0], np.array([1.0, 0.0])

    def norm(p: int, *parts: Reals) -> float:
        lengths = [np.linalg.norm(part.reshape(len(t), -1), axis=1) for part in parts]
        return float(sum(weights @ length**p for length in lengths) ** (1 / p))

    def gradient(field: Callable[[Reals], Reals]) -> Reals:
        # The fields are linear in each triangle, so a difference within one is exact.
        steps = 1e-4 / resolution * np.eye(2)
        return np.stack([(field(points + step) - field(points - step)) / (2 * step.max()) for step in steps], axis=-1)

    r = result.density(points) - exact.density(t)
    slopes = result.corrector_gradient(points) - np.outer(exact.corrector_slope(t), along_y1)[:, None]
    found = {"r in L2": norm(2, r), "Ā": float(np.linalg.norm(result.effective_diffusion - exact.effective_diffusion))}
    if result.method == "regular":
        dr = gradient(result.density) - np.outer(exact.density.derivative()(t), along_y1)
        chi = result.corrector(points) - exact.corrector(t)[:, None]
        found |= {"r in L3": norm(3, r), "r in W1,2": norm(2, r, dr), "r in W1,3": norm(3, r, dr)}
        found["χ in H1"] = norm(2, chi, slopes)
    else:
        curvature = gradient(result.corrector_gradient)
        curvature[:, :, 0, 0] -= exact.corrector_slope.derivative()(t)[:, None]
        found["ξ in H1"] = norm(2, slopes, curvature)
    return {key: found[key] for key in ORDERS[name]}


def row_quadrature(resolution: int) -> tuple[Reals, Reals]:
    """Points and weights on one row of cells, which all rows repeat. No piece holds a jump or a diagonal."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    nodes, weights = (nodes + 1) / 2, weights / 2
    x, dx = np.concatenate([nodes, 1 + nodes])[:, None] / 2, np.tile(weights, 2)[:, None] / 2
    y = np.hstack([x * nodes, x + (1 - x) * nodes])
    areas = dx * np.hstack([x * weights, (1 - x) * weights])
    columns = np.arange(resolution)[:, None, None]
    points = np.stack(np.broadcast_arrays(columns + x, y), axis=-1).reshape(-1, 2) / resolution
    return points, np.tile(areas.ravel(), resolution) / resolution


def fitted_order(resolutions: Sequence[int], values: Sequence[float]) -> float:
    return study.fitted_order([1 / count for count in resolutions], values)

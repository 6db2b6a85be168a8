"""The share of Ā that arises in a few hot cells, as at corners between good conductors. There it converges slowly."""

from __future__ import annotations

import math

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.fem.space import Space
from driftcell.formulas.expression import Evaluator, Expression, entries
from driftcell.mesh.mesh import Block
from driftcell.model.model import Model
from driftcell.parallel.collective import reduced, together

MILD_CONTRAST = 8  # below it no corner brings the order far below 1
_HOT = 25  # times the mean density of energy; the steps in a curved surface stay below it
_LOWEST_ORDER = 0.125  # at a contrast of 100; beyond it the values do not settle at all


def slowest_order(contrast: float) -> float:
    """The order of convergence on a checkerboard."""
    return max(8 / math.pi * math.atan(contrast**-0.5), _LOWEST_ORDER)


def hot_share(
    space: Space, model: Model, weight: Expression, rho: Reals, chi: Reals, trace: float, cells: int
) -> float:
    """Collective. `trace` is that of Ā, and the mesh has so many `cells` along its longest side."""
    rho, chi = space.plex.with_ghosts(rho), space.plex.with_ghosts(chi)
    hot = trace * max(_HOT, cells / 4)  # a layer of a few cells that carries all of the flux is no bottleneck
    evaluators = {
        index: Evaluator([weight, *entries(material.diffusion)])
        for index, material in enumerate(model.materials)
        if material
    }
    share = 0.0
    with together(space.comm):
        for block in space.bare_blocks():
            simplices = space.mesh.simplices_of(block)
            # One point in each of two simplices stands for a box, which is close enough and much quicker.
            sampled = sorted({0, len(simplices) - 1})
            for k in sampled:
                corners = [block.cells[..., corner] for corner in simplices[k]]
                w, *A = evaluators[block.material]([_item(axis, k * len(corners)) for axis in block.points])
                energy = w * rho[corners[0]] * _energy_density(block, k, A, [chi[corner] for corner in corners])
                volumes = _item(block.volumes, k) * len(simplices) / len(sampled)
                share += float((np.where(energy > hot, energy, 0.0) * volumes).sum()) / trace
    return float(reduced(space.comm, share))


def _energy_density(block: Block, simplex: int, A: list[Reals], chi: list[Reals]) -> Reals:
    """Σ_j (e_j + ∇χ_j)·A(e_j + ∇χ_j) in one simplex of each cell, from χ at its corners."""
    n = len(chi) - 1
    gradients = []  # by axis, as (j, row, column)
    for axis in range(n):
        slopes = (_item(block.gradients, (simplex * (n + 1) + corner) * n + axis) for corner in range(n + 1))
        along = sum(slope * values.transpose(2, 0, 1) for slope, values in zip(slopes, chi, strict=True))
        gradients.append(along + np.eye(n)[axis, :, None, None])
    products = (
        A[i * n + k] * (gradients[i] * gradients[k]).sum(axis=0) for i, k in np.ndindex(n, n) if A[i * n + k].any()
    )
    return np.asarray(sum(products))


def _item(values: Reals, item: int) -> Reals:
    """One item of an array that broadcasts to (item, row, column)."""
    return values[min(item, len(values) - 1)] if values.ndim == 3 else values

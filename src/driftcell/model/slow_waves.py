"""The plane waves that diffusion damps least. In an oblique cell or a skew medium, they can have many crests."""

from __future__ import annotations

import itertools

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import entries, evaluate
from driftcell.model.model import Model
from driftcell.model.unit_cell import scattered_points

_SAMPLES = 64
_SINGULAR = 1e-13  # an eigenvalue of A, beside its trace
_BY_VARIABLES = 0.01  # of the trace of A: what they are taken to add along every axis, since A may then be singular


def slowest_waves(model: Model, count: int) -> list[Reals]:
    """Those with the least k·Ak for the mean of A, each as its periods along the edges of the cell, up to its sign."""
    cell, n = model.unit_cell, model.unit_cell.dimension
    samples = evaluate([*entries(model.fluids[0].diffusion)], scattered_points(model.domain, _SAMPLES))
    diffusion = np.nan_to_num(samples, posinf=0, neginf=0).mean(axis=0).reshape(n, n)
    diffusion += bool(model.variables) * _BY_VARIABLES * np.trace(diffusion) * np.eye(n)
    if not np.linalg.eigvalsh(diffusion)[0] > _SINGULAR * np.trace(diffusion):
        diffusion = np.eye(n)
    numbers = cell.duals / cell.sides
    rates = numbers.T @ diffusion @ numbers
    basis = _reduced(rates)
    found: list[tuple[float, ...]] = [(0.0,) * n]
    beside: set[tuple[float, ...]] = set()
    for _ in range(count):
        steps = found[-1] + np.concatenate([basis, -basis])
        beside |= {max(tuple(wave), tuple(-wave)) for wave in steps} - {*found}
        found.append(min(sorted(beside), key=lambda wave: wave @ rates @ wave))
        beside.remove(found[-1])
    return [np.array(wave) for wave in found[1:]]


def _reduced(rates: Reals) -> Reals:
    """Rows that span the whole numbers, none of which gets slower by adding others, as in Gauss's reduction."""
    basis, is_done = np.eye(len(rates)), False
    while not is_done:
        is_done = True
        for i, signs in itertools.product(range(len(basis)), itertools.product((-1, 0, 1), repeat=len(basis))):
            other = signs @ basis
            if not signs[i] and any(signs) and abs(share := basis[i] @ rates @ other / (other @ rates @ other)) > 0.501:
                basis[i], is_done = basis[i] - round(share) * other, False
    return basis

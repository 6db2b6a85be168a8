"""Checking the coefficients at every quadrature point, and measuring how hard they are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.arrays import Reals
from driftcell.case.expression import ZERO, Vector
from driftcell.case.medium import Material, Medium
from driftcell.case.validity import check_points
from driftcell.errors import InputError
from driftcell.fem.space import Coefficient, Space
from driftcell.parallel.collective import reduced, together
from driftcell.parallel.petsc import event


@dataclass(frozen=True)
class Survey:
    cordes_delta: float | None  # None for the regular scheme in divergence form, which has no b
    cordes_threshold: float  # what δ must exceed for the theory to hold
    mesh_peclet: float  # the largest |v|h/2A
    cell_peclet: float  # the largest |v|L/A, with L the longest side
    contrast: float  # roughly the ratio of the largest eigenvalue of A to the smallest, over the cell
    least_potential: float
    barrier: float  # max V − min V
    diffusion_size: float  # the largest mean eigenvalue of A
    source_size: float  # the largest component of F


def survey(space: Space, medium: Medium, method: str) -> Survey:
    """Raises InputError, naming the key and the point, unless the coefficients are sound."""
    n = space.dimension
    has_b = method == "cordes" or not medium.divergence_form

    def drifts(material: Material) -> tuple[Vector, Vector]:
        b = material.full_drift if has_b else (ZERO,) * n
        return b, b if method == "cordes" else material.velocity

    def coefficients(index: int) -> Sequence[Coefficient]:
        material = medium.material(index)
        return material.diffusion, *drifts(material), medium.potential, medium.source or (ZERO,)

    greatest = np.full(8, -math.inf)  # minima are negated
    with event("CellSurvey"), together(space.comm):
        for block, cells, (A, b, v, V, F) in space.sweep(coefficients):
            found = _kernels.survey(cells, A, b, v, medium.box.length)
            if not (found.sound and all(np.isfinite(values).all() for values in (V, *F))):
                material = medium.material(block.material)
                points: Reals = np.stack(np.broadcast_arrays(*block.points), axis=-1).reshape(-1, n)
                check_points(medium, material, points, sum(drifts(material), ()))
                raise InputError(
                    f"{material.key}diffusion: it, or the drift, is too large or small for double precision."
                )
            extremes = (
                -found.cordes_ratio,
                found.mesh_peclet,
                found.cell_peclet,
                -found.least_pivot,
                found.greatest_trace,
            )
            greatest = np.maximum(greatest, [*extremes, -V.min(), V.max(), max(np.abs(f).max() for f in F)])
    ratio, mesh_peclet, cell_peclet, pivot, trace, lowest, highest, source = reduced(
        space.comm, greatest, MPI.MAX
    ).tolist()
    drifts_somewhere = any(entry is not ZERO for material in medium.fluids for entry in drifts(material)[0])
    return Survey(
        cordes_delta=-ratio - (n - 1) if has_b else None,
        cordes_threshold=n / (n + math.pi**2) if drifts_somewhere else 0.0,
        mesh_peclet=mesh_peclet,
        cell_peclet=cell_peclet,
        contrast=trace / n / -pivot,
        least_potential=-lowest,
        barrier=highest + lowest,
        diffusion_size=trace / n,
        source_size=source,
    )

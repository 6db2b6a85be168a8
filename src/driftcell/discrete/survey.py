"""Checking the coefficients at every quadrature point, and measuring how hard they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from driftcell import _kernels
from driftcell.base.errors import CaseError
from driftcell.fem.space import Coefficient, Space
from driftcell.formulas.expression import ZERO, Evaluator, Vector, nodes
from driftcell.formulas.intervals import bounds
from driftcell.model.model import Material, Model
from driftcell.model.validity import check_points, is_faulty
from driftcell.parallel.collective import reduced, together
from driftcell.parallel.petsc import event


@dataclass(frozen=True)
class Survey:
    """The defaults are those of pure diffusion."""

    contrast: float  # roughly the ratio of the largest eigenvalue of A to the smallest, over the cell
    diffusion_size: float  # the largest mean eigenvalue of A
    least_potential: float
    barrier: float = 0.0  # max V − min V
    wells: int = 0  # local minima of V
    cordes_delta: float | None = None  # None for the regular scheme in divergence form, which has no b
    cordes_threshold: float = 0.0  # what δ must exceed for the theory to hold
    mesh_peclet: float = 0.0  # the largest |v|h/2A
    cell_peclet: float = 0.0  # the largest |v|L/A, with L the longest side
    # Collective. The largest |∇V|h/2 up to a height above min V, or less if that is below 1.
    force_peclet: Callable[[float], float] = lambda _: 0.0
    source_size: float = 0.0  # the largest component of F

    @property
    def meets_cordes_condition(self) -> bool:
        return self.cordes_delta is not None and self.cordes_delta > self.cordes_threshold

    @property
    def weighted_contrast(self) -> float:
        """That of exp(−V)A."""
        return self.contrast * math.exp(min(self.barrier, 100))

    def on_finer(self, space: Space, model: Model, factor: float) -> Survey:
        """For a mesh whose cells are smaller by `factor`, and show nothing new."""
        force_peclet = partial(_force_peclet, space, model, self.least_potential)
        return replace(self, mesh_peclet=self.mesh_peclet / factor, force_peclet=force_peclet)


def survey_coefficients(space: Space, model: Model, drift: Callable[[Material], Vector], has_b: bool) -> Survey:
    """Raises InputError, naming the key and the point, unless the coefficients are sound.

    `drift` is the one that the scheme integrates. `has_b` says that the nondivergence form's must exist too.
    """
    n = space.dimension

    def drifts(material: Material) -> tuple[Vector, Vector]:
        return material.full_drift if has_b else (ZERO,) * n, drift(material)

    def coefficients(index: int) -> Sequence[Coefficient]:
        material = model.material(index)
        return material.diffusion, *drifts(material), model.potential, model.source or (ZERO,)

    highest, lowest = np.full(5, -math.inf), np.full(3, math.inf)
    uniform: set[int] = set()  # constant materials on equal cells, of which one block tells all
    with event("CellSurvey"), together(space.comm):
        blocks = (each for _, instant in space.instants() for each in instant.blocks(coefficients))
        for block, cells, (A, b, v, V, F) in blocks:
            if (
                block.gradients[0].size == 1
                and block.cells[..., 0].size > 1
                and not any(values.ndim for values in (*A, *b, *v, V, *F))
            ):
                if block.material in uniform:
                    continue
                uniform.add(block.material)
            found = _kernels.survey(cells, A, b, v, model.unit_cell.length)
            is_finite = found.finite and all(np.isfinite(values).all() for values in (V, *F))
            if not is_finite or not found.least_pivot > 0 or is_faulty(A, found.cancellation):
                material = model.material(block.material)
                points = np.stack(np.broadcast_arrays(*block.points), axis=-1).reshape(-1, len(block.points))
                check_points(model, material, points, sum(drifts(material), ()))
                raise CaseError(material.diffusion_key, "it or the drift is out of the range of double precision.")
            source = max(np.abs(component).max() for component in F)
            highest = np.fmax(highest, [found.mesh_peclet, found.cell_peclet, found.greatest_trace, V.max(), source])
            lowest = np.fmin(lowest, [found.cordes_ratio, found.least_pivot, V.min()])
    mesh_peclet, cell_peclet, trace, top, source = reduced(space.comm, highest, MPI.MAX).tolist()
    ratio, pivot, bottom = reduced(space.comm, lowest, MPI.MIN).tolist()
    drifts_somewhere = any(entry is not ZERO for material in model.fluids for entry in drifts(material)[0])
    return Survey(
        cordes_delta=ratio - (n - 1) if has_b else None,
        cordes_threshold=cordes_threshold(n) if drifts_somewhere else 0.0,
        mesh_peclet=mesh_peclet,
        cell_peclet=cell_peclet,
        force_peclet=partial(_force_peclet, space, model, bottom),
        contrast=trace / n / pivot,
        least_potential=bottom,
        barrier=top - bottom,
        wells=_count_wells(model),
        diffusion_size=trace / n,
        source_size=source,
    )


def cordes_threshold(dimension: int) -> float:
    """What δ must exceed where there is a drift."""
    return dimension / (dimension + math.pi**2)


def _force_peclet(space: Space, model: Model, bottom: float, height: float) -> float:
    potential, steepest = model.potential, 0.0
    if not potential.axes:
        return steepest
    force = model.unit_cell.gradient(potential)
    corner = np.array([model.domain.origin])
    limits = bounds(nodes(force), corner, corner + model.domain.sides)
    evaluator = Evaluator([potential, *force])
    for block in space.bare_blocks():
        # One over the width of the cells along each axis.
        slopes = np.abs(block.gradients).reshape(-1, len(force), *block.gradients.shape[1:]).max(axis=0)
        if all(np.all(limits[entry].size <= 2 * slope) for entry, slope in zip(force, slopes, strict=True)):
            continue  # which spares a fine mesh the evaluation
        V, *gradient = evaluator(block.points)
        for component, slope in zip(gradient, slopes, strict=True):
            steepest = np.fmax(steepest, np.where(bottom + height >= V, np.abs(component) / slope / 2, 0).max())
    return float(reduced(space.comm, steepest, MPI.MAX))


def _count_wells(model: Model) -> int:
    """Local minima on a fixed grid, along the axes on which the potential depends."""
    unit_cell, axes = model.unit_cell, model.potential.axes
    if not axes:
        return 0
    count = round(2 ** (14 / max(len(axes), 1.4)))
    lines = [
        origin + (np.arange(count) + 0.37) * side / count
        for origin, side in zip(unit_cell.origin, unit_cell.sides, strict=True)
    ]
    values = Evaluator([model.potential])(np.ix_(*lines))[0]
    lowest = values
    for axis in axes:
        lowest = np.minimum(lowest, np.minimum(np.roll(lowest, 1, axis), np.roll(lowest, -1, axis)))
    return int((values == lowest).sum())

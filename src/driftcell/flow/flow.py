"""The flows through one medium on one grid, under a unit force along each axis, and their permeability."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from driftcell.base.arrays import Precision, Reals, Values
from driftcell.flow.assembled import solve_assembled
from driftcell.flow.grid import StaggeredGrid
from driftcell.flow.preconditioner import BlockPreconditioner, darcy_laplacian
from driftcell.flow.solver import Stalled, solve_flow
from driftcell.flow.stokes import Stokes
from driftcell.flow.walls import Walls, Weighted
from driftcell.linalg.context import SolverContext
from driftcell.linalg.graph.multigrid import ConjugateGradients, Multigrid
from driftcell.linalg.observer import SolveRecord
from driftcell.linalg.options import FLOW, Settings, relative_tolerance
from driftcell.mesh.image.graph import LANES
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event

_SMALL = 200_000  # cells up to which more digits cost no noticeable time
_SMALL_RTOL, _SINGLE_RTOL = 1e-6, 1e-3
_CLOSED, _CLOSING_STEPS = 1e-24, 100  # the energy of the divergence that is left, beside that of the flow


@dataclass(frozen=True)
class Flow:
    """The viscosity is 1. Arrays of numbers are by the axis of the force, and 0 where nothing passes."""

    walls: Walls
    values: dict[int, Values]  # by the axis of the force, in the units of the grid
    permeability: Reals  # of the grid itself, over the whole cell
    curvature: Reals  # the share of the permeability by which the grid overrates the flow between flat walls
    roughness: Reals  # the share of the dissipation that is at `Walls.rough`
    ridges: Reals  # and that at `Walls.ridges`
    solver_error: float  # relative
    records: Sequence[SolveRecord]
    settings: dict[str, Settings]
    _closing: list[Values] = field(default_factory=list)

    @property
    def grid(self) -> StaggeredGrid:
        return self.walls.grid

    def without_divergence(self, force: Reals) -> list[Reals]:
        """Collective. The velocities under a force in a periodic cell, less the divergence that the solver leaves."""
        stokes = Stokes(self.walls, None, np.float64)
        if not self._closing:
            self._closing.append(_closing_potentials(stokes, self.values))
        potential = self._closing[0][:, : len(force)] @ force
        return [
            sum(np.multiply(values[:, lane], force[axis], dtype=float) for axis, values in self.values.items())
            - is_open * stokes.slope(potential, lane)
            for lane, is_open in enumerate(self.walls.is_open)
        ]


def _closing_potentials(stokes: Stokes, flows: dict[int, Values]) -> Values:
    """Collective. Lane j has the potential whose gradient has the divergence of flow j."""
    grid = stokes.grid
    laplacian = darcy_laplacian(stokes, np.transpose(stokes.free).astype(float), np.float64)
    potentials, inflows, sizes = laplacian.zeros(), laplacian.zeros(), np.zeros(LANES)
    for axis, values in flows.items():
        inflows[:, axis], sizes[axis] = (
            stokes.inflows(values.astype(float)),
            np.square(values[:, axis], dtype=float).sum(),
        )
    method, least = (
        ConjugateGradients(Multigrid(laplacian, grid.last_stage), potentials, inflows),
        _CLOSED * reduced(grid.comm, sizes),
    )
    for _ in range(_CLOSING_STEPS):
        if not (active := method.propose() > least).any():
            break
        method.step(active)
    return potentials


def precision_for(cells: int, rtol: float) -> Precision:
    return np.float64 if cells <= _SMALL or rtol < _SINGLE_RTOL else np.float32


def find_flow(walls: Walls, axes: Sequence[int], rtol: float, context: SolverContext) -> Flow:
    """Collective. `axes` are those along which anything passes. `rtol` is enough, unless the options say otherwise."""
    grid, n, cells = walls.grid, walls.grid.dimension, math.prod(walls.grid.resolution)
    rtol = relative_tolerance(context.options.of(FLOW), _SMALL_RTOL if cells <= _SMALL else rtol)
    values: dict[int, Values] = {}
    fluxes, shares = np.zeros((n, n)), np.zeros((3, n))
    for stokes, axis, found in _solutions(walls, axes, rtol, context):
        values[axis], residual = found, stokes.residual(found, axis, stokes.zeros())
        for other in [axis] if grid.fixed_ends else values:
            fluxes[other, axis] = fluxes[axis, other] = stokes.flux(found, other) + np.vdot(values[other], residual)
        shares[:, axis] = _curvature(stokes, found, axis), _lost(walls.rough, found), _lost(walls.ridges, found)
        del stokes, residual  # the next axis may need their memory
    fluxes = reduced(grid.comm, fluxes)
    curvature, rough, ridges = reduced(grid.comm, shares) / np.where(fluxes.diagonal() > 0, fluxes.diagonal(), np.inf)
    error = max((record.residual**2 for record in context.records), default=0.0)
    permeability = fluxes * grid.unit**2 / cells
    return Flow(walls, values, permeability, curvature, rough, ridges, error, context.records, context.settings)


def _lost(friction: Sequence[Weighted], values: Values) -> float:
    """This rank's part of the dissipation by that friction."""
    by_lane = (weights * values[nodes, lane] ** 2 for lane, (nodes, weights) in enumerate(friction))
    return sum(float(each.sum(dtype=float)) for each in by_lane)


def _solutions(
    walls: Walls, axes: Sequence[int], rtol: float, context: SolverContext
) -> Iterator[tuple[Stokes, int, Values]]:
    """With fixed ends each axis has a matrix of its own."""
    precision, preconditioner = precision_for(math.prod(walls.grid.resolution), rtol), None
    for axis in axes:
        through, name, values = axis if walls.grid.fixed_ends else None, f"{FLOW}_{axis + 1}", None
        if context.options.chooses_method(FLOW):
            stokes = Stokes(walls, through, np.float64)
            yield stokes, axis, solve_assembled(stokes, axis, name, context)
            continue
        while values is None:
            if preconditioner is None:
                context.observer.step("building the multigrid levels of the flow")
                with event("SolverSetUp"):
                    preconditioner = BlockPreconditioner(Stokes(walls, through, precision))
            try:
                values = solve_flow(preconditioner, axis, name, rtol, context)
            except Stalled:
                if precision is np.float64:
                    raise
                precision, preconditioner = np.float64, None
        assert preconditioner
        yield preconditioner.stokes, axis, values
        if walls.grid.fixed_ends:
            preconditioner = None


def _curvature(stokes: Stokes, values: Values, axis: int) -> float:
    """This rank's part of h²|Au|²/6, which is exactly the excess of the flux in a plane channel. Collective."""
    grid, n = stokes.grid, stokes.grid.dimension
    pressures, square = np.ascontiguousarray(values[:, n]), 0.0
    for lane in range(n):
        pull = (lane == axis) - stokes.slope(pressures, lane)
        for nodes in stokes.ends.values() if lane == axis else ():  # whose pressure is half a cell away
            pull[nodes] = (2 * pull[nodes] - 1) * math.sqrt(0.5)
        square += float(np.square(pull[stokes.free[lane]]).sum(dtype=float))
    is_cubic = min(grid.conductances) == max(grid.conductances)
    return square / 6 * (1.0 if is_cubic else _sheared_spacing(stokes, values))


def _sheared_spacing(stokes: Stokes, values: Values) -> float:
    """Collective. The mean of h² over the axes, each weighed by the shear along it."""
    grid, n = stokes.grid, stokes.grid.dimension
    changes = np.zeros(n)
    for lane, axis in np.ndindex(n, n):
        speeds = np.ascontiguousarray(values[:, lane])
        around = grid.shifted(speeds, axis, -1) + grid.shifted(speeds, axis, 1)
        if grid.fixed_ends and axis != lane:
            for nodes in (grid.layer(axis, 0), grid.layer(axis, grid.resolution[axis] - 1)):
                around[nodes] += speeds[nodes] * (-1 if axis == stokes.through else 1)
        ends = np.concatenate([np.empty(0, int), *stokes.ends.values()]) if lane == stokes.through else np.empty(0, int)
        around[ends] *= 2 if axis == lane else 1
        products = speeds * (2 * speeds - around)
        changes[axis] += products.sum(dtype=float) - products[ends].sum(dtype=float) / 2
    changes = reduced(grid.comm, changes)
    shear = float(changes @ grid.conductances)
    return float(changes.sum()) / shear if shear > 0 else 1.0

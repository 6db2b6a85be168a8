"""The flow for each mesh of a problem: what is refused, which grid is taken, what it costs, and solving it once."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from driftcell.base.errors import CaseError
from driftcell.flow.curved_walls import curved_walls, misses_solid
from driftcell.flow.flow import Flow, find_flow, precision_for
from driftcell.flow.walls import Walls, voxel_walls
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.linalg.options import FLOW, SolverOptions, relative_tolerance
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.fitted.mesh import NoPores
from driftcell.mesh.image.block import OnVoxels
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.mesh import Geometry, Vertices
from driftcell.model.model import Model
from driftcell.parallel.petsc import stage

_FINER = {1: 16, 2: 4, 3: 2}  # than the fitted mesh, whose cells cost far more. By the axes that the solid depends on
# The permeability has the square of the residual as its error, and the dispersion the residual itself.
_VOXELS_RTOL, _RTOL, _FINE_RTOL = 1e-2, 1e-3, 1e-5
_BYTES = {np.float32: 420, np.float64: 750}  # for a cell with fluid, at the peak
_ASSEMBLED_BYTES, _BYTES_OF_ANY_CELL = 12_000, 20
_SECONDS = 1.2e-6  # for a cell and an axis
_NO_WALLS = "without a wall nothing holds the fluid back, and the permeability is infinite."


def require_walls(model: Model, geometry: Geometry, is_grid: bool) -> None:
    """Raises CaseError unless the case has walls that a flow can be solved between."""
    if not (is_grid or isinstance(geometry, ImageGeometry)):
        raise CaseError(
            FLOW, "it is solved on a grid, and not on a mesh file. Give the shape as solid or as mesh.image."
        )
    if not isinstance(geometry, ImageGeometry):
        if not model.solid.axes:
            raise CaseError(FLOW, f"{_NO_WALLS} Give the walls with the key solid, or as mesh.image.")
        return
    present = [material for material, share in zip(model.materials, geometry.shares, strict=True) if share]
    fluids = {(each.diffusion, each.drift): each.key.split(".")[1] for each in present if each and each.key}
    if all(present):
        raise CaseError(FLOW, f"{_NO_WALLS} No voxel is solid: name the labels of the walls as solid under materials.")
    if len(fluids) > 1:
        raise CaseError(
            FLOW,
            f"the materials {' and '.join(fluids.values())} differ, so it is not clear which of them the fluid fills. "
            "Make the others solid. If it fills them all, give them the same coefficients.",
        )


def flow_resolution(geometry: Geometry) -> tuple[int, ...]:
    """Nothing changes along an axis on which the solid does not depend, so one cell will do there."""
    if not isinstance(geometry, FittedGeometry):
        return geometry.resolution
    axes = geometry.interfaces.solid.axes
    return tuple(count * _FINER[len(axes)] if axis in axes else 1 for axis, count in enumerate(geometry.resolution))


def flow_bytes(geometry: Geometry, model: Model, options: SolverOptions) -> float:
    """At the peak, on all ranks together."""
    cells, share = math.prod(flow_resolution(geometry)), 1.0
    if isinstance(geometry, ImageGeometry):
        share = float(geometry.shares[np.logical_not(geometry.solid)].sum())
    precision = precision_for(cells, relative_tolerance(options.of(FLOW), _rtol(geometry, model)))
    return cells * (
        _BYTES_OF_ANY_CELL + share * (_ASSEMBLED_BYTES if options.chooses_method(FLOW) else _BYTES[precision])
    )


def flow_work(geometry: Geometry) -> float:
    """About the seconds on one core."""
    return _SECONDS * math.prod(flow_resolution(geometry)) * geometry.unit_cell.dimension


class Flows:
    """It keeps the flows of the latest medium, so that a sweep over anything else solves them once."""

    def __init__(self) -> None:
        self._medium: Hashable = None
        self._solved: dict[tuple[int, ...], Flow] = {}

    def on(
        self,
        geometry: Geometry,
        vertices: Vertices,
        model: Model,
        axes: Sequence[int],
        options: SolverOptions,
        observer: Observer,
    ) -> Flow:
        """Collective. `vertices` are those of the cell problem, and `axes` those along which anything passes."""
        rtol, resolution = _rtol(geometry, model), flow_resolution(geometry)
        shape = repr(geometry.identity() | {"refine": 0}) if isinstance(geometry, ImageGeometry) else model.solid
        medium = shape, geometry.unit_cell, geometry.fixed_ends, rtol, repr(options.given)
        if medium != self._medium:
            self._medium, self._solved = medium, {}
        if (flow := self._solved.get(resolution)) and list(flow.values) == list(axes):
            return replace(flow, records=[replace(record, restored=True) for record in flow.records])
        with stage("Flow"):
            observer.step("finding the walls of the flow")
            walls = _walls(geometry, vertices, vertices.comm)
            observer.mesh_built(geometry, walls.grid)
            self._solved[resolution] = find_flow(walls, axes, rtol, SolverContext(options, observer))
        observer.mesh_built(geometry, vertices)
        return self._solved[resolution]


def _rtol(geometry: Geometry, model: Model) -> float:
    if isinstance(geometry, ImageGeometry):
        return _RTOL if model.flow_velocity else _VOXELS_RTOL
    return _FINE_RTOL if model.flow_velocity else _RTOL


def _walls(geometry: Geometry, vertices: Vertices, comm: MPI.Comm) -> Walls:
    if isinstance(vertices, OnVoxels):
        return voxel_walls(vertices.block)
    assert isinstance(geometry, FittedGeometry)
    walls = curved_walls(geometry, flow_resolution(geometry), comm)
    if not all(comm.allreduce(int(each.sum())) for each in walls.is_open):
        raise NoPores(FLOW, "the pores are narrower than the cells of the flow's grid. Raise the resolution.")
    if misses_solid(geometry, walls):
        raise NoPores(FLOW, "a grain of the solid lies between the lines of the flow's grid. Raise the resolution.")
    if not all(comm.allreduce(len(each.nodes)) for each in walls.friction):
        raise NoPores(FLOW, f"the grid meets no solid, and {_NO_WALLS} Correct solid, or raise the resolution.")
    return walls

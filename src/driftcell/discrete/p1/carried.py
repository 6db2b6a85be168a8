"""Linear elements with the flow through the pores in their drift.

The velocity is given at the quadrature points, where formulas read it as further coordinates. It has no divergence
against any hat function, so nothing leaks into the density, which stays uniform unless another force acts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from driftcell.base.arrays import Indices, Reals, entry_scales
from driftcell.base.errors import CaseError
from driftcell.discrete.generator import Generator, Level
from driftcell.discrete.p1.steady import Steady, SteadyGenerator
from driftcell.discrete.survey import Survey, survey_coefficients
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.flow.flow import Flow
from driftcell.formulas.expression import ZERO, coordinate
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Aside, Observer
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.fitted.mesh import NoPores
from driftcell.mesh.image.geometry import ImageGeometry
from driftcell.mesh.mesh import Block, Geometry
from driftcell.model.model import Model
from driftcell.parallel.collective import reduced
from driftcell.simplicial.staggered import interpolated

_Velocity = Callable[[int, Block, int], Reals]  # at the points of a block, from its place, itself and an axis

_ALONG_PATHS = 1e-6  # the share of a velocity that may point elsewhere, as its entries are rounded
_PROJECTION_RTOL = 1e-11
_SINGULAR = 1e-8  # a determinant of the permeability, scaled by its diagonal, that the solver's error may leave
_PLUG = 0.2  # the flow's curvature is 1/3 in a slit of two cells, and 1/9 in one of four
_TAYLOR = 4 / 15  # the grid of a slit misses up to (Uh)²/15D


class CarriedGenerator(SteadyGenerator):
    def __init__(self, level: Level, force: Reals, is_uniform: bool) -> None:
        """`force` drives the flow."""
        super().__init__(level)
        self._force, self._is_uniform = force, is_uniform

    @property
    def solver_error(self) -> float:
        """The residual of the flow enters as it is, and not by its square."""
        assert self.flow
        return max(super().solver_error, math.sqrt(self.flow.solver_error))

    @property
    def unseen_diffusion(self) -> float:
        """A pore of one or two cells has a plug flow, so comparing such grids does not show Taylor's dispersion."""
        assert self.flow
        if self.flow.curvature.max() < _PLUG:
            return 0.0
        return _TAYLOR * self.survey.mesh_peclet**2 * self.survey.diffusion_size

    @property
    def _regime(self) -> Regime:
        return replace(super()._regime, is_carried=True)

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"flow_force": self._force}

    def _solve_measure(self) -> Reals:
        if not self._is_uniform:
            return super()._solve_measure()
        rho = np.full(len(self.space.mass), 1 / self.space.porosity)
        self.context.known("measure", rho)
        return rho


class Carried(Steady):
    @property
    def takes_finest_values(self) -> bool:
        """Nobody has chosen the voxels of an image as a mesh, and they are a coarse one for a flow."""
        return isinstance(self.geometry, ImageGeometry) and not self.geometry.halvings

    def _footprint(self, geometry: Geometry, survey: Survey | None) -> Footprint:
        """The smoothers take as much memory as iterative refinement would."""
        return Footprint.scalar(geometry.unit_cell.dimension, refined=True)

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        level = self._level(geometry, observer)
        with self.source_map.locating():
            _require_paths(level)
        assert level.flow
        force, velocity = (_on_fitted_mesh if geometry.is_fitted else _on_voxels)(level, level.flow())
        space, model = _CarriedSpace(level.build_space(), velocity), _with_flow(self.model)
        survey = survey_coefficients(space, model, self.drift, has_b=False)
        symptoms = self._symptoms(geometry, survey)
        level.context.advice = symptoms.failure_advice()
        given = model if self.given is self.model else self.given
        level = replace(level, build_space=lambda: space, model=model, given=given, survey=survey, symptoms=symptoms)
        return CarriedGenerator(level, force, self.given.is_only_carried and self.given.source is None)


def _with_flow(model: Model) -> Model:
    n = model.unit_cell.dimension

    def drift(own: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(entry + coordinate(n + axis) for axis, entry in enumerate(own))

    return replace(model, materials=[each and replace(each, drift=drift(each.drift)) for each in model.materials])


def _require_paths(level: Level) -> None:
    assert level.pores
    wanted = np.array(level.model.flow_velocity)
    across = wanted - level.pores.along_paths(wanted)
    if np.linalg.norm(across) <= _ALONG_PATHS * np.linalg.norm(wanted):
        return
    paths = " and ".join(
        f"({', '.join(f'{x + 0.0:.7g}' for x in row / row[np.abs(row).argmax()])})" for row in level.pores.directions
    )
    cure = f"Give a velocity along {paths}, which is open" if paths else "Every direction is blocked"
    refusal = NoPores if level.geometry.unseen(level.vertices.comm) else CaseError  # a finer mesh may open a throat
    raise refusal(
        "flow.velocity",
        f"it has a part along a blocked direction: no pores lead through the cell that way. {cure}.",
    )


def _force(level: Level, means: Reals) -> Reals:
    """That which gives the mean velocity of the case. Column j of `means` is the one for a unit force along j."""
    assert level.pores
    paths = level.pores.directions
    return paths.T @ np.linalg.solve(paths @ means @ paths.T, paths @ level.model.flow_velocity)


def _on_voxels(level: Level, flow: Flow) -> tuple[Reals, _Velocity]:
    """Each component is linear along its own axis in a voxel. That field has no divergence at any point."""
    grid, n = flow.grid, flow.grid.dimension
    sums = [[part.sum() for part in flow.without_divergence(force)] for force in np.eye(n)]
    force = _force(level, reduced(grid.comm, sums).T / grid.total)
    near = flow.without_divergence(force)
    rises = [grid.shifted(speeds, axis, 1) - speeds for axis, speeds in enumerate(near)]
    spacing, start = grid.subdomain.grid.spacing, grid.subdomain.start

    def velocity(_: int, block: Block, axis: int) -> Reals:
        voxels = [(block.points[k][:1] / spacing[k]).astype(np.int64) for k in range(n)]
        nodes = grid.numbers[tuple(voxels[k] - start[k] for k in reversed(range(n)))]
        return near[axis][nodes] + rises[axis][nodes] * (block.points[axis] / spacing[axis] - voxels[axis])

    return force / grid.unit**2, velocity


def _on_fitted_mesh(level: Level, flow: Flow) -> tuple[Reals, _Velocity]:
    """The staggered field crosses the curved walls a little. So the gradient that has its divergence is taken off."""
    space, n, context = level.build_space(), flow.grid.dimension, level.context
    assert level.pores
    along_paths = level.pores.directions @ flow.permeability @ level.pores.directions.T
    if np.linalg.det(along_paths / entry_scales(along_paths)) < _SINGULAR:
        raise NoPores("flow.velocity", "one way through the cell is a throat that is too narrow for the flow's grid.")
    context.observer.step("fitting the flow to the mesh")
    by_force = {axis: _at_points(space, flow, axis) for axis in flow.values}
    read = tuple(coordinate(n + axis) for axis in range(n))
    system = ScalarSystem(space.mesh, space.laplacian(), "both", Regime(), level.pores.clusters)
    quiet, means = SolverContext(context.options, Aside(context.observer)), np.zeros((n, n))
    with closing(system), Solver(system, "corrector", quiet, _PROJECTION_RTOL) as solver:
        for force, fields in by_force.items():
            carried = _CarriedSpace(space, partial(_stored, fields))
            size = flow.permeability[force, force] * level.model.unit_cell.length
            (potential,) = solver.solve(Task("projection", carried.load(lambda _: (ZERO, read)), size))
            local = space.plex.with_ghosts(potential)
            for field, (block, cells, _) in zip(fields, space.blocks(lambda _: ()), strict=True):
                field -= space.sample(block, cells, local)[1:]
            means[:, force] = reduced(space.comm, [carried.moments(each).sum() for each in read]) / space.porosity
    driving = _force(level, means)
    blocks = zip(*by_force.values(), strict=True)
    combined = [np.tensordot(driving[list(by_force)], fields, 1) for fields in blocks]
    return driving, partial(_stored, combined)


def _at_points(space: Space, flow: Flow, force: int) -> list[Reals]:
    """Collective. For each block, the velocity as (axis, point, row, column)."""
    grid, origin = flow.grid, flow.grid.unit_cell.origin
    faces, spacing = np.zeros((*grid.resolution[::-1], grid.dimension)), grid.subdomain.grid.spacing
    own = flow.values[force][grid.numbers, : grid.dimension] * grid.unit**2
    faces[np.ix_(*grid.subdomain.indices[::-1])] = own
    faces = reduced(grid.comm, faces)

    def at(axis: int, indices: list[Indices]) -> Reals:
        return faces[(*(each % side for each, side in zip(indices[::-1], faces.shape, strict=False)), axis)]

    fields = []
    for block in space.bare_blocks():
        places = [(block.points[k] - origin[k]) / spacing[k] for k in range(grid.dimension)]
        shape = (space.mesh.simplices_of(block).size, *block.cells.shape[:2])
        parts = (interpolated(partial(at, axis), places, axis, is_smooth=True) for axis in range(grid.dimension))
        fields.append(np.array([np.broadcast_to(part, shape) for part in parts]))
    return fields


def _stored(fields: Sequence[Reals], place: int, _: Block, axis: int) -> Reals:
    return fields[place][axis]


class _CarriedSpace(Space):
    def __init__(self, space: Space, velocity: _Velocity) -> None:
        vars(self).update(vars(space))
        self._velocity = velocity

    def bare_blocks(self) -> Iterator[Block]:
        for place, block in enumerate(super().bare_blocks()):
            yield replace(block, points=_WithVelocity(block.points, partial(self._velocity, place, block)))


class _WithVelocity(Sequence[Reals]):
    """The coordinates of a block's points, and then the velocity there, which is found only if it is read."""

    def __init__(self, points: Sequence[Reals], velocity: Callable[[int], Reals]) -> None:
        self._points, self._velocity = points, cache(velocity)

    def __len__(self) -> int:
        return 2 * len(self._points)

    def __getitem__(self, axis: Any) -> Any:
        if axis >= len(self):
            raise IndexError(axis)
        return self._points[axis] if axis < len(self._points) else self._velocity(axis - len(self._points))

"""The walls of a `solid` formula. A face is open if its centre is in the fluid.

A wall at the share θ of the way to the next face pulls with 1/θ in place of 1, which is of second order.
A wall that lies wholly between two open faces pulls on both, but leaks at first order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.flow.grid import Mask, StaggeredGrid
from driftcell.flow.walls import Walls, Weighted
from driftcell.formulas.expression import Evaluator, Expression, coordinate
from driftcell.mesh.fitted.geometry import FittedGeometry
from driftcell.mesh.image.subdomain import Subdomain
from driftcell.mesh.partition import Partition
from driftcell.parallel.collective import together

_Test = Callable[[Any], Mask]  # of places by axis, which are counted in cells

_HALVINGS = 24
_BESIDE = 2.0**-22  # cells; a step off a surface
_INSIDE = 1e-9  # cells; a formula is read inside the unit cell
_NEAREST = 1e-4  # the least θ


def curved_walls(geometry: FittedGeometry, resolution: Sequence[int], comm: MPI.Comm) -> Walls:
    """Collective."""
    cell, fixed_ends, n = geometry.unit_cell, geometry.fixed_ends, len(resolution)
    spacing = np.divide(cell.sides, resolution)
    subdomain = Subdomain(Partition.balanced([side + fixed_ends for side in resolution], spacing, comm.size), comm)

    def holds(test: Callable[[Reals], Mask], formula: Expression, places: Sequence[Reals]) -> Mask:
        points = []
        for along, side, origin, step in zip(places, resolution, cell.origin, spacing, strict=True):
            inside = side - np.abs(side - np.abs(along)) if fixed_ends else along % side
            points.append(origin + step * inside.clip(_INSIDE, side - _INSIDE))
        return np.broadcast_to(test(Evaluator([formula])(points)[0]), np.broadcast_shapes(*map(np.shape, points)))

    is_solid = partial(holds, lambda values: values != 0, geometry.interfaces.solid)
    # The formula may also jump at the seam, where each of the last ones changes its sign.
    surfaces = [
        *geometry.interfaces.level_sets,
        *(coordinate(k) - cell.origin[k] - cell.sides[k] / 2 for k in range(n)),
    ]
    sides = [partial(holds, lambda values: values < 0, surface) for surface in surfaces]
    blocks = [_Faces(subdomain, component) for component in range(n)]

    with together(comm):
        fluid = [~is_solid(faces.places) for faces in blocks]
    is_node = np.zeros(blocks[0].own(fluid[0]).shape, bool)
    for component, faces in enumerate(blocks):
        is_node |= faces.own(fluid[component]) | faces.own(fluid[component], component, 1)
    grid = StaggeredGrid(cell, subdomain, is_node, fixed_ends)
    walls = Walls(grid, [grid.at_nodes(faces.own(each)) for faces, each in zip(blocks, fluid, strict=True)], [], [])
    with together(comm):
        for faces, is_fluid in zip(blocks, fluid, strict=True):
            _add_component(walls, faces, is_fluid, is_solid, sides)
    return walls


def misses_solid(geometry: FittedGeometry, walls: Walls) -> bool:
    """Collective. Whether the fitted mesh has solid where a component of the flow has no wall within a cell.

    A grain may fit between the lines that join the faces. However small it is, its drag in 2D is considerable.
    """
    grid, solid = walls.grid, geometry.interfaces.solid
    is_clear = np.logical_or.reduce([_far_from_walls(walls, lane) for lane in range(grid.dimension)])
    points, cells = [], []
    for axis, indices in enumerate(grid.subdomain.indices):
        along = geometry.half_steps(axis)[: None if axis in solid.axes else 1]
        index = ((along - grid.unit_cell.origin[axis]) / grid.subdomain.grid.spacing[axis]).astype(int)
        is_own = np.isin(index, indices)
        points.append(along[is_own].reshape(-1, *[1] * axis))
        cells.append(np.searchsorted(indices, index[is_own]))
    with together(grid.comm):
        found = is_clear[grid.numbers[np.ix_(*cells[::-1])]] & (Evaluator([solid])(points)[0] != 0)
    return bool(grid.comm.allreduce(bool(found.any()), MPI.LOR))


def _far_from_walls(walls: Walls, lane: int) -> Mask:
    """Collective. By node: no wall acts on that component there, nor at any node around it."""
    grid, is_clear = walls.grid, walls.is_open[lane].copy()
    is_clear[walls.friction[lane].nodes] = False
    for axis, side in enumerate(grid.resolution):
        before, after = (grid.shifted(is_clear, axis, step) for step in (-1, 1))
        if grid.fixed_ends:  # which are no walls
            before[grid.layer(axis, 0)] = after[grid.layer(axis, side - 1)] = True
        is_clear &= before & after
    return is_clear


class _Faces:
    """Those across one axis in a rank's block, and one more layer all round."""

    def __init__(self, subdomain: Subdomain, component: int) -> None:
        self.component = component
        self.first = np.add(subdomain.start, np.where(np.arange(len(subdomain.start)) == component, 0, 0.5))
        self.places = [
            (first + np.arange(-1, len(indices) + 1)).reshape(-1, *[1] * axis)
            for axis, (first, indices) in enumerate(zip(self.first, subdomain.indices, strict=True))
        ]

    def own(self, values: Mask, axis: int = 0, step: int = 0) -> Mask:
        """The values on the block itself, or at the neighbours of its faces."""
        window = [slice(1, -1)] * values.ndim
        window[-1 - axis] = slice(1 + step, step - 1 or None)
        return values[tuple(window)]

    def links(self, chosen: Mask, axis: int, step: int) -> tuple[Indices, Reals, Reals]:
        """The flat numbers of some faces of the block, their places as (axis, face), and the way to a neighbour."""
        numbers = np.flatnonzero(chosen)
        indices = np.array(np.unravel_index(numbers, np.maximum(chosen.shape, 1))[::-1])
        return numbers, indices + self.first[:, None], step * np.eye(chosen.ndim)[axis, :, None]


def _add_component(walls: Walls, faces: _Faces, is_fluid: Mask, is_solid: _Test, sides: Sequence[_Test]) -> None:
    grid, is_open = walls.grid, faces.own(is_fluid)
    directions = [(axis, step) for axis in range(grid.dimension) for step in (-1, 1)]
    # By direction: the faces that have solid on the way to their neighbour, each with a share of the way that is in it.
    blocked: dict[tuple[int, int], list[tuple[Indices, Reals]]] = {}
    for direction in directions:
        numbers: Indices = np.flatnonzero(is_open & ~faces.own(is_fluid, *direction))
        blocked[direction] = [(numbers, np.ones(len(numbers)))]
    for side in sides:
        signs = side(faces.places)
        for direction in directions:
            crossed = (faces.own(signs) != faces.own(signs, *direction)) & is_open & faces.own(is_fluid, *direction)
            numbers, starts, way = faces.links(crossed, *direction)
            if len(numbers):
                roots = _change(side, starts, way, np.ones(len(numbers)))
                for shares in (roots - _BESIDE, roots + _BESIDE):
                    found = is_solid(starts + shares * way)
                    blocked[direction].append((numbers[found], shares[found]))

    friction, rough = np.zeros((2, grid.count))
    for (axis, step), parts in blocked.items():
        depths = np.full(is_open.size, np.inf)
        for numbers, shares in parts:
            depths[numbers] = np.minimum(depths[numbers], shares)
        numbers, starts, way = faces.links((depths < np.inf).reshape(is_open.shape), axis, step)
        nodes, is_thin = grid.numbers.ravel()[numbers], depths[numbers] < 1
        pulls = grid.conductances[axis] / _change(is_solid, starts, way, depths[numbers]).clip(_NEAREST)
        friction[nodes] += pulls - grid.conductances[axis]
        if grid.fixed_ends and axis != faces.component:
            at_end = np.abs(starts[axis] + step - grid.resolution[axis] / 2) > grid.resolution[axis] / 2
            earlier = walls.shielded.get((faces.component, axis), nodes[:0])
            walls.shielded[faces.component, axis], is_thin = np.append(earlier, nodes[at_end]), is_thin & ~at_end
        # The grid still joins the two faces, and so the wall must not be mistaken for free fluid where θ is near 1.
        friction[nodes[is_thin]] += grid.conductances[axis]
        rough[nodes[is_thin]] += pulls[is_thin]
    for kept, weights in ((walls.friction, friction), (walls.rough, rough)):
        nodes = np.flatnonzero(weights)
        kept.append(Weighted(nodes.astype(np.int32), weights[nodes]))


def _change(test: _Test, starts: Reals, way: Reals, ends: Reals) -> Reals:
    """A share of the way, below `ends`, at which the test ceases to be as it is at the start."""
    shares, first = ends / 2, test(starts)
    for halving in range(2, _HALVINGS + 1):
        shares += np.where(test(starts + shares * way) == first, ends, -ends) / 2**halving
    return shares

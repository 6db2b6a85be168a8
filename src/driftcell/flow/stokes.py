"""Stokes's equations Au + Gp = f and Gᵀu = 0, as one symmetric matrix M on the lanes of a staggered grid.

A is the Laplacian of each component, and G the gradient. Fixed ends are the mirrored problem: the two faces across the
force have p = 0 and no flow along them, and the others have free slip. Their half cells have half an equation.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from driftcell.base.arrays import Indices, Precision, Reals, Values
from driftcell.flow.grid import Mask
from driftcell.flow.walls import Walls
from driftcell.linalg.graph.laplacian import GraphLaplacian, Grounds
from driftcell.mesh.image.graph import LANES


class Stokes:
    """Collective throughout. Products have arbitrary values in the rows that are not `free`, and no one reads them."""

    def __init__(self, walls: Walls, through: int | None, precision: Precision) -> None:
        """With fixed ends, the fluid passes `through` the two faces across that axis."""
        self.walls, self.grid, self.through, self.precision = walls, walls.grid, through, precision
        grid = walls.grid
        self.free: list[Mask] = [*(each.copy() for each in walls.is_open), np.arange(grid.count) > 0]  # by lane
        self.ends: dict[int, Indices] = {}  # the nodes of the open faces, by the step that leads inwards from them
        self.outside = np.zeros(1, np.int32)  # the nodes that have no pressure
        if through is None:
            return
        for axis, side in enumerate(grid.resolution):
            near, far = grid.layer(axis, 0), grid.layer(axis, side)
            self.outside = np.append(self.outside, far)
            for lane, is_free in enumerate(self.free):
                is_free[far] &= lane == axis == through
            self.free[axis][near] &= axis == through
        for step, index in ((1, 0), (-1, grid.resolution[through])):
            nodes = grid.layer(through, index)
            self.ends[step] = nodes[self.free[through][nodes]]

    def diagonal(self, lane: int) -> Reals:
        """That of A, with whole equations at the ends."""
        grid, (nodes, friction) = self.grid, self.walls.friction[lane]
        diagonal = np.full(grid.count, 2 * sum(grid.conductances))
        diagonal[nodes] += friction
        for axis, side in enumerate(grid.resolution if grid.fixed_ends else ()):
            if axis != lane:  # the mirror image beyond the end is the opposite of the value, or the value itself
                image = grid.conductances[axis] * (1 if axis == self.through else -1)
                for index in (0, side - 1):
                    diagonal[grid.layer(axis, index)] += image
                np.subtract.at(diagonal, self.walls.shielded.get((lane, axis), nodes[:0]), image)
        return diagonal

    @cached_property
    def viscous(self) -> GraphLaplacian:
        """A, but for the half cells at the ends. Its lanes from n on mean nothing."""
        grid, degrees = self.grid, self.grid.degrees()
        grounds: Grounds = []
        for lane in range(grid.dimension):
            excess = self.diagonal(lane) - degrees
            if lane == self.through:
                for nodes in self.ends.values():
                    excess[nodes] -= grid.conductances[lane]
            nodes = np.flatnonzero(self.free[lane] & (np.abs(excess) > 1e-9 * min(grid.conductances)))
            grounds.append((nodes.astype(np.int32), excess[nodes]))
        laplacian = grid.laplacian(grid.conductances, grounds, self.precision)
        for lane in range(grid.dimension):
            laplacian.kernel.hold(lane, np.flatnonzero(~self.free[lane]).astype(np.int32))
        return laplacian

    def zeros(self) -> Values:
        return self.viscous.zeros()

    def load(self, axis: int) -> Values:
        """That of a unit force."""
        load: Values = np.zeros((self.grid.count, LANES), self.precision)
        load[:, axis] = self.free[axis]
        for nodes in self.ends.values():
            load[nodes, axis] = 0.5
        return load

    def flux(self, values: Values, axis: int) -> float:
        """This rank's part of load·values."""
        at_ends = sum(float(values[nodes, axis].sum(dtype=float)) for nodes in self.ends.values())
        return float(values[:, axis].sum(dtype=float)) - at_ends / 2

    def inflows(self, values: Values) -> Values:
        """Gᵀu."""
        grid, inflows = self.grid, np.zeros(self.grid.count, values.dtype)
        for axis, slope in enumerate(grid.slopes):
            along = np.ascontiguousarray(values[:, axis])
            along -= grid.shifted(along, axis, 1)
            inflows += along if slope == 1 else slope * along
        inflows[self.outside] = 0
        return inflows

    def slope(self, pressures: Values, axis: int) -> Values:
        """One component of Gp."""
        rises = self.grid.shifted(pressures, axis, -1)
        np.subtract(pressures, rises, out=rises)
        return rises if self.grid.slopes[axis] == 1 else self.grid.slopes[axis] * rises

    def multiply(self, values: Values, product: Values) -> Values:
        """Overwrites `product` by M·values."""
        grid, n = self.grid, self.grid.dimension
        product.view(np.uint8).fill(0)
        self.viscous.kernel.multiply([1.0] * LANES, values, product, self.viscous.border)
        for step, nodes in self.ends.items():
            assert self.through is not None
            along = values[:, self.through]
            inwards = along[nodes] - grid.shifted(along, self.through, step)[nodes]
            product[nodes, self.through] += grid.conductances[self.through] * inwards
            product[nodes, self.through] /= 2
        pressures = np.ascontiguousarray(values[:, n])
        for axis in range(n):
            product[:, axis] += self.slope(pressures, axis)
        product[:, n] = self.inflows(values)
        return product

    def residual(self, values: Values, axis: int, scratch: Values) -> Values:
        """For a unit force along that axis."""
        residual = self.load(axis)
        residual -= self.multiply(values, scratch)
        return residual

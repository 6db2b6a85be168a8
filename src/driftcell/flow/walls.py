"""Where the velocity vanishes, as the diagonal of its Laplacian. This is all that the solver knows of a medium."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.flow.grid import Mask, StaggeredGrid
from driftcell.mesh.image.block import VoxelBlock


class Weighted(NamedTuple):
    nodes: Indices
    weights: Reals


@dataclass(frozen=True)
class Walls:
    """Lists are by component of the velocity. Beyond a fixed end, the medium is its mirror image."""

    grid: StaggeredGrid
    is_open: list[Mask]  # by node: whether its face is in the fluid
    friction: list[Weighted]  # what the walls add to the diagonal that a face has in free fluid
    rough: list[Weighted]  # the part of that at walls which the grid misrepresents at first order
    # By component and axis: the nodes next to a fixed end that have a wall on the way to it.
    shielded: dict[tuple[int, int], Indices] = field(default_factory=dict)
    ridges: list[Weighted] = field(default_factory=list)  # the friction beside a voxel's edge that runs with the flow


def voxel_walls(block: VoxelBlock) -> Walls:
    """Collective. A wall lies half a voxel from the faces along it. One that ends beside a face counts half."""
    n, subdomain = len(block.resolution), block.subdomain
    solid = block.solid[block.padded].view(np.uint8)
    extra_layers = np.zeros(block.materials.shape, np.uint8)
    if block.fixed_ends and not subdomain.idle:
        for axis, (indices, side) in enumerate(zip(subdomain.indices, block.resolution, strict=True)):
            inside = np.arange(indices[0] - 1, indices[-1] + 3).clip(0, side - 1)
            solid = solid.take(inside - indices[0] + 1, axis=-1 - axis)
            extra_layers += (indices == side).reshape(-1, *[1] * axis)

    def beside(padded: Indices, axis: int = 0, step: int = 0) -> Indices:
        window = [slice(1, -2)] * n
        window[-1 - axis] = slice(1 + step, step - 2)
        return padded[tuple(window)]

    grid = StaggeredGrid(block.unit_cell, subdomain, (beside(solid) == 0) & (extra_layers < 2), block.fixed_ends)
    walls = Walls(grid, [], [], [])
    for component in range(n):
        at_faces = solid + np.roll(solid, 1, axis=-1 - component)  # the solid voxels on the two sides
        is_open = grid.at_nodes(beside(at_faces) == 0)
        friction, rough, ridges = np.zeros((3, grid.count), np.float32)
        for axis in set(range(n)) - {component}:
            before, after = beside(at_faces, axis, -1), beside(at_faces, axis, 1)
            half = np.float32(grid.conductances[axis] / 2)
            friction += half * grid.at_nodes(before + after)
            rough += half * grid.at_nodes((before & 1) + (after & 1))
            for third in set(range(n)) - {component, axis}:
                ridges += half / 2 * grid.at_nodes(_at_ridges(at_faces, axis, third, beside))
        walls.is_open.append(is_open)
        for kept, weights in ((walls.friction, friction), (walls.rough, rough), (walls.ridges, ridges)):
            nodes = np.flatnonzero(is_open & (weights > 0))
            kept.append(Weighted(nodes.astype(np.int32), weights[nodes]))
    return walls


def _at_ridges(at_faces: Indices, axis: int, third: int, beside: Callable[..., Indices]) -> Indices:
    """The solid voxels at the two neighbours along `axis`, once for each side along `third` on which they end."""
    is_free = at_faces == 0
    counts = np.zeros_like(beside(at_faces))
    for turn in (-1, 1):
        ending = at_faces * np.roll(is_free, -turn, axis=-1 - third)
        counts = counts + (beside(ending, axis, -1) + beside(ending, axis, 1)) * beside(is_free, third, turn)
    return counts

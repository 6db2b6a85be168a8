"""The meshes that a problem can be solved on besides its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from driftcell.accuracy.unresolved import Unresolved
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.schemes.problem import Problem

_FEWEST = 3  # cells per side
_LONGEST_PERIOD = {1: 4000, 2: 200, 3: 40, 4: 12}  # cells per side, by the number of axes that matter


class Family:
    """Uniform meshes of about the shape of the case's own, named by their cells along the finest axis.

    Ā on a mesh does not depend on the cells along an axis on which no coefficient depends.
    """

    def __init__(self, problem: Problem, unresolved: Unresolved) -> None:
        self._unit_cell, self._own, self._unresolved = (
            problem.geometry.unit_cell,
            problem.geometry.resolution,
            unresolved,
        )
        source_axes = {axis for entry in problem.medium.source or () for axis in entry.axes}
        self.axes = sorted(source_axes.union(unresolved.features.axes)) or list(range(len(self._own)))
        self.own_count = self.count(problem.geometry)
        self.idle_cells = 4  # along the other axes; a drift along them needs more

    def count(self, geometry: Geometry) -> int:
        return max(geometry.resolution[axis] for axis in self.axes)

    def spacing(self, geometry: Geometry) -> float:
        """In units of the sides."""
        return float(math.prod(geometry.resolution[axis] for axis in self.axes) ** (-1 / len(self.axes)))

    def near(self, count: float, low: float, high: float, aligned: bool) -> Geometry | None:
        """The mesh nearest to `count` from `low` to `high`; if `aligned`, among those that cut no jump."""
        reach = _LONGEST_PERIOD[len(self.axes)] if aligned else 2
        counts = range(math.ceil(max(low, count - reach)), math.floor(min(high, count + reach)) + 1)
        for candidate in sorted(counts, key=lambda candidate: abs(math.log(candidate / count))):
            geometry = self._scaled(self._own, candidate / self.own_count)
            if geometry and not (aligned and self._unresolved.is_cut(geometry.resolution)):
                return geometry
        return None

    def descent(self, geometry: Geometry, steps: int, aligned: bool) -> list[Geometry]:
        """Each half as fine as the last, or two thirds where halving would leave too little to converge."""
        meshes: list[Geometry] = []
        for _ in range(steps):
            count = self.count(geometry)
            least = min(geometry.resolution[axis] for axis in self.axes)
            ratio = 0.5 if least >= (32 if meshes else 16) else 0.66
            coarser = self.near(ratio * count, 0.3 * count, (ratio + 0.15) * count, aligned)
            if coarser is None:
                break
            meshes.append(geometry := coarser)
        return meshes

    def ladder(self) -> Iterator[Geometry]:
        """Ever finer meshes of exactly one shape, about a quarter apart, that cut no jump if that can be."""
        least = min(self._own[axis] for axis in self.axes)
        shape = [max(1, round(count / least)) for count in self._own]
        longest = _LONGEST_PERIOD[len(self.axes)]
        units = (
            [period * count for count in candidate]
            for candidate in (shape, [1] * len(shape))
            for period in range(1, longest + 1)
        )
        unit = next((unit for unit in units if not self._unresolved.is_cut(unit)), shape)
        # Steps of four cells put faces on kinks at halves and quarters too.
        step, least = 2 if len(self.axes) == 4 else 4, min(unit[axis] for axis in self.axes)
        stride = step // least if step % least == 0 else 1
        multiple = stride * math.ceil((4 if step == 2 else 6) / (least * stride))
        while True:
            geometry = self._scaled(unit, multiple)
            assert geometry is not None
            yield geometry
            multiple += stride
            if multiple == 8 * stride:
                stride *= 2

    def _scaled(self, resolution: Sequence[int], factor: float) -> Geometry | None:
        counts = [round(count * factor) for count in resolution]
        if min(counts[axis] for axis in self.axes) < _FEWEST:
            return None
        finest = max(counts[axis] for axis in self.axes)
        idle = max(_FEWEST, min(finest, self.idle_cells))
        return UniformGeometry(
            self._unit_cell, [count if axis in self.axes else idle for axis, count in enumerate(counts)]
        )

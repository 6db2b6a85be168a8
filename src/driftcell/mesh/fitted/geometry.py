"""The geometry of `mesh: {fit: true}` and of `solid`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import ZERO, Expression
from driftcell.mesh.fitted.level_set import Chart, LevelSet, Mask
from driftcell.mesh.fitted.mesh import FittedMesh, block_of
from driftcell.mesh.fitted.planes import Planes, find_planes
from driftcell.mesh.fitted.slices import Slices
from driftcell.mesh.fitted.unseen import Unseen, find_unseen
from driftcell.mesh.partition import Partition
from driftcell.mesh.uniform import UniformGeometry
from driftcell.model.interfaces import Interfaces
from driftcell.model.unit_cell import UnitCell, scattered_places

_SAMPLES, _SAMPLED_CELLS = 2**11, 32  # edges of each direction, on a grid that coarse, to count those that are cut
_BYTES_PER_ROOT = {1: 500, 2: 1500, 3: 4000}  # for the pieces round it
_BYTES_PER_VERTEX = {1: 0, 2: 380, 3: 0}  # measured, beyond those of an assembled grid
_WHOLE = 0.999  # cells; a layer of one cell may measure a little less


class FittedGeometry(UniformGeometry):
    is_fitted = True

    def __init__(
        self,
        unit_cell: UnitCell,
        resolution: Sequence[int],
        interfaces: Interfaces,
        planes: Planes | None = None,
        fixed_ends: bool = False,
    ) -> None:
        super().__init__(unit_cell, resolution)
        self.interfaces, self.has_holes, self.has_patch = interfaces, interfaces.solid is not ZERO, False
        self.fixed_ends = fixed_ends
        self.planes = planes or find_planes(interfaces, unit_cell)
        self.surfaces = [each for each in interfaces.level_sets if each not in self.planes.level_sets]  # they cut cells
        self._chart = Chart(unit_cell, self.planes.cells(resolution), self.planes.ends, fixed_ends)
        self._even_chart = Chart(unit_cell, resolution)
        self._slices = Slices([each for each in interfaces.layers if each.first in self.surfaces], resolution)
        self._unseen: list[Unseen | None] = []
        n, roots = unit_cell.dimension, self._root_count(self.surfaces)
        roots += sum(self._root_count([surface]) * growth for surface, growth in self._slices.growth)
        self.vertex_count, self.cut_count = math.prod(self._chart.resolution.tolist()) + roots, roots
        self.extra_bytes = roots * _BYTES_PER_ROOT[n] + self.vertex_count * _BYTES_PER_VERTEX[n]

    def build(self, comm: MPI.Comm) -> FittedMesh:  # type: ignore[override]
        # A piece must know its side of the planes too, since its quadrature points may move.
        cutting = [*self.interfaces.level_sets, *self._slices.level_sets] if self.surfaces else []
        return FittedMesh(self._chart, [LevelSet(each, self._chart) for each in cutting], self.interfaces.solid, comm)

    def with_resolution(self, resolution: Sequence[int]) -> FittedGeometry:
        return FittedGeometry(self.unit_cell, resolution, self.interfaces, self.planes, self.fixed_ends)

    def identity_in_space(self) -> dict[str, Any]:
        identity = super().identity_in_space() | {"fit": True} | ({"ends": "fixed"} if self.fixed_ends else {})
        if self._slices.level_sets:
            identity["slices of layers"] = len(self._slices.level_sets)
        if self._chart.is_even and self._chart.resolution.tolist() == list(self.resolution):
            return identity
        return identity | {"cells between planes": [counts.tolist() for counts in self.planes.cells(self.resolution)]}

    @property
    def label_in_space(self) -> str:
        return f"{super().label_in_space}, fitted"

    def unseen(self, comm: MPI.Comm) -> Unseen | None:
        if not self._unseen:
            first, last = block_of(Partition.balanced(self.resolution, self._even_chart.spacing, comm.size), comm.rank)
            self._unseen.append(find_unseen(self.interfaces, self.surfaces, self._even_chart, first, last, comm))
        return self._unseen[0]

    @property
    def layer_error(self) -> float:
        """The relative error of Ā in the thin layers that the meshes around this one do not refine."""
        return self._slices.hidden_error

    def half_steps(self, axis: int) -> Reals:
        """The coordinates of the grid's vertices and of the centres of its cells along an axis, inside the box."""
        places = np.zeros((2 * self._chart.resolution[axis] + 1, self.unit_cell.dimension))
        places[:, axis] = np.arange(len(places)) / 2
        return self._chart.inner_points(places)[axis]

    def has_layer_below(self, widths: Reals) -> bool:
        """Whether a layer is thinner than a cell with these sides, which are fractions of those of the unit cell."""
        between_planes = [np.diff(ends).min() / width for ends, width in zip(self.planes.ends, widths, strict=True)]
        others = [np.linalg.norm(layer.segments / widths, axis=1).max() for layer in self.interfaces.layers]
        return min(*between_planes, *others, 1) < _WHOLE

    def separates(self, fractions: Reals) -> Mask:
        """Whether a level set passes between the points along the first axis, which are in fractions of the sides."""
        places, found = fractions * self.resolution, np.zeros(fractions.shape[1], bool)
        for expression in (*self.interfaces.level_sets, *self._slices.level_sets):
            negative = LevelSet(expression, self._even_chart).is_negative(places)
            found |= (negative != negative[0]).any(axis=0)
        return found

    def follows(self, fractions: Reals) -> Mask:
        """Whether each point, given in fractions of the sides, lies on a level set. The same at any resolution."""
        chart, found = Chart(self.unit_cell, [1] * self.unit_cell.dimension), np.zeros(len(fractions), bool)
        for expression in self.interfaces.level_sets:
            found |= LevelSet(expression, chart).sides(fractions) == 0
        return found

    def _root_count(self, surfaces: Sequence[Expression]) -> int:
        """Roughly, the edges that they cut."""
        chart, stretch = self._chart, max(1.0, min(self.resolution) / _SAMPLED_CELLS)
        starts = scattered_places(self.unit_cell, _SAMPLES) * chart.resolution
        signs = (LevelSet(each, chart).is_negative(starts + stretch * chart.corners[:, None]) for each in surfaces)
        cut = sum(int((negative != negative[0]).sum()) for negative in signs)
        return round(math.prod(chart.resolution.tolist()) * cut / _SAMPLES / stretch)

"""The fields of a run with variables in the spectral basis, from its stored coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.model.expansion import Expansion
from driftcell.model.unit_cell import UnitCell
from driftcell.results.variables import Dependence, Given

_SCANNED, _FAINTEST = 2048, 1e-3  # values of an unbounded variable; and the least density shown, beside the peak


class Expanded(Dependence):
    def __init__(self, attributes: Mapping[str, Any], expansion: Expansion, cell: UnitCell, points: Reals) -> None:
        """`points` are those of the stored mesh."""
        super().__init__(attributes)
        self._expansion, self._cell, self._points = expansion, cell, points

    def likely_values(self, name: str, count: int) -> Reals:
        if self.variables[name].kind != "unbounded":
            return super().likely_values(name, count)
        nodes = self._expansion.bases[self._axis(name)].nodes
        values = np.linspace(nodes[0], nodes[-1], _SCANNED)
        densities = self._marginal(name, values)
        likely = values[densities > _FAINTEST * densities.max()]
        return np.linspace(likely[0], likely[-1], count)

    def portrait(self, axis: int, places: Reals, name: str, values: Reals) -> Reals:
        """The density by value of a variable and by place along an axis, with means over the other axes."""
        across, up = np.meshgrid(places, values)
        return self._expansion.density({axis: across.ravel(), self._axis(name): up.ravel()}).reshape(up.shape)

    def density_at_stored_points(self, name: str, state: int) -> Reals:
        points = self._cell.from_cartesian(self._points[:, : self._cell.dimension])
        return self._field("density", points, {name: np.full(len(points), float(state))})

    def _field(self, name: str, points: Reals, given: Given) -> Reals:
        at = dict(enumerate(points.T)) | {self._axis(key): values for key, values in given.items()}
        values: Reals = getattr(self._expansion, name)(at)
        return self._cell.cartesian_gradients(values, 2) if name == "corrector_gradient" else values

    def _marginal(self, name: str, values: Reals) -> Reals:
        return self._expansion.density({self._axis(name): values})

    def _axis(self, name: str) -> int:
        n = self._cell.dimension
        return n + list(self._expansion.names[n:]).index(name)

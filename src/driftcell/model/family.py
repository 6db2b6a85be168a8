"""Models that differ only in the values of some parameters, analysed for all these values at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.bandwidth import bandwidths
from driftcell.formulas.expression import Expression, Vector, constant, coordinate, entries, nodes, substituted
from driftcell.formulas.intervals import bounds, is_dominant
from driftcell.model.model import Model
from driftcell.model.reweighting import with_steady_potential

_EXTREME = 1e40  # a run may refuse larger coefficients, and smaller diffusions, as beyond double precision


class Family:
    """Its members are rows of values. In its expressions, the parameters are the coordinates after the domain's."""

    def __init__(self, model: Model, parameters: Sequence[Expression], varied: Sequence[Expression]) -> None:
        """`model` has one material, and keeps its `parameters` as nodes. They are in the order of their definitions."""
        self.domain, self.axes, self.model = model.domain, model.waving_axes, model
        self._coordinates = [coordinate(self.domain.dimension + k) for k in range(len(varied))]
        self._meanings = dict(zip(varied, self._coordinates, strict=True))
        for node in nodes(parameters):
            if node.operation == "parameter" and node not in self._meanings:
                self._meanings[node] = substituted(node.arguments[0], self._meanings)
        (material,) = model.fluids
        self.diffusion = tuple(self._opened(row) for row in material.diffusion)
        self.drift = self._opened(material.full_drift)  # of the nondivergence form
        self.force = self._opened(material.drift)  # the drift as it is written
        self._written = (*self._opened([model.potential]), *self.force)

    def bands(self, values: Reals) -> Reals:
        """The `bandwidths` of each member. They are finite only if its formulas are proved to be sound.

        That is, they are finite, smooth and periodic, and the diffusion is symmetric and positive definite.
        """
        roots = [*entries(self.diffusion), *self.drift, *self._written]
        corners = (np.hstack([np.tile(self.domain.points(end), (len(values), 1)), values]) for end in (0, 1))
        found = bounds(nodes([*roots, *self._meanings.values()]), *corners)
        is_symmetric = self.diffusion == tuple(zip(*self.diffusion, strict=True))
        is_sound = np.full(len(values), is_symmetric)
        with np.errstate(all="ignore"):
            is_sound &= is_dominant(self.diffusion, found)
        for root in roots:
            is_sound &= found[root].size < _EXTREME
        for axis, row in enumerate(self.diffusion):
            is_sound &= found[row[axis]].low > 1 / _EXTREME
        return np.where(is_sound[:, None], bandwidths(found, roots, np.array(self.domain.sides), values), math.inf)

    def member(self, values: Sequence[float]) -> Model:
        """The model as the case with these values gives it."""
        numbers = dict(zip(self._coordinates, map(constant, values), strict=True))
        potential, *drift = _put(self._written, numbers)
        diffusion = tuple(_put(row, numbers) for row in self.diffusion)
        material = replace(self.model.fluids[0], diffusion=diffusion, drift=tuple(drift), potential=potential)
        model = replace(self.model, materials=[material], potential=potential)
        return with_steady_potential(model) if model.further else model

    def _opened(self, expressions: Sequence[Expression]) -> Vector:
        return _put(expressions, self._meanings)


def _put(expressions: Sequence[Expression], replacements: Mapping[Expression, Expression]) -> Vector:
    return tuple(each if each.is_constant else substituted(each, replacements) for each in expressions)

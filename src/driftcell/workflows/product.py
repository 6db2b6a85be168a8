"""The solution of a medium with independent groups of axes, put together from theirs on one mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NoReturn

import numpy as np

from driftcell.accuracy.field_grid import on_own_grid
from driftcell.accuracy.limit import Limit
from driftcell.accuracy.refine import Answer
from driftcell.base.arrays import Reals
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Frames, Generator, Level
from driftcell.discrete.levels import family_of
from driftcell.discrete.problem import Problem
from driftcell.fem.space import Space
from driftcell.formulas.expression import coordinate, evaluate, opaque
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.mesh.mesh import Geometry
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.results.fields import Fields
from driftcell.store.datasets import field_attributes, field_datasets, gathered

Axes = tuple[int, ...]
Parts = Mapping[Axes, Answer]

_MOST_VERTICES = 2**16  # unless the case's own grid has more
_FRAMES = 64  # at least, for waves in time; and half as many as there are at most
_ASIDE = 1e-10  # of a side. A vertex on a jump takes the density and its weight from the same side


def axis_names(axes: Sequence[int]) -> str:
    return " and ".join(f"y{axis + 1}" for axis in axes)


class ProductGenerator(Generator):
    """It solves nothing itself. Its fields are made when asked for."""

    def __init__(self, problem: Problem, parts: Parts, limit: Limit, observer: Observer) -> None:
        own, self._parts, self._observer = problem.discretisation, parts, observer
        if (survey := own.preview()) is None:
            raise SolveError("there is no room for the mesh of the fields.")
        geometry, context = _common_mesh(problem, parts), SolverContext(own.options, observer)
        for axes, part in parts.items():
            names = {f"corrector_{own + 1}": f"corrector_{axis + 1}" for own, axis in enumerate(axes)}
            for record in part.generator.context.records:
                context.records.append(replace(record, name=names.get(record.name, record.name)))
            context.settings |= part.generator.context.settings
        mesh, symptoms = geometry.build(own.comm), next(iter(parts.values())).generator.level.symptoms
        space = cache(partial(Space, mesh))
        super().__init__(Level(geometry, mesh, space, own.given, own.given, survey, context, symptoms))
        vars(self).update(effective_diffusion=limit.diffusion, effective_drift=limit.values[EffectiveDrift.name].array)

    def _unsolved(self, *_: Any, **__: Any) -> NoReturn:
        raise AssertionError("only the parts have an operator")

    solve = _mean = _solve_measure = _solve_correctors = _energy = _unsolved

    @property
    def density_range(self) -> tuple[float, float]:
        return 1.0, 1.0  # each part reports on its own

    def attributes(self) -> dict[str, float | str]:
        own = [factor.attributes for factor in self._factors.values()]
        found: dict[str, float | str] = {"least_potential": self.survey.least_potential}
        if any("reweighted" in each for each in own):
            found["reweighted"] = 1
        if any("reference_pace" in each for each in own):
            found["reference_pace"] = self.model.reference_pace
        return found

    def unknowns(self) -> dict[str, Reals]:
        return {"measure": math.prod(self._densities(self._factors).values()) / self._weights}

    def fields(self) -> dict[str, Reals]:
        gradients = np.zeros((len(self._points), self.dimension, self.dimension))
        for axes, factor in self._factors.items():
            gradients[(slice(None), *np.ix_(axes, axes))] = self._at_vertices(factor.corrector_gradient, axes)
        density, current, corrector = self._multiplied(self._factors)
        return {"density": density, "current": current, "corrector": corrector, "corrector_gradient": gradients}

    def frames(self) -> Frames | None:
        if not self.model.period:
            return None
        timed = max(self._factors.values(), key=lambda factor: len(factor.times))
        times = timed.times[:: math.ceil(len(timed.times) / (2 * _FRAMES))]
        if timed.is_series and len(times) < _FRAMES:
            times = np.arange(_FRAMES) * self.model.period / _FRAMES
        instants = ({axes: factor.at(time) for axes, factor in self._factors.items()} for time in times)
        density, current, corrector = map(np.array, zip(*map(self._multiplied, instants), strict=True))
        return Frames(times, density / self._weights, density, current, corrector)

    @cached_property
    def _factors(self) -> dict[Axes, Fields]:
        found = {}
        for axes, part in self._parts.items():
            self._observer.part_begun(axis_names(axes))
            shown = on_own_grid(part, self._observer)
            self._observer.mesh_built(shown.geometry, shown.level.vertices)
            datasets = gathered(field_datasets(shown, part.limit.values[EffectiveDrift.name].array))
            found[axes] = Fields(field_attributes(shown, part.discretisation.method), datasets, shown.level.given)
        self._observer.mesh_built(self.geometry, self.level.vertices)
        return found

    @cached_property
    def _points(self) -> Reals:
        return self.space.mesh.coordinates() + _ASIDE * np.array(self.model.unit_cell.sides)

    @cached_property
    def _weights(self) -> Reals:
        """The factor from the unknown to the density, as `Fields` takes it."""
        attributes, model = self.attributes(), self.model
        points = self.space.mesh.coordinates() if "reweighted" in attributes else self._points
        weights = evaluate([model.boltzmann_weight(self.survey.least_potential)], points)[:, 0]
        if "reference_pace" in attributes:
            instant = np.pad(self._points, ((0, 0), (0, len(model.further))))
            return weights * model.reference_pace / evaluate([model.material(0).pace], instant)[:, 0]
        return weights

    @cached_property
    def _smoothing(self) -> dict[Axes, Reals]:
        """The mean of each density around a vertex, over its value there. A current is such a mean, also at a jump."""
        found = {}
        for axes, density in self._densities(self._factors).items():
            formula = opaque(partial(_once_each, self._factors[axes].density), *map(coordinate, axes))
            means = self.space.moments(formula) / self.space.mass
            found[axes] = np.divide(means, density, out=np.ones_like(means), where=density > 0)
        return found

    def _multiplied(self, factors: Mapping[Axes, Fields]) -> tuple[Reals, Reals, Reals]:
        """The density, the current and the correctors."""
        densities, (current, corrector) = self._densities(factors), np.zeros((2, *self._points.shape))
        for axes, factor in factors.items():
            others = np.prod([densities[each] * self._smoothing[each] for each in factors if each != axes], axis=0)
            current[:, axes] = self._at_vertices(factor.current, axes) * others[:, None]
            corrector[:, axes] = self._at_vertices(factor.corrector, axes)
        return np.prod([*densities.values()], axis=0), current, corrector

    def _densities(self, factors: Mapping[Axes, Fields]) -> dict[Axes, Reals]:
        return {axes: self._at_vertices(factor.density, axes) for axes, factor in factors.items()}

    def _at_vertices(self, field: Callable[[Reals], Reals], axes: Axes) -> Reals:
        return _once_each(field, *self._points.T[list(axes)])


def _once_each(field: Callable[[Reals], Reals], *coordinates: Reals) -> Reals:
    """A field at points that repeat, as those of a mesh do along a few of its axes."""
    points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
    rows = points.reshape(-1, len(coordinates))
    _, first, places = np.unique(rows @ np.pi ** np.arange(rows.shape[1]), return_index=True, return_inverse=True)
    values = field(rows[first])
    return values[places].reshape(*points.shape[:-1], *values.shape[1:])


def _common_mesh(problem: Problem, parts: Parts) -> Geometry:
    """The case's own grid, fitted to any jumps, and with more cells where the parts had more."""
    own = (problem.discretisation.fitted() or problem.discretisation).geometry
    family, counts = family_of(own.with_steps(None)), np.array(own.resolution)
    for axes, part in parts.items():
        counts[list(axes)] = np.maximum(counts[list(axes)], part.generator.geometry.resolution)
    while counts.prod() > _MOST_VERTICES and (counts > own.resolution).any():
        finest = (counts / own.resolution).argmax()
        counts[finest] = max(own.resolution[finest], counts[finest] // 2)
    geometry = family.with_resolution(tuple(counts.tolist()))
    assert geometry, "a grid has every resolution"
    return geometry.with_steps(own.steps)

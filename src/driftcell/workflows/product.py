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
from driftcell.base.arrays import Indices, Reals, distinct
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
ByPart = dict[Axes, Reals]
Field = Callable[[Fields, Reals], Reals]

_MOST_VERTICES = 2**16  # unless the case's own grid has more
_FRAMES = 64  # at least, for waves in time
_MOST_IN_FRAMES = 2**23  # vertices, in all frames together
_ASIDE = 1e-10  # of a side. A vertex on a jump takes the density and its weight from the same side


def axis_names(axes: Sequence[int]) -> str:
    return " and ".join(f"y{axis + 1}" for axis in axes)


class ProductGenerator(Generator):
    """It solves nothing itself. Its fields are made when asked for."""

    def __init__(self, problem: Problem, parts: Parts, limit: Limit, observer: Observer) -> None:
        own, self._parts, self._observer = problem.discretisation, parts, observer
        self._shares: ByPart = {}  # of the period, for each frame of a part that has any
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
        return {"measure": self._means[0] / self._weights}

    def fields(self) -> dict[str, Reals]:
        gradients = np.zeros((len(self._points), self.dimension, self.dimension))
        for axes, block in self._at_vertices(Fields.corrector_gradient).items():
            gradients[(slice(None), *np.ix_(axes, axes))] = block
        (density, current), corrector = self._means, self._side_by_side(self._at_vertices(Fields.corrector))
        return {"density": density, "current": current, "corrector": corrector, "corrector_gradient": gradients}

    def frames(self) -> Frames | None:
        if not (period := self.model.period):
            return None
        times = np.unique(np.concatenate([factor.times for factor in self._factors.values()]))
        if len(times) < _FRAMES and any(factor.is_series and len(factor.times) for factor in self._factors.values()):
            times = np.arange(_FRAMES) * period / _FRAMES
        times = times[:: math.ceil(len(times) * self.vertex_count / _MOST_IN_FRAMES)]

        def frame(time: float) -> tuple[Reals, Reals, Reals]:
            at_vertices = partial(self._at_vertices, factors={axes: of.at(time) for axes, of in self._factors.items()})
            products = self._multiplied(at_vertices(Fields.density), at_vertices(Fields.current))
            return *products, self._side_by_side(at_vertices(Fields.corrector))

        density, current, corrector = map(np.array, zip(*map(frame, times), strict=True))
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
            if shown.geometry.steps:
                self._shares[axes] = shown.geometry.steps.shares
        self._observer.mesh_built(self.geometry, self.level.vertices)
        return found

    @cached_property
    def _means(self) -> tuple[Reals, Reals]:
        """The density and the current over the period. Parts that both change in time are correlated by that."""
        densities, currents = self._at_vertices(Fields.density), self._at_vertices(Fields.current)
        if not (period := self.model.period) or len(self._shares) < 2:
            return self._multiplied(densities, currents)
        # Each frame holds for its own step, so the products are constant between the starts of any steps.
        starts = {axes: (self._factors[axes].times / period - shares / 2) % 1 for axes, shares in self._shares.items()}
        merged = np.unique(np.concatenate([*starts.values()]))
        changes = [{axes: self._changes(axes, name) for axes in starts} for name in ("density", "current")]
        density, current = np.zeros(len(self._points)), np.zeros_like(self._points)
        for start, share in zip(merged, np.diff(merged, append=merged[0] + 1), strict=True):
            steps = {axes: ((start - own) % 1).argmin() for axes, own in starts.items()}
            now = (
                means | {axes: means[axes] + change[axes][self._distinct[axes][1], k] for axes, k in steps.items()}
                for means, change in zip((densities, currents), changes, strict=True)
            )
            for total, product in zip((density, current), self._multiplied(*now), strict=True):
                total += share * product
        return density, current

    def _changes(self, axes: Axes, name: str) -> Reals:
        """A field less its mean over the period, as (distinct point, step, ...)."""
        factor = self._factors[axes]
        frames = np.stack(factor.frames(f"fields/{name}"), axis=1) - factor.arrays[f"fields/{name}"][:, None]
        return factor.locate(self._distinct[axes][0]).values(frames[..., : len(axes)] if frames.ndim > 2 else frames)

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
        for axes, density in self._at_vertices(Fields.density).items():
            formula = opaque(partial(_density, self._factors[axes]), *map(coordinate, axes))
            means = self.space.moments(formula) / self.space.mass
            found[axes] = np.divide(means, density, out=np.ones_like(means), where=density > 0)
        return found

    @cached_property
    def _distinct(self) -> dict[Axes, tuple[Reals, Indices]]:
        return {axes: distinct(self._points[:, axes]) for axes in self._parts}

    def _multiplied(self, densities: ByPart, currents: ByPart) -> tuple[Reals, Reals]:
        """The density and the current of the whole."""
        smooth = {axes: density * self._smoothing[axes] for axes, density in densities.items()}
        others = {axes: np.prod([smooth[each] for each in smooth if each != axes], axis=0) for axes in smooth}
        current = self._side_by_side({axes: currents[axes] * others[axes][:, None] for axes in currents})
        return np.prod([*densities.values()], axis=0), current

    def _side_by_side(self, vectors: ByPart) -> Reals:
        return np.hstack([*vectors.values()])[:, np.argsort(sum(vectors, ()))]

    def _at_vertices(self, field: Field, factors: Mapping[Axes, Fields] | None = None) -> ByPart:
        factors = factors or self._factors
        return {axes: field(factors[axes], points)[places] for axes, (points, places) in self._distinct.items()}


def _density(factor: Fields, *coordinates: Reals) -> Reals:
    points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
    once, places = distinct(points.reshape(-1, len(coordinates)))
    return factor.density(once)[places].reshape(points.shape[:-1])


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

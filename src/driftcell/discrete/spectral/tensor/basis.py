"""The spectral discretisation of a model with variables: its bases, and what they miss of the coefficients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from driftcell.base.caller import spelt
from driftcell.base.errors import CaseError, InputError
from driftcell.discrete.diagnostics import Symptoms
from driftcell.discrete.discretisation import Discretisation, Request
from driftcell.discrete.generator import Generator, Level
from driftcell.discrete.spectral.basis import Spectral
from driftcell.discrete.spectral.modes import FourierGeometry
from driftcell.discrete.spectral.tensor.generator import TensorGenerator
from driftcell.discrete.spectral.tensor.space import TensorGeometry, Tensors
from driftcell.discrete.spectral.tensor.system import Method, methods
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint, FourierFootprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import Expression, apply, coordinate, evaluate
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Observer
from driftcell.mesh.mesh import Geometry
from driftcell.model.analysis import Analysis
from driftcell.model.axes import Unbounded
from driftcell.model.bases import Basis, Hermite
from driftcell.model.breaks import Breaks
from driftcell.model.model import Model
from driftcell.model.ranges import Range, find_ranges, windowed
from driftcell.model.spectra import AxisSpectrum, spectrum_in
from driftcell.model.spikes import refuse_spikes
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.collective import on_first_rank, together
from driftcell.parallel.petsc import stage

_FEWEST, _FEWEST_LEVELS = 8, 4  # functions along an axis that is refined
_STUDIED = (0.35, 0.5, 0.7, 1.0)  # of the counts, by default
_MOST_STUDIED = 2  # times the counts that the variables need
_BYTES, _BAND_BYTES = 1500, 14  # for an unknown, mostly in the basis of GMRES; and for each entry of its band
_DENSE = 7e-10  # the work of the matrices along one axis, over the cube of their size
_ITERATED, _FACTORISED = 6e-6, 3e-10  # the work of an unknown in one solve, and of an entry of its band squared


@dataclass(frozen=True)
class WithVariables(Spectral):
    """Its `geometry` is only the case's grid in space, until a ladder has found the bases of the variables."""

    first: TensorGeometry = field(kw_only=True)  # the least bases that reach wherever the particle may stay
    ranges: Mapping[int, Range] = field(kw_only=True)
    spectra: Mapping[int, AxisSpectrum] = field(kw_only=True)  # of the coefficients, along the axes that are refined
    rims: Mapping[int, Expression] = field(kw_only=True)  # their means are about the relative errors of the windows

    @classmethod
    def beside(cls, elements: Discretisation) -> Spectral:
        with elements.source_map.locating():
            with together(elements.comm):  # a model may hold Python functions, which cannot be sent
                model, bases, ranges, rims = _examined(elements.given)
            bases, ranges = elements.comm.bcast((bases, ranges))
            first = TensorGeometry(model.unit_cell, model.domain, bases)
            spectra = on_first_rank(
                elements.comm, lambda: {k: spectrum_in(model, bases, k) for k in first.refined_axes}
            )
        least_potential = float(evaluate([model.potential], scattered_points(model.domain, 2**8)).min())
        own = elements.geometry
        return replace(elements, analysis=Analysis(model)).as_kind(
            cls,
            FourierGeometry(own.unit_cell, own.resolution).with_steps(own.steps),
            survey=Survey(contrast=1.0, diffusion_size=math.ulp(1.0) ** 4, least_potential=least_potential),
            first=first,
            rims=rims,
            ranges=ranges,
            spectra=spectra,
        )

    @classmethod
    def objection(cls, request: Request) -> InputError | None:
        """Steps and kinks are none, in time either."""
        if found := cls.objection_to_setting(replace(request, switches=())):
            return found
        try:
            refuse_spikes(request.model)
            if not any(isinstance(axis, Unbounded) for axis in request.model.further):  # which have no other basis
                Breaks(request.model).weighted()
        except CaseError as error:
            return error
        return None

    @property
    def may_rest(self) -> bool:
        """Whether the diffusion in space vanishes somewhere."""
        return not self.model.material(0).diffusion_at(scattered_points(self.model.domain, 2**8)).any(axis=(1, 2)).all()

    def on_level(self, level: Geometry, keeps_resolution: bool, keeps_steps: bool) -> WithVariables:
        """With the bases of `level` as its own, but for the counts in space or in time that it keeps."""
        assert isinstance(level, TensorGeometry)
        own = self.geometry
        counts = dict(enumerate(own.resolution)) if keeps_resolution else {}
        if keeps_steps and own.steps:
            counts[len(level.bases) - 1] = len(own.steps)
        level = level.with_counts({k: count for k, count in counts.items() if k in level.refined_axes})
        return replace(self, geometry=level.seen_on(own.resolution))

    def build(self, geometry: Geometry, observer: Observer, before: Generator | None = None) -> Generator:
        assert isinstance(geometry, TensorGeometry)
        with stage("Mesh"):
            tensors = Tensors(geometry, self.comm)
            observer.mesh_built(geometry, tensors)
        space = cache(lambda: Space(geometry.build(self.comm), geometry.steps))
        context, symptoms = SolverContext(self.options, observer), Symptoms(self.given, self.survey, (), str)
        level = Level(geometry, tensors, space, self.model, self.given, self.survey, context, symptoms)
        return TensorGenerator(
            level, self._methods(geometry), self.rims, before if isinstance(before, TensorGenerator) else None
        )

    def footprint(self, geometry: Geometry, survey: Survey | None = None) -> Footprint:
        if not isinstance(geometry, TensorGeometry):
            return super().footprint(geometry, survey)
        return FourierFootprint((_BYTES + _BAND_BYTES * self._methods(geometry)[0].band) * geometry.kept_share)

    def work(self, geometry: Geometry) -> float:
        """As `work_of` counts it."""
        assert isinstance(geometry, TensorGeometry)
        (averaged, band), *_ = self._methods(geometry)
        solves = _ITERATED * (geometry.unit_cell.dimension + 1) * (1 if averaged else 0.1)
        matrices = _DENSE * sum(count**3 for count in geometry.counts)
        return geometry.unknowns * geometry.kept_share * (solves + _FACTORISED * band**2) + matrices

    def spacing(self, geometry: Geometry) -> float:
        return float(geometry.unknowns ** (-1 / max(1, len(self.first.refined_axes))))

    def series(self, resolutions: Sequence[int] | None, refinements: Sequence[int] | None) -> list[Geometry]:
        """The counts of the variables are in proportion to those in space, as long as that gains anything."""
        own, n = self.geometry, self.model.unit_cell.dimension
        assert isinstance(own, TensorGeometry)
        if refinements is not None:
            given, wanted = spelt("--refine", "refine"), spelt("--resolutions", "resolutions")
            raise InputError(f"{given} is for a mesh file or an image. Give {wanted}.")
        leading = max([own.counts[k] for k in own.refined_axes if k < n] or own.counts)
        factors = _STUDIED if resolutions is None else sorted(count / leading for count in resolutions)
        scaled = (
            {k: round(own.counts[k] * (factor if k < n else min(factor, _MOST_STUDIED))) for k in own.refined_axes}
            for factor in factors
        )
        return [*{each.unknowns: each for each in map(own.with_counts, scaled)}.values()]

    def without_weight(self) -> None:
        return None

    def _methods(self, geometry: TensorGeometry) -> list[Method]:
        return methods(geometry, {k: spectrum.reach for k, spectrum in self.spectra.items()})


def _examined(given: Model) -> tuple[Model, list[Basis], dict[int, Range], dict[int, Expression]]:
    """The model as it is solved, the least bases, the ranges of those that are Hermite's, and the `rims`."""
    ranges = find_ranges(given)
    model, windows = windowed(given, ranges)
    breaks = Breaks(model)
    model, ends, rims = breaks.weighted(), dict(breaks.ends), {}
    for k, window in windows.items():
        (low, high, width, *_), v = ranges.pop(k), coordinate(k)
        found = np.array(ends.get(k, window))
        ends[k] = tuple(sorted([*found.tolist(), *(end for end in window if np.abs(found - end).min() > width / 4)]))
        is_outside = apply("or", apply("less", v, window[1]), apply("less", window[-2], v))
        rims[k] = is_outside * ((v - (low + high) / 2) / width) ** 4
    return (
        model,
        [_least_basis(model, k, ends.get(k), ranges.get(k)) for k in range(model.domain.dimension)],
        ranges,
        rims,
    )


def _least_basis(model: Model, index: int, ends: tuple[float, ...] | None, places: Range | None) -> Basis:
    if index in model.domain.space_axes and index not in model.axes:
        return model.domain.axes[index].basis(1)
    basis = model.domain.axes[index].basis(_FEWEST, ends)
    if isinstance(basis, Hermite) and places:
        return places.covered_by(basis)
    return basis.resized(max(_FEWEST, _FEWEST_LEVELS * basis.stride))

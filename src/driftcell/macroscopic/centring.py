"""Whether the effective drift is zero, as far as the mesh can tell. The homogenized equation needs that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from driftcell.accuracy.samples import Sampler
from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.discrete.levels import MeshFamily
from driftcell.discrete.problem import Problem
from driftcell.formulas.expression import Vector
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.mesh.mesh import Geometry
from driftcell.model.model import Material
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.collective import on_first_rank
from driftcell.quantities.effective_diffusion import EffectiveDiffusion
from driftcell.quantities.effective_drift import EffectiveDrift
from driftcell.results.fields import Fields
from driftcell.results.report import Report

_SAFETY = 2.0  # times an error that is estimated for first order; covers orders down to 0.6
_CHEAP = 70_000  # vertices of a finer mesh that takes seconds
_LEAST_RELATIVE_DRIFT = 1e-11


def require_centred(problem: Problem, geometry: Geometry, fields: Fields, report: Report, observer: Observer) -> Reals:
    """Collective. For each component, a drift too small to have been noticed; raises InputError for a larger one.

    `report` and `fields` are those of the cell run on `geometry`.
    """
    drift = np.array(report["effective_drift"])
    speed = on_first_rank(problem.comm, lambda: _speed(fields, problem.discretisation.drift))
    diffusive_speed = np.diagonal(report["effective_diffusion"]) / problem.model.unit_cell.sides

    def solver_error(residual: float) -> Reals:
        return 10 * residual * speed + _LEAST_RELATIVE_DRIFT * (speed + diffusive_speed)

    residual = max(solve["residual"] for solve in report["solves"] if solve["name"] == "measure")
    error = solver_error(min(residual, DEFAULT_RTOL))
    if (np.abs(drift) <= error).all():
        return error

    found = [(geometry, drift, residual)]
    discretisation = replace(problem.discretisation, geometry=geometry)
    sampler = Sampler(discretisation, [EffectiveDiffusion(problem), EffectiveDrift(problem)], observer)
    for sample in filter(None, map(sampler.compared, _other_meshes(sampler.family))):
        found.append((sample.geometry, sample.values[EffectiveDrift.name].array, sample.measure_residual))
        finest, drift, residual = max(found, key=lambda entry: entry[0].vertex_count)
        error = solver_error(residual) + _SAFETY * np.max(
            [np.abs(value - drift) / max(1, _coarseness(mesh, finest) - 1) for mesh, value, _ in found], axis=0
        )
        if (np.abs(drift) <= error).all():
            return error
    raise InputError(
        f"the effective drift is {_text(np.where(np.abs(drift) > error, drift, 0))}, which is not zero within its "
        f"discretisation error, {_text(error, 1)}. The particle is carried off at that speed over epsilon, so as "
        "epsilon falls the solution does not tend to that of the homogenized equation, which has diffusion alone. "
        f"{spelt('`driftcell run`', '`driftcell.solve`')} still gives the effective drift and diffusion."
    )


def _speed(fields: Fields, drift: Callable[[Material], Vector]) -> float:
    """The mean size of the drift that the scheme integrates: a solve's error in b̄ is in proportion to it."""
    points = scattered_points(fields.unit_cell, 4096)
    sizes = np.abs(fields.coefficients(fields.locate(points), drift)).max(axis=1)
    return float(np.nan_to_num(sizes * np.abs(fields.density(points)), posinf=0).mean())


def _other_meshes(family: MeshFamily) -> list[Geometry]:
    """The cheap ones among the contrasting meshes, the finest first; or one finer mesh if none is cheap."""
    meshes, own = family.contrasting(), family.own.vertex_count
    cheap = [mesh for mesh in meshes if mesh.vertex_count <= max(own, _CHEAP)]
    return sorted(cheap, key=lambda mesh: -mesh.vertex_count) or meshes[:1]


def _coarseness(mesh: Geometry, finest: Geometry) -> float:
    return float((finest.vertex_count / mesh.vertex_count) ** (1 / mesh.unit_cell.dimension))


def _text(vector: Reals, digits: int = 3) -> str:
    return f"({', '.join(f'{entry:.{digits}g}' for entry in vector)})"

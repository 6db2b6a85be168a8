"""Whether the effective drift is zero, as far as the mesh can tell. The homogenized equation needs that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError, SolveError
from driftcell.formulas.expression import Expression, Vector, apply, entries, evaluate, nodes
from driftcell.formulas.operations import OPERATIONS
from driftcell.linalg.observer import Observer
from driftcell.linalg.recipes import DEFAULT_RTOL
from driftcell.medium.medium import Material, Medium
from driftcell.medium.unit_cell import scattered_points
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.parallel.collective import on_first_rank
from driftcell.results.fields import Fields
from driftcell.results.report import Report
from driftcell.schemes.problem import Problem
from driftcell.workflows.macro.transformation import by_material

_SAFETY = 2.0  # times an error that is estimated for first order; covers orders down to 0.6
_CHEAP = 70_000  # vertices of a finer mesh that takes seconds
_LEAST_RELATIVE_DRIFT = 1e-11
_PROBES = 2**17


def require_centred(problem: Problem, geometry: Geometry, fields: Fields, report: Report, observer: Observer) -> Reals:
    """Collective. For each component, a drift too small to have been noticed; raises InputError for a larger one.

    `report` and `fields` are those of the cell run on `geometry`.
    """
    drift = np.array(report["effective_drift"])
    speed = on_first_rank(problem.comm, lambda: _speed(fields, problem.medium, problem.choice.method))
    diffusive_speed = np.diagonal(report["effective_diffusion"]) / problem.medium.unit_cell.sides

    def solver_error(residual: float) -> Reals:
        return 10 * residual * speed + _LEAST_RELATIVE_DRIFT * (speed + diffusive_speed)

    residual = max(solve["residual"] for solve in report["solves"] if solve["name"] == "measure")
    error = solver_error(min(residual, DEFAULT_RTOL))
    if (np.abs(drift) <= error).all():
        return error

    found = [(geometry, drift, residual)]
    for other in _other_meshes(problem, geometry):
        try:
            solved = problem.solve(other, observer)
        except SolveError:  # too coarse for this medium
            continue
        found.append((other, solved.solution.effective_drift, solved.context.records[0].residual))
        finest, drift, residual = max(found, key=lambda entry: entry[0].vertex_count)
        error = solver_error(residual) + _SAFETY * np.max(
            [np.abs(value - drift) / max(1, _coarseness(mesh, finest) - 1) for mesh, value, _ in found], axis=0
        )
        if (np.abs(drift) <= error).all():
            return error
        del solved
    raise InputError(
        f"the effective drift is {_text(np.where(np.abs(drift) > error, drift, 0))}, which is not zero within its "
        f"discretisation error, {_text(error, 1)}. The particle is carried off at that speed over epsilon, so as "
        "epsilon falls the solution does not tend to that of the homogenized equation, which has diffusion alone. "
        "`driftcell run` still gives the effective drift and diffusion."
    )


def _speed(fields: Fields, medium: Medium, method: str) -> float:
    """The mean size of the drift that the scheme integrates: a solve's error in b̄ is in proportion to it."""

    def drift(material: Material) -> Vector:
        return material.full_drift if method == "cordes" else material.velocity

    points = scattered_points(medium.unit_cell, 4096)
    sizes = np.abs(by_material(fields, medium, fields.locate(points), drift)).max(axis=1)
    return float(np.nan_to_num(sizes * np.abs(fields.density(points)), posinf=0).mean())


def _other_meshes(problem: Problem, geometry: Geometry) -> Iterator[Geometry]:
    """Meshes whose results differ from this one's as its own differs from the truth; the finest first."""
    medium, counts = problem.medium, np.array(geometry.resolution)
    if problem.spec.mesh.path:
        finer, coarser = geometry.finer(), geometry.coarser()
        fine = [finer, finer and finer.finer()][: 1 if coarser else 2]
        coarse = [coarser, coarser and coarser.coarser()]
    elif on_first_rank(problem.comm, lambda: bool(_switches(medium)) and _follows_jumps(medium, counts)):
        fine = [UniformGeometry(medium.unit_cell, (factor * counts).tolist()) for factor in (2, 3)]
        halves = [counts // part for part in (2, 4)]
        kept = on_first_rank(problem.comm, lambda: [c for c in halves if c.min() >= 4 and _follows_jumps(medium, c)])
        fine, coarse = fine[: 1 if kept else 2], [UniformGeometry(medium.unit_cell, c.tolist()) for c in kept]
    else:
        # Nested meshes tend to misplace a jump by the same amount, and so agree on a wrong drift.
        odd = [(factor * counts).astype(int) | 1 for factor in (1.45, 2, 5.3, 23, 0.85, 0.7, 0.6, 0.5)]
        meshes = [UniformGeometry(medium.unit_cell, c.tolist()) for c in odd if c.min() >= 3 and (c != counts).any()]
        fine = [mesh for mesh in meshes if mesh.vertex_count > geometry.vertex_count]
        coarse = [mesh for mesh in meshes if mesh not in fine]
    larger, smaller = [mesh for mesh in fine if mesh], [mesh for mesh in coarse if mesh]
    cheap = [mesh for mesh in larger if mesh.vertex_count <= _CHEAP]
    yield from [*sorted(cheap, key=lambda mesh: -mesh.vertex_count), *smaller] or larger[:1]


def _switches(medium: Medium) -> list[Expression]:
    """What changes its value where a coefficient, or the drift derived from it, may jump."""
    material = medium.material(0)
    switches = []
    for node in nodes([*entries(material.diffusion), *material.full_drift, *material.velocity, medium.potential]):
        if node.operation == "where":
            switches.append(apply("not", node.arguments[0]))
        elif node.operation == "mod":
            switches.append(apply("floor", node.arguments[0] / node.arguments[1]))
        elif node.operation == "arctan2":
            switches.append(apply("sign", node.arguments[0]))
        elif node.operation == "opaque":
            switches += node.arguments[:1] * (len(node.arguments[0].axes) == 1)  # unknown, so never followed
        elif node.operation in OPERATIONS and OPERATIONS[node.operation].may_jump:
            switches.append(node)
    return switches


def _follows_jumps(medium: Medium, resolution: Indices) -> bool:
    """Whether no simplex of the uniform mesh is cut: every probe is on the same side as its simplex's centre."""
    unit_cell, switches = medium.unit_cell, _switches(medium)
    points, spacing = scattered_points(unit_cell, _PROBES), np.divide(unit_cell.sides, resolution)
    cells, offsets = np.divmod(points - unit_cell.origin, spacing)
    ranks = (offsets / spacing).argsort(axis=1).argsort(axis=1)
    centres = unit_cell.origin + (cells + (ranks + 1) / (unit_cell.dimension + 1)) * spacing
    return bool(np.array_equal(evaluate(switches, points), evaluate(switches, centres)))


def _coarseness(mesh: Geometry, finest: Geometry) -> float:
    return float((finest.vertex_count / mesh.vertex_count) ** (1 / mesh.unit_cell.dimension))


def _text(vector: Reals, digits: int = 3) -> str:
    return f"({', '.join(f'{entry:.{digits}g}' for entry in vector)})"

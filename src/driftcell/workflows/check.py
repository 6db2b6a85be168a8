"""What a run would do and need, found without solving."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.case.spec import Spec
from driftcell.fem.capacity import needed_memory, obstacles, suggested_ranks
from driftcell.fem.space import Space
from driftcell.mesh.mesh import Geometry
from driftcell.mesh.uniform import UniformGeometry
from driftcell.parallel.memory import available_memory
from driftcell.results.report import warning_keys
from driftcell.schemes.diagnostics import foresee
from driftcell.schemes.problem import Problem
from driftcell.schemes.regular import ILL_CONDITIONED_CONTRAST
from driftcell.workflows.report import size_keys

_SURVEYED_VERTICES = 300_000  # a larger mesh is checked on a coarser relative


def check(spec: Spec, comm: MPI.Comm) -> dict[str, Any]:
    """Collective. Raises InputError where a run would."""
    problem = Problem.prepare(spec, comm)
    geometry, method = problem.geometry, problem.choice.method
    diagnostics, delta, polished = problem.diagnostics, None, False
    sample = _sample(geometry)
    if not obstacles(sample, method, comm):
        found = problem.survey(Space(sample.build(comm)))
        diagnostics, delta = diagnostics + foresee(method, found), found.cordes_delta
        polished = method == "regular" and found.weighted_contrast > ILL_CONDITIONED_CONTRAST
    diagnostics += [
        Diagnostic(Code.TOO_LARGE, f"It would not run here: {obstacle}.")
        for obstacle in obstacles(geometry, method, comm)
    ]
    ranks = suggested_ranks(geometry, method)
    return {
        "name": spec.name,
        "dimension": geometry.unit_cell.dimension,
        "mesh": geometry.label,
        **size_keys(geometry),
        "vertices": geometry.vertex_count,
        "method": method,
        "method_reason": problem.choice.reason,
        "cordes_delta": delta,
        "ranks": comm.size,
        "memory_bytes": round(needed_memory(geometry, method, comm.size, polished)),
        "available_bytes": round(min(available_memory(comm), 2.0**63)),
        "suggested_ranks": ranks,
        "memory_bytes_on_suggested_ranks": round(needed_memory(geometry, method, ranks, polished)),
        **warning_keys(diagnostics),
    }


def _sample(geometry: Geometry) -> Geometry:
    if isinstance(geometry, UniformGeometry):
        resolution = list(geometry.resolution)
        while math.prod(resolution) > _SURVEYED_VERTICES:
            resolution[resolution.index(max(resolution))] = (max(resolution) + 1) // 2
        return UniformGeometry(geometry.unit_cell, resolution)
    while geometry.vertex_count > _SURVEYED_VERTICES and (coarser := geometry.coarser()):
        geometry = coarser
    return geometry

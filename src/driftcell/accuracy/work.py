"""A count of the work of a level, which bounds a plain run.

It is made before the solve, from the size of the level and from the coefficients. Iterations and seconds would differ
with the ranks, the machine and the checkpoints, and the result must not. The unit is about a second on one core.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from driftcell.discrete.discretisation import Convergence, Discretisation
from driftcell.discrete.spectral.convolution import factorising_iterations
from driftcell.discrete.spectral.tensor.basis import WithVariables
from driftcell.discrete.survey import Survey
from driftcell.flow.flows import flow_work
from driftcell.linalg.ladder import DIRECT_PECLET, can_factorise, suits_stencils
from driftcell.linalg.recipes import Regime
from driftcell.mesh.mesh import Geometry
from driftcell.parallel.collective import on_first_rank

PLAIN_RUN = 60.0
FOR_FIELDS = 0.5  # once the numbers have reached their tolerance
FAILURE = 4  # times the work of a level that is solved, since every recipe is tried to its end

# With elements
_SIMPLEX = 2.2e-6  # with algebraic multigrid
_ON_STENCILS, _HARD, _WITH_STEPS = 0.25, 4, 2  # times as much
_ON_A_CUT = 5  # what a vertex adds to that if a surface has made it, for the cutting and for its slivers
_STRONG_FLOW, _HIGH_CONTRAST = 50, 1e6  # beyond either, a medium is hard
_FACTORISATION = {2: (7.5e-7, 1.3), 3: (3e-9, 2.2), 4: (1.3e-8, 2.2)}  # a factor, and a power of the unknowns
# With waves: for a point and an axis, in one iteration of one solve
_BY_TRANSFORMS, _BY_CONVOLUTION = 1.8e-8, 4e-9


class Coarser(NamedTuple):
    """A level that was solved, which tells how hard the coefficients are."""

    survey: Survey
    geometry: Geometry


def work_of(discretisation: Discretisation, geometry: Geometry, coarser: Coarser | None) -> float:
    """Collective. Without a coarser level, the medium is taken to be an ordinary one."""
    if isinstance(discretisation, WithVariables):
        return discretisation.work(geometry)
    if discretisation.convergence is Convergence.SPECTRAL:
        return _with_waves(discretisation, geometry)
    of_flow = flow_work(geometry) if discretisation.given.has_flow else 0.0
    return of_flow + _with_elements(discretisation, geometry, coarser)


def _with_elements(discretisation: Discretisation, geometry: Geometry, coarser: Coarser | None) -> float:
    work = _SIMPLEX * geometry.unknowns * math.factorial(geometry.unit_cell.dimension)
    work *= 1 + _ON_A_CUT * geometry.cut_count / geometry.vertex_count
    if geometry.steps:
        work *= _WITH_STEPS
    if coarser is None:
        return work
    survey = coarser.survey
    mesh_peclet = survey.mesh_peclet * max(coarser.geometry.resolution) / max(geometry.resolution)
    is_coarse = mesh_peclet > (DIRECT_PECLET / 2 if geometry.steps else DIRECT_PECLET)
    if is_coarse and can_factorise(len(geometry.counts), geometry.unknowns):
        # Along an axis of a few cells, the factors fill in as if it were not there.
        long_axes = sum(count > max(geometry.counts) / 8 for count in geometry.counts)
        factor, power = _FACTORISATION.get(long_axes, (0.0, 1.0))
        return work + factor * math.pow(geometry.unknowns, power)
    regime = Regime(cell_peclet=survey.cell_peclet, contrast=survey.weighted_contrast)
    if regime.cell_peclet > _STRONG_FLOW or regime.contrast > _HIGH_CONTRAST:
        work *= _HARD
    elif geometry.has_patch and not geometry.steps and suits_stencils(regime, max(geometry.resolution)):
        work *= _ON_STENCILS
    return work * discretisation.effort(survey)


def _with_waves(discretisation: Discretisation, geometry: Geometry) -> float:
    survey, axes = discretisation.preview(), discretisation.model.waving_axes
    assert survey
    root = math.sqrt(survey.contrast)
    # Nothing diffuses along time, so a flow that changes takes more iterations.
    iterations = 20 + 10 * root + survey.cell_peclet / root / (2 if geometry.steps else 6)
    points, solves = [geometry.counts[axis] for axis in axes], geometry.unit_cell.dimension + 1
    iterations *= solves
    # Only a strong flow of a few waves is multiplied without transforms.
    is_strong = survey.cell_peclet > _STRONG_FLOW * survey.weighted_contrast
    is_sparse = is_strong and discretisation.unresolved.features.band_limited
    if is_sparse:
        spectra = on_first_rank(discretisation.comm, lambda: discretisation.analysis.spectra)
        reach = max(int(spectrum.tails.any(axis=1).sum()) for spectrum in spectra.values())
        iterations = min(iterations, factorising_iterations(points, max(reach, 1)))
    return (_BY_CONVOLUTION if is_sparse else _BY_TRANSFORMS) * math.prod(points) * len(axes) * iterations

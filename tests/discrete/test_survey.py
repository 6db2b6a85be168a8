"""A large grid is surveyed on a coarser one, where bounds prove that this misses nothing."""

import numpy as np
import pytest

import driftcell
from accuracy.smooth_media import general


def checked(case, resolution):
    driftcell.solve({"dimension": 1, "diffusion": 1})  # PETSc must start before the modules below load
    from mpi4py import MPI

    from driftcell.discrete.problem import Problem
    from driftcell.linalg.observer import Observer

    spec = driftcell.Case(**case, mesh={"resolution": resolution}).spec
    discretisation = Problem.prepare(spec, MPI.COMM_WORLD).discretisation
    return discretisation, discretisation.build(discretisation.geometry, Observer())


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_sizes_that_the_whole_grid_has(seed):
    from_formulas = {key: value for key, value in general(seed, 2, highest=1).items() if key != "source"}
    discretisation, generator = checked(from_formulas | {"diffusion": "2 + sin(2*pi*(x + y))"}, 460)
    from driftcell.discrete.survey import survey_coefficients

    whole = survey_coefficients(generator.space, discretisation.model, discretisation.drift, has_b=False)
    assert generator.survey.cell_peclet != whole.cell_peclet  # they are of different grids
    for name in ("contrast", "barrier", "cell_peclet", "mesh_peclet", "diffusion_size"):
        np.testing.assert_allclose(getattr(generator.survey, name), getattr(whole, name), rtol=0.03)


def test_a_small_fault_is_still_found():
    case = {
        "dimension": 2,
        "form": "divergence",
        "diffusion": "1 - 1.5*exp(2e4*(cos(2*pi*x - 1) + cos(2*pi*y - 2) - 2))",
    }
    with pytest.raises(driftcell.InputError, match="positive"):
        checked(case, 460)

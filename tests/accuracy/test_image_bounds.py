"""The lower bound is one, and the estimate covers the gap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from mesh.voxel_cases import image_case, noise, solved
from support import relative_error

SQUARE = np.pad(np.ones((2, 2), int), 1)


@pytest.mark.parametrize("inside", [10, 1e6, 1e-6, 0])
def test_the_bounds_close_in_on_obnosovs_value(tmp_path, inside):
    materials = {0: {"diffusion": 1}, 1: {"diffusion": inside} if inside else "solid"}
    exact, estimates = np.sqrt((1 + 3 * inside) / (3 + inside)), []
    for refine in (0, 2, 4):
        result = driftcell.solve(image_case(tmp_path, SQUARE, materials, {"refine": refine}))
        assert np.all(result.porosity * result.lower_bound < exact)
        assert np.all(result.porosity * result.upper_bound.diagonal() > exact)
        assert relative_error(result.effective_conductivity, exact * np.eye(2)) < result.error_estimate
        estimates.append(result.error_estimate)
    assert estimates[0] > 4 * estimates[1] > 16 * estimates[2]


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_for_anisotropic_materials(tmp_path, seed):
    factors = np.random.default_rng(seed).normal(size=(2, 3, 3))
    materials = {0: "solid", **{k + 1: {"diffusion": f @ f.T + 0.3 * np.eye(3)} for k, f in enumerate(factors)}}
    image = noise((3, 4, 3), seed, 0.25, fluids=2)
    coarse, fine = (
        driftcell.solve(image_case(tmp_path, image, materials, {"refine": refine, "spacing": [1, 2, 1.5]}))
        for refine in (0, 2)
    )
    assert np.all((coarse.lower_bound > 0) & (coarse.lower_bound < fine.upper_bound.diagonal()))
    assert relative_error(coarse.effective_diffusion, fine.effective_diffusion) < coarse.error_estimate
    assert fine.error_estimate < coarse.error_estimate / 3


@pytest.mark.parametrize("rtol", [0.9, 0.3, 0.03])
def test_the_bound_holds_however_inexact_the_solve(tmp_path, rtol):
    """Along a straight channel the resistances add, so only a balanced flux stays below their sum."""
    diffusions = np.array([1, 7, 50])
    row = noise(60, 0, 0, fluids=3)
    materials = {0: "solid", **{k + 1: {"diffusion": value} for k, value in enumerate(diffusions)}}
    result = solved(tmp_path, [row, 0 * row], materials, petsc={"ksp_rtol": rtol, "pc_type": "jacobi"})
    assert result.solves[-1]["residual"] > rtol / 100
    assert_allclose(result.lower_bound, [1 / np.mean(1 / diffusions[row - 1]), 0], rtol=1e-9)


@pytest.mark.parametrize(
    "keys", [{"materials": {0: "solid", 1: {"diffusion": 1, "drift": [1, 0]}}}, {"potential": "sin(pi*x/2)"}]
)
def test_only_pure_diffusion_has_a_bound(tmp_path, keys):
    assert "lower_bound" not in solved(tmp_path, 1 - SQUARE, **keys).to_dict()


def test_its_solves_are_checkpointed(tmp_path):
    case, output = image_case(tmp_path, noise((9, 8), 2, 0.2)), tmp_path / "out"
    first = driftcell.solve(case, output=output)
    (output / "result.json").unlink()
    again = driftcell.solve(case, output=output, resume=True)
    assert [solve["restored"] for solve in again.solves if solve["name"].startswith("lower_bound")] == [True, True]
    assert_allclose(again.lower_bound, first.lower_bound, rtol=1e-10)


def test_wide_bounds_are_a_warning_of_a_run_but_not_of_a_study(tmp_path):
    case = image_case(tmp_path, noise((9, 10), 0, 0, fluids=2), {1: {"diffusion": 1}, 2: {"diffusion": 100}})
    assert [found["code"] for found in driftcell.solve(case).report["diagnostics"]] == ["wide_bounds"]
    assert "wide_bounds" not in [found["code"] for found in driftcell.study(case).report["diagnostics"]]

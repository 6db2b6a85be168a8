"""The quantities between walls: on fitted meshes, and on the graph of an image with either kind of ends."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import driftcell

TIMES = np.array([1e-4, 0.01, 0.3, 1e5])


def in_a_slit(times, width):
    """Across it, for D = 1."""
    odd = np.arange(1, 4001, 2)[:, None] * np.pi
    return width**2 * (8 / odd**4 * -np.expm1(-((odd / width) ** 2) * times)).sum(axis=0) / times


def image_case(voxels, compute, other="solid", **mesh):
    materials = {1: {"diffusion": 1}, 0: other}
    return {"form": "divergence", "mesh": {"image": voxels, **mesh}, "materials": materials, "compute": compute}


def blobs(seed, shape, porosity=0.7):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 1.5, mode="wrap")
    return (field < np.quantile(field, porosity)).astype(np.uint8)


def test_a_slit_from_a_formula():
    compute = {"times": TIMES[1:].tolist(), "relaxation": 2, "front": {"growth": 2, "direction": [3, 4]}}
    case = {"dimension": 2, "cell": [0.5, 1], "diffusion": 1, "solid": "abs(y - 0.5) > 0.4", "compute": compute}
    result = driftcell.solve(case, fields=False)
    assert result.diffusion_at_times[:, 1, 1] == pytest.approx(in_a_slit(TIMES[1:], 0.8), rel=1e-3)
    assert result.diffusion_at_times[:, 0, 0] == pytest.approx(1)
    assert result.relaxation_rates[:, 0] == pytest.approx((np.pi / 0.8 * np.array([1, 2])) ** 2, rel=1e-3)
    assert result.front_speed == pytest.approx(0.6 * 2 * np.sqrt(2), rel=1e-3)


def test_a_blocked_axis_under_a_drift():
    """The covariance across a channel tends to twice the variance of the density."""
    case = {"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 3], "solid": "abs(y - 0.5) > 0.4"}
    result = driftcell.solve({**case, "compute": {"times": 1e6, "observables": {"y": "mod(y, 1)"}}}, fields=False)
    variance = 1 / 9 - (0.4 / np.sinh(1.2)) ** 2
    assert result.diffusion_at_times[0, 1, 1] == pytest.approx(variance / 1e6, rel=1e-3)
    assert result.observables["y"]["mean"] == pytest.approx(0.5 + 0.4 / np.tanh(1.2) - 1 / 3, rel=1e-3)


def test_separate_pores_each_have_their_own_rates_and_variance():
    voxels = np.repeat(np.array([0, 1, 0, 1], np.uint8), [1, 20, 1, 30])[:, None].repeat(4, axis=1)
    compute = {"times": (1000 * TIMES).tolist(), "relaxation": 3, "front": {"growth": 1, "direction": [0, 1]}}
    compute["observables"] = {"f": "where(y < 21.5, 5, 0) + where(y > 22, cos(pi*(y - 22)/30), 0)"}
    result = driftcell.solve(image_case(voxels, compute, ends="periodic"), fields=False)
    across, errors = result.diffusion_at_times[:, 1, 1], result.absolute_errors
    want = 0.4 * in_a_slit(1000 * TIMES, 20) + 0.6 * in_a_slit(1000 * TIMES, 30)
    assert (np.abs(across - want) < [errors[f"diffusion_at_times.{k}"][1][1] for k in range(4)]).all()
    assert across == pytest.approx(want, rel=0.02)
    assert result.relaxation_rates[:, 0] == pytest.approx((np.pi / np.array([30, 20, 15])) ** 2, rel=0.01)
    assert result.observables["f"] == pytest.approx({"mean": 2, "variance": 0.6 * (30 / np.pi) ** 2}, rel=0.01)
    assert result.front_speed == 0


@pytest.mark.parametrize("petsc", ["", "-pc_type lu"], ids=["graph", "assembled"])
def test_fixed_ends_are_the_mirrored_sample(petsc):
    voxels, compute = blobs(0, (12, 14)), {"times": [0.5, 20, 1e7]}
    fixed, mirrored = (
        driftcell.solve({**image_case(voxels, compute, **mesh), "petsc": petsc}, fields=False)
        for mesh in ({"ends": "fixed"}, {"mirror": True})
    )
    assert fixed.diffusion_at_times == pytest.approx(mirrored.diffusion_at_times, abs=5e-3)
    assert fixed.diffusion_at_times[-1] == pytest.approx(fixed.effective_diffusion, rel=1e-3)


@pytest.mark.parametrize(("seed", "other"), [(1, "solid"), (2, {"diffusion": 0.05}), (3, {"diffusion": 30})])
def test_a_scan_has_an_estimate_without_another_mesh(seed, other):
    case = image_case(blobs(seed, (16, 16)), {"times": "0.01:1e4:7:log"}, other, ends="periodic")
    coarse, fine = (driftcell.solve(case, refine=refine, fields=False) for refine in (0, 3))
    errors = np.array(list(coarse.absolute_errors.values()))
    assert (np.abs(coarse.diffusion_at_times - fine.diffusion_at_times) < 0.9 * errors).all()
    assert "convergence" not in coarse
    assert fine.errors["diffusion_at_times"] < coarse.errors["diffusion_at_times"] / 4


def test_the_derivative_on_a_scan_is_that_of_its_central_value():
    def solve(d, compute):
        case = image_case(blobs(4, (16, 16)), compute, {"diffusion": "d"}, ends="fixed")
        return driftcell.solve({**case, "parameters": {"d": d}}, fields=False)

    result, slope = solve(0.2, {"derivatives": ["d"]}), 0
    for sign in (1, -1):
        slope += sign * solve(0.2 + sign * 1e-3, {}).effective_diffusion / 2e-3
    assert result.derivatives["d"]["effective_diffusion"] == pytest.approx(slope, rel=1e-4)
    assert result.errors["derivatives"] < 0.2

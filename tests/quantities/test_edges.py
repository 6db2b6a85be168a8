"""Where a quantity hides from the mesh, vanishes, or does not exist."""

import itertools

import numpy as np
import pytest

import driftcell


def solve(case, **compute):
    return driftcell.solve({**case, "compute": compute}, fields=False)


@pytest.mark.parametrize(
    ("cell", "diffusion"),
    [
        ([[1, 0], [0, 1]], [[1, -0.1], [-0.1, 0.0101]]),
        ([[1, 0], [9.5, 1]], [[1, 0], [0, 1]]),
        ([[1, 0], [0, 8]], [[0.5005, 0.4995], [0.4995, 0.5005]]),
    ],
)
def test_the_slowest_wave_may_have_many_crests(cell, diffusion):
    counts = np.array([each for each in itertools.product(range(-40, 41), repeat=2) if any(each)])
    waves = 2 * np.pi * np.linalg.solve(cell, counts.T)
    expected = np.sort(np.einsum("in,ij,jn->n", waves, diffusion, waves))[:4]
    result = solve({"dimension": 2, "cell": cell, "diffusion": diffusion}, relaxation=4)
    assert np.array(result.relaxation_rates)[:, 0] == pytest.approx(expected, rel=1e-4)


def test_a_uniform_drift_leaves_the_diffusion_constant_in_time():
    diffusion = [[1, 0.5], [0.5, 0.4]]
    case = {"dimension": 2, "cell": [1, 3], "diffusion": diffusion, "drift": [3, 1]}
    assert solve(case, times=[0.01, 0.3, 10], relaxation=5).diffusion_at_times == pytest.approx(
        np.array([diffusion] * 3)
    )


def test_the_long_cells_along_a_slit_do_not_hide_short_times():
    t, width = 1e-4, 0.4
    result = solve({"dimension": 2, "diffusion": 1, "solid": "y < 0.2 or y > 0.6"}, times=[t])
    expected = 1 - 8 / 3 * np.sqrt(t / np.pi) / width
    assert abs(result.diffusion_at_times[0][1, 1] - expected) < result.errors["diffusion_at_times"] < 1e-3


def test_a_function_of_time_alone_has_no_variance():
    result = solve({"dimension": 1, "period": 7, "diffusion": 1}, observables={"f": "t < 1"})
    assert result.observables["f"] == {"mean": pytest.approx(1 / 7), "variance": 0}
    assert result.resolution[0] < 100


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "sin(2*pi*x) + abs(a)"},
        {"drift": "max(a*sin(2*pi*x), 0)"},
        {"drift": "sign(a)"},
        {"drift": "sqrt(a)"},
        {"potential": "min(a + 1, 1)*cos(2*pi*x)"},
        {"diffusion": "where(x < a, 1, 5)"},
        {"diffusion": "where(x < a + 0.5, 1, 5)", "potential": "2*(x < 0.5)"},
    ],
)
def test_there_is_no_derivative_on_a_kink(keys):
    case = {"dimension": 1, "form": "divergence", "parameters": {"a": 0}, "diffusion": 1}
    with pytest.raises(driftcell.InputError, match="there is none by a at this value"):
        solve(case | keys, derivatives=["a"])


@pytest.mark.parametrize(
    ("drift", "value", "slope"),
    [("a*abs(a)", 0, 0), ("a^2", 0, 0), ("a - 1", 1, 1), ("abs(a)", -1e-9, -1), ("max(a, 1)", 1.0001, 1)],
)
def test_there_is_one_next_to_a_kink(drift, value, slope):
    result = solve({"dimension": 1, "parameters": {"a": value}, "diffusion": 1, "drift": drift}, derivatives=["a"])
    assert result.derivatives["a"]["effective_drift"] == pytest.approx([slope])


def test_a_rough_variance_is_not_taken_for_zero():
    image = (np.random.default_rng(1).random((12, 12)) < 0.72).astype(np.uint8)
    case = {"mesh": {"image": image}, "materials": {0: "solid", 1: {"diffusion": 1}}}
    with pytest.warns(driftcell.AccuracyWarning):
        assert solve(case, observables={"f": "x < 5"}).errors["observables"] < 1

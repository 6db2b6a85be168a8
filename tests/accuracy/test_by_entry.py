"""The estimate holds for each entry and for the drift, also where a large entry or a coarse grid hides an error."""

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from accuracy.products import Axis, Medium, on_a_line, plain_run, product_of, random_product
from driftcell.quantities.value import Tensor, Value

FREE = Medium((Axis("1", "0", 1.0, 0.0),))
WAVES = ["short_wave", "travelling_wave", "pulsing", "shear", "free"]
WELLS = ["deep_well", "tilted_well", "well_as_drift", "free"]


def assert_covered(case, diffusion, drift, **options):
    outcome = plain_run(case, diffusion, drift, **options)
    assert outcome.status == 0 and max(outcome.ratios) <= 1, (case, outcome)


def test_a_change_is_measured_beside_its_own_row_and_column():
    value = Tensor(np.diag([1e-10, 1.0, 0.0]))
    for entry, scale in {(0, 0): 1e-10, (0, 1): 1e-5, (1, 1): 1, (2, 2): 1e-10, (1, 2): 1e-5}.items():
        change = np.zeros((3, 3))
        change[entry] = 0.01 * scale
        assert value.length(change) == pytest.approx(0.01)
    assert Tensor(np.eye(4)).length(np.full((4, 4), 0.01)) == pytest.approx(0.02)  # the Frobenius norm is covered too


def test_a_value_that_may_be_zero_is_measured_against_its_unit():
    value = Value(np.array([3e-4, 4e-4]), unit=2.0)
    assert value.relative(5e-8) == pytest.approx(1e-4, rel=1e-3)
    assert value.relative(1e-3) == 5e-4
    assert value.widened(1e-4) == pytest.approx(5e-4) and value.relative(1e-4) == pytest.approx(2.5e-4)


@pytest.mark.parametrize("options", [{}, {"basis": "p1"}, {"resolution": 32}, {"resolution": 24, "basis": "fourier"}])
def test_a_large_entry_hides_no_small_one(options):
    case, diffusion, _ = product_of([on_a_line(potential="6*cos(2*pi*x)"), FREE])
    assert diffusion[0, 0] == pytest.approx(i0(6) ** -2)
    result = driftcell.solve(case, fields=False, **options)
    assert abs(result.effective_diffusion[0, 0] / diffusion[0, 0] - 1) <= result.error_estimate < 0.3


@pytest.mark.parametrize("basis", ["p1", "fourier"])
@pytest.mark.parametrize("force", [1e-6, 1e-2, 3])
def test_the_tolerance_covers_the_drift_however_weak(basis, force):
    case, _, drift = product_of([on_a_line(drift=f"{force}", potential="2*cos(2*pi*x)"), FREE])
    result = driftcell.solve(case, basis=basis, fields=False)
    error = np.linalg.norm(result.effective_drift - drift) / np.linalg.norm(drift)
    assert error - 1e-9 <= result.errors["effective_drift"] <= 1e-3


@pytest.mark.parametrize("k", [32, 128])
def test_waves_at_the_limit_of_a_sample_are_seen(k):
    plane = {"dimension": 2, "cell": "2*pi", "diffusion": 1}
    line = {"dimension": 1, "form": "divergence", "diffusion": "a"}
    cases = [
        (plane | {"drift": [f"{k}*sin({k}*y)", 0]}, 1.5),
        (plane | {"drift": [f"{2 * k}*sin({k // 2}*y)*cos({k // 2}*y)", 0]}, 1.5),
        (plane | {"drift": [f"{2 * k}*sin({k // 2}*y)**2", 0]}, 1.5),
        (plane | {"drift": [lambda x, y: k * np.sin(k * y), 0]}, 1.5),
        (plane | {"period": "2*pi", "drift": [f"sin(y)*(cos(t) + 10*sin({k}*t))", 0]}, 1.125 + 25 / (1 + k**2)),
        (line | {"data": {"a": 2 + np.sin(2 * np.pi * np.arange(32 * k) / 32)}}, 3**0.5),
    ]
    for case, exact in cases:
        result = driftcell.solve(case, fields=False)
        assert abs(result.effective_diffusion[0, 0] / exact - 1) - 1e-6 <= result.error_estimate <= 1e-3, case


@pytest.mark.parametrize("basis", ["p1", "fourier"])
def test_a_mesh_that_misses_the_waves_has_no_estimate(basis):
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 1, "drift": ["640*sin(128*y)", 0]}
    assert driftcell.solve(case, resolution=16, basis=basis, fields=False).error_estimate is None


def test_only_the_axis_with_short_waves_gets_many_cells():
    media = on_a_line(potential="10*cos(2*pi*x)"), on_a_line(potential="0.5*cos(48*pi*x)")
    case, diffusion, _ = product_of(media)
    result = driftcell.solve(case, basis="p1", fields=False)
    across, _, along = result.mesh.split()[:3]
    assert int(along) >= 4 * int(across)
    assert np.abs(result.effective_diffusion.diagonal() / diffusion.diagonal() - 1).max() <= result.error_estimate


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kinds", [WAVES, WELLS], ids=["waves", "wells"])
def test_a_random_product(kinds, seed):
    assert_covered(*random_product(seed, kinds, (1, 2, 1))[1:])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_a_random_medium_of_any_kind(seed):
    assert_covered(*random_product(seed, dimensions=(1,))[1:])


def test_an_entry_that_is_round_off_ends_the_run_without_an_estimate():
    with pytest.raises(driftcell.SolveError, match="round-off") as failure:
        driftcell.solve({"dimension": 2, "diffusion": 1, "potential": "60*cos(2*pi*x)"}, fields=False)
    assert failure.value.result.error_estimate is None


def test_an_order_that_drifts_towards_two_is_not_extrapolated_as_it_is():
    force = "-34.90199691324001 + 20.24*4*pi*sin(4*pi*x) + 4.33*2*pi*sin(2*pi*x + 3.013)"
    assert_covered(*product_of([on_a_line(drift=force)]))


@pytest.mark.parametrize("basis", ["auto", "p1"])
@pytest.mark.parametrize(("along", "stream"), [("x", 1e-4), ("x", 0), ("y", 1e-4)])
def test_a_narrow_peak_counts_in_a_weak_drift(basis, along, stream):
    """So weak a drift leaves the density flat, and the effective drift is its mean."""
    drift = f"{stream} + 1e-3*exp(-(({along} - 0.3)/1e-3)^2)"
    result = driftcell.solve({"dimension": 2, "diffusion": 1, "drift": [drift, 0]}, basis=basis, fields=False)
    error = abs(result.effective_drift[0] - stream - 1e-6 * np.sqrt(np.pi))
    assert error <= result.convergence["drift_error"] + 1e-11 and error < 1e-8


@pytest.mark.parametrize("stream", [0, 1])
def test_a_narrow_jet_disperses_by_what_crosses_the_walls(stream):
    """Taylor's formula. The resistance is that of two walls, where the integral of the shear is ±flux/4."""
    walls = "where(min(abs(x - 0.1), abs(x - 0.6)) < 0.01, 1e-6, 1)"
    drift, flux = f"{stream} + 0.3*exp(-((x - 0.35)/2e-3)^2)", 0.3 * 2e-3 * np.sqrt(np.pi)
    case = {"dimension": 2, "form": "divergence", "diffusion": [walls, 1], "drift": [0, drift]}
    result = driftcell.solve(case, fields=False)
    exact = 1 + 0.04 / 1e-6 * flux**2 * (1 / 16 + 0.02**2 / 12)
    assert abs(result.effective_diffusion[1, 1] / exact - 1) <= result.error_estimate + 1e-7 < 2e-3

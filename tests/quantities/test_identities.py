"""What must hold between the quantities, and their closed forms."""

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from quantities.dense import random_case

BASES = ["fourier", "p1"]
RING = {"dimension": 1, "cell": "2*pi"}


def solve(case, compute, **options):
    return driftcell.solve({**case, "compute": compute}, fields=False, **options)


def in_equilibrium(seed):
    """A random diffusion and potential, and the force (F, 0) at F = 0."""
    case = {**random_case(2 * seed + 1, 2), "form": "divergence"}
    case["parameters"] = {**case["parameters"], "F": 0}
    return {**case, "drift": [f"F*({row[0]})" for row in case["diffusion"]]}


@pytest.mark.parametrize(("seed", "basis"), [*enumerate(BASES)])
def test_einsteins_relation(seed, basis):
    result = solve(in_equilibrium(seed), {"derivatives": ["F"], "entropy_production": True}, basis=basis)
    mobility, diffusion = result.derivatives["F"]["effective_drift"], result.effective_diffusion
    assert mobility == pytest.approx(diffusion[0], abs=1e-3 * diffusion[0, 0])
    assert result.entropy_production == 0


@pytest.mark.parametrize(("seed", "basis"), [*enumerate(BASES, 5)])
def test_the_diffusion_runs_from_its_mean_to_the_effective_one(seed, basis):
    case = random_case(seed, 2)
    entries = {f"a{i}{j}": case["diffusion"][i][j] for i, j in np.ndindex(2, 2)}
    result = solve(case, {"times": ["1e-12", 1e9], "observables": entries}, basis=basis)
    mean = np.reshape([each["mean"] for each in result.observables.values()], (2, 2))
    assert result.diffusion_at_times[0] == pytest.approx(mean, abs=1e-3)
    assert result.diffusion_at_times[1] == pytest.approx(result.effective_diffusion, abs=1e-3)


@pytest.mark.parametrize("basis", BASES)
def test_a_front_in_a_uniform_medium(basis):
    A, b, e = np.array([[2, 0.5], [0.5, 1]]), np.array([0.7, -4]), np.array([0.6, 0.8])
    front = {"front": {"growth": 3, "direction": [3, 4]}}
    for drift in (0 * b, b):
        result = solve({"dimension": 2, "diffusion": A.tolist(), "drift": drift.tolist()}, front, basis=basis)
        assert result.front_speed == pytest.approx(drift @ e + 2 * np.sqrt(3 * e @ A @ e), rel=1e-7)


def test_a_slow_front_sees_the_effective_diffusion():
    result = solve(in_equilibrium(3), {"front": {"growth": 1e-6, "direction": [0, 1]}})
    assert result.front_speed == pytest.approx(2e-3 * np.sqrt(result.effective_diffusion[1, 1]), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_thermodynamic_uncertainty_relation(seed):
    result = solve(random_case(seed, 1 + seed % 2), {"entropy_production": True})
    drift = result.effective_drift
    assert 0 < drift @ np.linalg.solve(result.effective_diffusion, drift) < result.entropy_production


@pytest.mark.parametrize("basis", BASES)
def test_rates_along_axes_that_no_coefficient_has_and_their_multiplicities(basis):
    """The waves along x turn so fast that many faster rates are nearer to 0."""
    case = {"dimension": 2, "cell": ["4*pi", "2*pi"], "diffusion": 1, "drift": [12, 0]}
    rates = solve(case, {"relaxation": 4}, basis=basis, tolerance=1e-2).relaxation_rates
    assert rates[0] == pytest.approx([0.25, 6], rel=1e-2)
    assert rates[1:, 0] == pytest.approx([1, 1, 1], rel=1e-2)
    assert sorted(rates[1:, 1]) == pytest.approx([0, 0, 12], rel=1e-2)


@pytest.mark.parametrize("basis", BASES)
def test_an_observable_along_an_axis_that_no_coefficient_has(basis):
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 2, "potential": "cos(y)"}
    found = solve(case, {"observables": {"f": "1 + sin(9*x)"}}, basis=basis).observables["f"]
    assert found == pytest.approx({"mean": 1, "variance": 1 / (2 * 81)}, rel=1e-3)


def test_the_time_spent_in_a_part_of_the_cell():
    result = solve({"dimension": 1, "diffusion": 1}, {"observables": {"f": "where(x < 0.3, 1, 0)"}})
    assert result.observables["f"] == pytest.approx({"mean": 0.3, "variance": (0.3 * 0.7) ** 2 / 6}, rel=1e-3)


@pytest.mark.slow
def test_a_change_of_time_changes_no_quantity():
    """In the nondivergence form, the diffusion's jump is taken out. In the other, it is a step of the potential."""
    a, parameters = "where(x < 2, 1, c)", {"c": 3, "F": 0.5}
    asked = {"relaxation": 1, "times": [0.5], "front": {"growth": 1}, "entropy_production": True}
    asked |= {"observables": {"f": "cos(x)"}, "derivatives": ["c", "F"]}
    ito = {**RING, "parameters": parameters, "diffusion": a, "drift": "F", "form": "nondivergence"}
    first, second = solve(ito, asked), solve({**ito, "form": "divergence", "potential": f"log({a})"}, asked)
    assert "change of time" in first.method_reason
    for key in ("relaxation_rates", "diffusion_at_times", "front_speed", "entropy_production"):
        assert first[key] == pytest.approx(second[key], rel=2e-3)
    assert first.observables["f"] == pytest.approx(second.observables["f"], rel=2e-3)
    for name, key in ((name, key) for name in parameters for key in ("effective_drift", "effective_diffusion")):
        assert first.derivatives[name][key] == pytest.approx(second.derivatives[name][key], rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("written", [{"potential": "U*cos(x)"}, {"drift": "U*sin(x)"}])
def test_a_high_barrier(written):
    result = solve({**RING, "parameters": {"U": 8}, "diffusion": 1, **written}, {"derivatives": "U", "times": 1e12})
    slope = (i0(8.0001) ** -2 - i0(7.9999) ** -2) / 0.0002
    assert result.derivatives["U"]["effective_diffusion"].item() == pytest.approx(slope, rel=1e-3)
    assert result.diffusion_at_times.item() == pytest.approx(i0(8) ** -2, rel=1e-3)


def test_the_hops_between_two_wells_and_the_relaxation_within_them():
    """Two wells on a ring exchange at four times the rate Ā/π² of a hop, and sin x is about ±1 in them."""
    case = {**RING, "diffusion": 1, "potential": "9*cos(2*x)"}
    result = solve(case, {"relaxation": 2, "observables": {"f": "sin(x)"}})
    slow, fast = result.relaxation_rates[:, 0]
    assert slow == pytest.approx(4 / (np.pi * i0(9)) ** 2, rel=1e-3)
    assert fast == pytest.approx(36 - 2, rel=0.01)  # a well's curvature, less its first correction
    assert result.observables["f"]["variance"] == pytest.approx(2 / slow, rel=0.04)


def test_parameters_that_move_an_interface_or_the_cell():
    case = {"dimension": 1, "parameters": {"a": 0.3, "L": 2, "c": 4}, "cell": "L", "form": "divergence"}
    result = solve({**case, "diffusion": "where(x < a, c, 1)"}, {"derivatives": ["a", "c", "L"]})
    harmonic = 2 / (0.3 / 4 + 1.7)
    want = {"a": harmonic**2 * 0.75 / 2, "c": harmonic**2 * 0.3 / 16 / 2, "L": harmonic / 2 - harmonic**2 / 2}
    assert {name: found["effective_diffusion"].item() for name, found in result.derivatives.items()} == pytest.approx(
        want, rel=1e-3
    )
    assert result.errors["derivatives"] < 1e-3


def test_a_parameter_that_switches_on_a_jump():
    case = {"dimension": 1, "parameters": {"c": 0}, "diffusion": "1 + c*(x < 0.25)", "form": "nondivergence"}
    result = solve(case, {"derivatives": ["c"]})
    assert result.derivatives["c"]["effective_diffusion"].item() == pytest.approx(0.25, rel=1e-3)


ROCKED = {**RING, "period": "P", "parameters": {"a": 1.5, "U": 1, "P": 3}, "diffusion": 0.5}
ROCKED |= {"potential": "U*(sin(x) + sin(2*x)/4)*(1 + cos(2*pi*t/P)/2)", "drift": "a*sin(2*pi*t/P)"}
CORDES = {"dimension": 2, "parameters": {"a": 0.3}, "method": "cordes", "form": "nondivergence"}
CORDES |= {"diffusion": [["2 + sin(2*pi*x)", "a*cos(2*pi*y)"], ["a*cos(2*pi*y)", 2]], "drift": ["a", 0]}


@pytest.mark.parametrize(
    ("case", "basis"), [(ROCKED, "fourier"), pytest.param(ROCKED, "p1", marks=pytest.mark.slow), (CORDES, "p1")]
)
def test_derivatives_against_differences_with_a_period_and_by_the_cordes_scheme(case, basis):
    names = list(case["parameters"])[: 3 if basis == "fourier" else 1]
    result = solve(case, {"derivatives": names}, basis=basis, tolerance=1e-2 if basis == "p1" else 1e-3)
    for name in names:
        below, above = (
            driftcell.solve(
                {**case, "method": "auto", "parameters": {**case["parameters"], name: case["parameters"][name] + step}},
                tolerance=1e-9,
                fields=False,
            )
            for step in (-1e-3, 1e-3)
        )
        for key, found in result.derivatives[name].items():
            want = (above[key] - below[key]) / 2e-3
            error = np.max(result.absolute_errors[f"derivatives.{name}.{key}"])
            assert np.linalg.norm(found - want) <= error + 1e-4 * np.linalg.norm(want)


def test_an_observable_may_bring_the_time_with_it():
    case = {**RING, "period": "2*pi", "diffusion": 1}
    found = solve(case, {"observables": {"f": "cos(x - t)", "g": "sin(t)**2"}}).observables
    assert found["f"] == pytest.approx({"mean": 0, "variance": 0.5}, abs=1e-9)
    assert found["g"] == pytest.approx({"mean": 0.5, "variance": 0}, abs=1e-9)

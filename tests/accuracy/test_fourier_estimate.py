"""The estimate of the Fourier basis covers its error, also on media that only look smooth on a grid."""

import numpy as np
import pytest
from scipy.special import i0, i1

import driftcell
from accuracy.families import errors_over_estimates, random_case
from accuracy.smooth_media import flow, kink, short_wave, wells
from driftcell.case.goal import Goal
from support import EXPECTED, INPUT, relative_error


def assert_covered(case, diffusion, drift, **options):
    result = driftcell.solve(case, basis="fourier", fields=False, **options)
    assert result.error_estimate is not None, (case, options)
    assert max(errors_over_estimates(result, diffusion, drift)) <= 1, (case, options)
    return result


def assert_covered_unless_far_off(case, diffusion, drift, resolution):
    """A grid may do without an estimate only if it says so, and its value really is wrong."""
    result = driftcell.solve(case, basis="fourier", fields=False, resolution=resolution)
    if result.error_estimate is None:
        assert "no_estimate" in [found["code"] for found in result.diagnostics]
        assert relative_error(result.effective_diffusion, diffusion) > 1e-4, (case, resolution)
    else:
        assert max(errors_over_estimates(result, diffusion, drift)) <= 1, (case, resolution)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", [short_wave, kink, random_case])
@pytest.mark.slow
def test_a_hard_medium_to_a_tolerance_and_on_given_points(family, seed):
    case, diffusion, drift = family(seed)
    assert_covered(case, diffusion, drift, tolerance=[1e-3, 1e-5, 1e-7][seed % 3 if len(drift) < 3 else 0])
    if len(drift) > 1:
        return
    for resolution in (12, 24, 61):
        try:
            assert_covered_unless_far_off(case, diffusion, drift, resolution)
        except driftcell.SolveError as error:
            assert "negative" in str(error)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_flow(seed):
    exact = driftcell.solve(flow(seed), tolerance=1e-7, fields=False)
    assert exact.basis == "fourier"
    for tolerance in (1e-2, 1e-4):
        assert_covered(flow(seed), exact.effective_diffusion, exact.effective_drift, tolerance=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_deep_wells_need_no_positive_density(seed):
    """Where round-off decides the balance of several wells, the run may fail, but not claim too much."""
    case, diffusion, drift = wells(seed)
    if diffusion.diagonal().min() > 1e-4:
        assert_covered(case, diffusion, drift, tolerance=1e-3)
    result = driftcell.solve(case, fields=False)
    assert max(errors_over_estimates(result, diffusion, drift)) <= 1 and result.error_estimate <= 1e-3


@pytest.mark.parametrize("repeats", [3, 5, 12])
def test_a_cell_of_several_periods_has_gaps_in_its_spectrum(repeats):
    x, y = f"{repeats}*x", f"{repeats}*y"
    drift = [f"-{repeats}*sin({x})*cos({y})", f"{repeats}*cos({x})*sin({y})"]
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 0.1, "drift": drift}
    assert_covered(case, EXPECTED["cellular-2d"]["effective_diffusion"], [0, 0], tolerance=1e-3)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_faint_narrow_bump_is_not_passed_over(dimension, as_function):
    """To first order, it adds its mean to Ā."""
    width, height, centre = {2: 0.008, 3: 0.03}[dimension], 1e-3, [0.43, 0.57, 0.52][:dimension]
    distance = " + ".join(f"(y{k + 1} - {middle})^2" for k, middle in enumerate(centre))
    diffusion = f"1 + {height}*exp(-({distance})/{width}^2)"
    if as_function:
        diffusion = lambda p: 1 + height * np.exp(-((p - centre) ** 2).sum(axis=1) / width**2)  # noqa: E731
    case = {"dimension": dimension, "form": "divergence", "diffusion": diffusion}
    result = driftcell.solve(case, basis="fourier", resolution=8, fields=False)
    exact = (1 + height * (np.pi * width**2) ** (dimension / 2)) * np.eye(dimension)
    assert 5e-8 < relative_error(result.effective_diffusion, exact) < result.error_estimate


@pytest.mark.parametrize("seed", range(16))
def test_a_short_shear_is_seen_beside_a_strong_stream_or_across_a_weak_diffusion(seed):
    """Taylor dispersion has a closed form."""
    rng = np.random.default_rng([21, seed])
    stream, across = rng.choice([0, 1e4, 1e6]), rng.choice([1, 1e-7])
    k, share = rng.choice([8, 10, 24, 40]), 10 ** rng.uniform(-3, 0)
    amplitude = 2 * np.pi * k * (2 * share * across) ** 0.5
    case = {"dimension": 2, "diffusion": [1, across], "drift": [f"{stream} + {amplitude}*sin({2 * k}*pi*y)", 0]}
    exact = np.diag([1 + share, across]), [stream, 0]
    assert_covered(case, *exact, tolerance=1e-2)
    assert_covered_unless_far_off(case, *exact, resolution=12)
    assert assert_covered(case, *exact, resolution=[12, 6 * int(k)]).error_estimate < 1e-4


def test_a_strong_anisotropy_is_not_taken_for_a_contrast():
    case = {
        "dimension": 2,
        "form": "divergence",
        "diffusion": ["2 + cos(2*pi*y)", 1e-6],
        "drift": [0, "1e-6*2*pi*sin(2*pi*y)"],
    }
    assert_covered(case, np.diag([2 - i1(1) / i0(1), 1e-6 / i0(1) ** 2]), [0, 0], tolerance=1e-8)


@pytest.mark.parametrize("name", ["smooth-3d", "abc-3d", "cellular-2d", "tilted-1d"])
def test_ten_digits(name):
    result = driftcell.solve(INPUT / f"{name}.yaml", tolerance=1e-10, fields=False)
    assert result.basis == "fourier" and result.error_estimate <= 1e-10 and result.warnings == []
    expected = np.array(EXPECTED[name]["effective_diffusion"])
    largest = np.abs(expected).max()
    rounding = 0.5 * 10.0 ** (np.floor(np.log10(largest)) - 9)  # the reference has ten digits
    assert np.abs(result.effective_diffusion - expected).max() <= rounding + 1e-10 * largest


def test_round_off_is_noticed():
    case = {"dimension": 1, "diffusion": "2 + sin(2*pi*x)", "form": "divergence"}
    with pytest.raises(driftcell.SolveError, match="round-off") as caught:
        driftcell.solve(case, tolerance=1e-15)
    result = caught.value.result
    assert (
        result.basis == "fourier" and abs(result.effective_diffusion[0, 0] / 3**0.5 - 1) < result.error_estimate < 1e-12
    )


def test_a_kink_that_is_forced_ends_with_its_best_value():
    case = {"dimension": 1, "diffusion": "1/(1 + abs(sin(pi*x)))", "form": "divergence", "basis": "fourier"}
    with pytest.raises(driftcell.SolveError, match="does not fall fast enough") as caught:
        driftcell.solve(case, tolerance=1e-10)
    result = caught.value.result
    assert relative_error(result.effective_diffusion, [[1 / (1 + 2 / np.pi)]]) < result.error_estimate < 1e-3


def test_a_loose_solver_is_named():
    case = driftcell.Case.from_file(INPUT / "cellular-2d.yaml").to_mapping() | {"petsc": "-ksp_rtol 1e-4"}
    with pytest.raises(driftcell.SolveError, match="Tighten -ksp_rtol") as caught:
        driftcell.solve(case, tolerance=1e-6)
    result, exact = caught.value.result, EXPECTED["cellular-2d"]["effective_diffusion"]
    assert result.basis == "fourier" and relative_error(result.effective_diffusion, exact) < result.error_estimate


def test_no_grid_is_begun_that_the_time_does_not_allow():
    case = driftcell.Case.from_file(INPUT / "cellular-2d.yaml")
    driftcell.solve(case, resolution=4)  # PETSc must start before the modules below load
    from mpi4py import MPI

    from driftcell.accuracy.driver import find_answer
    from driftcell.discrete.problem import Problem
    from driftcell.linalg.observer import Observer

    answer = find_answer(Problem.prepare(case.spec, MPI.COMM_WORLD), Observer(), Goal(1e-6), deadline=0.0)
    assert "time allowed" in answer.shortfall and answer.generator.geometry.label == "8 x 8 Fourier points"

"""Coefficients that repeat in time, against Floquet's theory, closed forms and the steady schemes."""

import math

import numpy as np
import pytest

import driftcell
from discrete.floquet import floquet, ratchet
from discrete.rocked import LINE, ROCKED, channel
from support import relative_error


def solve(case, resolution=None, steps=None, **options):
    mesh = {**case.get("mesh", {}), "resolution": resolution, "steps": steps}
    return driftcell.solve(case | {"mesh": mesh}, **{"estimate": False, "fields": False, **options})


def numbers(result):
    return np.array([result.effective_drift[0], result.effective_diffusion[0, 0]])


@pytest.mark.parametrize("seed", range(3, 15, 2))
@pytest.mark.slow
def test_estimates_and_tolerances_cover_random_switching_ratchets(seed):
    case, arguments = ratchet(seed, switched=True)
    drift, diffusion = floquet(*arguments)
    refined = solve(case, estimate=True, tolerance=1e-3)
    for result in (solve(case, 96, 48, estimate=True), refined):
        assert abs(result.effective_diffusion[0, 0] / diffusion - 1) < result.error_estimate < 0.1
        assert abs(result.effective_drift[0] - drift) < result.convergence["drift_error"]
    assert refined.basis == "p1" and abs(refined.effective_drift[0] / drift - 1) < 1e-3


@pytest.mark.parametrize("seed", [2, 6, 8])
def test_smooth_random_ratchets_take_the_fourier_basis(seed):
    case, arguments = ratchet(seed, switched=False)
    result = solve(case, estimate=True, tolerance=1e-6)
    assert (result.basis, result.warnings) == ("fourier", [])
    np.testing.assert_allclose(numbers(result), floquet(*arguments, steps=48, points=25), rtol=2e-5)
    plain = solve(case, 64, 48, estimate=True)
    assert relative_error(plain.effective_diffusion, result.effective_diffusion) < plain.error_estimate
    assert abs(plain.effective_drift - result.effective_drift) < plain.convergence["drift_error"]


def test_the_fourier_basis_does_not_mind_a_rocking_force():
    def iterations(force, frequency):
        drift = f"-(cos(x) + cos(2*x)/2) + {force}*sin({frequency}*t)"
        result = solve(LINE | {"period": f"2*pi/{frequency}", "drift": drift}, 32, 96, basis="fourier")
        return max(record["iterations"] for record in result.solves)

    assert max(iterations(1.5, frequency) for frequency in (1e3, 1, 1e-3)) < 150 and iterations(300, 100) < 30


def test_a_tolerance_applies_to_a_drift_far_below_the_speed_of_diffusion():
    case = ROCKED | {"drift": "-(cos(x) + cos(2*x)/2) + 0.4*sin(t)"}
    exact = solve(case, 64, 48, basis="fourier").effective_drift[0]
    for basis in ("fourier", "p1"):
        result = solve(case, estimate=True, tolerance=1e-2, basis=basis)
        assert abs(result.effective_drift[0] - exact) < result.convergence["drift_error"] < 1e-2 * abs(exact)


@pytest.mark.parametrize("switch", [None, 1.234])
def test_second_order_in_the_mesh_and_in_the_step(switch):
    """Each by itself, since the two errors may cancel."""
    drift = f"(cos(x) + cos(2*x)/2)*(t < {switch})" if switch else "cos(x) + cos(2*x)/2 + 1.5*sin(t)"
    case = LINE | {"drift": drift}
    for meshes in ([(cells, 20) for cells in (32, 64, 128)], [(32, steps) for steps in (40, 80, 160)]):
        changes = np.diff([numbers(solve(case, *mesh)) for mesh in meshes], axis=0)
        np.testing.assert_allclose(np.log2(changes[0] / changes[1]), 2, atol=0.15)
    exact = floquet(0.3, drift, math.tau, [switch]) if switch else numbers(solve(case, 48, 48, basis="fourier"))
    coarse, fine = (numbers(solve(case, count, count)) for count in (80, 160))
    assert (np.abs((4 * fine - coarse) / 3 - exact) < 0.05 * np.abs(fine - exact)).all()


def test_a_few_steps_carry_a_flashing_ratchet_through_a_very_long_period():
    """Each flash moves the particles by the same distance, within a small part of one step."""
    case = LINE | {"period": 1e5, "drift": "-(cos(x) + cos(2*x)/2)*(t < 5e4)"}
    drift, _ = floquet(0.3, "-(cos(x) + cos(2*x)/2)*(t < 5e3)", 1e4, [5e3])
    assert solve(case, 4096, 16).effective_drift[0] == pytest.approx(drift / 10, rel=0.005)


@pytest.mark.parametrize("period", [300, 1700, 1e4])
def test_steps_far_longer_than_the_relaxation_lose_none_of_its_dispersion(period):
    drift = f"where(t < {period / 2}, -0.3 + 1.6*sin(x), 0.1 + 3*sin(x + 3.2))"
    case, exact = LINE | {"period": period, "diffusion": 1, "drift": drift}, floquet(1, drift, period, [period / 2])[1]
    assert (
        abs(solve(case, 512, 16).effective_diffusion[0, 0] / exact - 1) < 0.5 / period
    )  # the layers add about 12/period
    result = solve(case, estimate=True, tolerance=5e-4)
    assert abs(result.effective_diffusion[0, 0] / exact - 1) < result.error_estimate


def test_a_short_kick_is_not_missed():
    drift = "1e5*sin(x)*(1 < t < 1.00001) + cos(x)/2"
    result = solve(LINE | {"drift": drift}, 256, 64, estimate=True)
    exact = floquet(0.3, drift, math.tau, [1, 1.00001])
    assert abs(result.effective_diffusion[0, 0] / exact[1] - 1) < result.error_estimate < 0.05
    assert result.effective_drift[0] == pytest.approx(exact[0], rel=0.02)


def test_steps_that_miss_a_fast_wave_give_no_small_estimate():
    result = solve(LINE | {"drift": "8*sin(x)*sin(16*t)"}, 64, 16, estimate=True)
    assert (result.error_estimate or 1) > 0.5 and result.warnings


def test_coefficients_that_do_not_depend_on_time_give_the_steady_result():
    steady = {"dimension": 2, "form": "divergence", "diffusion": "2 + sin(2*pi*x)", "potential": "cos(2*pi*y)"}
    steady |= {"drift": ["sin(2*pi*y)", 1]}
    want, idle = solve(steady, 32), solve(steady | {"period": 3}, 32, 8, fields=True)
    assert idle.effective_diffusion.tolist() == want.effective_diffusion.tolist()
    assert [note["code"] for note in idle.notes] == ["nothing_depends_on_time"]
    assert idle.density([0.1, 0.2], t=1) == idle.density([0.1, 0.2])
    faint = solve(steady | {"period": 3, "drift": ["sin(2*pi*y)", "1 + 1e-30*sin(2*pi*t/3)"]}, 32, 4)
    assert faint.steps == 4 and relative_error(faint.effective_diffusion, want.effective_diffusion) < 1e-4
    assert relative_error(faint.effective_drift, want.effective_drift) < 1e-8


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
@pytest.mark.parametrize(("basis", "count", "within"), [("fourier", 28, 1e-7), ("p1", 24, 1e-2)])
def test_a_travelling_wave_is_steady_in_the_moving_frame(form, basis, count, within):
    keys = {"dimension": 2, "cell": "2*pi", "form": form, "potential": "sin(s)/2 + cos(y)/2"}
    keys |= {"diffusion": [["1 + sin(s + y)/3", 0.2], [0.2, 1]]}
    moving = keys | {"period": "pi", "parameters": {"s": "x - 2*t"}, "drift": ["sin(y)", "cos(s)"]}
    frame = solve(
        keys | {"parameters": {"s": "x"}, "drift": ["sin(y) - 2", "cos(s)"]}, 32, basis="fourier", fields=True
    )
    result = solve(moving, count, count, basis=basis, fields=True)
    assert relative_error(result.effective_diffusion, frame.effective_diffusion) < within
    np.testing.assert_allclose(result.effective_drift, frame.effective_drift + np.array([2, 0]), atol=within)
    points, t = np.random.default_rng(0).uniform(0, 7, (20, 2)), 3.9
    for name in ("density", "corrector"):
        got, want = getattr(result, name)(points, t=t), getattr(frame, name)(points - [2 * t, 0])
        np.testing.assert_allclose(got, want, atol=10 * within)
    mean = np.mean([frame.density(points - [shift, 0]) for shift in np.arange(24) * math.tau / 24], axis=0)
    np.testing.assert_allclose(result.density(points), mean, atol=10 * within)


def test_slow_rocking_over_high_barriers_is_a_mean_of_steady_problems():
    keys = LINE | {"period": None, "potential": "12*cos(x) + 2*sin(2*x)", "parameters": {"F": 0}}
    steady = [numbers(solve(keys | {"drift": force}, 128)) for force in (0.2, -0.1)]
    rocked = solve(keys | {"period": 1e6, "drift": "where(t < 5e5, 0.2, -0.1)"}, 128, 16)
    np.testing.assert_allclose(numbers(rocked), np.mean(steady, axis=0), rtol=0.01)


@pytest.mark.parametrize("kind", ["image", "file"])
def test_an_oscillating_shear_between_walls_has_taylors_dispersion(tmp_path, kind):
    result = solve(channel(kind, tmp_path), steps=24, estimate=True, fields=True)
    rate = 0.1 * math.tau**2
    exact = np.diag([0.1 + rate / (rate**2 + 1) / 4, 0])
    assert relative_error(result.effective_diffusion, exact) < min(3e-3, result.error_estimate)
    assert (result.porosity, result.tortuosity[1]) == (pytest.approx(0.5), None)
    np.testing.assert_allclose(result.density([[0.3, 0.2], [0.3, 0.7]], t=1), [2, 0])
    assert result.notes == []


def test_pores_with_a_pulsing_diffusion_have_its_mean(tmp_path):
    """The steady correctors then serve at all times, in open and in closed pores."""
    np.save(tmp_path / "pores.npy", (np.random.default_rng(4).random((9, 9, 9)) < 0.55).astype(np.uint8))
    case = {"form": "divergence", "mesh": {"image": str(tmp_path / "pores.npy"), "mirror": False}}
    steady = solve(case | {"materials": {0: {"diffusion": 1}, 1: "solid"}})
    pulsing = solve(case | {"period": 2, "materials": {0: {"diffusion": "1 + 4*(t < 0.5)"}, 1: "solid"}}, steps=6)
    assert steady.open_porosity < steady.porosity and "lower_bound" not in pulsing.report
    assert relative_error(pulsing.effective_diffusion, 2 * steady.upper_bound) < 1e-6
    np.testing.assert_allclose(pulsing.tortuosity, [low for low, _ in steady.tortuosity_bounds], rtol=1e-6)


def test_closed_pores_keep_their_share_when_the_potential_begins_to_move(tmp_path):
    image = np.zeros((16, 16), np.uint8)
    image[4:14, 2:14], image[6:12, 4:8] = 1, 0
    np.save(tmp_path / "pore.npy", image)
    case = {"form": "divergence", "period": 1, "materials": {0: {"diffusion": 1}, 1: "solid"}}
    case |= {"mesh": {"image": str(tmp_path / "pore.npy"), "spacing": "2*pi/16", "refine": 1}}
    steady, moving = (
        solve(case | {"potential": f"3*cos(x)*sin(y/2)^2*(1 + {size}*sin(2*pi*t))"}, steps=4) for size in (0, 1e-9)
    )
    assert relative_error(moving.effective_diffusion, steady.effective_diffusion) < 0.02


def test_channels_that_pump_at_different_speeds_are_refused(tmp_path):
    np.save(tmp_path / "two.npy", np.repeat(np.arange(8)[:, None] // 2 % 2, 4, axis=1).astype(np.uint8))
    materials = {0: {"diffusion": 1, "drift": ["sin(pi*y/4)*sin(t)^2", 0]}, 1: "solid"}
    case = {"form": "divergence", "period": "pi", "materials": materials, "mesh": {"image": str(tmp_path / "two.npy")}}
    with pytest.raises(driftcell.InputError, match="2 separate channels"):
        solve(case, steps=6)


@pytest.mark.parametrize("contrast", [1, 1e4])
def test_iterations_stay_flat_from_short_periods_to_long_ones(contrast):
    """The higher contrast takes its levels from GAMG."""
    case = {"dimension": 2, "cell": "2*pi", "form": "divergence", "period": "T"}
    case |= {"diffusion": f"0.3*where(x < pi and y < pi, {contrast}, 1)"}
    case |= {"drift": ["cos(y) + sin(x)*cos(2*pi*t/T)", "sin(x)*(t < T/3)"]}
    results = [solve(case | {"parameters": {"T": period}}, 32, 8) for period in (1e-3, 0.1, 10, 1e3)]
    iterations = [record["iterations"] for result in results for record in result.solves]
    assert [result.notes for result in results] == [[]] * 4
    assert max(iterations) <= min(35, 3 * min(iterations))


@pytest.mark.parametrize(
    "options",
    [
        "-pc_type lu",
        "-pc_type gamg -ksp_max_it 2000",
        "-pc_type mg -pc_mg_levels 2 -mg_levels_pc_type asm",
        "-ksp_type bcgs -pc_type ilu -pc_factor_levels 2",
        "-mat_type baij",
        "-measure_ksp_rtol 1e-5",
    ],
)
def test_petsc_options_get_the_assembled_matrix(options):
    result = solve(ROCKED | {"petsc": options}, 200, 12)
    np.testing.assert_allclose(numbers(result), numbers(solve(ROCKED, 200, 12)), rtol=1e-4)
    assert result.warnings == []


def test_a_python_function_takes_the_time_as_its_second_argument():
    given = solve(ROCKED | {"drift": lambda y, t: np.sin(y[:, 0]) * (t < 1.5) + np.cos(2 * y[:, 0])}, 48, 12)
    np.testing.assert_allclose(
        numbers(given), numbers(solve(ROCKED | {"drift": "sin(x)*(t < 1.5) + cos(2*x)"}, 48, 12))
    )
    assert "steps" in solve(ROCKED | {"drift": lambda y, size=2, *, t=0: np.sin(y[:, 0] - t)}, 48, 8).report
    assert "steps" not in solve(ROCKED | {"drift": lambda y, size=2: size * np.sin(y)}, 48).report


def test_a_period_in_four_dimensions_gives_the_dispersion_of_an_oscillating_shear(tmp_path):
    case = {"dimension": 4, "period": 0.5, "diffusion": 1, "drift": ["3*sin(2*pi*y4)*cos(4*pi*t)", 0, 0, 0]}
    k, omega = 2 * np.pi, 4 * np.pi
    result = driftcell.solve(case, resolution=6, output=tmp_path)
    assert result.effective_diffusion == pytest.approx(np.diag([1 + 9 / 4 * k**2 / (k**4 + omega**2), 1, 1, 1]))
    assert result.basis == "fourier" and (tmp_path / "fields-series.xdmf").exists()
    # χ₁ is the real part of 3 sin(ky₄) exp(iωt)/(k² − iω), here at a vertex.
    corrector = driftcell.load(tmp_path).corrector([[0, 0, 0, 1 / 6]], t=0.125)
    assert corrector[0, 0] == pytest.approx(3 * np.sin(k / 6) * (1j / (k**2 - 1j * omega)).real)
    with pytest.raises(driftcell.InputError, match="Use basis: fourier"):
        driftcell.solve(case, basis="p1")


@pytest.mark.parametrize("petsc", ["-pc_type jacobi", "-ksp_max_it 1"])
def test_with_a_period_in_four_dimensions_no_failure_advises_elements(petsc):
    case = {"dimension": 4, "period": 1, "diffusion": 1, "potential": "sin(2*pi*(y4 - t))", "petsc": petsc}
    with pytest.raises((driftcell.InputError, driftcell.SolveError), match="Fourier basis") as failure:
        driftcell.solve(case, resolution=6)
    assert "p1" not in str(failure.value)

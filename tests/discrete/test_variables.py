"""The spectral basis with variables, against dense collocation, closed forms and other discretisations."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0

import driftcell
from discrete.collocated import Family, collocated
from discrete.switching import chain, random_case
from support import script

ORACLE_ERROR = 5e-8
KINDS = ("unbounded", "walls", "angle", "states", "in_time", "in_the_plane", "mixed")


def massive(friction, force="sin(x)", temperature=1.0, **keys):
    v = {"range": "real", "drift": f"{force} - {friction}*v", "diffusion": friction * temperature}
    return {"dimension": 1, "cell": "2*pi", "drift": ["v"], "variables": {"v": v}, **keys}


def solve(case, **options):
    return driftcell.solve(case, fields=False, **options)


def assert_covered(result, diffusion, drift=None, slack=1e-11):
    roots = np.sqrt(np.atleast_2d(diffusion).diagonal())
    assert (
        np.abs((result.effective_diffusion - diffusion) / np.outer(roots, roots)).max() <= result.error_estimate + slack
    )
    assert result.error_estimate <= result.report["tolerance"]
    if drift is not None:
        assert np.linalg.norm(result.effective_drift - drift) <= result.report["convergence"]["drift_error"] + slack


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_seeded_family_has_no_error_above_its_estimate(kind, seed):
    case, counts = getattr(Family(seed), kind)()
    exact = collocated(case, counts)
    for tolerance in (3e-2, 1e-5):
        assert_covered(solve(case, tolerance=tolerance), *exact, slack=ORACLE_ERROR)


@pytest.mark.parametrize("seed", [1, 3, 6, 8])
def test_kinks_and_steps_agree_with_a_markov_chain(seed):
    case, breaks = random_case(seed)
    exact = chain(case, breaks, cells=8000)
    result = driftcell.solve(case, basis="fourier")
    assert_covered(result, exact.diffusion, exact.drift, slack=2e-6)
    for state, density in enumerate(exact.density):
        if f"s == {state}" in case["diffusion"]:  # in a state that rests it jumps, and the series rings
            assert np.abs(result.density(exact.centres, s=state) - density).mean() < 1e-3 * density.mean()


@pytest.mark.parametrize(
    ("force", "overdamped"), [("sin(x)", i0(1) ** -2), ("sign(sin(x))/pi", 0.25 / math.sinh(0.5) ** 2)]
)
def test_high_friction_gives_the_overdamped_diffusion(force, overdamped):
    assert 3000 * solve(massive(3000, force)).effective_diffusion[0, 0] == pytest.approx(overdamped, rel=1e-3)


def test_a_cold_particle_hops_at_kramers_rate():
    rate = (math.hypot(0.5, 1) - 0.5) / math.tau * math.exp(-2 / 0.1)
    assert solve(massive(1, temperature=0.1)).effective_diffusion[0, 0] == pytest.approx(rate * math.tau**2, rel=0.05)


@pytest.mark.parametrize(
    ("friction", "force", "temperature", "window"), [(0.2, 0.6, 0.4, (-5, 8)), (0.4, 0.7, 0.2, (-3.5, 5))]
)
def test_a_particle_that_is_locked_or_runs(friction, force, temperature, window):
    case = massive(friction, f"sin(x) + {force}", temperature)
    assert_covered(solve(case), *collocated(case, {"x": 31, "v": 80}, window), slack=2e-4)


def test_a_preconditioner_of_petsc_gets_the_entries():
    assert_covered(solve(massive(1, petsc="-pc_type svd")), 0.48266552339834)


def test_a_particle_that_could_run_far_but_is_nearly_always_locked():
    """A basis around the running velocity 3 alone finds a drift near that."""
    assert solve(massive(0.05, "sin(x) + 0.12", 0.15)).effective_drift[0] < 0.05


@pytest.mark.parametrize("force", [0.5, 3])
def test_a_particle_that_runs_far_from_rest_is_nearly_free(force):
    result = solve(massive(0.01, f"sin(x) + {force}"))
    assert [result.effective_drift[0], result.effective_diffusion[0, 0]] == pytest.approx([100 * force, 100], rel=1e-4)


def test_a_travelling_wave_carries_the_locked_particle_along():
    carried = solve(massive(0.5, "sin(x - t)", 0.5, period="2*pi"))
    tilted = solve(massive(0.5, "sin(x) - 0.5", 0.5), tolerance=1e-7)  # in the frame of the wave
    assert_covered(carried, tilted.effective_diffusion, tilted.effective_drift + 1, slack=1e-6)


def test_the_units_do_not_matter():
    v = {"range": "real", "drift": "1e18*(sin(1e6*x) + 0.3) - 1e12*v", "diffusion": 1e24}
    scaled = solve({"dimension": 1, "cell": "2e-6*pi", "drift": ["v"], "variables": {"v": v}})
    plain = solve(massive(1, "sin(x) + 0.3"), tolerance=1e-8)
    assert_covered(scaled, plain.effective_diffusion, 1e6 * plain.effective_drift, slack=1e-8)


@pytest.mark.parametrize(
    ("speed", "drift", "diffusion", "reach"),
    [
        ("v", "4*v - v**3", "1", 7),
        ("v", "0.3 - sign(v) - v", "1", 12),
        ("sign(v)", "-v", "1", 10),
        ("v", "0.3 - tanh(v)", "1", 70),
        ("v", "-v", "1 + v*v/10", 600),
        ("v", "2*sin(3*v) - v/5", "0.5", 16),
    ],
)
def test_a_velocity_that_is_not_gaussian(speed, drift, diffusion, reach):
    v = np.linspace(-reach, reach, 400_000)
    f, b, a = (eval(each, vars(np) | {"v": v}) + 0 * v for each in (speed, drift, diffusion))
    work = cumulative_trapezoid(b / a, v, initial=0)
    p = np.exp(work - work.max()) / a
    p /= cumulative_trapezoid(p, v)[-1]
    mean = cumulative_trapezoid(p * f, v)[-1]
    from_left, from_right = (cumulative_trapezoid((p * (f - mean))[::k], v[::k], initial=0)[::k] for k in (1, -1))
    exact = cumulative_trapezoid(np.where(v < 0, from_left, from_right) ** 2 / (a * p + 1e-300), v)[-1]
    variables = {"v": {"range": "real", "drift": drift, "diffusion": diffusion}}
    result = solve({"dimension": 1, "form": "nondivergence", "drift": [speed], "variables": variables})
    assert_covered(result, exact, mean, slack=1e-6)


def test_velocities_that_turn_into_each_other():
    """A charge in a magnetic field of the frequency 5, with an electric field that makes it drift across."""
    u, v = ({"range": "real", "drift": drift, "diffusion": 0.1} for drift in ("5*v - u/10 + 3", "-5*u - v/10"))
    result = solve({"dimension": 2, "drift": ["u", "v"], "variables": {"u": u, "v": v}})
    assert_covered(result, 0.1 / 25.01 * np.eye(2), np.array([0.3, -15]) / 25.01)


def test_the_marginal_of_a_variable_that_hardly_moves_the_particle():
    variables = {"v": {"range": "real", "drift": "v - v**3", "diffusion": 0.1}}
    result, v = (
        driftcell.solve({"dimension": 1, "diffusion": 1, "drift": ["v/1000"], "variables": variables}),
        np.linspace(-2, 2, 201),
    )
    exact = np.exp((v**2 / 2 - v**4 / 4) / 0.1)
    np.testing.assert_allclose(result.marginal("v", v), exact / (0.02 * exact.sum()), atol=1e-3)


def test_a_friction_with_memory():
    z = {"range": "real", "drift": "-(z + 2*v)/100", "diffusion": 6e-4}
    result = solve({"dimension": 1, "drift": ["v"], "variables": {"v": {"range": "real", "drift": "z + 5"}, "z": z}})
    assert_covered(result, 1.5, 2.5)


def test_a_free_active_particle_on_an_oblique_cell():
    case = {"dimension": 2, "cell": [[1, 0], [0.5, 0.8]], "diffusion": 0.3, "drift": ["2*cos(a)", "2*sin(a)"]}
    assert_covered(solve(case | {"variables": {"a": {"period": "2*pi", "diffusion": 4}}}), 0.8 * np.eye(2), np.zeros(2))


def test_a_swimmer_on_a_sphere_of_headings():
    """In a potential along x, it does not matter whether x is the polar axis."""
    polar = {"range": [0, "pi"], "drift": "1/tan(a)", "diffusion": 1}
    variables = {"a": polar, "p": {"period": "2*pi", "diffusion": "1/sin(a)**2"}}
    headings, found = ["sin(a)*cos(p)", "sin(a)*sin(p)", "cos(a)"], []
    for heading in headings[::2]:
        drift = [f"2*{heading} + sin(x)"]
        case = {"dimension": 1, "cell": "2*pi", "diffusion": 0.3, "drift": drift, "form": "nondivergence"}
        found.append(solve(case | {"variables": variables}, tolerance=1e-6).effective_diffusion[0, 0])
    assert found[0] == pytest.approx(found[1], rel=2e-6)
    assert_covered(
        solve({"dimension": 3, "drift": headings, "form": "nondivergence", "variables": variables}), np.eye(3) / 6
    )


def test_an_oblique_cell_of_the_same_medium_gives_the_same():
    case, _ = Family(0).in_the_plane()
    exact = solve(case, tolerance=1e-9)
    oblique = solve(case | {"cell": [["2*pi", 0], ["2*pi", "2*pi"]]})
    assert_covered(oblique, exact.effective_diffusion, exact.effective_drift, slack=1e-9)


def test_fast_switching_gives_the_mean_coefficients():
    line = {"dimension": 1, "cell": "2*pi", "basis": "fourier"}
    states = {"s": {"rates": [[0, 3e7], [1e7, 0]]}}
    fast = solve(line | {"diffusion": "1 + s", "drift": ["s*sin(x) + 1 - s"], "variables": states})
    mean = solve(line | {"diffusion": 1.75, "drift": ["0.75*sin(x) + 0.25"]}, tolerance=1e-8)
    assert_covered(fast, mean.effective_diffusion, mean.effective_drift, slack=1e-6)


def test_a_walled_variable_is_a_channel_between_solid_walls():
    flow = "8*H*(0.5 - H)*(2 + sin(2*pi*x))"
    keys = {"diffusion": 0.2, "form": "divergence"}
    h = {"range": [0, 0.5], "diffusion": 0.2, "drift": "cos(2*pi*x)"}
    walled = solve(keys | {"dimension": 1, "drift": [flow.replace("H", "h")], "variables": {"h": h}}, tolerance=1e-6)
    solid = solve(keys | {"dimension": 2, "drift": [flow.replace("H", "y"), "cos(2*pi*x)"], "solid": "y > 0.5"})
    assert solid.effective_diffusion[0, 0] == pytest.approx(walled.effective_diffusion[0, 0], rel=1e-3)
    assert solid.effective_drift[0] == pytest.approx(walled.effective_drift[0], rel=1e-3)


@pytest.mark.parametrize("keys", [{"drift": "1/r"}, {"drift": 0}])
def test_the_radius_of_a_pipe_gives_taylor_dispersion(keys):
    case = {"dimension": 1, "drift": ["2*(1 - r*r)"], "potential": 0 if keys["drift"] else "-log(r)"}
    assert_covered(solve(case | {"variables": {"r": {"range": [0, 1], "diffusion": 1, **keys}}}), 1 / 48, 1)


def test_a_short_wave_is_not_taken_for_a_long_one():
    h = {"range": [0, 1], "diffusion": 1e-3}
    result = solve({"dimension": 1, "drift": ["cos(pi*h) + 30*cos(40*pi*h)"], "variables": {"h": h}})
    assert_covered(result, (1 + (30 / 40) ** 2) / 2 / np.pi**2 / 1e-3)


def test_a_switch_in_time_and_a_step_of_the_diffusion():
    """States that all move alike are a particle without variables."""
    states = {"variables": {"s": {"rates": [[0, 1], [2, 0]]}}, "basis": "fourier"}
    for case in (
        {"period": 1, "diffusion": 0.3, "drift": ["where(t < 0.4, 3*sin(2*pi*x), 1)"]},
        {"form": "nondivergence", "diffusion": "where(x < 0.3, 5, 1)", "drift": [2], "potential": "x < 0.6"},
    ):
        plain = solve({"dimension": 1, **case}, tolerance=1e-5)
        assert_covered(solve({"dimension": 1, **case, **states}), plain.effective_diffusion, slack=1e-5)


def test_a_python_function_with_steps():
    steps = np.array([1.0, -0.5, 0.5, -1.0])
    formula = solve(massive(2, "where(x < pi/2, 1, where(x < pi, -0.5, where(x < 1.5*pi, 0.5, -1)))"), tolerance=1e-4)
    case = massive(2)
    case["variables"]["v"]["drift"] = lambda x, v: steps[(x // (np.pi / 2)).astype(int) % 4] - 2 * v
    assert_covered(solve(case), formula.effective_diffusion, slack=1e-4)


def test_a_basis_that_cannot_reach_the_tolerance_says_so():
    with pytest.raises(driftcell.SolveError, match=r"not reached|no result"):
        solve(massive(1, temperature=0.03))


def test_a_barrier_that_no_basis_resolves_ends_the_run_at_once():
    case = {"dimension": 1, "form": "divergence", "variables": {"a": {"period": 1, "diffusion": 1}}}
    with pytest.raises(driftcell.SolveError, match="too narrow"):
        solve(case | {"diffusion": 1, "potential": "cos(2*pi*x) + 12*exp(-((x - 0.5)/3e-4)**2)"})


def test_a_coefficient_that_vanishes_at_a_wall_is_no_narrow_feature():
    result = solve({"dimension": 1, "diffusion": "h*exp(-h)", "variables": {"h": {"range": [0, 1], "diffusion": 1}}})
    assert_covered(result, 1 - 2 / math.e)


def test_one_mesh_and_a_study_find_the_basis_of_the_variable():
    exact = 0.48266552339834
    coarse = solve(massive(1), resolution=6)
    assert coarse.report["mesh"].startswith("6 Fourier points")
    assert 1e-4 < abs(coarse.effective_diffusion[0, 0] / exact - 1) <= coarse.error_estimate
    errors = [
        row["error"] for row in driftcell.study(massive(1), resolutions=[6, 12, 24], reference=exact).report["meshes"]
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


TWO_VELOCITIES = {
    "dimension": 2,
    "cell": "2*pi",
    "drift": ["u", "v"],
    "variables": {
        "u": {"range": "real", "drift": "sin(x)*cos(y)/2 + 0.3 - 2*u", "diffusion": 2},
        "v": {"range": "real", "drift": "sin(y)/2 + u - 2*v", "diffusion": 2},
    },
}


def test_three_ranks_resume_the_checkpoints_of_one(tmp_path):
    """The second case is solved by the mean over space, and the first by a direct solver on the first rank."""
    cases, folders = [Family(0).mixed()[0], TWO_VELOCITIES], [str(tmp_path / name) for name in "ab"]
    alone = [driftcell.solve(case, output=folder) for case, folder in zip(cases, folders, strict=True)]
    source = f"""
import json, driftcell
runs = [driftcell.solve(case, output=folder, resume=True) for case, folder in zip({cases}, {folders})]
runs += [driftcell.solve(case | {{"petsc": "-ksp_type bcgs"}}) for case in {cases}]
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([[run.effective_diffusion.tolist(), run.report["solves"][-1]["restored"]] for run in runs]))"""
    for (diffusion, restored), result, is_resumed in zip(script(source, ranks=3), alone * 2, (1, 1, 0, 0), strict=True):
        np.testing.assert_allclose(diffusion, result.effective_diffusion, atol=1e-5)
        assert restored == is_resumed
    assert json.loads((tmp_path / "b" / "result.json").read_text())["ranks"] == 3

"""Linear elements for a particle with discrete states, and its fields."""

import json
import sys

import meshio
import numpy as np
import pytest

import driftcell
from discrete.switching import chain, random_case
from support import INPUT, execute

DISC = {"dimension": 2, "solid": "hypot(x - 0.5, y - 0.5) < 0.3", "diffusion": 1}
LINE = {"dimension": 1, "basis": "p1"}


def states(*rates):
    return {"variables": {"s": {"rates": list(rates)}}}


def assert_within_estimate(result, diffusion, slack=0.0):
    assert abs(result.effective_diffusion[0, 0] / diffusion - 1) <= result.error_estimate + slack


@pytest.mark.parametrize(
    ("seed", "decades"), [*((seed, (-1, 3)) for seed in (1, 2, 6, 8, 9)), (120, (3, 6)), (126, (3, 6))]
)
def test_a_seeded_family_agrees_with_a_markov_chain(seed, decades):
    case, breaks = random_case(seed, decades)
    result, exact = driftcell.solve(case | LINE, fields=False), chain(case, breaks, cells=8000)
    assert result.error_estimate <= 1e-3
    assert_within_estimate(result, exact.diffusion, slack=1e-6)
    assert abs(result.effective_drift[0] / exact.drift - 1) <= result.errors["effective_drift"] + 1e-6


@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e6])
def test_constant_states_give_the_telegraph_process(rate):
    """With fast switching only the mean coefficients are left."""
    result = driftcell.solve(LINE | {"diffusion": "1 + s", "drift": "3*s"} | states([0, rate], [2 * rate, 0]))
    assert result.error_estimate < 1e-6
    assert_within_estimate(result, 4 / 3 + 9 * (2 / 9) / (3 * rate))
    assert result.effective_drift[0] == pytest.approx(1, rel=1e-7)


def test_a_drift_over_high_barriers_keeps_its_digits():
    """Two states that are alike make one particle."""
    keys = LINE | {"diffusion": 1, "drift": 3, "potential": "15*cos(2*pi*x)"}
    both, one = (driftcell.solve(keys | more, fields=False) for more in (states([0, 1], [2, 0]), {}))
    assert both.effective_drift == pytest.approx(one.effective_drift, rel=2e-3, abs=0)


def test_adsorption_under_a_flow_gives_the_result_of_chromatography():
    result = driftcell.solve(LINE | {"diffusion": "s == 0", "drift": "5*(s == 0)"} | states([0, 3], [2, 0]))
    assert result.effective_diffusion[0, 0] == pytest.approx(0.4 + 25 * 0.4 * 0.6 / 5, rel=1e-10)


def test_adsorption_on_a_wall_retards_by_the_bound_share():
    layer = states([0, "20*(hypot(x - 0.5, y - 0.5) < 0.33)"], [2, 0])
    result = driftcell.solve(DISC | {"diffusion": "s == 0"} | layer)
    bound = 10 * np.pi * (0.33**2 - 0.3**2) / (1 - np.pi * 0.3**2)
    assert_within_estimate(result, driftcell.solve(DISC, tolerance=1e-4).effective_diffusion[0, 0] / (1 + bound))
    assert result.marginal("s", 1) == pytest.approx(bound / (1 + bound), rel=1e-3)
    across = [[0.5, 0.5], [0.5, 0.829], [0.5, 0.831]]
    free, held = (result.density(across, s=state) for state in (0, 1))
    assert free[0] == 0 and held / free[1] == pytest.approx([0, 10, 0])


def test_a_state_that_dies_out_away_from_its_source_has_no_negative_density():
    case = DISC | {"diffusion": "where(s == 0, 1, 1e-9)"} | states([0, "20*(hypot(x - 0.5, y - 0.5) < 0.35)"], [2, 0])
    assert not driftcell.solve(case, resolution=32, estimate=False, fields=False).diagnostics


def test_states_that_differ_by_a_factor_keep_the_tortuosity_of_a_mesh_file():
    mesh = {"form": "divergence", "mesh": {"file": INPUT / "discs-2d.msh", "refine": 1}}

    def solve(factor, **keys):
        materials = {"matrix": {"diffusion": factor}, "disc": {"diffusion": f"10*({factor})"}}
        return driftcell.solve(mesh | {"materials": materials} | keys, estimate=False).effective_diffusion

    np.testing.assert_allclose(solve("1 + 2*s", **states([0, 1], [2, 0])), solve(1) * 5 / 3, atol=1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_elements_agree_with_the_spectral_basis_in_the_plane(seed):
    random = np.random.default_rng(seed)

    def wave(mean, size):
        k, phase = random.integers(0, 2, 2), random.uniform(0, 6)
        return f"({mean} + {size}*sin({k[0]}*x + {1 - k[0] * k[1]}*y + {phase:.2f}))"

    case = {
        "dimension": 2,
        "cell": "2*pi",
        "form": ("divergence", "nondivergence")[seed % 2],
        "diffusion": [f"(s < 2)*(1 + s)*{wave(1, 0.5)}", f"(s < 2)*{wave(1, 0.5)}"],
        "drift": [f"(s == 0)*{wave(1, 2)}", f"(s == 1)*{wave(-1, 2)}"],
        "potential": f"{wave(0, 1)} + s*{wave(0, 1)}",
    } | states([0, wave(1, 1), wave(2, 1)], [wave(1, 0.5), 0, 0], [1, wave(2, 1), 0])
    found, exact = (driftcell.solve(case, fields=False, basis=basis) for basis in ("p1", "fourier"))
    scales = np.sqrt(np.outer(*[exact.effective_diffusion.diagonal()] * 2))
    gaps = np.abs(found.effective_diffusion - exact.effective_diffusion) / scales
    assert gaps.max() <= found.error_estimate + exact.error_estimate
    assert found.effective_drift == pytest.approx(exact.effective_drift, abs=2e-3 * np.abs(exact.effective_drift).max())


def image_case():
    """Layers, in which the second material adsorbs."""
    labels = np.tile(np.repeat([1, 2], [10, 6]), (8, 1))
    materials = {1: {"diffusion": "where(s == 2, 0, 1 + s)", "drift": ["4*(s == 0)", 0]}}
    materials[2] = {"diffusion": "where(s == 2, 0, 0.5)", "drift": ["(s == 0)", 0]}
    rates = states([0, 3, "8*(label == 2)"], [5, 0, 0], [0, 2, 0])
    mesh = {"image": labels, "spacing": 1 / 16, "refine": 1, "ends": "periodic"}
    return {
        "mesh": mesh,
        "data": {"label": {"values": labels, "interpolation": "nearest"}},
        "materials": materials,
    } | rates


def test_an_image_of_layers_agrees_with_the_line():
    line = {
        "diffusion": "where(s == 2, 0, where(x < 0.625, 1 + s, 0.5))",
        "drift": "(s == 0)*where(x < 0.625, 4, 1)",
    } | states([0, 3, "8*(x > 0.625)"], [5, 0, 0], [0, 2, 0])
    result = driftcell.solve(image_case())
    assert result.error_estimate < 0.02
    assert_within_estimate(result, chain(line, [0.625]).diffusion)


def test_a_material_may_have_its_own_rates(tmp_path):
    case, compute = image_case(), {"observables": {"bound": "s == 2"}, "derivatives": ["k"]}
    case |= {"parameters": {"k": 8}, "compute": compute}
    by_data = driftcell.solve(case | states([0, 3, "k*(label == 2)"], [5, 0, 0], [0, "1 + label", 0]))
    del case["data"]
    case["materials"][2]["rates"] = [[0, 3, "k"], [5, 0, 0], [0, 3, 0]]
    driftcell.solve(case | states([0, 3, 0], [5, 0, 0], [0, 2, 0]), output=tmp_path)
    found, points = driftcell.load(tmp_path), [[0.62, 0.1], [0.63, 0.1]]
    np.testing.assert_allclose(found.effective_diffusion, by_data.effective_diffusion, atol=1e-7)
    np.testing.assert_allclose(found.density(points, s=2), by_data.density(points, s=2), atol=1e-7)
    assert found.observables["bound"] == pytest.approx(by_data.observables["bound"])
    np.testing.assert_allclose(*(each.derivatives["k"]["effective_drift"] for each in (found, by_data)), atol=1e-7)


def test_binding_in_one_material_of_a_mesh_file_retards_by_the_bound_share():
    def solve(diffusion, disc, **keys):
        materials = {"matrix": {"diffusion": diffusion}, "disc": {"diffusion": diffusion} | disc}
        return driftcell.solve({"mesh": {"file": INPUT / "discs-2d.msh"}, "materials": materials} | keys)

    share = (
        1
        - driftcell.solve(
            {"mesh": {"file": INPUT / "discs-2d.msh"}, "materials": {"matrix": {"diffusion": 1}, "disc": "solid"}}
        ).porosity
    )
    found = solve("s == 0", {"rates": [[0, 6], [2, 0]]}, **states([0, 0], [1, 0]))
    np.testing.assert_allclose(found.effective_diffusion, np.eye(2) / (1 + 3 * share), atol=1e-7)
    for rates, words in [([[0, 6], [0, 0]], "neither moves"), ([[0, -1], [1, 0]], "negative"), ([[0]], "2 states")]:
        with pytest.raises(driftcell.InputError, match=words):
            solve("s == 0", {"rates": rates}, **states([0, 1], [1, 0]))
    with pytest.raises(driftcell.InputError, match="exactly one"):
        solve(1, {"rates": [[0, 1], [1, 0]]})


STIRRED = DISC | {"diffusion": "1 + 2*s", "drift": ["10*s", 0], "mesh": {"resolution": 24}}
STIRRED |= states([0, "20*(hypot(x - 0.5, y - 0.5) < 0.35)"], [2, 0])


@pytest.mark.parametrize("options", ["-pc_type lu", "-pc_type gamg", "-pc_type ilu", "-pc_type asm -ksp_type bcgs"])
def test_any_preconditioner_gives_the_same(options):
    found, own = (driftcell.solve(STIRRED | keys, estimate=False) for keys in ({"petsc": options}, {}))
    np.testing.assert_allclose(found.effective_diffusion, own.effective_diffusion, atol=1e-6)


def test_three_ranks_give_the_same_numbers_and_fields(tmp_path):
    call = f"driftcell.solve({json.dumps(STIRRED)}, output={str(tmp_path)!r}, estimate=False)"
    done = execute([sys.executable, "-m", "mpi4py", "-c", f"import driftcell\n{call}"], ranks=3)
    assert done.returncode == 0, done.stderr
    shared, alone = driftcell.load(tmp_path), driftcell.solve(STIRRED, estimate=False)
    points = [[0.1, 0.2], [0.5, 0.83]]
    assert shared.ranks == 3
    np.testing.assert_allclose(shared.effective_diffusion, alone.effective_diffusion, atol=1e-6)
    np.testing.assert_allclose(shared.corrector(points, s=1), alone.corrector(points, s=1), atol=1e-6)


def test_an_observable_of_all_states_has_the_variance_of_the_chain():
    case = {"form": "divergence", "diffusion": "s != 1", "drift": "(s == 0)*(2 + sin(2*pi*x))"}
    case |= states([0, "2 + cos(2*pi*x)", 1], [1, 0, "3 + sin(2*pi*x)"], [4, 0, 0])
    formula = "s*s + (1 + s)*cos(2*pi*x)"
    found = driftcell.solve(case | LINE | {"compute": {"observables": {"f": formula}}}).report["observables"]["f"]
    exact = chain(case, observable=formula)
    assert [found["mean"], found["variance"]] == pytest.approx([exact.mean, exact.variance], rel=1e-3)


def test_fields_of_each_state_are_stored_drawn_and_exported(tmp_path):
    case, breaks = random_case(3)
    exact = chain(case, breaks)
    driftcell.solve(case | LINE, output=tmp_path)
    result, count = driftcell.load(tmp_path), len(exact.density)
    points, each = exact.centres[::97, None], np.arange(count)[:, None]
    densities = result.density(points, s=each)
    np.testing.assert_allclose(densities, exact.density[:, ::97], atol=0.01 * exact.density.max())
    np.testing.assert_allclose(densities.sum(axis=0), result.density(points))
    assert result.current(points, s=each).sum(axis=0) == pytest.approx(exact.drift, rel=1e-3)
    assert result.marginal("s", range(count)).sum() == pytest.approx(1)
    assert len(result.plot("variables").axes[0].lines) == count
    exported = meshio.read(result.export(tmp_path / "fields.vtu")[0]).point_data
    np.testing.assert_allclose(sum(exported[f"density_s_{k}"] for k in range(count)), exported["density"])
    for wrong, words in [({"s": 0.5}, "has the states"), ({"v": 0}, "no variable 'v'"), ({"s": [0, 1]}, "broadcast")]:
        with pytest.raises(driftcell.InputError, match=words):
            result.density(points, **wrong)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"diffusion": "s == 0", "drift": [1, 0]}, "with s = 1 it is singular"),
        ({"diffusion": "where(s == 0, 1, x < 0.5)"}, "with s = 1 it is singular"),
        ({"form": "nondivergence"}, "needs form: divergence"),
        (states([0, "hypot(x - 0.5, y - 0.5) < 0.2"], [1, 0]), "never reached"),
        (states([0, "x - 0.1"], [1, 0]), "cannot be negative"),
        ({"diffusion": "s == 0"} | states([0, "x < 0.5"], ["x < 0.5", 0]), "neither moves nor jumps"),
        ({"solid": "abs(hypot(x - 0.5, y - 0.5) - 0.25) < 0.05"} | states([0, "x < 0.1"], ["x < 0.1", 0]), "clusters"),
    ],
)
def test_refusals_between_walls(keys, words):
    with pytest.raises(driftcell.InputError, match=words):
        driftcell.solve(DISC | states([0, 1], [1, 0]) | keys)

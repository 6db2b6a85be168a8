"""A potential with a tilt is solved as well as the same force given as one drift, or better."""

import h5py
import numpy as np
import pytest

import driftcell
from accuracy.families import Line, product_case
from support import relative_error, run


def washboard(noise, force):
    return Line(str(noise), f"2*pi*{force}", f"cos(2*pi*t)/{noise}")


COLD = {"dimension": 1, "cell": "2*pi", "diffusion": 0.05, "drift": [1], "potential": "cos(x)/0.05"}
AS_DRIFT = COLD | {"drift": ["1 + sin(x)"], "potential": 0}
POINTS = np.linspace(0, 2 * np.pi, 37)


def assert_right(case, diffusion, drift, within, **options):
    result = driftcell.solve(case, **options)
    assert relative_error(result.effective_diffusion, diffusion) <= min(within, result.error_estimate)
    assert np.linalg.norm(result.effective_drift - drift) <= within * np.linalg.norm(drift) + 1e-13
    return result


@pytest.mark.parametrize(
    ("noise", "diffusion", "drift"), [(0.05, 0.31889430924, 0.292965717645), (0.01, 0.181813185, 0.171367631404)]
)
def test_giant_diffusion(noise, diffusion, drift):
    case = COLD | {"diffusion": noise, "potential": f"cos(x)/{noise}"}
    assert assert_right(case, [[diffusion]], [drift], 1e-4).warnings == []


def test_any_tilt_of_a_random_ratchet():
    rng = np.random.default_rng(3)
    for _ in range(20):
        noise, force = round(rng.uniform(0.04, 0.15), 3), round(rng.choice([-1, 1]) * rng.uniform(0.3, 2.5), 2)
        potential = f"(cos(2*pi*t) + {rng.uniform(0, 0.3):.2f}*sin(4*pi*t + {rng.uniform(0, 6):.2f}))/{noise}"
        assert_right(*product_case(Line(str(noise), f"2*pi*{force}", potential)), 1e-2)


@pytest.mark.parametrize(
    ("lines", "resolution"),
    [
        ([washboard(0.05, 1), washboard(0.05, 0)], [128, 96]),  # the barriers across the tilt stand
        ([washboard(0.02, 1), washboard(0.02, -1.3)], 128),
        ([Line("0.01"), washboard(0.01, 1), Line("0.01")], [4, 192, 4]),
        ([Line("0.05"), Line("0.05"), Line("0.05"), washboard(0.05, 1)], [3, 3, 3, 96]),
    ],
)
def test_every_dimension(lines, resolution):
    assert_right(*product_case(*lines), 1e-3, resolution=resolution)


def test_a_curved_channel_is_the_same_written_either_way():
    valley = "1 - cos(y - 0.5*sin(x))"
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 0.05, "drift": [1.2, 0]}
    whole = driftcell.solve(case | {"potential": f"20*cos(x) + 6*({valley})"}, resolution=96)
    split = driftcell.solve(case | {"potential": f"6*({valley})", "drift": ["1.2 + sin(x)", 0]}, resolution=96)
    assert relative_error(whole.effective_diffusion, split.effective_diffusion) < min(0.01, whole.error_estimate)


@pytest.mark.parametrize(
    "potential",
    [lambda y: 20 * np.cos(y[:, 0]), "log(exp(20*cos(x)))", "-(40*sin(x/2)^2 - 7)", "where(x < 3, 20, 20)*cos(x)"],
)
def test_the_spelling_of_the_potential_does_not_matter(potential):
    assert_right(COLD | {"potential": potential}, [[0.31889430924]], [0.292965717645], 1e-4)


def test_a_step_stays_in_the_potential():
    # A drift cannot stand for it. The step lies on a face of every mesh used, and of the quadrature's grid.
    line = Line("0.05", "2*pi*1.2", "20*cos(2*pi*t) + 1.5*(t > 0.25)*(t <= 0.5)")
    result = driftcell.solve(product_case(line)[0])
    assert relative_error(result.effective_diffusion, product_case(line)[1]) < 1e-3


def test_a_flow_along_the_contours_leaves_the_density_exact():
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 1, "potential": "6*cos(x) + 6*cos(y)"}
    result = driftcell.solve(case | {"drift": ["9*sin(y)", "-9*sin(x)"]}, resolution=64, estimate=False)
    points = np.pi + np.random.default_rng(0).uniform(-1, 1, (20, 2))
    boltzmann = np.exp(-6 * np.cos(points).sum(axis=1)) / np.i0(6) ** 2
    np.testing.assert_allclose(result.density(points), boltzmann, rtol=0.02)


def test_the_fields_are_those_of_the_drift_and_keep_the_documented_form(tmp_path):
    source = {"source": ["sin(x)"]}
    driftcell.solve(COLD | source, output=tmp_path)
    loaded, expected = driftcell.load(tmp_path), driftcell.solve(AS_DRIFT | source)
    for name in ("density", "corrector", "source_solution"):
        np.testing.assert_allclose(getattr(loaded, name)(POINTS), getattr(expected, name)(POINTS), atol=1e-5)
    with h5py.File(tmp_path / "fields.h5") as file:
        weight = np.exp(file.attrs["least_potential"] - 20 * np.cos(file["mesh/points"][:, 0]))
        np.testing.assert_allclose(weight * file["unknowns/measure"], file["fields/density"], rtol=1e-10)


def test_closed_pores_keep_the_share_that_the_potential_gives_them(tmp_path):
    image = np.zeros((8, 256), np.uint8)
    image[:3], image[5, 20:30], image[5, 120:130] = 1, 1, 1
    np.save(tmp_path / "pores.npy", image)
    case = {
        "form": "divergence",
        "mesh": {"image": str(tmp_path / "pores.npy"), "spacing": "2*pi/256", "mirror": False},
        "potential": "10*cos(x)",
        "materials": {0: "solid", 1: {"diffusion": 0.1, "drift": [1, 0]}},
    }
    x = (np.arange(256 * 8) + 0.5) / 8
    weights = np.exp(-10 * np.cos(2 * np.pi * x / 256))
    open_share = 3 * weights.sum() / (weights * image[:, x.astype(int)]).sum()
    _, diffusion, _ = product_case(washboard(0.1, 1))
    found = driftcell.solve(case, estimate=False).effective_diffusion[0, 0]
    assert found == pytest.approx(open_share * diffusion[0, 0], rel=2e-3)


def test_what_the_potential_does_inside_solid_does_not_matter(tmp_path):
    np.save(tmp_path / "channel.npy", (np.arange(32)[:, None] < 8) * np.ones(32, np.uint8))

    def solved(potential, push):
        mesh = {"image": str(tmp_path / "channel.npy"), "spacing": "2*pi/32", "mirror": False}
        materials = {0: "solid", 1: {"diffusion": 0.2, "drift": [f"1 + 0.5*cos(2*y) + {push}", 0]}}
        case = {"form": "divergence", "mesh": mesh, "potential": potential, "materials": materials}
        return driftcell.solve(case, estimate=False).effective_diffusion[0, 0]

    # Its lowest point lies in the solid, 68 kT and more below the channel.
    assert solved("5*cos(x) + 40*sin(y + 0.8)", 0) == pytest.approx(solved("40*sin(y + 0.8)", "sin(x)"), rel=0.02)


def test_a_result_that_rests_on_the_ceiling_is_refused():
    with pytest.raises(driftcell.SolveError):
        driftcell.solve(product_case(washboard(0.008, 0.3))[0], resolution=4096)  # a barrier of 145 kT is left


def test_a_shear_that_crosses_the_barriers_is_solved_as_a_drift():
    case = {"dimension": 2, "cell": "2*pi", "diffusion": 0.04, "mesh": {"resolution": 96}}
    weighted = driftcell.solve(case | {"potential": "cos(x)/0.04", "drift": ["2*sin(y)", 0]}, estimate=False)
    as_drift = driftcell.solve(case | {"drift": ["2*sin(y) + sin(x)", 0]}, estimate=False)
    assert relative_error(weighted.effective_diffusion, as_drift.effective_diffusion) < 1e-6
    assert "as a drift" in weighted.notes[-1]["text"]


def test_ranks_agree(tmp_path):
    (tmp_path / "case.yaml").write_text(str(COLD))
    assert run(tmp_path / "case.yaml", tmp_path / "out", ranks=3)["effective_diffusion"][0][0] == pytest.approx(
        driftcell.solve(COLD).effective_diffusion[0, 0], rel=1e-7
    )

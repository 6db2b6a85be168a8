"""Layers, gaps and pulses that are thinner than a cell or a step: every mesh must refine them, or say so."""

import math

import numpy as np
import pytest

import driftcell
from accuracy.families import Line, exact_values
from accuracy.layered import layered_case
from accuracy.media_layers import KINDS
from accuracy.products import plain_run, random_product
from accuracy.slanted_layers import PLANE, slanted_case
from support import run

NAMES = [kind.__name__ for kind in KINDS]
STEADY = [name for name in NAMES if name != "short_pulse"]


@pytest.mark.parametrize(
    ("seed", "names", "dimension"),
    [*((seed, NAMES, 1) for seed in range(18)), *((seed, STEADY, 2) for seed in range(4)), (0, ["membrane"], 3)],
)
def test_plain_runs_on_products_of_layers(seed, names, dimension):
    outcome = plain_run(*random_product(seed, names, [dimension])[1:])
    assert outcome.status == 0 and max(outcome.ratios) <= 1


@pytest.mark.parametrize("seed", range(12))
def test_a_mesh_that_was_asked_for_has_an_honest_estimate(seed):
    resolution = int(np.random.default_rng(seed).integers(10, 300))
    outcome = plain_run(*random_product(seed, STEADY, [1])[1:], resolution=resolution)
    assert outcome.status == 0 and max(outcome.ratios) <= 1 and outcome.ratios[0] > 0


def test_so_it_has_with_oblique_and_curved_layers():
    """Their values scatter with the cuts, so now and then there is no estimate, which has the ratio 0."""
    ratios = np.array([plain_run(*slanted_case(seed), resolution=64).ratios for seed in range(2, 8)])
    assert ratios.max() <= 1 and np.count_nonzero(ratios[:, 0]) >= 5


def test_a_layer_without_slices_counts_in_the_estimate():
    """One level set gives both of its sides, so there are no two to slice between."""
    half = math.acos(0.995) / math.tau
    diffusion = "where(cos(2*pi*(t - 0.5)) > 0.995, 0.002 + 4*(cos(2*pi*(t - 0.5)) - 0.995), 1)"
    case, exact = layered_case(diffusion, None, (1, 1), [0.5 - half, 0.5 + half], "divergence")
    case["parameters"]["t"] = "x + y"
    assert plain_run(case, exact, np.zeros(2), resolution=100).ratios[0] <= 1


@pytest.mark.parametrize("resolution", [None, 100])
def test_a_thin_barrier_without_a_jump_is_found(resolution):
    bump = "where((t > 0.3) & (t < 0.300001), 56e12*(t - 0.3)*(0.300001 - t), 0)"
    exact = exact_values(Line(potential=bump), breaks=[0.3, 0.300001])
    case = PLANE | {"dimension": 1, "potential": bump.replace("t", "x")}
    assert 0 < plain_run(case, np.diag(exact[:1]), exact[1:], resolution=resolution).ratios[0] <= 1


def test_flow_in_a_narrow_channel_disperses():
    keys = {"parameters": {"s": "(y - 0.37)/1e-4"}, "solid": "not 0 < s < 1", "drift": ["6e5*s*(1 - s)", 0]}
    result = driftcell.solve(PLANE | keys, fields=False)
    assert abs(result.effective_diffusion[0, 0] / (1 + 10**2 / 210) - 1) < result.error_estimate < 1e-3


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_a_narrow_pore_through_a_wall(gap):
    """By conformal mapping, its two mouths add to the resistance."""
    mouths = ((gap + 1 / gap) * math.log((1 + gap) / (1 - gap)) + 2 * math.log((1 - gap**2) / (4 * gap))) / math.pi
    result = driftcell.solve(PLANE | {"solid": f"abs(x - 0.4) < 0.1 and abs(y - 0.3) > {gap / 2}"}, fields=False)
    assert abs(result.effective_conductivity[0, 0] * (0.8 + 0.2 / gap + mouths) - 1) < result.error_estimate < 1e-3


def test_walls_that_cross_need_no_more_cells_than_one():
    result = driftcell.solve(PLANE | {"diffusion": "where(abs(x - 0.5) < 1e-4 or abs(y - 0.5) < 1e-4, 1e-4, 1)"})
    assert result.effective_diffusion[0, 0] == pytest.approx(1 / 3, rel=1e-3)
    assert result.vertices < 2 * math.prod(result.resolution)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"drift": ["1000*sin(128*y)", 0]}, 1 + (1000 / 128) ** 2 / 2),
        ({"drift": ["5000 + 100*sin(128*y)", 0]}, 1 + (100 / 128) ** 2 / 2),
        ({"drift": ["0.02*sin(128*y)", 0], "diffusion": [1, 1e-8]}, 1 + (200 / 128) ** 2 / 2),
    ],
)
def test_a_wave_that_every_mesh_takes_for_a_constant_is_noticed(keys, exact):
    case = PLANE | {"cell": "2*pi"} | keys
    assert (
        plain_run(case, np.diag([exact, np.ravel(case["diffusion"])[-1]]), np.zeros(2), resolution=128).ratios[0] <= 1
    )


@pytest.mark.slow
def test_three_ranks_refine_the_same_layers(tmp_path):
    case = tmp_path / "layers.yaml"
    case.write_text(
        "dimension: 2\nform: divergence\ndrift: [1, 0.5]\n"
        "diffusion: where(abs(x - 0.1) < 1e-3, 1e-3, 1)*where(abs(hypot(x - 0.6, y - 0.5) - 0.3) < 0.01, 0.02, 1)\n"
    )
    one, three = (run(case, tmp_path / str(ranks), "--resolution", 48, ranks=ranks) for ranks in (1, 3))
    assert one["vertices"] == three["vertices"]
    np.testing.assert_allclose(one["effective_diffusion"], three["effective_diffusion"], atol=1e-7)

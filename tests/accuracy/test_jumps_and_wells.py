"""Plain runs on scalar jumps and on deep wells, however these are written."""

import numpy as np
import pytest

import driftcell
from accuracy.media_jumps import KINDS, in_pieces
from accuracy.products import plain_run, product_of, random_product

NAMES = [kind.__name__ for kind in KINDS]


@pytest.mark.parametrize(("seed", "dimension"), [*((seed, 1) for seed in range(15)), (3, 2), (5, 2)])
def test_a_sample_is_within_its_estimates(seed, dimension):
    outcome = plain_run(*random_product(seed, NAMES, [dimension])[1:])
    assert outcome.status == 0 and max(outcome.ratios) <= 1, outcome


def test_a_diagonal_entry_that_the_drift_cancels():
    medium = in_pieces("1", "where(x < 0.5, 100, 20)", breaks=[0.5])
    assert max(plain_run(*product_of([medium]), basis="p1").ratios) <= 1
    with pytest.raises(driftcell.SolveError, match="too coarse"):
        driftcell.solve(product_of([medium])[0], resolution=20, estimate=False)  # where it is exactly 0


def test_rare_hops_keep_the_digits_of_their_drift():
    case, diffusion, drift = product_of([in_pieces("1", "200*pi*(0.7 - sin(2*pi*x))")])
    result = driftcell.solve(case)
    assert diffusion[0, 0] < 1e-11
    np.testing.assert_allclose([*result.effective_diffusion[0], *result.effective_drift], [*diffusion[0], *drift], 1e-3)


def test_two_tilted_wells_keep_their_balance():
    case, diffusion, _ = product_of([in_pieces("1", "23", "21*cos(4*pi*x) + cos(2*pi*x)")])
    assert diffusion[0, 0] < 1e-12
    np.testing.assert_allclose(
        driftcell.solve(case, resolution=2048, estimate=False).effective_diffusion, diffusion, 1e-3
    )


def test_hops_beyond_double_precision_are_refused():
    assert plain_run(*product_of([in_pieces("1", "200*pi*(0.5 - sin(2*pi*x))")])).status == 3


@pytest.mark.parametrize(
    ("potential", "force", "tilt"),
    [
        ("5*cos(x)*cos(y) + 3*sin(x + y)", ["5*sin(x)*cos(y) - 3*cos(x + y)", "5*cos(x)*sin(y) - 3*cos(x + y)"], 0),
        ("5*cos(x)*cos(y) + 3*sin(x + y)", ["5*sin(x)*cos(y) - 3*cos(x + y)", "5*cos(x)*sin(y) - 3*cos(x + y)"], 0.5),
        ("-2*exp(cos(x) + cos(y))", [f"-2*sin({axis})*exp(cos(x) + cos(y))" for axis in "xy"], 0.5),
    ],
)
def test_a_gradient_as_a_drift_needs_no_finer_mesh_than_its_potential(potential, force, tilt):
    case = {"dimension": 2, "cell": "2*pi", "diffusion": [1, 2]}
    weighted = driftcell.solve(case | {"potential": potential, "drift": [tilt, 0]}, fields=False)
    pushed = driftcell.solve(case | {"drift": [f"{tilt} + {force[0]}", f"2*({force[1]})"]}, fields=False)
    np.testing.assert_allclose(pushed.effective_diffusion.diagonal(), weighted.effective_diffusion.diagonal(), 2e-3)
    assert pushed.vertices <= 1.6 * weighted.vertices

"""A Python function has no text to read, so its thin walls and small traps must be found by sampling."""

import numpy as np
import pytest

import driftcell
from support import relative_error

CUBE = {"dimension": 3, "form": "divergence", "diffusion": 1}


def is_honest(case, exact, **options):
    """Whether the run gives no estimate, or one that covers its error."""
    try:
        result = driftcell.solve(case, **options)
    except driftcell.SolveError as error:
        result = error.result
    error = relative_error(result.effective_diffusion, exact)
    return error <= result.error_estimate if result.error_estimate is not None else bool(result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_a_wall_of_two_percent_is_seen_wherever_it_lies(seed):
    middle = np.random.default_rng(seed).uniform(0.1, 0.9)
    case = CUBE | {"solid": lambda points: abs(points[:, seed] - middle) < 0.01}
    assert is_honest(case, np.diag(np.arange(3) != seed), resolution=16)


def test_a_tolerance_refines_until_an_oblique_wall_holds():
    case = CUBE | {"dimension": 2, "solid": lambda x, y: abs((x + y + 0.123) % 1 - 0.5) < 0.004}
    result = driftcell.solve(case, tolerance=1e-3)
    np.testing.assert_allclose(result.effective_diffusion, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)


def test_thick_shapes_are_not_taken_for_thin_ones():
    def ball_and_box(x, y, z):
        box = (abs(x - 0.2) < 0.12) & (abs(y - 0.2) < 0.12) & (abs(z - 0.3) < 0.2)
        return box | ((x - 0.65) ** 2 + (y - 0.6) ** 2 + (z - 0.5) ** 2 < 0.3**2)

    assert not driftcell.solve(CUBE | {"solid": ball_and_box}, resolution=16, estimate=False).warnings


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_trap_of_radius_one_percent_is_seen(dimension, is_smooth):
    centre = np.random.default_rng(dimension + is_smooth).uniform(0.2, 0.8, dimension)

    def well(r):
        return -10 * np.exp(-((r / 0.01) ** 2)) if is_smooth else -10.0 * (r < 0.01)

    # So small a trap holds particles for a while, and hardly bends their paths.
    r = (np.arange(4000) + 0.5) * 1e-5
    held = (np.expm1(-well(r)) * (2 * np.pi * r if dimension == 2 else 4 * np.pi * r**2)).sum() * 1e-5
    case = CUBE | {"dimension": dimension, "potential": lambda points: well(np.linalg.norm(points - centre, axis=1))}
    assert is_honest(case, np.eye(dimension) / (1 + held), resolution=16)
    assert is_honest(case, np.eye(dimension) / (1 + held), resolution=12, basis=None if not is_smooth else "fourier")


def test_a_small_inclusion_decides_the_scheme():
    def diffusion(x, y, z):
        return np.where((x - 0.31) ** 2 + (y - 0.77) ** 2 + (z - 0.52) ** 2 < 0.01**2, 0.01, 1)

    found = driftcell.check(CUBE | {"form": "nondivergence", "diffusion": diffusion}, resolution=8)
    assert "change of time" in found.method_reason

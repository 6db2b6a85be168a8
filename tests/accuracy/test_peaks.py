"""Narrow smooth features within the range that a coefficient has elsewhere. An estimate must cover what they do."""

import numpy as np
import pytest
from scipy.integrate import quad

import driftcell

DIVERGENCE = {"dimension": 2, "form": "divergence"}


def bump(variable, centre, width):
    return f"exp(-(({variable} - {centre})/{width})^2)"


def across_bump(function, width):
    """The integral of a function of the bump's value, beyond that of the function at 0."""
    return width * quad(lambda s: function(np.exp(-s * s)) - function(0), -8, 8, points=[-3, 0, 3], limit=200)[0]


def assert_allows(case, low, high, **options):
    """That there is no estimate, or that with it the first entry may lie between these bounds."""
    result = driftcell.solve(case, fields=False, **options)
    found, error = result.effective_diffusion[0, 0], result.error_estimate
    assert result.warnings if error is None else low * (1 - error) <= found <= high * (1 + error), (case, found, error)


@pytest.mark.parametrize("seed", range(6))
def test_a_gate_through_a_wall(seed):
    """Strips along the flux, insulated from each other, conduct less than the medium."""
    rng = np.random.default_rng(seed)
    wall, width, floor = 10 ** rng.uniform([-2.5, -5, -8], [-1, -3.5, -6])
    middle, centre = rng.uniform(0.2, 0.8, 2)
    diffusion = f"where(abs(x - {middle}) < {wall / 2}, {floor} + {bump('y', centre, width)}, 1)"

    def strip(opening):
        return 1 / (1 - wall + wall / (floor + opening))

    assert_allows(DIVERGENCE | {"diffusion": diffusion}, strip(0) + across_bump(strip, width), 1, resolution=16)


@pytest.mark.parametrize("seed", range(3))
def test_a_plug_in_a_channel(seed):
    """Perfect conduction across the channel could only add to the flux along it."""
    rng = np.random.default_rng(seed)
    width, centre = 10 ** rng.uniform(-5.5, -4.5), rng.uniform(0.2, 0.8)
    diffusion = f"where(abs(y - 0.5) < 0.05, 1/(1 + 1e5*{bump('x', centre, width)}), 1e-9)"
    high = 1 / (10 + across_bump(lambda plug: 1 / (0.1 / (1 + 1e5 * plug) + 0.9e-9), width))
    assert_allows(DIVERGENCE | {"diffusion": diffusion}, 0, high, resolution=16)


def test_a_wall_that_opens_briefly():
    """Finite volumes with implicit steps give 3.6e-4, and the closed wall 1e-5."""
    diffusion = f"where(abs(x - 0.5) < 0.05, 1e-6 + {bump('t', 30, 4e-3)}, 1)"
    assert_allows(DIVERGENCE | {"dimension": 1, "period": 100, "diffusion": diffusion}, 3e-4, 4e-4, resolution=20)


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_no_higher_than_a_broad_one(seed):
    rng = np.random.default_rng(seed)
    width, centre = 10 ** rng.uniform(-6.5, -5.5), rng.uniform(0.2, 0.3)
    diffusion = f"1/(1 + 30*{bump('x', 0.6, 0.05)} + 25*{bump('x', centre, width)})"
    exact = 1 / (1 + np.sqrt(np.pi) * (30 * 0.05 + 25 * width))
    case = DIVERGENCE | {"dimension": 1, "diffusion": diffusion}
    assert_allows(case, exact, exact, resolution=4096)


@pytest.mark.parametrize("seed", range(3))
def test_a_trap_between_the_fourier_points(seed):
    """The mean of 1/a gives the time that is spent, and the trap is no deeper than the broad wave."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.45, 0.55, 2)
    trap = f"exp(-((x - {x})^2 + (y - {y})^2)/1e-4^2)"
    case = {"dimension": 2, "form": "nondivergence", "diffusion": f"1/(2 + cos(2*pi*x) + 1.5*{trap})"}
    exact = 1 / (2 + 1.5 * np.pi * 1e-8)
    assert_allows(case, exact, exact, resolution=64, basis="fourier")


def test_a_gate_that_the_mesh_resolves_keeps_its_estimate():
    diffusion = f"where(abs(x - 0.5) < 0.05, 1e-5 + {bump('y', 0.3, 0.05)}, 1)"
    assert driftcell.solve(DIVERGENCE | {"diffusion": diffusion}, resolution=64, fields=False).error_estimate < 0.05

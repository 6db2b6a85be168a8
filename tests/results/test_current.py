"""The stored current where it is a small difference between drift and diffusion."""

import numpy as np
import pytest

import driftcell
from accuracy.families import Line, exact_values
from support import run

LINE = np.linspace(0, 1, 101) + 0.003
WELL = "6*cos(2*pi*x)"
WASHBOARDS = [
    {"potential": WELL, "drift": [3]},
    {"drift": ["3 + 30*sin(2*pi*x)"]},
    {"potential": WELL, "drift": ["3 + 2*sin(2*pi*t)"], "period": 1},
    {"diffusion": "where(0.4 < x < 0.401, 1e-3, 1)", "potential": WELL, "drift": [3], "form": "divergence"},
]


@pytest.mark.parametrize("keys", WASHBOARDS)
@pytest.mark.parametrize("options", [{}, {"resolution": 64}])
def test_on_a_line_it_is_the_effective_drift(keys, options):
    result = driftcell.solve({"dimension": 1, "diffusion": 1} | keys, **options)
    np.testing.assert_allclose(result.current(LINE), result.effective_drift[0], rtol=1e-9)


@pytest.mark.parametrize("basis", ["p1", "fourier"])
def test_it_is_stored_and_exported_so(tmp_path, basis):
    case = tmp_path / "washboard.yaml"
    case.write_text(f"dimension: 1\ndiffusion: 1\npotential: {WELL}\ndrift: [3]\n")
    run(case, tmp_path / "out", "--resolution", 256, "--basis", basis)
    loaded, exact = driftcell.load(tmp_path / "out"), exact_values(Line("1", "3", WELL.replace("x", "t")))[1]
    loaded.export(tmp_path / "fields.npz")
    for current in (loaded.current(LINE), loaded.grid("current"), np.load(tmp_path / "fields.npz")["current"]):
        np.testing.assert_allclose(current, exact, rtol=2e-3)


@pytest.mark.parametrize(("basis", "height", "error"), [("p1", 2, 0.005), ("fourier", 6, 1e-5)])
def test_in_the_plane_it_is_the_drift_of_one_axis_times_the_density_of_the_other(basis, height, error):
    case = {"dimension": 2, "diffusion": 1, "potential": f"{height}*cos(2*pi*x) + cos(2*pi*y)", "drift": [3, 0]}
    result, points = driftcell.solve(case, resolution=128, basis=basis), np.random.default_rng(0).random((200, 2))
    drift = exact_values(Line("1", "3", f"{height}*cos(2*pi*t)"))[1]
    exact = np.outer(np.exp(-np.cos(2 * np.pi * points[:, 1])) / np.i0(1), [drift, 0])
    np.testing.assert_allclose(result.current(points), exact, atol=error * exact.max())


@pytest.mark.parametrize("cell", [1, [[1, 0], [0.5, 1]]])
def test_every_cross_section_of_a_grid_carries_the_effective_drift(cell):
    case = {"dimension": 2, "cell": cell, "diffusion": 1, "potential": "6*cos(2*pi*y)", "drift": [1, "3 + sin(4*pi*x)"]}
    result = driftcell.solve(case, resolution=48)
    np.testing.assert_allclose(result.grid("current")[..., 1].mean(axis=1), result.effective_drift[1], rtol=1e-9)


@pytest.mark.parametrize("basis", ["p1", "fourier"])
def test_with_a_period_it_keeps_the_particles(basis):
    """Between two points, the density gains what the current brings in."""
    case = {"dimension": 1, "diffusion": 1, "potential": "2*cos(2*pi*x)", "drift": ["1 + 5*sin(2*pi*t)"], "period": 1}
    result = driftcell.solve(case | {"mesh": {"resolution": 128, "steps": 128}}, basis=basis)
    inside, step = np.linspace(0.2, 0.5, 601)[1::2], 1 / 128
    for t in (0.125, 0.5, 0.75):
        gain = 0.3 * (result.density(inside, t + step) - result.density(inside, t - step)).mean() / (2 * step)
        assert -np.diff(result.current([0.2, 0.5], t)[:, 0])[0] == pytest.approx(gain, abs=0.01)

"""The fields of a particle with continuous variables, against closed forms."""

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from support import INPUT

POINTS = np.random.default_rng(0).uniform(-3, 9, (7, 2))


def gaussian(v, mean=0.0, variance=1.0):
    return np.exp(-((v - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


@pytest.fixture(scope="module")
def underdamped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("underdamped")
    driftcell.solve(INPUT / "underdamped-1d.yaml", tolerance=1e-8, output=folder)
    return driftcell.load(folder)


def test_a_particle_with_mass_has_the_density_of_gibbs(underdamped):
    x, v = POINTS[:, 0], np.array([[-1.0], [0.5]])
    in_space = np.exp(-np.cos(x)) / i0(1)
    np.testing.assert_allclose(underdamped.density(x), in_space, atol=1e-5)
    np.testing.assert_allclose(underdamped.density(x, v=v), in_space * gaussian(v), atol=1e-5)
    np.testing.assert_allclose(underdamped.current(x, v=v)[..., 0], v * in_space * gaussian(v), atol=1e-4)
    np.testing.assert_allclose(underdamped.marginal("v", v), gaussian(v), atol=1e-6)
    np.testing.assert_allclose(
        underdamped.grid("density", v=0.5), underdamped.grid("density") * gaussian(0.5), atol=1e-5
    )


def test_a_portrait_and_an_export_cover_the_likely_velocities(underdamped, tmp_path):
    portrait = underdamped.plot("variables").axes[0].images[0]
    assert portrait.get_extent()[2:] == pytest.approx([-3.7, 3.7], abs=0.1)
    assert portrait.get_array().max() == pytest.approx(np.e / i0(1) * gaussian(0), rel=1e-2)
    with pytest.warns(UserWarning, match="means over v"):
        arrays = np.load(underdamped.export(tmp_path / "fields.npz")[0])
    np.testing.assert_allclose(arrays["marginal_v"], gaussian(arrays["values_v"]), atol=1e-6)


def test_a_free_particle_under_a_rocking_force_follows_it_in_time():
    velocity = {"range": "real", "drift": "3 + cos(t) - 2*v", "diffusion": 1}
    result = driftcell.solve(
        {"dimension": 1, "period": "2*pi", "drift": "v", "variables": {"v": velocity}}, tolerance=1e-6
    )
    mean = 1.5 + (2 * np.cos(1) + np.sin(1)) / 5
    assert result.density([0.3], t=1, v=2) == pytest.approx(gaussian(2, mean, 0.5), abs=1e-3)
    assert np.diff(result.corrector([0.3], t=1, v=[1, 2])[:, 0]) == pytest.approx(0.5, abs=1e-5)


def test_variables_that_do_nothing_leave_the_fields_of_an_oblique_cell():
    waves = {"parameters": {"p": "2*pi*(x - y/2)", "q": "2*pi*y"}, "drift": ["2*sin(q) + cos(p)", "1 + sin(p)"]}
    plain = {"dimension": 2, "cell": [[1, 0], [0.5, 1]], "diffusion": 1} | waves
    variables = {"h": {"range": [1, 3], "diffusion": 1}, "s": {"rates": [[0, 1], [3, 0]]}}
    without, result = (driftcell.solve(keys, tolerance=1e-8) for keys in (plain, plain | {"variables": variables}))
    for name, share in {"density": 1 / 8, "current": 1 / 8, "corrector": 1, "corrector_gradient": 1}.items():
        expected = getattr(without, name)(POINTS)
        np.testing.assert_allclose(getattr(result, name)(POINTS), expected, atol=1e-4)
        np.testing.assert_allclose(getattr(result, name)(POINTS, h=2.5, s=1), share * expected, atol=1e-4)
    assert result.marginal("h", [0.9, 1, 3, 3.1]) == pytest.approx([0, 0.5, 0.5, 0])
    assert np.isnan(result.corrector(POINTS, h=0)).all()
    with pytest.raises(driftcell.InputError, match="no variables"):
        without.density(POINTS, h=2)


@pytest.mark.parametrize("slant", [-0.6, 0.6])
def test_a_portrait_runs_along_the_lattice_vector_as_it_is_given(slant):
    variables = {name: {"period": 1, "diffusion": 1} for name in "ab"}
    case = {"dimension": 2, "cell": [[1, 0], [slant, 0.8]], "diffusion": 1, "potential": "sin(2*pi*y/0.8)"}
    figure = driftcell.solve(case | {"variables": variables}).plot("variables")
    (portrait,) = (axes.images[0] for axes in figure.axes if axes.get_xlabel() == "along lattice vector 2")
    densities = portrait.get_array()[0]
    assert portrait.get_extent()[:2] == pytest.approx([0, 1])
    assert densities.argmax() / len(densities) == pytest.approx(0.75, abs=0.01)

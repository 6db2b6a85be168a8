"""A result that was solved with no output: its grids, points, copies, files and pictures."""

import copy
import pickle

import meshio
import numpy as np
import pytest
from PIL import Image

import driftcell
from support import INPUT, command, contents

FLOW = {"dimension": 2, "cell": [1, 2], "diffusion": 0.3, "drift": ["1 + sin(pi*y)", "cos(2*pi*x) + sin(pi*y)"]}
LABELS = np.random.default_rng(1).random((5, 6, 7)) < 0.75
SCAN = {"form": "divergence", "mesh": {"image": LABELS}, "materials": {0: "solid", 1: {"diffusion": 2}}}
CASES = {
    "line": ({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)", "source": ["sin(2*pi*x)"]}, [9]),
    "plane": (FLOW, [12, 10]),
    "fourier": (FLOW | {"basis": "fourier"}, [12, 11]),
    "4d": ({"dimension": 4, "diffusion": 1, "drift": ["sin(2*pi*w)", 0, "cos(2*pi*(x + z))", 0]}, [4, 3, 5, 6]),
    "oblique": ({"dimension": 2, "cell": [[1, 0], [-0.5, 1]], "diffusion": 1, "drift": ["sin(2*pi*y)"] * 2}, [6, 8]),
    "fitted": ({"dimension": 2, "form": "divergence", "diffusion": 1, "solid": "hypot(x - .5, y - .5) < .3"}, [9, 11]),
    "period": (FLOW | {"period": 1, "drift": ["sin(2*pi*(x - t))", "sin(pi*y)"]}, [8, 6]),
}


def solve(case, resolution=None, **options):
    return driftcell.solve(case, resolution=resolution, estimate=False, **options)


@pytest.mark.parametrize("name", CASES)
def test_a_grid_holds_the_values_at_its_points_also_after_saving_and_pickling(name, tmp_path):
    case, counts = CASES[name]
    result, when = solve(case, counts), {"t": 0.3} if name == "period" else {}
    points = result.grid("points")
    assert points.shape == (*counts[::-1], len(counts))
    if name != "oblique":
        np.testing.assert_allclose(points[(1,) * len(counts)], np.divide(result.cell, counts))
    others = [driftcell.load(result.save(tmp_path)), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]
    for field in ("density", "current", "corrector", *["source_solution"] * ("source" in case)):
        values = result.grid(field, **when)
        np.testing.assert_allclose(values, getattr(result, field)(points, **when), atol=1e-7)
        for other in others:
            np.testing.assert_array_equal(other.grid(field, **when), values)
            np.testing.assert_allclose(*(getattr(each, field)(points + 0.01) for each in (other, result)))
    if name != "fitted":
        assert result.grid("current").reshape(-1, len(counts)).mean(axis=0) == pytest.approx(result.effective_drift)
    assert result.grid("corrector_gradient", **when).shape == (*points.shape, len(counts))


def test_the_gradient_on_a_grid_follows_the_time():
    result = solve(*CASES["period"])
    assert abs(result.grid("corrector_gradient", t=0.3) - result.grid("corrector_gradient", t=0.8)).max() > 0.1


@pytest.mark.parametrize("mesh", [{}, {"ends": "fixed"}, {"mirror": [True, False, False], "refine": 1}])
def test_the_grid_of_an_image_has_values_at_the_corners_of_its_pores(mesh):
    result, pores = solve(SCAN | {"mesh": {"image": LABELS, **mesh}}), LABELS
    if "mirror" in mesh:
        pores = np.kron(np.concatenate([pores, pores[..., ::-1]], axis=2), np.ones((2, 2, 2), bool))
    touched = np.pad(pores, (0, 1)) if "ends" in mesh else pores
    for axis in range(3):
        touched = touched | np.roll(touched, 1, axis)
    np.testing.assert_allclose(result.grid("density"), touched / LABELS.mean())
    np.testing.assert_array_equal(np.isfinite(result.grid("corrector")[..., 2]), touched)


def test_the_current_of_a_shear_is_its_drift_at_points_of_any_shape():
    result = solve({"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 0.5], "basis": "fourier"}, 8)
    points = np.random.default_rng(0).uniform(-2, 2, (3, 2, 4, 2))
    exact = np.stack([np.sin(2 * np.pi * points[..., 1]), np.full((3, 2, 4), 0.5)], axis=-1)
    np.testing.assert_allclose(result.current(points), exact, atol=1e-8)
    assert result.corrector_gradient(points).shape == (3, 2, 4, 2, 2) and result.density([0, 1]).shape == (1,)
    with pytest.raises(driftcell.InputError, match=r"np\.stack"):
        result.density(np.meshgrid(range(3), range(4)))


def test_what_has_no_grid_or_no_picture_says_so():
    result = solve(FLOW, 8)
    for call, message in {
        lambda: result.grid("corrector_1"): r"The names are: density.*\[..., j\]",
        lambda: result.grid("source_solution"): "no source",
        lambda: result.plot("period"): "It has: density, correctors, ellipse",
        lambda: result.plot(through=[0, 0]): "^through: a 2D cell",
        lambda: result.export("a.csv"): "Export to .npz",
        lambda: solve(INPUT / "discs-2d.yaml", refine=0).grid("density"): r"result\.density\(points\)",
    }.items():
        with pytest.raises(driftcell.InputError, match=message):
            call()


def test_a_result_of_python_functions_is_pickled_without_them():
    result = solve({"dimension": 2, "diffusion": 1, "potential": lambda x, y: np.cos(2 * np.pi * x)}, 32)
    points = result.grid("points")
    result.density(points)  # which leaves a locator behind
    other = pickle.loads(pickle.dumps(driftcell.SolveError("missed", result))).result
    assert other.to_dict() == result.to_dict()
    np.testing.assert_allclose(other.density(points), result.density(points))
    np.testing.assert_array_equal(copy.deepcopy(result).density(points + 0.01), result.density(points + 0.01))


def test_a_saved_result_is_a_run_to_the_commands_and_keeps_other_cases(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    result = solve(SCAN)
    folder = result.save("~/run")
    assert folder == tmp_path / "run" and driftcell.load("~/run").to_dict() == result.to_dict()
    assert command("plot", folder, "--output", "a.png", cwd=tmp_path).returncode == 0
    for path in (folder / "fields.xdmf", *result.export("~/a.vtu")):
        np.testing.assert_allclose(meshio.read(path).point_data["density"], 1 / LABELS.mean())
    before = contents(folder)
    driftcell.load(folder).save(folder, overwrite=True)
    with pytest.raises(driftcell.InputError, match=r"different case.*overwrite=True"):
        solve(FLOW, 8).save(folder)
    assert contents(folder) == before
    solve(SCAN, output="~/run").save(folder)
    solve(FLOW, 8, fields=False).save(folder, overwrite=True)
    assert driftcell.load(folder).no_fields and list(contents(folder)) == [folder / "result.json"]
    assert not (tmp_path / "~").exists()


@pytest.mark.parametrize("functions", [False, True])
def test_pure_diffusion_shows_its_medium_and_the_flux_through_it(functions, tmp_path):
    layers = (lambda x, y: 1 + 3 * (y > 0.5)) if functions else "1 + 3*(y > 0.5)"
    figure = solve({"dimension": 2, "form": "divergence", "diffusion": layers}, 8).plot("density")
    medium, along, across = (axes for axes in figure.axes if axes.get_title())
    assert (medium.get_xlabel(), medium.get_ylabel()) == ("$x$", "$y$")
    for axes, values in ((medium, [1, 4]), (along, [1, 4]), (across, [1.6, 1.6])):
        np.testing.assert_allclose(axes.images[0].get_array()[[10, -10], 7], values, rtol=1e-6)
    (tmp_path / "a.png").write_bytes(figure._repr_png_())
    assert Image.open(tmp_path / "a.png").width <= 1000

"""Effective diffusion of images, against closed forms and a dense oracle."""

import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import driftcell
from mesh.voxel_cases import dense_conductivity, image_case, noise, solved
from support import INPUT, execute

TWO = {1: {"diffusion": 1}, 2: {"diffusion": 10}}


@pytest.mark.parametrize("axis", range(3))
def test_layers_give_their_means_with_unequal_spacing(tmp_path, axis):
    image = np.moveaxis(np.broadcast_to([1, 2, 2, 2, 1], (2, 3, 5)), -1, 2 - axis)
    result = solved(tmp_path, image, TWO, {"spacing": [1e-6, 3e-6, 0.5e-6]})
    means = np.full(3, 0.4 + 0.6 * 10)
    means[axis] = 1 / (0.4 + 0.6 / 10)
    assert_allclose(result.effective_diffusion, np.diag(means), atol=1e-10)
    assert_allclose(result.lower_bound, means, rtol=1e-9)
    assert_allclose(result.tortuosity, 6.4 / means)


def test_anisotropic_layers(tmp_path):
    rest = np.array([[0, 0.2, 0.3], [0.2, 0, 0.5], [0.3, 0.5, 0]])
    materials = {1: {"diffusion": rest + 10 * np.eye(3)}, 2: {"diffusion": rest + np.eye(3)}}
    result = solved(tmp_path, np.broadcast_to([1, 1, 2, 2], (3, 2, 4)), materials)
    exact = rest + np.diag([20 / 11, 5.5, 5.5])
    assert_allclose(result.effective_diffusion, exact, atol=1e-10)
    assert_allclose(result.lower_bound, exact.diagonal(), rtol=1e-9)


@pytest.mark.parametrize("method", ["regular", "cordes"])
def test_the_nondivergence_form_has_the_harmonic_mean(tmp_path, method):
    """With a scalar diffusion r is proportional to 1/a, so every direction has the harmonic mean."""
    result = solved(tmp_path, np.broadcast_to([1, 1, 1, 2, 2, 2], (4, 6)), TWO, form="nondivergence", method=method)
    assert_allclose(result.effective_diffusion, np.eye(2) * 20 / 11, atol=1e-7)
    assert not {"lower_bound", "tortuosity"} & set(result.to_dict())


SHAPES = [(1,), (5,), (1, 1), (1, 6), (2, 2), (6, 7), (1, 1, 1), (1, 4, 5), (4, 1, 2), (2, 2, 2), (3, 4, 4), (4, 3, 1)]


@pytest.mark.parametrize("solid", [0, 0.3, 0.55])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_random_images_match_the_dense_oracle(tmp_path, shape, solid):
    n, image = len(shape), noise(shape, sum(shape), solid, fluids=2)
    image.flat[0] = 1
    spacing, diffusions = [1.0, 0.7, 2.3][:n], {1: np.eye(n) + 0.3, 2: np.diag([5.0, 2, 9][:n])}
    materials = {0: "solid", **{label: {"diffusion": matrix} for label, matrix in diffusions.items()}}
    result = solved(tmp_path, image, materials, {"spacing": spacing})
    exact = dense_conductivity(image, diffusions, spacing)
    assert_allclose(result.porosity * result.upper_bound, exact, atol=1e-9)
    assert_allclose(result.porosity, np.mean(image > 0))
    assert [value is None for value in result.tortuosity] == list(exact.diagonal() < 1e-9)
    assert not [warning for warning in result.warnings if "failed" in warning]


def test_crop_refine_and_mirror_are_the_edited_image(tmp_path):
    image = noise((5, 6, 7), 1, 0.3)
    keys = {"crop": [[1, 5], [0, 3], [2, 5]], "refine": 1, "mirror": [True, False, True], "spacing": [2, 4, 6]}
    edited = np.pad(image[2:5, 0:3, 1:5], [(0, 3), (0, 0), (0, 4)], "symmetric").repeat(2, 0).repeat(2, 1).repeat(2, 2)
    result, expected = solved(tmp_path, image, mesh=keys), solved(tmp_path, edited, mesh={"spacing": [1, 2, 3]})
    assert (result.resolution, result.cell) == ([16, 6, 12], [16, 12, 36])
    assert_allclose(result.effective_diffusion, expected.effective_diffusion, atol=1e-12)


def test_formulas_see_the_position_in_units_of_the_spacing(tmp_path):
    materials = {1: {"diffusion": "1 + y"}, 0: "solid"}
    result = solved(tmp_path, [[0, 0], [1, 1], [1, 1], [0, 0]], materials, {"spacing": [1, 3]})
    assert_allclose(result.effective_diffusion, [[7, 0], [0, 0]], atol=1e-12)
    assert_allclose(result.tortuosity[0], 1)
    assert "lower_bound" not in result.to_dict()
    assert any("no lower bound, because materials.1.diffusion" in warning for warning in result.warnings)


@pytest.mark.parametrize("contrast", [999, 1e6])
def test_high_contrasts_converge_and_keep_kellers_duality(tmp_path, contrast):
    """In 2D, swapping the two materials gives σ_xx σ'_yy = contrast, which the bounds must enclose."""
    image = noise((24, 24), 3, 0.7).repeat(3, 0).repeat(3, 1)
    first, second = (
        solved(tmp_path, labels, {0: {"diffusion": 1}, 1: {"diffusion": contrast}}) for labels in (image, 1 - image)
    )
    upper = first.upper_bound[0, 0] * second.upper_bound[1, 1]
    assert first.lower_bound[0] * second.lower_bound[1] <= 1.1 * contrast <= 1.1 * upper
    for result in (first, second):
        assert max(solve["residual"] for solve in result.solves) < 2e-8
        assert not [warning for warning in result.warnings if "failed" in warning]


def test_walls_do_not_slow_the_solver(tmp_path):
    """Large enough for several levels, with many closed pores."""
    result = solved(tmp_path, noise((90, 90), 5, 0.35).repeat(3, 0).repeat(3, 1))
    assert max(solve["iterations"] for solve in result.solves) < 45
    assert not [warning for warning in result.warnings if "failed" in warning]


def test_fields_are_found_at_points(tmp_path):
    case = image_case(tmp_path, [[1, 1, 2, 2], [0, 0, 0, 0]], {0: "solid", **TWO}, {"spacing": [0.5, 2]})
    driftcell.solve(case, estimate=False, output=tmp_path / "out")
    result, points = driftcell.load(tmp_path / "out"), [[0.3, 0.5], [1.7, 1.9], [1, 3]]
    assert_allclose(result.density(points), [2, 2, 0])
    assert_allclose(result.corrector_gradient(points)[:, 0, 0], [9 / 11, -9 / 11, np.nan], atol=1e-7)


def test_the_example_is_what_its_script_makes(tmp_path):
    assert execute([sys.executable, INPUT / "make_grains.py", tmp_path / "made.tiff"]).returncode == 0
    image = tifffile.imread(INPUT / "grains-3d.tiff")
    assert np.array_equal(tifffile.imread(tmp_path / "made.tiff"), image)
    result = driftcell.solve(INPUT / "grains-3d.yaml")
    assert_allclose(result.porosity, np.mean(image != 255))
    assert np.all(result.lower_bound < result.effective_diffusion.diagonal())
    assert (result.ends, result.warnings) == ("periodic", [])

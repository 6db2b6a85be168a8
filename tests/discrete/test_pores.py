"""Blocked directions, separate clusters, and what walls rule out."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell import InputError
from mesh.voxel_cases import drawn, image_case, noise, solved

CHANNEL_AND_PORE = drawn("...... #.#### ###### ##..## ######")  # with a dead end


def drifting(drift):
    return {0: "solid", 1: {"diffusion": 1, "drift": drift}}


@pytest.mark.parametrize("materials", [{1: {"diffusion": 3}}, {0: "solid", 1: {"diffusion": 3}}])
def test_an_open_image_has_tortuosity_one(tmp_path, materials):
    result = driftcell.solve(image_case(tmp_path, np.ones((3, 4, 5), int), materials))
    assert result.porosity == 1
    assert_allclose(result.tortuosity, 1)
    assert_allclose(result.lower_bound, 3)
    assert result.error_estimate < 1e-9


def test_straight_channels_and_closed_pores(tmp_path):
    result = solved(tmp_path, drawn("..... ##### #..#. ##### ..... ..... #####"))
    assert_allclose([result.porosity, result.open_porosity], [18 / 35, 15 / 35])
    assert_allclose(result.effective_conductivity[0, 0], 15 / 35)
    assert result.effective_diffusion[1].tolist() == [0, 0]
    assert not np.signbit(result.effective_diffusion).any()
    assert result.tortuosity == [pytest.approx(18 / 15), None]
    assert_allclose(result.lower_bound, [15 / 18, 0])


@pytest.mark.parametrize(
    "image",
    [
        np.indices((4, 4)).sum(axis=0) % 2,
        np.indices((2, 4, 4)).sum(axis=0) % 2,
        np.eye(3, dtype=int)[:, :, None] * np.eye(3, dtype=int),
        drawn("..### #..## ##... #####"),  # it touches both faces, but does not meet itself
    ],
    ids=["corners", "edges", "corners-3d", "offset"],
)
def test_nothing_passes_without_a_face(tmp_path, image):
    result = driftcell.solve(image_case(tmp_path, image))
    assert not result.effective_diffusion.any()
    assert not result.lower_bound.any()
    assert (result.tortuosity, result.open_porosity, result.error_estimate) == ([None] * image.ndim, 0, 0)


def test_a_weak_link_is_not_a_blocked_one(tmp_path):
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 1e-12}}
    result = solved(tmp_path, [[1, 1, 1, 2], [0, 0, 0, 0]], materials)
    assert_allclose(result.effective_diffusion[0, 0], 4e-12, rtol=1e-6)
    assert result.tortuosity[0] is not None


def test_an_oblique_channel_conducts_only_along_itself(tmp_path):
    result = solved(tmp_path, drawn("..## #..# ##.. .##."), mesh={"spacing": [1, 2]})
    diffusion = result.effective_diffusion
    assert diffusion[0, 0] > 0.05
    assert_allclose(diffusion, diffusion[0, 0] * np.outer([1, 2], [1, 2]), rtol=1e-13)
    assert np.all((result.lower_bound > 0.4 * diffusion.diagonal()) & (result.lower_bound < diffusion.diagonal()))
    assert any("obliquely" in warning for warning in result.warnings)


def test_correctors_have_mean_zero_in_each_cluster(tmp_path):
    result = solved(tmp_path, CHANNEL_AND_PORE)
    assert_allclose(result.corrector([[3, 3.5], [2.5, 3.25]]), [[0, 0], [0.5, 0.25]], atol=1e-7)


def test_walls_take_no_flux(tmp_path):
    """A drift against a wall piles the particles up as exp(by), and one along it carries them all."""
    result = solved(tmp_path, drawn("... ... ###"), drifting([0.7, 1]), {"refine": 4})
    y = np.array([0.25, 1, 1.75])
    assert_allclose(result.density(np.column_stack([y, y])), 3 * np.exp(y) / np.expm1(2), rtol=2e-3)
    assert_allclose(result.effective_drift, [0.7, 0], atol=1e-7)
    assert_allclose(result.effective_diffusion, [[1, 0], [0, 0]], atol=1e-3)


def test_with_a_drift_closed_pores_count_by_their_volume(tmp_path):
    alone = CHANNEL_AND_PORE * (np.arange(5) < 2)[:, None]
    whole, part = (solved(tmp_path, image, drifting([1, 0.5]), {"refine": 2}) for image in (CHANNEL_AND_PORE, alone))
    assert_allclose(whole.effective_drift, 7 / 9 * part.effective_drift, rtol=1e-6)
    assert_allclose(whole.effective_diffusion, 7 / 9 * part.effective_diffusion, rtol=1e-6)
    assert any("2 separate clusters" in warning and "22.22%" in warning for warning in whole.warnings)


def test_channels_must_share_their_drift(tmp_path):
    channels = drawn(".... #### .... .... ####")
    result = solved(tmp_path, channels, drifting([2, 0]))
    assert_allclose(result.effective_drift, [2, 0])
    assert_allclose(result.effective_diffusion, [[1, 0], [0, 0]], atol=1e-9)
    with pytest.raises(InputError, match=r"2 separate channels.* from 0\.5 to 3"):
        solved(tmp_path, channels, drifting(["y", 0]))


def test_a_potential_shares_the_particles_among_clusters(tmp_path):
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 5}}
    result = solved(
        tmp_path, [[1] * 3, [0] * 3, [2] * 3, [0] * 3], materials, {"refine": 2}, potential="cos(pi*(y - 0.5)/2)"
    )
    cosine = np.cos(np.pi * ((np.arange(1000) + 0.5) / 1000 - 0.5) / 2)
    shares = np.exp([-cosine, cosine]).sum(axis=1)
    assert_allclose(result.effective_diffusion[0, 0], np.average([1, 5], weights=shares), rtol=1e-5)
    assert any("exp(-V)" in warning for warning in result.warnings)


def test_a_source_solution_has_mean_zero_in_each_cluster(tmp_path):
    """∇u = −F in a closed pore."""
    result = solved(tmp_path, drawn("..#...# #######"), source=[1, 0])
    assert_allclose(result.source_solution([[0.5, 0.5], [1, 0.5], [4.5, 0.2], [5.5, 0.5]]), [0.5, 0, 0, -1], atol=1e-7)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"form": "nondivergence"}, "needs form: divergence"), ({"method": "cordes"}, "cordes does not")],
)
def test_walls_need_the_regular_scheme_in_divergence_form(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        solved(tmp_path, CHANNEL_AND_PORE, **keys)
    with pytest.raises(InputError, match=cause):
        driftcell.solve(triangulated(tmp_path, 1 - np.pad([[1]], 1)) | keys)


def triangulated(folder, image):
    """A case whose mesh file has holes where the image is solid."""
    rows, columns = image.shape
    points = np.indices((1, rows + 1, columns + 1)).reshape(3, -1)[::-1].T + np.array([-2.5, 7, 0])
    first = (np.argwhere(image) @ [columns + 1, 1])[:, None]
    cells = np.concatenate([first + np.array([0, step, columns + 2]) for step in (1, columns + 1)])
    meshio.write_points_cells(folder / "holes.vtu", points, [("triangle", cells)])
    return {"form": "divergence", "diffusion": 1, "mesh": {"file": str(folder / "holes.vtu")}}


def test_holes_in_a_mesh_file_are_solid(tmp_path):
    image = drawn("...... #.#### ###### ##..## ###### ......")
    from_file, from_image = driftcell.solve(triangulated(tmp_path, image), estimate=False), solved(tmp_path, image)
    assert_allclose(from_file.effective_conductivity, from_image.porosity * from_image.upper_bound, rtol=1e-10)
    assert_allclose(from_file.open_porosity, 13 / 36)
    assert from_file.tortuosity[1] is None


def test_many_closed_pores_do_not_break_a_solve_with_drift(tmp_path):
    """A weak drift meets the mobility that Einstein's relation gives."""
    image = noise((14, 14, 14), 0, 0.55)
    still, driven = solved(tmp_path, image), solved(tmp_path, image, drifting([1e-4, 0, 0]))
    assert_allclose(driven.effective_drift / 1e-4, still.upper_bound[0], atol=1e-4)
    assert_allclose(driven.effective_diffusion, still.upper_bound, atol=1e-4)
    assert not [warning for warning in driven.warnings if "failed" in warning]


def test_closed_pores_do_not_stall_the_invariant_measure(tmp_path):
    image = noise((10, 10, 10), 1, 0.6).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    result = solved(tmp_path, image, drifting([0.2, 0, 0]))
    assert result.open_porosity < result.porosity
    assert max(solve["iterations"] for solve in result.solves) < 40

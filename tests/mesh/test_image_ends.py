"""An image is periodic if its opposite faces match, and is otherwise measured between them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from mesh.face_families import KINDS, NOISES, SHAPES, blobs, family, foam, is_judged_periodic
from mesh.voxel_cases import PORES, drawn, image_case

AUTO = {"ends": "auto"}
CROP, PERIOD = (blobs((14, 16, 18), np.random.default_rng(1), periodic).clip(0, 1) for periodic in (False, True))


@pytest.mark.parametrize(("kind", "periodic"), [entry for entry in KINDS if entry != (foam, False)])
def test_families_of_images_are_told_apart(kind, periodic):
    shapes = SHAPES["2D"], SHAPES["small 3D"]
    images = [image for shape in shapes for noise in NOISES for image in family(kind, shape, noise, periodic, 10)]
    assert sum(is_judged_periodic(image) != periodic for image in images) <= (2 if periodic else 1)


def test_crops_of_a_foam_are_found_in_three_dimensions():
    """In a plane, a wall that runs along a layer changes as much as the seam does, and a tenth are missed."""
    assert not any(
        is_judged_periodic(image) for noise in NOISES for image in family(foam, SHAPES["3D"], noise, False, 4)
    )


@pytest.mark.parametrize(
    ("image", "ends", "reason"), [(CROP, "fixed", "do not match"), (PERIOD, "periodic", "faces match")]
)
def test_the_choice_is_made_printed_and_stored(tmp_path, image, ends, reason):
    case = {"form": "divergence", "mesh": {"image": image}, "materials": PORES}
    result = driftcell.solve(case, output=tmp_path / "out", fields=False)
    for found in (driftcell.load(result.folder), driftcell.check(case)):
        assert found.ends == ends and reason in found.ends_reason and f"{ends} ({found.ends_reason})" in str(found)
    stated = driftcell.solve(image_case(tmp_path, image, mesh={"ends": ends}), output=result.folder, resume=True)
    assert all(solve["restored"] for solve in stated.solves)
    assert_allclose(result.effective_diffusion, stated.effective_diffusion, atol=1e-12)


@pytest.mark.parametrize("mirror", [True, False, [False, False, True]])
def test_any_mirror_means_periodic_ends(tmp_path, mirror):
    assert driftcell.check(image_case(tmp_path, CROP, mesh={**AUTO, "mirror": mirror})).ends == "periodic"


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"materials": {0: "solid", 1: {"diffusion": 1, "drift": [1, 0, 0]}}}, "materials.1.drift"),
        ({"potential": "sin(pi*x/9)"}, "potential"),
        ({"source": [1, 0, 0]}, "source"),
        ({"macro": {"load": 1}}, "macro"),
        ({"period": 1, "materials": {0: "solid", 1: {"diffusion": "2 + sin(2*pi*t)"}}}, "period"),
        ({"form": "nondivergence", "materials": {0: {"diffusion": 2}, 1: {"diffusion": 1}}}, "form"),
    ],
)
def test_what_needs_a_period_is_refused_on_a_crop(tmp_path, keys, key):
    with pytest.raises(driftcell.InputError, match=f"{key}: .*needs a periodic cell.*mesh.mirror: true"):
        driftcell.check(image_case(tmp_path, CROP, mesh=AUTO) | keys)
    assert driftcell.check(image_case(tmp_path, PERIOD, mesh=AUTO) | keys).ends == "periodic"


def test_an_axis_that_only_the_seam_blocks_leaves_the_ends_in_doubt(tmp_path):
    with pytest.raises(driftcell.InputError, match=r"mesh\.ends: along x, pores join"):
        driftcell.solve(image_case(tmp_path, drawn("..## #..# ##.. ####"), mesh=AUTO))


@pytest.mark.parametrize(("image", "ends"), [(CROP, "fixed"), (PERIOD, "periodic")])
def test_data_decide_as_labels_do(tmp_path, image, ends):
    data = {"D": 1 + 4 * image + np.random.default_rng(0).random(image.shape)}
    assert driftcell.check(image_case(tmp_path, 0 * image, {0: {"diffusion": "D"}}, AUTO, data=data)).ends == ends


@pytest.mark.parametrize("periodic", [False, True])
def test_a_large_image_is_judged_from_its_census(tmp_path, periodic):
    (image,) = family(blobs, (1030, 1030), 0.15, periodic, 1)
    case = image_case(tmp_path, image, {0: "solid", "others": PORES[1]}, AUTO)
    assert driftcell.check(case).ends == ("periodic" if periodic else "fixed")

"""Ranges, `others`, truth values and a diffusion of 0 mean what the single labels and `solid` do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import driftcell
from driftcell import InputError
from driftcell.readers.images import labels
from driftcell.readers.label_keys import image_spans
from mesh.voxel_cases import PORES, image_case, noise, solved
from readers import making
from readers.image_writers import array_file

FLAT, FLUID = noise((6, 7), 0, 0.2), PORES[1]


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u8", "f4"])
def test_ranges_and_others_against_comparisons(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(labels, "_SLAB_VOXELS", 100)
    greys = np.random.default_rng(1).integers(0 if "u" in dtype else -100, 100, (9, 6, 7))
    np.save(tmp_path / "a.npy", greys.astype(dtype))
    spans = image_spans(["60..100000", "others", "-50 .. 10", "11", "-900..-800"])
    image = labels.LabelImage(array_file(tmp_path / "a.npy"), tuple(map(range, (7, 6, 9))), spans)
    expected = np.select([greys >= 60, (greys >= -50) & (greys <= 10), greys == 11], [0, 2, 3], 1)
    assert_array_equal(image.materials([np.arange(side) for side in (7, 6, 9)]), expected)
    for parts in (1, 3, 7):
        changes = sum(image.census([False] * 5, part, parts).changes[2] for part in range(parts))
        assert_array_equal(changes, (expected != np.roll(expected, -1, 0)).sum(axis=(1, 2)))


@pytest.mark.parametrize(
    "materials",
    [
        {False: "solid", True: FLUID},
        {"false": "solid", "Others": FLUID},
        {0: {"diffusion": 0}, 1: FLUID},
        {0: {"diffusion": [["D", 0], [0, "0.0"]]}, "1..9": FLUID, "others": "solid"},
    ],
)
def test_other_spellings_of_pores(tmp_path, materials):
    expected = solved(tmp_path, FLAT)
    driftcell.solve(image_case(tmp_path, FLAT > 0, materials, parameters={"D": 0}), output=tmp_path / "out")
    result = driftcell.load(tmp_path / "out")
    assert result.porosity == expected.porosity
    assert_allclose(result.effective_diffusion, expected.effective_diffusion, atol=1e-8)
    assert "unused_material" not in [found["code"] for found in result.diagnostics]


@pytest.mark.parametrize(
    ("materials", "cause"),
    [
        ({"0..1": FLUID, "1..2": "solid"}, "label 1 is given twice.*both its ends"),
        ({"True": FLUID, 1: "solid"}, "twice"),
        ({"1..0": FLUID}, "Write 0..1"),
        ({"0-1": FLUID}, "ranges such as 0..127"),
        ({0: {"diffusion": 0, "drift": [1, 0]}, 1: FLUID}, "materials.0.diffusion"),
        ({0: {"diffusion": [0, 1]}, 1: FLUID}, "materials.0.diffusion"),
    ],
)
def test_bad_keys_are_named(tmp_path, materials, cause):
    with pytest.raises(InputError, match=cause):
        solved(tmp_path, FLAT, materials)


def test_absent_labels_get_one_warning(tmp_path):
    result = solved(tmp_path, FLAT, PORES | dict.fromkeys(range(2, 40), FLUID))
    (text,) = [found["text"] for found in result.diagnostics if found["code"] == "unused_material"]
    assert "materials 2, 3, " in text


def test_the_keys_on_a_mesh_file(tmp_path):
    path = making.write(tmp_path / "a.vtu", *making.grid(4, 2), label=lambda x, _: (4 * x).astype(int))
    left, right = making.TWO.values()
    for materials in ({"0..1": left, "others": right}, {False: left, True: left, "2..9": right, "others": FLUID}):
        making.assert_layers(result := making.solve(path, materials))
        assert not result.warnings
    result = making.solve(path, {"0..1": left, "2..3": right, 7: left, "8..9": "solid"})
    assert result.warnings == ["The materials 7, 8..9 have no 2D cells in the mesh."]
    assert making.solve(path, {0: {"diffusion": 0}, "others": left}).porosity == pytest.approx(0.75)
    assert "same cells" in making.refusal(path, {"0..2": left, "2..3": right})
    assert "'7' has no 2D cells" in making.refusal(path, {7: left, "others": right})


def test_a_group_called_others_wins(tmp_path):
    def groups(add, left, right):
        add([left], 1, "others")
        add([right], 2, "ore")

    path = making.gmsh_layers(tmp_path / "a.msh", 2, groups)
    assert "no material for the label 2 'ore'" in making.refusal(path, {"others": FLUID})

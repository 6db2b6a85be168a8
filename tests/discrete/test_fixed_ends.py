"""The experiment between two electrodes, on images and on mesh files."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from mesh.voxel_cases import PORES, dense_fixed_conductivity, drawn, image_case, noise, solved
from readers import making
from readers.making import mesh_of
from support import command

FIXED = {"ends": "fixed"}
STAIRS = drawn("..## #..# ##.. ####")  # joins the faces across x, in different rows; touches one face across y


def file_case(path, materials=making.TWO, refine=0, **keys):
    return making.case(path, materials, **keys) | {"mesh": {"file": str(path), "refine": refine, **FIXED}}


def solved_file(*arguments, **keys):
    return driftcell.solve(file_case(*arguments, **keys), estimate=False)


def unmatched_layers(path, n):
    """Equal layers across x, whose nodes are shifted along every face, and differently on each."""
    nodes, boxes = making.grid(*[4] * n)
    nodes += np.random.default_rng(0).uniform(-0.04, 0.04, nodes.shape) * (nodes % 0.5 > 0)
    return making.write(path, nodes + 3, boxes, label=lambda x, *_: 1 + (x > 3.5))


def texts(result, code):
    return [text for text, found in zip(result.warnings, result.diagnostics, strict=True) if found["code"] == code]


@pytest.mark.parametrize("seed", range(30))
def test_random_images_against_the_dense_oracle(tmp_path, seed):
    random, n = np.random.default_rng(seed), 1 + seed % 3
    image = noise(random.integers(1, (20, 10, 6)[n - 1], n), seed, random.choice([0, 0.1, 0.3, 0.5]), fluids=2)
    image.flat[0] = 1
    roots, spacing = random.normal(size=(2, n, n)), random.uniform(0.5, 2, n)
    diffusions = dict(enumerate(roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(n), 1))
    materials = {0: "solid"} | {label: {"diffusion": tensor} for label, tensor in diffusions.items()}
    petsc = [{}, {"pc_type": "gamg"}, {"pc_type": "lu"}, {"pc_type": "mg"}][seed % 4]
    result = solved(tmp_path, image, materials, {**FIXED, "spacing": spacing}, petsc=petsc)
    expected = dense_fixed_conductivity(image, diffusions, spacing)
    assert_allclose(result.porosity * result.upper_bound, expected, atol=1e-10)
    assert not result.effective_diffusion[expected < 1e-10].any() and not result.effective_drift.any()
    assert [tortuosity is None for tortuosity in result.tortuosity] == list(expected.diagonal() < 1e-10)
    assert result.porosity == pytest.approx((image > 0).mean())
    assert (result.resolution, result.cell) == (list(image.shape[::-1]), pytest.approx(spacing * image.shape[::-1]))


def test_a_mirrored_image_gives_the_same(tmp_path):
    image = noise((6, 7), 3, 0.2)

    def gap(refine):
        fixed, mirrored = (
            solved(tmp_path, image, mesh={**keys, "refine": refine}) for keys in (FIXED, {"mirror": True})
        )
        return np.abs(fixed.upper_bound.diagonal() / mirrored.upper_bound.diagonal() - 1).max()

    # In 2D the elements of an isotropic material are the five-point stencil, which reflection leaves alone.
    assert gap(0) < 1e-9 and gap(2) < 1e-9


def test_a_formula_need_not_be_periodic(tmp_path):
    case = image_case(tmp_path, np.ones((2, 4), int), {1: {"diffusion": "1 + x"}}, {**FIXED, "spacing": 0.25})
    result = driftcell.solve(case, tolerance=1e-6)
    assert_allclose(result.effective_diffusion, np.diag([1 / np.log(2), 1.5]), rtol=1e-6)
    assert [found["code"] for found in result.diagnostics] == ["no_lower_bound"]


def test_clusters_without_current_have_a_constant_value(tmp_path):
    result = solved(tmp_path, drawn("...... ###### ..##.. ###### ##..## ######"), mesh=FIXED)
    assert (result.porosity, result.open_porosity) == pytest.approx((12 / 36, 6 / 36))
    assert_allclose(result.effective_conductivity, np.diag([1 / 6, 0]), atol=1e-12)
    points = np.array([[1.5, 0.5], [1.5, 2.5], [4.5, 2.5], [6, 2.5], [2.5, 4.5]])
    assert_allclose(points + result.corrector(points), [[1.5, 0], [0, 2.5], [6, 2.5], [6, 2.5], [3, 4.5]], atol=1e-7)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_layers_whose_faces_do_not_match(tmp_path, n):
    path = unmatched_layers(tmp_path / "a.vtu", n)
    assert n == 1 or "mesh.ends: fixed" in making.refusal(path)
    result = solved_file(path, refine=1)
    making.assert_layers(result)
    assert (result.porosity, result.open_porosity, result.warnings) == (1, 1, [])
    assert result.tortuosity[0] == pytest.approx(5.5 / (20 / 11))
    slopes = result.corrector_gradient([[3] * n, [4] * n])[:, 0, 0]
    assert_allclose(slopes, [20 / 11 - 1, 2 / 11 - 1], atol=1e-6)
    with pytest.raises(driftcell.InputError, match="outside the cell"):
        result.corrector([[4.1] * n])


@pytest.mark.parametrize("shape", [(7, 6), (4, 3, 5)])
def test_holes_that_cut_the_faces(tmp_path, shape):
    image, n = noise(shape, 5, 0.3, fluids=2), len(shape)
    result = solved_file(mesh_of(tmp_path / "a.vtu", image))
    expected = dense_fixed_conductivity(image, {1: np.eye(n), 2: 10 * np.eye(n)}, np.ones(n))
    assert expected.any()
    assert_allclose(result.effective_conductivity, expected, atol=1e-9)
    assert [found["code"] for found in result.diagnostics if found["code"] != "blocked_direction"] == []
    assert [note["code"] for note in result.notes] == ["holes"]


@pytest.mark.parametrize("refine", [0, 2])
def test_a_corner_on_a_face_is_no_contact(tmp_path, refine):
    nodes, cells = [[0, 0], [1, 0], [1, 0.5], [1, 1], [0, 1]], [[0, 2, 4], [0, 1, 2], [2, 3, 4]]
    path = making.write(tmp_path / "a.vtu", nodes, cells, label=lambda x, _: 1 + (x > 0.5))
    assert solved_file(path, {1: {"diffusion": 1}, 2: "solid"}, refine).tortuosity == [None, None]


@pytest.mark.parametrize("ends", ["fixed", "periodic"])
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_cell_that_is_blocked_every_way_has_no_error(tmp_path, ends, tolerance):
    path = making.write(tmp_path / "a.vtu", *making.grid(3, 3), label=lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.1)
    case = making.case(path, PORES) | {"mesh": {"file": str(path), "ends": ends}}
    result = driftcell.solve(case, tolerance=tolerance)
    assert result.error_estimate == 0 and not result.effective_diffusion.any()
    assert [found["code"] for found in result.diagnostics] == ["blocked_direction"]


def test_a_face_that_is_not_flat_is_refused(tmp_path):
    nodes, boxes = making.grid(4, 4)
    nodes[(nodes == [1, 0.5]).all(axis=1), 0] -= 0.002
    path = making.write(tmp_path / "a.vtu", nodes, boxes)
    assert "just short of a face" in making.refusal(path, None, mesh=FIXED)
    assert making.solve(path, None, mesh=FIXED | making.CRACK).porosity < 1


def test_a_periodic_cell_says_where_only_its_seam_blocks(tmp_path):
    nodes, boxes = making.grid(range(5), range(5))
    path = making.write(tmp_path / "a.vtu", nodes, boxes, label=lambda x, y: STAIRS[np.int_(y), np.int_(x)])
    for result in solved(tmp_path, STAIRS, mesh={"refine": 1}), making.solve(path, PORES, 1):
        inside, at_seam = texts(result, "blocked_direction")
        assert "along y," in inside and "mesh.ends" not in inside
        assert "Along x " in at_seam and "mesh.ends: fixed" in at_seam
    for result in solved(tmp_path, STAIRS, mesh=FIXED), solved_file(path, PORES):
        assert texts(result, "blocked_direction") == [inside] and result.effective_diffusion[0, 0] > 0
    # These pores reach both faces across x only by way of the seam across y.
    (text,) = texts(solved(tmp_path, drawn("..## #### #### #...")), "blocked_direction")
    assert "mesh.ends" not in text


def test_the_commands(tmp_path):
    case = image_case(tmp_path, STAIRS, mesh={"ends": "Fixed"})
    (tmp_path / "case.json").write_text(json.dumps(case))
    for words in "check case.json", "run case.json --output a", "export a a.vtu", "plot a", "study case.json":
        done = command(*words.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    stored = driftcell.load(tmp_path / "a")
    assert_allclose(stored.corrector([[0, 0.5], [4, 2.5]]), [[0, -0.5], [0, -2.5]], atol=1e-9)
    assert len(stored.fields.arrays["mesh/points"]) == stored.vertices == 14
    with pytest.raises(driftcell.InputError, match=r"ends \(fixed there, none here\)"):
        driftcell.solve(image_case(tmp_path, STAIRS), output=tmp_path / "a")


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"materials": {0: "solid", 1: {"diffusion": 1, "drift": [1, 0]}}}, "materials.1.drift: .*ends: fixed"),
        ({"potential": "x"}, "potential: .*ends: fixed"),
        ({"source": [1, 0]}, "source: .*ends: fixed"),
        ({"macro": {"load": 1}}, "macro: .*ends: fixed"),
        ({"form": "nondivergence"}, "form: .*ends: fixed"),
        ({"method": "cordes"}, "method: .*ends: fixed"),
        ({"mesh": {"image": "a.npy", "ends": "open"}}, "mesh.ends: must be one of auto, periodic, fixed"),
        ({"mesh": {"resolution": 8, **FIXED}}, "mesh.ends: a uniform grid"),
    ],
)
def test_refusals(tmp_path, keys, fault):
    with pytest.raises(driftcell.InputError, match=fault):
        driftcell.solve(image_case(tmp_path, STAIRS, mesh=FIXED) | keys)


def test_macro_is_refused_without_its_key_too(tmp_path):
    with pytest.raises(driftcell.InputError, match=r"mesh\.ends: the macroscopic problem"):
        driftcell.macro(image_case(tmp_path, STAIRS, mesh=FIXED))

"""A key means the same to every command and on every kind of mesh, since one place parses it."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from mesh.voxel_cases import image_case, noise
from support import command

MU, MICRO = "\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}"  # they look alike, and keyboards differ in which they give
UNIFORM = "dimension: 1\nparameters: {{{name}: 5}}\ndiffusion: {name}\nmesh: {{resolution: 8}}\n"


@pytest.mark.parametrize("kind", ["grid", "image"])
def test_check_and_macro_refuse_a_bad_box_alike(tmp_path, kind):
    keys = {"dimension": 2, "diffusion": 1}
    if kind == "image":
        keys = image_case(tmp_path, np.ones((4, 4), np.uint8), {1: {"diffusion": 1}})
    (tmp_path / "case.yaml").write_text(json.dumps(keys | {"macro": {"box": -1}}))
    check, macro = (command(name, "case.yaml", cwd=tmp_path) for name in ("check", "macro"))
    assert (check.returncode, macro.returncode) == (2, 2)
    assert check.stderr == macro.stderr and "case.yaml, line 1: macro.box" in check.stderr


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_dimension_is_spelt_alike_on_a_grid_and_on_an_image(tmp_path, n):
    grid = {"diffusion": 1, "mesh": {"resolution": 4}}
    image = image_case(tmp_path, noise((4,) * n, n, 0), {1: {"diffusion": 1}})
    for keys in (grid, image):
        for spelling in (n, str(n), f"{n}D", f"{n}d"):
            result = driftcell.solve(keys | {"dimension": spelling}, estimate=False)
            assert_allclose(result.effective_diffusion, np.eye(n), atol=1e-12)
        with pytest.raises(driftcell.InputError, match="dimension: must be 1, 2, 3 or 4, not 5"):
            driftcell.Case(keys | {"dimension": "5D"})
    with pytest.raises(driftcell.InputError, match=f"dimension: is {n + 1}, but .* is {n}D"):
        driftcell.solve(image | {"dimension": f"{n + 1}D"})


@pytest.mark.parametrize(("written", "asked"), [(MICRO, MU), ("mu", "mu")])
def test_set_and_vary_find_the_same_parameter(tmp_path, written, asked):
    (tmp_path / "case.yaml").write_text(UNIFORM.format(name=written), encoding="utf-8")

    def printed(name, *words):
        done = command(name, "case.yaml", "--json", "--no-estimate", *words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert_allclose(printed("run", "--set", f"{asked}=2")["effective_diffusion"], [[2]])
    # One point is solved alone, which spares the plot.
    (point,) = printed("sweep", "--vary", f"{asked}=1,2", "--index", 1)["points"]
    assert_allclose(point["effective_diffusion"], [[2]])
    both = command("sweep", "case.yaml", "--set", f"{written}=3", "--vary", f"{asked}=1,2", cwd=tmp_path)
    assert both.returncode == 2 and "both --set and --vary" in both.stderr


@pytest.mark.parametrize(("written", "asked"), [(MU, MICRO), (MICRO, MU), ("a₁", "a1"), ("a1", "a₁")])
def test_every_spelling_of_a_parameter_sets_it(written, asked):
    case = driftcell.Case(dimension=1, parameters={written: 5}, diffusion=asked, mesh={"resolution": 8})
    changed = case.with_parameters({asked: 2})
    assert changed.to_mapping()["parameters"] == {written: 2}
    assert_allclose(driftcell.solve(changed, estimate=False).effective_diffusion, [[2]])


def test_a_case_of_formulas_pickles():
    random = np.random.default_rng(0)
    for mean, swing in random.uniform([2, 0], [3, 1], (3, 2)):
        keys = {"parameters": {"a": mean, "b": swing}, "diffusion": "a + b*sin(2*pi*x)", "macro": {"load": "x1"}}
        case = driftcell.Case(keys, dimension=1, form="divergence")
        copy = pickle.loads(pickle.dumps(case))
        assert copy.to_mapping() == case.to_mapping()
        for each, b in ((copy, swing), (copy.with_parameters(b=1.5), 1.5)):
            harmonic_mean = np.sqrt(mean**2 - b**2)
            assert_allclose(driftcell.solve(each, estimate=False).effective_diffusion, [[harmonic_mean]], rtol=1e-5)


def test_a_pickled_case_needs_its_file_no_more_but_still_names_its_lines(tmp_path):
    path = tmp_path / "uniform.yaml"
    path.write_text(UNIFORM.format(name="a"))
    pickled = pickle.dumps(driftcell.Case.from_file(path))
    path.unlink()
    with pytest.raises(driftcell.InputError, match=r"uniform\.yaml, line 3: diffusion"):
        driftcell.solve(pickle.loads(pickled).with_parameters(a=-1))

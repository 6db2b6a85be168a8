"""A precise answer to another question comes with a sign."""

import json
import re
import warnings

import numpy as np
import pytest

import driftcell
from support import INPUT, ROOT, command

LAYERS = {"dimension": 2, "diffusion": "where(x < 0.5, 1, 10)"}
EDDIES = {"dimension": 2, "diffusion": 0.1, "drift": ["-sin(x)*cos(y)", "cos(x)*sin(y)"]}


def said(case, code):
    result = driftcell.solve({"dimension": 2, **case}, resolution=12, estimate=False)
    return [found["text"] for found in result.diagnostics if found["code"] == code]


@pytest.mark.parametrize(
    "diffusion",
    [
        "where(x < 0.5, 1, 10)",
        "2 + sin(2*pi*y)",
        ["2 + sin(2*pi*x)", 1],
        [[2, "sin(2*pi*x)"], ["sin(2*pi*x)", 2]],
        "1e-9*(2 + sin(2*pi*y))",
        "where(hypot(x - 0.3, y - 0.6) < 0.002, 5, 1)",
        lambda y: 2 + np.cos(2 * np.pi * y[:, 0]),
        lambda y: np.where(abs(y[:, 0] - 0.5) < 0.25, 1.0, 3.0),
    ],
)
def test_a_form_that_matters_must_be_stated(diffusion):
    assert len(said({"diffusion": diffusion}, "unstated_form")) == 1
    for form in ("divergence", "nondivergence"):
        assert said({"diffusion": diffusion, "form": form}, "unstated_form") == []


@pytest.mark.parametrize(
    "diffusion",
    [
        0.3,
        ["2 + sin(2*pi*y)", "2 + cos(2*pi*x)"],
        [1, "where(x < 0.5, 1, 3)"],
        [["3 + cos(2*pi*(x + y))", "-cos(2*pi*(x + y))"], ["-cos(2*pi*(x + y))", "3 + cos(2*pi*(x + y))"]],
        lambda y: np.stack([2 + np.sin(2 * np.pi * y[:, 1]), np.ones(len(y))], axis=1),
        lambda y: np.stack([1 + 2.0 * (y[:, 1] < 0.5), np.ones(len(y))], axis=1),
    ],
)
def test_forms_that_agree_need_no_word(diffusion):
    case = {"dimension": 2, "diffusion": diffusion}
    assert said(case, "unstated_form") == []
    first, second = (driftcell.solve(case | {"form": form}, resolution=32) for form in ("divergence", "nondivergence"))
    np.testing.assert_allclose(first.effective_diffusion, second.effective_diffusion, atol=1e-2)


def test_a_noise_says_which_form_it_is():
    assert said({"noise": "2 + sin(2*pi*x)"}, "unstated_form") == []


def test_the_advised_cell_fits_any_sum_of_waves():
    rng = np.random.default_rng(5)
    for _ in range(12):
        unit, (k, m) = rng.choice(["1", "0.7", "pi/3", "2*pi/1.37"]), rng.integers(1, 5, 2)
        wave = f"sin({k}*{unit}*x + 0.3) + 0.5*cos({m}*{unit}*x - y)"
        keys = rng.choice([{"drift": [wave, 0]}, {"diffusion": f"3 + {wave}"}, {"source": [0, wave]}])
        case = {"diffusion": 1, "form": "divergence", **keys}
        (text,) = said(case, "cell_not_a_period")
        sides = re.search(r"'cell: \[(.*)\]' would fit", text)[1].split(", ")
        assert said(case | {"cell": sides}, "cell_not_a_period") == []


@pytest.mark.parametrize("cell", [1, 6.28, ["2*pi", 3]])
def test_the_period_is_named_as_a_user_would_write_it(cell):
    assert "'cell: [2*pi, 2*pi]'" in said(EDDIES | {"cell": cell}, "cell_not_a_period")[0]
    with pytest.raises(driftcell.InputError, match=r"cell: \[2\*pi, 2\*pi\]"):
        driftcell.Case(dimension=2, cell=cell, diffusion=1, potential="cos(x) + cos(y)")


@pytest.mark.parametrize(
    ("drift", "warned"),
    [
        (["y", 0], True),
        (["where(x < 0.5, sin(y), 0)", 0], True),
        (lambda y: np.sin(y[:, ::-1]), True),
        (["sign(sin(y))", 0], True),
        (["sign(cos(pi*y))", 0], False),
        (["mod(y, 1)", 0], False),
        (["where(y < 0.5, 1, -1)", 0], False),
        (["sin(pi*y)", "x*(1 - x)"], False),
        (["exp(-80*(y - 0.4)^2)", 0], False),
        (lambda y: np.where(y < 0.5, 1.0, -1.0), False),
    ],
)
def test_only_a_jump_without_steps_is_suspect(drift, warned):
    assert bool(said({"diffusion": 1, "drift": drift}, "cell_not_a_period")) == warned


def test_a_material_that_does_not_reach_the_faces_need_not_fit_them(tmp_path):
    image = np.zeros((8, 8), np.uint8)
    image[2:6, 2:6] = 1
    np.save(tmp_path / "inclusion.npy", image)
    case = {"form": "divergence", "mesh": {"image": str(tmp_path / "inclusion.npy"), "spacing": 1 / 8}}
    wave = {"diffusion": "2 + sin(5*x)"}
    for outside, warned in (({"diffusion": 1}, False), ("solid", False), (wave, True)):
        result = driftcell.solve(case | {"materials": {0: outside, 1: wave}}, estimate=False)
        assert any(found["code"] == "cell_not_a_period" for found in result.diagnostics) == warned


def test_python_is_warned_and_the_repr_shows_it(tmp_path):
    with pytest.warns(driftcell.AccuracyWarning, match="period") as caught:
        result = driftcell.solve(EDDIES, resolution=16, output=tmp_path)
    assert [found.filename for found in caught] == [__file__]
    assert result.warnings[0] in repr(result)
    assert repr(driftcell.load(tmp_path)) == repr(result)
    with pytest.warns(driftcell.AccuracyWarning, match="form"):
        driftcell.macro(LAYERS | {"macro": {"resolution": 8}}, resolution=8)


def test_what_leaves_the_number_alone_is_no_accuracy_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = driftcell.solve(EDDIES | {"cell": "2*pi", "petsc": {"ksp_rtoll": 1}}, resolution=48)
    assert len(result.warnings) == 1
    assert "warning" not in repr(result)


@pytest.mark.parametrize("name", ["run", "check"])
def test_the_question_is_printed_with_the_answer(tmp_path, name):
    words = name, INPUT / "cellular-2d.yaml", "--set", "D=0.25", "--resolution", 32
    table = command(*words, cwd=tmp_path).stdout
    for line in (r"Equation +A : D\^2 u .*nondivergence", r"Cell +2\*pi x 2\*pi", r"Parameters +D = 0\.25"):
        assert re.search(line, table)
    assert json.loads(command(*words, "--json", cwd=tmp_path).stdout)["form"] == "nondivergence"


def test_our_examples_state_their_form():
    for path in [*INPUT.glob("*.yaml"), ROOT / "app/driftcell_cli/example.yaml"]:
        assert "form" in driftcell.Case.from_file(path).to_mapping(), path

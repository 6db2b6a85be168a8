"""A Case as a value: its repr, equality, parameters and paths; and the cures for common slips."""

import pickle
import re
import shutil

import numpy as np
import pytest
import yaml

import driftcell
from driftcell import Case, InputError
from support import INPUT

PORES = {"form": "divergence", "materials": {0: "solid", 1: {"diffusion": 1}}}


@pytest.mark.parametrize("path", sorted(INPUT.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_case_equals_itself_however_it_is_given(path, monkeypatch, tmp_path):
    case = Case(path)
    monkeypatch.chdir(INPUT)
    others = [Case(path.name), Case(yaml.safe_load(path.read_bytes())), eval(repr(case)), Case(case.to_mapping())]
    monkeypatch.chdir(tmp_path)
    others += [Case(case, name=None), pickle.loads(pickle.dumps(case))]
    assert all(case == other for other in others) and len({case, *others}) == 1
    assert case != Case(case, petsc="-ksp_max_it 7") and case != case.to_mapping()
    assert case.dimension == (2 if "paper" in path.stem else int(path.stem[-2]))


def test_arrays_are_compared_by_their_values_and_functions_by_identity():
    labels = np.random.default_rng(0).integers(2, size=(600, 500))
    case = Case(PORES, mesh={"image": labels})
    assert case == Case(PORES, mesh={"image": labels > 0}) == Case(PORES, mesh={"image": labels.tolist()})
    assert "<array of shape (600, 500)>" in repr(case) and case.dimension == 2
    assert case == Case(PORES, mesh={"image": labels.astype(np.longdouble)})
    assert Case(PORES, mesh={"image": -labels}) != Case(PORES, mesh={"image": 255 * labels})
    labels[300, 250] ^= 1
    assert case != Case(PORES, mesh={"image": labels})
    first, again, other = (Case(dimension=1, diffusion=f) for f in [lambda x: 1 + x] * 2 + [lambda x: 2 + x])
    assert first == again != other and "Python function <lambda>" in repr(first)


def test_parameters_are_numbers_unless_they_vary():
    parameters = {"γ": "1/4", "D": "2*γ", "y": 3, "wave": "sin(2*pi*x)", "bump": lambda x: x}
    case = Case(dimension=1, parameters=parameters, diffusion="D").with_parameters(γ=2)
    assert case.parameters == {**parameters, "γ": 2.0, "D": 4.0}
    found = driftcell.solve(case, resolution=4).parameters
    assert found == case.parameters | {"bump": "Python function <lambda>"}


@pytest.mark.parametrize("petsc", ["-options_file my.opts", {"options_file": "my.opts"}])
def test_the_case_of_a_result_holds_in_any_folder_and_after_a_move(tmp_path, monkeypatch, petsc):
    home = tmp_path / "a project"
    home.mkdir()
    np.save(home / "scan.npy", np.eye(4, dtype=int))
    np.save(home / "d.npy", np.full((4, 4), 3.0))
    (home / "my.opts").write_text("-ksp_rtol 1e-11")
    keys = {"form": "divergence", "mesh": {"image": "scan.npy"}, "data": {"d": "d.npy"}, "petsc": petsc}
    (home / "case.yaml").write_text(yaml.safe_dump(keys | {"materials": {0: {"diffusion": "d"}, 1: "solid"}}))
    monkeypatch.chdir(home)
    first = driftcell.solve("case.yaml", estimate=False, output="run")
    assert first.to_dict()["case"]["mesh"] == {"image": "scan.npy"}
    monkeypatch.chdir(tmp_path)
    for result in (first, driftcell.load(home / "run")):
        again = driftcell.solve(Case(result.case), estimate=False)
        assert (again.fingerprint, again.petsc_options) == (first.fingerprint, first.petsc_options)
    monkeypatch.chdir(shutil.move(home, tmp_path / "moved"))
    assert driftcell.solve(driftcell.load("run").case, estimate=False).fingerprint == first.fingerprint


@pytest.mark.parametrize("keys", [{"dimension": 1, "diffusion": lambda x: 2}, PORES | {"mesh": {"image": [1, 1]}}])
def test_what_a_result_does_not_keep_is_asked_for_again(keys):
    with pytest.raises(InputError, match=r"a result does not keep the .* Give it again"):
        Case(driftcell.solve(keys, estimate=False).case)


def test_a_name_and_a_description_are_text_and_make_no_other_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = {"dimension": 2, "diffusion": "D", "parameters": {"D": 2}, "mesh": {"resolution": 4}}
    named = plain | {"name": "../<b>$a\x1b[2J/é" + "é" * 300, "description": "<script>\nalert(1)", "drift": 0}
    result = driftcell.solve(named, output=True)
    assert result.folder.parent.name == "out" and result.name.startswith("../<b>$a [2J/")
    assert "<script> alert(1)" in str(result) and "\x1b" not in str(result)
    assert "&lt;script&gt;" in result._repr_html_() and "<b>$a" not in result._repr_html_()
    assert all(solve["restored"] for solve in driftcell.solve(plain, output=result.folder, resume=True).solves[1:])
    for case in (named, named | {"name": "other"}):
        assert driftcell.sweep(case, {"D": [1]}, output="sweep").name == Case(case).spec.name


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"cell": ["-pi", "pi"]}, r"Write 'cell: 2\*pi'.* x - pi in place of x"),
        ({"cell": [0, 3], "dimension": 3}, "Write 'cell: 3'.$"),
        ({"cell": [[1, 3]], "dimension": 1}, r"Write 'cell: 2'.* x \+ 1 in place"),
        ({"D": 1, "diffusion": "2*D"}, r"formulas use it, so it belongs under parameters, as in parameters: \{D: 1\}"),
        ({"kappa": 1, "drift": ["kappa", 0]}, "belongs under parameters"),
        ({"D": 1}, r"Did you mean 'diffusion'\? If it is a parameter"),
        ({"drift": 1}, "a list of 2 entries"),
        ({"name": {"a": "b"}}, "expected text"),
        ({"cell": 6.2832, "potential": "sin(x)"}, r"Write 'cell: \[2\*pi, 2\*pi\]'"),
        ({"cell": 6.2832, "drift": ["sin(y)", 0], "basis": "fourier"}, r"Write 'cell: \[2\*pi, 2\*pi\]'"),
    ],
)
def test_a_slip_gets_its_cure(keys, cure):
    with pytest.raises(InputError, match=cure):
        driftcell.check({"dimension": 2, "diffusion": 1, **keys})


@pytest.mark.parametrize("diffusion", ["2 + sin(x)", "1.1 + cos(2*x)", "where(sin(x) > 0, 1, 2)"])
def test_a_rounded_period_is_named_however_small_its_jump(diffusion):
    def check(side):
        return driftcell.check(Case(dimension=1, form="divergence", cell=side, diffusion=diffusion))

    for side, meant in ((6.28, "2*pi"), (6.2832, "2*pi"), (12.56637, "4*pi")):
        with pytest.raises(InputError, match=re.escape(f"Write 'cell: [{meant}]'")):
            check(side)
    assert check(2 * np.pi).warnings == check(6.28318530718).warnings == []

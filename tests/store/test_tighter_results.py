"""A result that was asked for with a tighter tolerance is kept. The layers conduct with their harmonic mean, √3."""

import json

import numpy as np
import pytest

import driftcell
from support import command, contents

CASE = {
    "dimension": 1,
    "form": "divergence",
    "parameters": {"D": 2},
    "diffusion": "D + cos(2*pi*x)",
    "mesh": {"resolution": 16},
    "macro": {"resolution": 32, "epsilon": 0.5},
}
EXACT = pytest.approx(np.sqrt(3), rel=1e-8)


def kept():
    return pytest.warns(UserWarning, match="was kept.*tighter tolerance 1e-08.*overwrite=True")


def stored_tolerance(folder):
    return driftcell.load(folder).to_dict().get("tolerance")


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3}, {"resume": True}, {"fields": False, "estimate": False}])
def test_a_looser_run_returns_it_and_changes_nothing(tmp_path, options):
    driftcell.solve(CASE, output=tmp_path, tolerance=1e-8)
    before = contents(tmp_path)
    with kept():
        result = driftcell.solve(CASE, output=tmp_path, **options)
    assert result.effective_diffusion[0, 0] == EXACT and result.density([[0.3]]) == pytest.approx(1)
    assert result.notes[-1]["code"] == "result_kept"
    result.save(tmp_path)
    assert contents(tmp_path) == before
    driftcell.solve(CASE, output=tmp_path, overwrite=True, **options)
    assert stored_tolerance(tmp_path) == options.get("tolerance")


def test_a_tighter_run_replaces_it_and_a_save_does_not(tmp_path):
    for tolerance in (1e-3, 1e-8):
        driftcell.solve(CASE, output=tmp_path, tolerance=tolerance)
    with kept():
        driftcell.solve(CASE).save(tmp_path)
    assert stored_tolerance(tmp_path) == 1e-8
    driftcell.solve(CASE).save(tmp_path, overwrite=True)
    assert stored_tolerance(tmp_path) is None


def test_the_command_prints_it_on_three_ranks(tmp_path):
    (tmp_path / "case.yaml").write_text(json.dumps(CASE))
    driftcell.solve(tmp_path / "case.yaml", output=tmp_path / "out", tolerance=1e-8)
    done = command("run", "case.yaml", "--output", "out", cwd=tmp_path, ranks=3)
    assert (done.returncode, done.stderr.count("was kept")) == (0, 1), done.stderr
    assert "1.7320508" in done.stdout and done.stdout.endswith("Kept in out\n")


def test_fields_are_added_at_its_own_tolerance(tmp_path):
    driftcell.solve(CASE, output=tmp_path, tolerance=1e-8, fields=False)
    with kept():
        driftcell.solve(CASE, output=tmp_path)
    result = driftcell.load(tmp_path)
    assert result.effective_diffusion[0, 0] == EXACT and result.density([[0.3]]) == pytest.approx(1)


def test_one_that_missed_its_tolerance_answers_only_what_it_reached(tmp_path):
    with pytest.raises(driftcell.SolveError) as caught:
        driftcell.solve(CASE, output=tmp_path, tolerance=1e-30)
    reached, before = caught.value.result.error_estimate, contents(tmp_path)
    with pytest.warns(UserWarning, match="which it missed"):
        assert driftcell.solve(CASE, output=tmp_path, tolerance=2 * reached).error_estimate == reached
    with pytest.raises(driftcell.InputError, match="not accurate enough"):
        driftcell.solve(CASE, output=tmp_path, tolerance=reached / 2)
    assert contents(tmp_path) == before


def test_one_that_misses_its_tolerance_replaces_only_a_less_accurate_one(tmp_path):
    def miss(**options):
        with pytest.raises(driftcell.SolveError) as caught:
            driftcell.solve(CASE, output=tmp_path, tolerance=1e-30, **options)
        return caught.value

    stored = driftcell.solve(CASE, output=tmp_path, tolerance=1e-8).to_dict() | {"error_estimate": 1e-25}
    (tmp_path / "result.json").write_text(json.dumps(stored))
    fields, error = (tmp_path / "fields.h5").read_bytes(), miss()
    assert "was kept, since its error estimate of 1.0e-25" in str(error) and error.result.folder is None
    assert error.result.effective_diffusion[0, 0] == EXACT
    with pytest.warns(UserWarning, match="Nothing was saved"):
        error.result.save(tmp_path)
    assert driftcell.load(tmp_path).to_dict() == stored and (tmp_path / "fields.h5").read_bytes() == fields
    driftcell.solve(CASE, output=tmp_path, overwrite=True)
    assert miss().result.folder == tmp_path and stored_tolerance(tmp_path) == 1e-30


def test_a_sweep_keeps_its_tighter_points(tmp_path):
    driftcell.sweep(CASE, {"D": [2]}, output=tmp_path, tolerance=1e-8)
    before = contents(tmp_path / "D=2")
    with kept():
        sweep = driftcell.sweep(CASE, {"D": [2, 3]}, output=tmp_path)
    assert sweep.records()[0]["effective_diffusion_11"] == EXACT
    assert contents(tmp_path / "D=2") == before and stored_tolerance(tmp_path / "D=3") is None
    driftcell.sweep(CASE, {"D": [2]}, output=tmp_path, overwrite=True)
    assert stored_tolerance(tmp_path / "D=2") is None


@pytest.mark.parametrize("fields", [True, False])
def test_macro_builds_on_it(tmp_path, fields):
    driftcell.solve(CASE, output=tmp_path, tolerance=1e-8, fields=fields)
    with kept():
        result = driftcell.macro(CASE, output=tmp_path)
    assert result.effective_diffusion[0, 0] == EXACT
    assert (result.save(tmp_path) / "macro.h5").exists()
    with kept():
        assert "homogenized" not in driftcell.solve(CASE, output=tmp_path)
    assert stored_tolerance(tmp_path) == 1e-8
    driftcell.macro(CASE, output=tmp_path, overwrite=True)
    assert stored_tolerance(tmp_path) is None


def test_macro_keeps_one_whose_mesh_it_cannot_use(tmp_path):
    """The tolerance fits the mesh to the jump, which no uniform mesh meets."""
    case = CASE | {"diffusion": "1 + (x > 1/sqrt(2))"}
    tight = driftcell.solve(case, output=tmp_path, tolerance=1e-8)
    assert tight.fitted
    with kept():
        driftcell.macro(case, output=tmp_path)
    np.testing.assert_array_equal(driftcell.load(tmp_path).effective_diffusion, tight.effective_diffusion)


def test_what_another_release_made_of_a_function_is_solved_again(tmp_path):
    case = CASE | {"diffusion": lambda x: 2 + np.cos(2 * np.pi * x)}
    report = driftcell.solve(case, output=tmp_path, tolerance=1e-8, fields=False).to_dict()
    report["versions"]["driftcell"], report["effective_diffusion"] = "0.2.0", [[2.0]]
    (tmp_path / "result.json").write_text(json.dumps(report))
    with kept():
        assert driftcell.solve(case, output=tmp_path, fields=False).effective_diffusion[0, 0] == EXACT

"""A run without fields has the same numbers, leaves no stale fields, and can be given them later."""

import json

import pytest
from numpy.testing import assert_allclose

import driftcell
from store.runs import CASE, case_file, restored, solve, uninterrupted
from support import command, run

POINTS = [[0.1, 0.7], [0.45, 0.2]]
CURE = "again with resume=True and fields=True"


def files(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def test_fields_are_left_out_on_three_ranks_and_added_from_the_checkpoints(tmp_path):
    out = tmp_path / "out"
    report = run(case_file(tmp_path), out, "--no-fields", "--no-estimate", ranks=3)
    assert files(out) == {"result.json", "checkpoints"}
    assert_allclose(report["effective_diffusion"], uninterrupted().effective_diffusion, rtol=1e-7)
    with pytest.raises(driftcell.InputError, match=CURE):
        driftcell.load(out).density(POINTS)
    for words in (["plot", out], ["export", out, tmp_path / "a.vtu"]):
        done = command(*words)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
        assert "again with --resume and without --no-fields" in done.stderr

    assert all(restored(solve(out, resume=True)).values())
    assert_allclose(driftcell.load(out).density(POINTS), uninterrupted().density(POINTS), rtol=1e-6)


def test_no_fields_are_computed(monkeypatch):
    uninterrupted()  # starts PETSc
    monkeypatch.delattr("driftcell.workflows.run.field_datasets")
    with pytest.raises(driftcell.InputError, match="fields=False"):
        solve(None, fields=False).corrector(POINTS)


@pytest.mark.parametrize("options", [{}, {"resume": True}, {"overwrite": True, "resolution": 12}])
def test_the_fields_of_an_earlier_run_go(tmp_path, options):
    solve(tmp_path)
    with pytest.raises(driftcell.InputError, match=CURE):
        solve(tmp_path, fields=False, **options).density(POINTS)
    assert files(tmp_path) == {"result.json", "checkpoints"}


def test_a_sweep_adds_the_fields_that_are_lacking_and_removes_none(tmp_path):
    def sweep(values, *words):
        out = tmp_path / "out"
        done = command("sweep", case_file(tmp_path), "--vary", values, "--output", out, "--no-estimate", *words)
        assert done.returncode == 0, done.stderr
        return {path.parent.name: json.loads(path.read_text()) for path in out.glob("*/result.json")}

    first = sweep("push=1", "--index", 0)
    second = sweep("push=1,2", "--no-fields")
    assert second["push=1"] == first["push=1"]
    assert [path.parent.name for path in tmp_path.glob("out/*/fields.h5")] == ["push=1"]
    assert sweep("push=1,2", "--no-fields", "--index", 1) == second
    assert all(entry["restored"] for entry in sweep("push=1,2", "--index", 1)["push=2"]["solves"])
    density = driftcell.load(tmp_path / "out/push=2").density(POINTS)
    assert_allclose(density, uninterrupted(push=2).density(POINTS), rtol=1e-6)


def test_macro_restores_the_solves_and_adds_the_fields(tmp_path):
    case = {key: CASE[key] for key in ("dimension", "form", "diffusion")}
    case |= {"mesh": {"resolution": 8}, "macro": {"resolution": 8}}
    driftcell.solve(case, output=tmp_path, fields=False)
    result = driftcell.macro(case, output=tmp_path)
    assert restored(result)["measure"] and "no_fields" not in result.to_dict()
    assert_allclose(driftcell.load(tmp_path).density(POINTS), driftcell.solve(case).density(POINTS), rtol=1e-6)

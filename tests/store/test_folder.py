"""Whose an output folder is."""

import json

import numpy as np
import pytest

import driftcell
from driftcell.parallel.runtime import start
from driftcell.results.writing.manifest import MANIFEST_FILE
from store.runs import CASE, ENDLESS, case_file, checkpoint, restored, snapshot, solve, started, wait_for
from support import command

OTHER = {"parameters": {"push": 2}}


@pytest.mark.parametrize("resume", [True, False])
@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (OTHER, r"coefficients: drift, with parameter push \(1 there, 2 here\)\."),
        ({"parameters": {"push": 1 + 1e-12}}, "drift"),
        ({"diffusion": 1}, r"coefficients: diffusion\."),
        ({"potential": "cos(2*pi*x)"}, "potential"),
        ({"source": [0, 0]}, "source"),
        ({"form": "divergence"}, "form"),
        ({"method": "cordes"}, r"scheme \(regular there, cordes here\)"),
        ({"mesh": {"resolution": [20, 24]}}, "resolution"),
        ({"cell": 2}, "cell"),
    ],
)
def test_another_case_is_refused_and_nothing_changes(tmp_path, changes, named, resume):
    solve(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(driftcell.InputError, match=named):
        solve(tmp_path, changes, resume=resume)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("removed", ["*.*", "checkpoints/*"])
def test_checkpoints_alone_and_a_result_alone_are_guarded(tmp_path, removed):
    solve(tmp_path, fields=False)
    for path in tmp_path.glob(removed):
        path.unlink()
    with pytest.raises(driftcell.InputError, match="different case"):
        solve(tmp_path, OTHER)


def test_the_same_case_may_be_spelled_differently(tmp_path):
    solve(tmp_path)
    changes = {
        "parameters": {"unused": 7, "k": "2*pi"},
        "drift": ["cos(k*y2) * sin(k*y1) + 3/10", "cos(k*(y + x))"],
        "method": "regular",
        "cell": [1, 1.0],
        "petsc": "-pc_type gamg",
        "macro": {"load": 1},
    }
    assert all(restored(solve(tmp_path, changes, resume=True)).values())


def test_python_functions_are_told_apart_by_their_values(tmp_path):
    def drift(strength):
        return {"drift": lambda points: strength * np.sin(2 * np.pi * points)}

    solve(tmp_path, drift(1))
    assert all(restored(solve(tmp_path, drift(1), resume=True)).values())
    with pytest.raises(driftcell.InputError, match="drift"):
        solve(tmp_path, drift(1 + 1e-9), resume=True)


def test_overwrite_replaces_the_run_and_nothing_else(tmp_path):
    solve(tmp_path, resolution=12)
    own = [tmp_path / "notes.txt", tmp_path / "macro.json", tmp_path / "checkpoints/mine.h5"]
    for path in own:
        path.write_text("keep")
    with pytest.raises(driftcell.Stopped):
        solve(tmp_path, OTHER, overwrite=True, resume=True, wall_time=1e-9)
    assert {*tmp_path.rglob("*.*")} == {*own, checkpoint(tmp_path, "measure")}
    solve(tmp_path, OTHER, overwrite=True, resume=True)
    assert all(restored(solve(tmp_path, OTHER, overwrite=True, resume=True)).values())
    assert [path.read_text() for path in own] == ["keep"] * 3
    assert (tmp_path / "fields.xdmf").exists()


def test_bad_input_destroys_nothing_even_with_overwrite(tmp_path):
    first = solve(tmp_path / "old")
    for name in ("old", "new"):
        with pytest.raises(driftcell.InputError):
            solve(tmp_path / name, {"diffusion": "0.5 + sin(2*pi*x)"}, overwrite=True)
    assert driftcell.load(tmp_path / "old").to_dict() == first.to_dict()
    assert all(restored(solve(tmp_path / "old", resume=True)).values())
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("content", ["{}", "[1]", "", '{"format_version": 1, "fingerprint": 3}'])
def test_a_result_file_of_unknown_origin_is_kept(tmp_path, content):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(driftcell.InputError, match="overwrite=True"):
        solve(tmp_path)
    assert (tmp_path / "result.json").read_text() == content


def test_a_damaged_result_is_made_again_from_the_checkpoints(tmp_path):
    solve(tmp_path)
    (tmp_path / "result.json").write_text('{"format_ver')
    assert all(restored(solve(tmp_path, resume=True)).values())


@pytest.mark.parametrize("output", ["file", "file/below", "blocked", "taken", "x" * 300, "/proc/self"])
def test_an_unwritable_folder_is_found_before_the_solve(tmp_path, output):
    (tmp_path / "file").touch()
    (tmp_path / "taken/fields.h5").mkdir(parents=True)
    (tmp_path / "blocked").mkdir()
    (tmp_path / "blocked/checkpoints").touch()
    with pytest.raises(driftcell.InputError, match="cannot write"):
        solve(tmp_path / output, {"petsc": ENDLESS}, wall_time=1)


def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(tmp_path):
    case, output = case_file(tmp_path), tmp_path / "out"
    with started("run", case, "--output", output, "--checkpoint-interval", 0.1, *ENDLESS.split()) as first:
        wait_for(lambda: any(output.glob("checkpoints/*.h5")), first)
        second = command("run", case, "--output", output, "--overwrite", ranks=2)
        assert second.returncode == 2 and second.stderr.count("in use by another run") == 1
        assert first.poll() is None
    solve(output, resume=True)
    assert {path.name for path in output.iterdir()} == {
        "checkpoints",
        "fields.h5",
        "fields.xdmf",
        "result.json",
        MANIFEST_FILE,
    }


def test_the_default_folder_follows_the_case(tmp_path):
    def run(*words):
        done = command("run", case_file(tmp_path), "--no-estimate", "--resume", "--json", *words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["solves"][0]["restored"]

    assert [run(), run("--set", "push=2"), run("--set", "push=1.0")] == [False, False, True]
    assert len(list(tmp_path.glob("out/my cell-*/result.json"))) == 2


def test_other_commands_can_ask_for_a_finished_run(tmp_path):
    solve(tmp_path / "out")
    from mpi4py import MPI

    from driftcell.discrete.problem import Problem
    from driftcell.store.fingerprint import fingerprint
    from driftcell.store.folder import holds_finished_run

    same, other = (Problem.prepare(driftcell.Case(CASE | changes).spec, MPI.COMM_WORLD) for changes in ({}, OTHER))
    same, other = fingerprint(same), fingerprint(other)
    assert holds_finished_run(tmp_path / "out", same)
    assert not holds_finished_run(tmp_path / "out", other) and not holds_finished_run(tmp_path, same)
    (tmp_path / "out/fields.h5").unlink()
    assert not holds_finished_run(tmp_path / "out", same)


def test_another_noise_is_another_case(tmp_path):
    driftcell.solve({"dimension": 1, "noise": 1}, output=tmp_path, estimate=False)
    with pytest.raises(driftcell.InputError, match="different case"):
        driftcell.solve({"dimension": 1, "noise": 2}, output=tmp_path, estimate=False)


@pytest.mark.parametrize("workflow", [driftcell.solve, driftcell.study, driftcell.macro])
def test_the_fingerprint_is_taken_once(tmp_path, monkeypatch, workflow):
    """It reads every voxel of an image."""
    start()
    from driftcell.store import fingerprint

    describe, taken = fingerprint._describe, []  # noqa: SLF001
    monkeypatch.setattr(fingerprint, "_describe", lambda problem: taken.append(problem) or describe(problem))
    monkeypatch.chdir(tmp_path)
    case = {"dimension": 1, "diffusion": 2, "mesh": {"resolution": 32}, "macro": {"resolution": 8}}
    for calls in (1, 2):  # the second finds what the first has left
        workflow(case, output=True)
        assert len(taken) == calls

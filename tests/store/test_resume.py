"""Stopping and resuming give the answer of an uninterrupted run."""

import json

import h5py
import numpy as np
import pytest

import driftcell
from store.runs import CASE, ENDLESS, METHODS, case_file, checkpoint, restored, solve, uninterrupted
from support import command, relative_error


def test_the_command_stops_on_two_ranks_and_keeps_what_was_finished(tmp_path):
    case, words = case_file(tmp_path), ["--no-estimate", "--resume"]
    solve(tmp_path / "out", fields=False)
    for path in (*tmp_path.glob("out/checkpoints/*corrector*"), *tmp_path.glob("out/*.*")):
        path.unlink()
    stopped = command("run", case, "--output", tmp_path / "out", *words, "--wall-time", "0.001", ranks=2)
    assert (stopped.returncode, stopped.stdout) == (75, "")
    assert stopped.stderr.count("--resume") == 1
    assert not (tmp_path / "out/result.json").exists()
    with h5py.File(checkpoint(tmp_path / "out", "corrector_1")) as file:
        assert (file.attrs["iterations"], file.attrs["finished"]) == (1, 0)

    resumed = solve(tmp_path / "out", resume=True)
    assert relative_error(resumed.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7
    assert [entry["name"] for entry in resumed.solves if entry["restored"]] == ["measure", "source"]


@pytest.mark.parametrize("method", METHODS)
def test_a_chain_of_the_shortest_runs_arrives(tmp_path, method):
    """Each run does one iteration, so only the saved iterates can carry it there."""
    for stops in range(400):  # noqa: B007
        try:
            result = solve(tmp_path, method=method, resume=True, wall_time=1e-9)
            break
        except driftcell.Stopped:
            continue
    assert 10 < stops < 399
    assert relative_error(result.effective_diffusion, uninterrupted(method).effective_diffusion) < 1e-7


@pytest.mark.parametrize("ksp", ["fgmres", "gmres", "bcgs", "gcr"])
def test_saving_at_every_iteration_does_not_disturb_the_solve(tmp_path, ksp):
    changes = {"petsc": {"ksp_type": ksp}}
    saving, plain = solve(tmp_path, changes, checkpoint_interval=0), solve(None, changes)
    assert saving.solves == plain.solves
    assert np.array_equal(saving.effective_diffusion, plain.effective_diffusion)


def test_a_tighter_tolerance_continues_and_a_looser_one_restores(tmp_path):
    loose = solve(tmp_path, {"petsc": {"ksp_rtol": 1e-4}})
    tight = solve(tmp_path, {"petsc": {"ksp_rtol": 1e-10}}, resume=True)
    fresh = solve(None, {"petsc": {"ksp_rtol": 1e-10}})
    for before, after, alone in zip(loose.solves, tight.solves, fresh.solves, strict=True):
        assert not after["restored"] and after["residual"] <= 1e-10
        assert 0 < after["iterations"] - before["iterations"] < alone["iterations"]
    assert all(restored(solve(tmp_path, {"petsc": ENDLESS}, resume=True)).values())


@pytest.mark.parametrize("method", METHODS)
def test_all_the_meshes_of_a_run_to_a_tolerance_are_restored(tmp_path, method):
    options = {"estimate": True, "tolerance": 1e-4}
    first = solve(tmp_path, method=method, resume=True, **options)
    assert not any(restored(first).values())
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*")}
    second = solve(tmp_path, method=method, resume=True, **options)
    assert all(restored(second).values())
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*")}
    assert relative_error(second.effective_diffusion, first.effective_diffusion) < 1e-12


def test_the_wall_time_interrupts_a_search_for_a_tolerance_and_does_not_end_it(tmp_path):
    options = {"estimate": True, "tolerance": 1e-4, "resume": True, "basis": "p1", "fields": False}
    solve(tmp_path, **options)
    max(tmp_path.glob("checkpoints/*corrector_2.h5"), key=lambda path: path.stat().st_size).unlink()
    with pytest.raises(driftcell.Stopped, match="corrector_2"):
        solve(tmp_path, wall_time=1e-9, **options)
    assert solve(tmp_path, **options).error_estimate <= 1e-4


@pytest.mark.parametrize("options", [{}, {"basis": "fourier"}, {"method": "cordes"}], ids=str)
def test_a_finished_run_keeps_no_checkpoint_that_its_fields_repeat(tmp_path, options):
    first = solve(tmp_path, **options)
    kept = [path.stem.rpartition("-")[2] for path in tmp_path.glob("checkpoints/*")]
    assert kept == ["source"] * ("method" in options)
    again = solve(tmp_path, resume=True, **options)
    assert all(restored(again).values())
    assert relative_error(again.source_solution([[0.3, 0.4]]), first.source_solution([[0.3, 0.4]])) < 1e-10
    solve(tmp_path, resume=True, fields=False, **options)  # the solves outlive the fields
    assert all(entry["restored"] for entry in solve(tmp_path, resume=True, **options).solves[:4])


def test_changed_fields_are_only_starting_values(tmp_path):
    solve(tmp_path)
    with h5py.File(tmp_path / "fields.h5", "r+") as file:
        file["fields/corrector_1"][30] += 1e-3
        file["fields/corrector_2"][30] = np.nan
    again = solve(tmp_path, resume=True, overwrite=True)
    assert [name for name, was in restored(again).items() if not was] == ["corrector_1", "corrector_2"]
    assert relative_error(again.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7


def test_without_resume_nothing_is_restored(tmp_path):
    solve(tmp_path)
    assert not any(restored(solve(tmp_path)).values())


def test_the_rows_are_the_vertices_with_x_fastest(tmp_path):
    result = solve(tmp_path)
    solve(tmp_path, resume=True, fields=False)
    y, x = np.mgrid[:20, :24].reshape(2, -1)
    with h5py.File(checkpoint(tmp_path, "corrector_2")) as file:
        assert np.allclose(file["values"], result.corrector(np.stack([x / 24, y / 20], axis=1))[:, 1], atol=1e-12)
        assert json.loads(file.attrs["fingerprint"])["mesh"]["resolution"] == CASE["mesh"]["resolution"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 1}, "tolerance"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"tolerance": "1e-3"}, "tolerance"),
        ({"wall_time": 0}, "wall time"),
        ({"checkpoint_interval": -1}, "checkpoint interval"),
        ({"resolution": 10**6}, "too large"),
    ],
)
def test_bad_settings_are_refused_before_the_folder_is_made(tmp_path, options, cause):
    with pytest.raises(driftcell.InputError, match=cause):
        solve(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_resume_needs_a_folder():
    with pytest.raises(driftcell.InputError, match="output folder"):
        solve(None, resume=True)

"""Files of earlier releases keep working. values.json has what the runs gave in memory when they were made."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import driftcell
from support import command, contents, export

STORED = Path(__file__).with_name("version-1")
LATEST = STORED.with_name("version-2")
VALUES = json.loads((STORED / "values.json").read_text())


@pytest.mark.parametrize(
    ("kind", "method", "basis"),
    [("regular", "regular", "p1"), ("cordes", "cordes", "p1"), ("fourier", "regular", "fourier")],
)
def test_a_version_1_run_loads_and_exports(tmp_path, kind, method, basis):
    result = driftcell.load(STORED / kind)
    assert (result.format_version, result.method, result.basis) == (2, method, basis)
    np.testing.assert_allclose(result.effective_diffusion, VALUES[kind]["effective_diffusion"], atol=1e-10)
    for name in ("density", "corrector", "corrector_gradient", "source_solution"):
        np.testing.assert_allclose(getattr(result, name)(VALUES["points"]), VALUES[kind][name], atol=1e-10)
    exported = meshio.read(export(STORED / kind, tmp_path / "a.vtu").files[0])
    assert exported.point_data["source_solution"].shape == (7 * 9,)


def test_a_version_1_run_with_a_period_loads():
    result, want = driftcell.load(STORED / "period"), VALUES["period"]
    assert (result.period, result.steps) == (2, 6)
    for name in ("density", "corrector", "corrector_gradient"):
        np.testing.assert_allclose(getattr(result, name)(want["points"], t=want["t"]), want[name], atol=1e-10)


def test_a_version_1_run_on_a_fitted_mesh_of_an_oblique_cell_loads():
    result, want = driftcell.load(STORED / "fitted"), VALUES["fitted"]
    assert (result.fitted, result.lattice) == (True, [[1, 0], [0.5, 0.875]])
    for name in ("density", "corrector", "corrector_gradient"):
        np.testing.assert_allclose(getattr(result, name)(want["points"]), want[name], atol=1e-10)


def test_a_version_1_sweep_is_collected(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    done = command("sweep", STORED / "case.yaml", "--vary", "push=1,2", "--output", folder, "--collect", "--json")
    assert done.returncode == 0, done.stderr
    first, second = json.loads(done.stdout)["points"]
    np.testing.assert_allclose(first["effective_diffusion"], VALUES["regular"]["effective_diffusion"], atol=1e-10)
    assert second["effective_drift"][1] == pytest.approx(2 * first["effective_drift"][1], rel=0.01)


def assert_same_answer(loaded, fresh):
    for key in ("effective_diffusion", "effective_conductivity", "tortuosity", "lower_bound", "upper_bound"):
        np.testing.assert_allclose(loaded[key], fresh[key], rtol=1e-7, err_msg=key)
    np.testing.assert_allclose(loaded["tortuosity_bounds"], fresh["tortuosity_bounds"], rtol=1e-7)
    central = np.diag(loaded["effective_diffusion"])
    assert max(np.diag(loaded["upper_bound"]) / central - 1) <= loaded["error_estimate"] * (1 + 1e-12)
    assert loaded["error_estimate"] < 1.01 * fresh["error_estimate"]
    assert "central_estimate" not in loaded and "is an upper bound" not in str(loaded["warnings"])


@pytest.mark.parametrize("folder", [STORED / "scan", LATEST / "scan", STORED / "scan-tolerance"])
def test_a_stored_scan_gives_what_a_run_gives_today(folder):
    loaded = driftcell.load(folder)
    fresh = driftcell.solve(STORED / "scan.yaml", refine=int("tolerance" in loaded))
    assert_same_answer(loaded, fresh)
    assert (loaded.format_version, loaded.ends) == (2, "periodic") and "Bounds" in str(loaded)
    if "tolerance" not in loaded:
        np.testing.assert_allclose(loaded.corrector([[0.5, 0.5]]), fresh.corrector([[0.5, 0.5]]), atol=1e-6)


def test_the_answer_of_version_1_is_the_upper_bound(tmp_path):
    stored = json.loads((STORED / "scan/result.json").read_text())
    assert driftcell.load(STORED / "scan").upper_bound.tolist() == stored["effective_diffusion"]
    del stored["lower_bound"], stored["central_estimate"], stored["tortuosity_bounds"]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    alone = driftcell.load(tmp_path)
    assert alone.upper_bound.tolist() == alone.effective_diffusion.tolist() == stored["effective_diffusion"]
    assert "only one bound was computed" in str(alone)


def test_a_version_1_scan_resumes_and_is_saved_again(tmp_path):
    folder = shutil.copytree(STORED / "scan", tmp_path / "scan")
    old = driftcell.load(folder)
    assert driftcell.load(old.save(tmp_path / "copy")).to_dict() == old.to_dict()
    resumed = driftcell.solve(STORED / "scan.yaml", output=folder, resume=True)
    assert all(solve["restored"] for solve in resumed.solves)
    assert_same_answer(old, resumed)


@pytest.mark.parametrize("version", [STORED, LATEST], ids=["1", "2"])
def test_a_stored_sweep_over_a_scan_is_collected_with_central_values(tmp_path, version):
    folder = shutil.copytree(version / "scan-sweep", tmp_path / "sweep")
    done = command("sweep", STORED / "scan.yaml", "--vary", "D=3,5", "--output", folder, "--collect")
    assert done.returncode == 0, done.stderr
    summary = json.loads((folder / "sweep.json").read_text())
    assert summary["format_version"] == 2
    assert_same_answer(summary["points"][0], driftcell.solve(STORED / "scan.yaml"))


def test_a_version_1_sweep_over_a_scan_goes_on_only_on_the_same_mesh(tmp_path):
    folder = shutil.copytree(STORED / "scan-sweep", tmp_path / "sweep")
    stored = json.loads((folder / "D=5/result.json").read_text())
    stored["fingerprint"]["mesh"]["spacing"] = [1, 4]
    (folder / "D=5/result.json").write_text(json.dumps(stored))
    with pytest.raises(driftcell.InputError, match=r"D=5.*spacing"):
        driftcell.sweep(STORED / "scan.yaml", {"D": [3, 5]}, output=folder, fields=False)
    assert not driftcell.sweep(STORED / "scan.yaml", {"D": [3]}, output=folder, fields=False).shortfall


def test_a_version_1_sweep_of_a_case_that_is_refused_today_does_not_answer(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    before = contents(folder)
    with pytest.raises(driftcell.InputError, match="form: is missing"):
        driftcell.sweep(STORED / "case.yaml", {"push": [1, 2]}, output=folder)
    assert contents(folder) == before


def test_a_point_of_another_release_is_not_taken_for_its_keys_alone(tmp_path):
    case = {"dimension": 1, "parameters": {"D": 1}, "diffusion": "D", "mesh": {"resolution": 8}}
    driftcell.sweep(case, {"D": [1]}, output=tmp_path)
    stored = json.loads((path := tmp_path / "D=1/result.json").read_text())
    stored["versions"]["driftcell"], stored["fingerprint"]["form"] = "0.2.0", "another"
    path.write_text(json.dumps(stored))
    with pytest.raises(driftcell.InputError, match="different case"):
        driftcell.sweep(case, {"D": [1]}, output=tmp_path)


def test_a_version_1_study_of_a_scan_is_known_by_its_upper_bound(tmp_path):
    case = driftcell.Case(STORED / "scan.yaml")
    stored = driftcell.study(case, refine=[0], reference=1).to_dict() | {"format_version": 1}
    stored["meshes"][0]["effective_diffusion"] = driftcell.load(STORED / "scan").upper_bound.tolist()
    (tmp_path / "study.json").write_text(json.dumps(stored))
    driftcell.study(case, refine=[0], reference=1, output=tmp_path)
    assert json.loads((tmp_path / "study.json").read_text())["format_version"] == 2


def test_an_export_of_a_scan_holds_what_version_2_did(tmp_path):
    (path,) = driftcell.load(STORED / "scan").export(tmp_path / "a.npz")
    with np.load(LATEST / "scan.npz") as old, np.load(path) as new:
        for name in ("format_version", "effective_diffusion", "lower_bound", "upper_bound", "corrector"):
            np.testing.assert_allclose(new[name], old[name], atol=1e-7)


def test_an_export_holds_all_that_version_1_did(tmp_path):
    with (
        np.load(STORED / "regular.npz") as old,
        np.load(export(STORED / "regular", tmp_path / "a.npz").files[0]) as new,
    ):
        assert (old["format_version"], new["format_version"]) == (1, 2)
        for name in set(old) - {"format_version"}:
            np.testing.assert_array_equal(new[name], old[name])


def test_a_study_holds_all_that_version_1_did(tmp_path):
    """It also replaces that study, which does not name its case, since the two agree on the coarsest mesh."""
    shutil.copytree(STORED / "study", tmp_path, dirs_exist_ok=True)
    case = driftcell.Case(STORED / "case.yaml", form="nondivergence")
    with pytest.raises(driftcell.InputError, match="may be of a different case"):
        driftcell.study(case.with_parameters(push=2), resolutions=[8, 16, 32], output=tmp_path)
    driftcell.study(case, resolutions=[8, 16, 32], output=tmp_path)
    folders = STORED / "study", tmp_path
    old, new = (json.loads((folder / "study.json").read_text()) for folder in folders)
    assert old.keys() <= new.keys()
    for before, now in zip(old["meshes"], new["meshes"], strict=True):
        assert before.keys() <= now.keys()
        np.testing.assert_allclose(now["effective_diffusion"], before["effective_diffusion"], atol=1e-8)
    old_columns, new_columns = ((folder / "study.csv").read_text().splitlines()[0] for folder in folders)
    assert new_columns.startswith(old_columns)

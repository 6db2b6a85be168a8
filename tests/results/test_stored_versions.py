"""Files of earlier releases keep working. values.json has what the runs gave in memory when they were made."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import driftcell
from support import command, export

STORED = Path(__file__).with_name("version-1")
VALUES = json.loads((STORED / "values.json").read_text())


@pytest.mark.parametrize(
    ("kind", "method", "basis"),
    [("regular", "regular", "p1"), ("cordes", "cordes", "p1"), ("fourier", "regular", "fourier")],
)
def test_a_version_1_run_loads_and_exports(tmp_path, kind, method, basis):
    result = driftcell.load(STORED / kind)
    assert (result.format_version, result.method, result.basis) == (1, method, basis)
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


def test_an_export_holds_all_that_version_1_did(tmp_path):
    with (
        np.load(STORED / "regular.npz") as old,
        np.load(export(STORED / "regular", tmp_path / "a.npz").files[0]) as new,
    ):
        assert old["format_version"] == 1
        for name in old:
            np.testing.assert_array_equal(new[name], old[name])


def test_a_study_holds_all_that_version_1_did(tmp_path):
    done = command("study", STORED / "case.yaml", "--resolutions", "8,16,32", "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    folders = STORED / "study", tmp_path
    old, new = (json.loads((folder / "study.json").read_text()) for folder in folders)
    assert old.keys() <= new.keys()
    for before, now in zip(old["meshes"], new["meshes"], strict=True):
        assert before.keys() <= now.keys()
        np.testing.assert_allclose(now["effective_diffusion"], before["effective_diffusion"], atol=1e-8)
    old_columns, new_columns = ((folder / "study.csv").read_text().splitlines()[0] for folder in folders)
    assert new_columns.startswith(old_columns)

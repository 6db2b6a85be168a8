"""A case with a period through the commands: tables, files, checkpoints, sweeps, studies and pictures."""

import json

import meshio
import numpy as np
import pytest

import driftcell
from driftcell.results.pictures.sheets import draw_run
from support import INPUT, command, export, run

FLASHING, CELLS = INPUT / "flashing-ratchet-1d.yaml", INPUT / "oscillating-cells-2d.yaml"
DRIFT = 0.0085590567


@pytest.mark.slow
def test_the_table_gives_the_drift_with_its_error_and_a_run_resumes_on_other_ranks(tmp_path):
    words = "run", FLASHING, "--output", tmp_path, "--resolution", 256, "--resume"
    assert command(*words, "--wall-time", 1e-6, ranks=2).returncode == 75
    rows = {line[:24].strip(): line[24:].split() for line in command(*words).stdout.splitlines()}
    shown, error = float(rows["Effective drift"][0]), DRIFT * float(rows["Error of the drift"][0])
    assert rows["Period in time"] == ["4"] and abs(shown - DRIFT) < 2 * error < 0.02 * DRIFT
    again = run(FLASHING, tmp_path, "--resolution", 256, "--resume", ranks=3)
    assert (again["period"], again["steps"]) == (4, 128) and all(solve["restored"] for solve in again["solves"])
    with pytest.raises(driftcell.InputError, match=r"period \(4.0 there, 5.0 here\)"):
        driftcell.solve(driftcell.Case.from_file(FLASHING).with_parameters(T=5), resolution=256, output=tmp_path)


@pytest.mark.parametrize("basis", ["p1", "fourier"])
def test_the_fields_are_stored_as_means_and_as_a_series(tmp_path, basis):
    case = driftcell.Case.from_file(CELLS).with_parameters(D=1, steps=6).to_mapping() | {"potential": "cos(x - t)"}
    fresh = driftcell.solve(case, resolution=12, basis=basis, estimate=False, output=tmp_path)
    means, frames = meshio.read(tmp_path / "fields.xdmf"), []
    with meshio.xdmf.TimeSeriesReader(tmp_path / "fields-series.xdmf") as series:
        points = series.read_points_cells()[0][:, :2]
        for time, fields, _ in map(series.read_data, range(series.num_steps)):
            frames.append(fields)
            np.testing.assert_allclose(driftcell.load(tmp_path).density(points, t=time), fields["density"], atol=1e-8)
    assert len(frames) == 6 and np.ptp([frame["density"][0] for frame in frames]) > 0.5
    for name in frames[0]:
        np.testing.assert_allclose(np.mean([frame[name] for frame in frames], 0), means.point_data[name], atol=1e-12)
    with np.load(export(tmp_path, tmp_path / "all.npz").files[0]) as arrays:
        np.testing.assert_array_equal(arrays["corrector_series"][3, :, 1], frames[3]["corrector_2"])
        inner = (arrays["points"] < 6.2).all(axis=1)
        np.testing.assert_allclose(arrays["current"][inner].mean(axis=0), fresh.effective_drift, atol=1e-8)
    assert "means over the period" in export(tmp_path, tmp_path / "means.vtu").warnings[0]
    for time in ([1, 2], "noon", np.nan):
        with pytest.raises(driftcell.InputError, match="one finite number"):
            fresh.density(points, t=time)


def test_a_steady_run_takes_the_place_of_the_series_and_no_time(tmp_path):
    driftcell.solve(FLASHING, resolution=128, estimate=False, output=tmp_path)
    assert "period.png" in [path.name for path in draw_run(driftcell.load(tmp_path), tmp_path)]
    steady = driftcell.solve({"dimension": 1, "diffusion": 1}, output=tmp_path, overwrite=True)
    assert not list(tmp_path.glob("*series*")) + list(tmp_path.glob("*.png"))
    with pytest.raises(driftcell.InputError, match="no period"):
        steady.density([0.5], t=0)


def test_a_sweep_over_the_period_and_a_study(tmp_path):
    words = "--vary", "T=2,4", "--resolution", 128, "--no-fields", "--output", tmp_path / "sweep", "--json"
    _, point = json.loads(command("sweep", FLASHING, *words).stdout)["points"]
    assert point["period"] == 4 and abs(point["effective_drift"][0] - DRIFT) < point["drift_error"]
    words = "--resolutions", "128,256,512", "--output", tmp_path / "study", "--json"
    meshes = json.loads(command("study", FLASHING, *words).stdout)["meshes"]
    assert [mesh["steps"] for mesh in meshes] == [16, 32, 64] and meshes[-1]["order"] == pytest.approx(2, abs=0.3)

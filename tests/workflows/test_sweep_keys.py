"""Sweeps over keys of the case: files, crops and materials. Straight channels have the tortuosity 1."""

import csv
import json
import math

import numpy as np
import pytest

import driftcell
from driftcell.results.bruggeman import bruggeman_fits
from support import command, script

PORES = {"mesh": {"image": "unused.npy"}, "materials": {0: {"diffusion": 2}, 1: "solid"}}
ODD = "=a, $b_$ %2F.npy"


def channel(width):
    return np.tile(np.arange(8) >= width, (8, 1)).T.astype(int)


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans").mkdir()
    for name, width in ((ODD, 1), ("s2.npy", 2), ("s10.npy", 6)):
        np.save(tmp_path / "scans" / name, channel(width))
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases/pores.json").write_text(json.dumps(PORES))
    return tmp_path


def test_a_folder_of_scans(scans):
    (scans / "scans/s3.npy").write_text("no image")
    words = ["--vary", "mesh.image=scans/*.npy", "--set", "materials.0.diffusion=3", "--output", "out"]
    done = command("sweep", "cases/pores.json", *words, cwd=scans, ranks=2)
    assert done.returncode == 3 and "Tortuosity 1" in done.stdout and "blocked" in done.stdout, done.stderr
    with (scans / "out/sweep.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["mesh.image"] for row in rows] == [f"scans/{name}" for name in (ODD, "s2.npy", "s3.npy", "s10.npy")]
    assert rows.pop(2)["status"] == "failed"
    assert [float(row["porosity"]) for row in rows] == [1 / 8, 2 / 8, 6 / 8]
    for row in rows:
        assert float(row["effective_diffusion_11"]) == pytest.approx(3)
        assert (float(row["bruggeman_exponent_1"]), row["bruggeman_exponent_2"]) == (pytest.approx(1), "")
    folders = [point["folder"] for point in json.loads((scans / "out/sweep.json").read_text())["points"]]
    assert sorted(folders) == sorted(path.name for path in (scans / "out").iterdir() if path.is_dir())
    assert driftcell.load(scans / "out" / folders[0]).porosity == 1 / 8


def test_only_the_scan_that_changed_is_solved_again(scans):
    def sweep(**options):
        return driftcell.sweep("cases/pores.json", {"mesh.image": "scans/s*"}, output="out", fields=False, **options)

    kept = scans / "out" / sweep().points[1]["folder"] / "result.json"
    written = kept.stat().st_mtime_ns
    np.save("scans/s2.npy", channel(4))
    with pytest.raises(driftcell.InputError, match="contents of the mesh or image"):
        sweep()
    assert [point["porosity"] for point in sweep(overwrite=True, resume=True).points] == [4 / 8, 6 / 8]
    assert kept.stat().st_mtime_ns == written


IN_TWO_FOLDERS = """
import json, os, sys, warnings
import driftcell
from mpi4py import MPI

os.chdir(sys.argv[1 + MPI.COMM_WORLD.rank])
warnings.simplefilter("ignore")
sweep = driftcell.sweep(json.loads(sys.argv[3]), {"mesh.image": "*.npy"})
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([point["status"] for point in sweep.points]))
"""


def test_a_scan_that_differs_between_the_ranks_is_refused(tmp_path):
    for rank in (0, 1):
        (tmp_path / str(rank)).mkdir()
        np.save(tmp_path / f"{rank}/a.npy", channel(2))
        np.save(tmp_path / f"{rank}/b.npy", channel(3 + rank))
    statuses = script(IN_TWO_FOLDERS, tmp_path / "0", tmp_path / "1", json.dumps(PORES), ranks=2)
    assert statuses == ["done", "failed"]


def test_arrays_and_crops_in_every_combination():
    case = PORES | {"mesh": {"image": channel(1)}}
    vary = {"mesh.image": [channel(2), channel(3)], "Mesh.Crop": "[[0, 8], [0, 4]], [[0, 4], [0, 8]]"}
    sweep = driftcell.sweep(case, vary)
    assert [row["porosity"] for row in sweep.records()] == [2 / 4, 2 / 8, 3 / 4, 3 / 8]
    assert sweep.records()[1]["mesh.crop"] == "[[0,4],[0,8]]"
    assert "Porosity" in [axes.get_title() for axes in sweep.plot().axes]


def test_further_quantities_are_in_the_records_the_table_and_the_picture():
    """In a uniform medium, cos(x) has the mean 0 and the variance 1/D, and a front the speed 2√(D·growth)."""
    compute = {"observables": {"f": "cos(x)"}, "front": {"growth": 1, "direction": [1]}, "relaxation": 1}
    case = {"dimension": 1, "cell": "2*pi", "diffusion": 2, "compute": compute}
    sweep = driftcell.sweep(case, {"compute.front.growth": [0.5, 8]})
    for row, speed in zip(sweep.records(), (2, 8), strict=True):
        exact = {"front_speed": speed, "observables_f_variance": 0.5, "relaxation_rates_1_real": 2}
        assert all(abs(row[key] - exact[key]) <= row[f"{key}_absolute_error"] < 1e-2 for key in exact)
    assert "front_speed" in str(sweep) and not sweep.idle
    (axes,) = (axes for axes in sweep.plot().axes if axes.get_ylabel() == "front speed")
    assert list(axes.lines[0].get_ydata()) == pytest.approx([2, 8], rel=1e-3)


def test_a_range_of_labels_is_one_name(tmp_path):
    case = {"mesh": {"image": channel(3) * 200}, "materials": {"-5..127": {"diffusion": 1}, "others": "solid"}}
    for resume in (False, True):
        sweep = driftcell.sweep(case, {"materials.-5..127.diffusion": [2, 3]}, output=tmp_path, resume=resume)
        assert [row["effective_diffusion_11"] for row in sweep.records()] == pytest.approx([2, 3])


def test_the_table_says_which_scans_have_fixed_ends():
    ramp = np.add.outer(np.arange(32), np.arange(32)) > 45
    sweep = driftcell.sweep(PORES, {"mesh.image": [channel(3), ramp.astype(int)]})
    rows = [line for line in str(sweep).splitlines() if line.startswith("array")]
    assert [("periodic" in row, "fixed" in row) for row in rows] == [(True, False), (False, True)]


def test_a_key_is_not_varied_against_an_option():
    with pytest.raises(driftcell.InputError, match=r"mesh\.resolution is varied"):
        driftcell.sweep({"dimension": 1, "diffusion": 1}, {"mesh.resolution": [8, 16]}, resolution=4)


def test_the_fit_finds_the_exponent_and_carries_the_bounds():
    def sample(porosity):
        ends = [porosity**-0.4, porosity**-0.7]
        return {"porosity": porosity, "tortuosity": [porosity**-0.5, None], "tortuosity_bounds": [ends, None]}

    fit, blocked = bruggeman_fits([sample(0.3), sample(0.6), sample(1.0), {}])
    assert blocked is None and fit["points"] == 2
    assert math.isclose(fit["exponent"], 1.5) and fit["bounds"] == pytest.approx([1.4, 1.7])

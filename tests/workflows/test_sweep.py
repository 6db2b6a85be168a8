"""driftcell sweep. The particle in a constant shear has Ā₁₁ = D + U²/(8π²D) and b̄ = (U/2, 0)."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

import driftcell
from driftcell.workflows.sweep.plan import Plan
from support import EXPECTED, INPUT, command

SHEAR = """
dimension: 2
parameters: {D: 1, U: 3}
diffusion: D
drift: [U*(1/2 + sin(2*pi*y)), 0]
mesh: {resolution: [16, 32]}
"""


@pytest.fixture
def sweep(tmp_path):
    (tmp_path / "shear $x$.yaml").write_text(SHEAR)

    def call(values, *words, status=0, **options):
        arguments = ["shear $x$.yaml", "--vary", f"D={values}", "--output", "a sweep", *words]
        done = command("sweep", *arguments, cwd=tmp_path, **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return call


def table(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def files(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def assert_right(row, speed=3):
    diffusion = float(row["D"])
    exact = np.diag([diffusion + speed**2 / (8 * np.pi**2 * diffusion), diffusion])
    found = [[float(row[f"effective_diffusion_{i}{j}"]) for j in (1, 2)] for i in (1, 2)]
    assert np.linalg.norm(found - exact) <= float(row["error_estimate"] or 5e-3) * np.linalg.norm(exact)
    assert float(row["effective_drift_1"]) == pytest.approx(speed / 2)


def test_a_failed_point_loses_nothing_and_added_values_resume(sweep, tmp_path):
    folder = tmp_path / "a sweep"
    done = sweep("2,-1,0.5", status=3, ranks=3)
    assert done.stderr.count("D=-1 (index 1) failed:") == 1
    first, failed, last = table(folder)
    assert (failed["status"], failed["effective_diffusion_11"]) == ("failed", "")
    assert "positive definite" in failed["message"]
    assert first["error_estimate"]
    assert_right(first)
    assert_right(last)
    assert Image.open(folder / "sweep.png").width > 400

    before = files(folder / "D=0.5")
    printed = json.loads(sweep("1/2,max(1,0),2.0", "--resume", "--json").stdout)
    assert files(folder / "D=0.5") == before
    assert printed == json.loads((folder / "sweep.json").read_text())
    assert [row["D"] for row in table(folder)] == ["0.5", "1", "2"]
    assert_right(table(folder)[1])
    assert driftcell.load(folder / "D=1").effective_diffusion.tolist() == printed["points"][1]["effective_diffusion"]


def test_tasks_of_an_array_run_at_once_and_are_collected(sweep, tmp_path):
    folder = tmp_path / "a sweep"
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda k: sweep("1,2,3,4", "--index", k), (0, 1, 3)))
    assert sorted(path.name for path in folder.iterdir()) == ["D=1", "D=2", "D=4"]
    done = sweep("1,2,3,4", "--collect", status=3, ranks=2)
    assert done.stderr.count("D=3 (index 2) is missing") == 1
    assert [row["status"] for row in table(folder)] == ["done", "done", "missing", "done"]
    assert not (folder / "D=3").exists()
    sweep("1,2,4", "--collect")
    for row in table(folder):
        assert_right(row)


def test_points_of_a_different_case_are_never_mixed_in(sweep, tmp_path):
    folder = tmp_path / "a sweep"
    sweep("1,2", "--no-estimate")
    before = files(folder)
    for values, words in (("1,2", ["--collect"]), ("3", [])):
        assert "differs in parameters.U" in sweep(values, "--set", "U=1", *words, status=2).stderr
    assert files(folder) == before

    sweep("1,2", "--set", "U=1", "--index", 0, "--overwrite", "--no-estimate")
    assert not (folder / "sweep.csv").exists()
    sweep("1,2", "--set", "U=1", "--collect", status=2)  # D=2 is still the old case's
    sweep("1", "--set", "U=1", "--collect")
    assert_right(*table(folder), speed=1)

    shutil.copy(folder / "D=2" / "result.json", folder / "D=1")
    assert "D=1 (index 0) is missing" in sweep("1", "--set", "U=1", "--collect", status=3).stderr


def test_a_stopped_sweep_continues_and_a_new_request_is_met(sweep, tmp_path):
    sweep("1,2", "--wall-time", "1e-6", status=75)
    sweep("1,2", "--no-estimate")
    sweep("1,2", "--tolerance", "1e-5")
    for row in table(tmp_path / "a sweep"):
        assert float(row["error_estimate"]) < 1e-5
        assert_right(row)


def test_diffusion_peaks_at_the_critical_tilt(tmp_path):
    done = command("sweep", INPUT / "tilted-1d.yaml", "--vary", "force=0.5,1,2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "out").iterdir()
    low, peak, high = (float(row["effective_diffusion_11"]) for row in table(folder))
    assert low < 0.2 < high < peak
    assert peak == pytest.approx(EXPECTED["tilted-1d"]["effective_diffusion"][0][0], rel=1e-3)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("D", "a parameter and its values"),
        ({"d": "1"}, "no parameter 'd'"),
        ({"D": "1,,2"}, "value 2 .* is empty"),
        ({"D": "1,1.0"}, "listed twice"),
        ({"D": "1,x"}, "finite number"),
        ({"D": "../1"}, "vary D"),
        ({"D": []}, "no values"),
        ({"D": [1, np.nan]}, "not finite"),
        ({"D": [1], "parameters.D": [2]}, "given twice"),
        ({"mesh": ["{resolution: 8}"], "mesh.fit": ["true"]}, "given twice"),
        ({"D": "1:2:1000", "cell": "1:2:1000"}, "1,000,000 combinations"),
        ({"mesh.image": "nowhere/*.tif"}, "no file matches"),
        ({"mesh.resolutoin": "8,16"}, "unknown key 'resolutoin'"),
        ({"drift": "[1, 2"}, "not valid YAML"),
        ({"diffusion": [np.sin]}, "expected numbers, texts or lists"),
        ({"D": "0:1:0.1"}, "not a step"),
        ({"D": "0:1"}, "FIRST:LAST:COUNT"),
        ({"D": "0:1:1"}, "from 2"),
        ({"D": "-3:1:5:log"}, "not exponents"),
    ],
)
def test_bad_values_are_refused(vary, message):
    with pytest.raises(driftcell.InputError, match=message):
        driftcell.sweep(INPUT / "cellular-2d.yaml", vary)


def test_bad_options_are_refused(sweep, tmp_path):
    assert "NAME=V1,V2" in sweep("", status=2).stderr
    assert "from 0 to 1" in sweep("1,2", "--index", 2, status=2).stderr
    assert "both --set and --vary" in sweep("1,2", "--set", "D=2", status=2).stderr
    (tmp_path / "a sweep").touch()
    assert "it is a file" in sweep("1,2", status=2).stderr


def test_an_image_that_changed_makes_a_different_sweep(tmp_path):
    keys = {"form": "divergence", "parameters": {"D": 1}, "materials": {0: {"diffusion": "D"}, 1: "solid"}}
    case, identities = driftcell.Case(keys, mesh={"image": tmp_path / "scan.npy"}), []
    for label in (0, 1):
        np.save(tmp_path / "scan.npy", np.eye(4, dtype=int) * label)
        identities.append(Plan.of(case.spec, {"D": "1"}, None).identity)
    assert Plan.of(case.spec, {"D": "2,3"}, None).differences(identities[0]) == ["the contents of the mesh or image"]
    assert Plan.of(case.spec, {"D": "2,3"}, None).differences(identities[1]) == []


def test_an_edited_function_is_noticed_also_by_collect_and_at_new_values(tmp_path):
    def case(mean):
        keys = {"dimension": 1, "form": "divergence", "parameters": {"U": 1}, "drift": ["U"], "mesh": {"resolution": 8}}
        return driftcell.Case(keys, diffusion=lambda x: mean + np.cos(2 * np.pi * x))

    driftcell.sweep(case(2), {"U": [1]}, output=tmp_path)
    assert driftcell.sweep(case(2), {"U": [1]}, output=tmp_path, collect=True).points[0]["status"] == "done"
    for values, collect in (([1], True), ([2], False)):
        with pytest.raises(driftcell.InputError, match="Python functions gave other values"):
            driftcell.sweep(case(3), {"U": values}, output=tmp_path, collect=collect)


def test_an_included_file_that_changed_makes_a_different_sweep(tmp_path):
    (tmp_path / "cell.inp").write_text("*INCLUDE, INPUT=nodes.inp\n")
    keys = {"form": "divergence", "parameters": {"D": 1}, "diffusion": "D", "mesh": {"file": tmp_path / "cell.inp"}}
    identities = []
    for x in (0, 1):
        (tmp_path / "nodes.inp").write_text(f"*NODE\n1, {x}, 0\n")
        identities.append(Plan.of(driftcell.Case(keys).spec, {"D": "1"}, None).identity)
    assert identities[0] != identities[1]


@pytest.mark.parametrize(("values", "index"), [([1], None), ([1, 2], None), ([1, 2], 1)])
def test_a_case_that_no_value_cures_is_refused_once_and_replaces_nothing(tmp_path, values, index):
    keys = {"dimension": 1, "parameters": {"D": 1}, "diffusion": "3 + D*cos(2*pi*x)", "mesh": {"resolution": 8}}
    driftcell.sweep(keys | {"form": "divergence"}, {"D": [1]}, output=tmp_path, index=0)
    before = files(tmp_path)
    with pytest.raises(driftcell.InputError, match=r"^form: is missing"):
        driftcell.sweep(keys, {"D": values}, output=tmp_path, index=index, overwrite=True)
    assert files(tmp_path) == before


def test_a_sweep_in_which_all_points_failed_may_be_corrected(tmp_path):
    keys = {"dimension": 1, "form": "divergence", "parameters": {"D": 1}, "mesh": {"resolution": 8}}
    with pytest.raises(driftcell.DriftcellError):
        driftcell.sweep(keys | {"diffusion": "-D"}, {"D": [1, 2]}, output=tmp_path)
    assert driftcell.sweep(keys | {"diffusion": "D"}, {"D": [1, 2]}, output=tmp_path).shortfall == ""

"""driftcell study, and the digits of the tables."""

import csv
import json

import numpy as np
import pytest

import driftcell
from driftcell.workflows.study import read_reference
from support import EXPECTED, INPUT, command, relative_error


def study(name, folder, *words, **options):
    done = command("study", INPUT / f"{name}.yaml", "--output", folder, *words, **options)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "study.json").read_text()), done.stdout


def test_against_a_reference(tmp_path):
    words = "--resolutions", "65,17,33", "--reference", json.dumps(EXPECTED["paper-b"]["effective_diffusion"])
    keys, printed = study("paper-b", tmp_path, *words, "--json", ranks=3)
    assert json.loads(printed) == keys
    assert keys["format_version"] == 2
    assert [row["resolution"] for row in keys["meshes"]] == [[17, 17], [33, 33], [65, 65]]
    assert [row["order"] for row in keys["meshes"]] == [None, pytest.approx(1, abs=0.06), pytest.approx(1, abs=0.03)]
    assert keys["meshes"][-1]["error"] * np.linalg.norm(keys["reference"]) == pytest.approx(4.89e-3, rel=3e-3)
    with (tmp_path / "study.csv").open() as file:
        assert [float(row["error"]) for row in csv.DictReader(file)] == [row["error"] for row in keys["meshes"]]
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_against_the_extrapolated_value(tmp_path):
    keys, printed = study("square-inclusion-2d", tmp_path)
    exact = EXPECTED["square-inclusion-2d"]["effective_diffusion"]
    assert keys["reference_source"] == "extrapolated"
    assert relative_error(keys["reference"], exact) < keys["reference_error"] < keys["meshes"][-1]["error"]
    for row in keys["meshes"]:
        assert row["error"] == pytest.approx(relative_error(row["effective_diffusion"], exact), rel=0.02)
        assert f"{row['error']:.2e}" in printed


def test_on_the_levels_of_a_mesh_file(tmp_path):
    keys, _ = study("discs-2d", tmp_path, "--refine", "0,1,2")
    spacings = [row["spacing"] for row in keys["meshes"]]
    assert spacings[0] == pytest.approx(2 * spacings[1]) == pytest.approx(4 * spacings[2])
    assert 1.3 < keys["meshes"][-1]["order"] < 2.3


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["--resolutions", "8,2.5"], 2, "--resolutions"),
        (["--resolutions", "8,16,16"], 2, "three different meshes"),
        (["--refine", "0,1,2"], 2, "--resolutions"),
        (["-ksp_max_it", "1", "-pc_type", "jacobi"], 3, "corrector_1"),
    ],
)
def test_refusals(tmp_path, words, status, cause):
    done = command("study", INPUT / "cellular-2d.yaml", "--output", tmp_path / "study", *words)
    assert (done.returncode, done.stdout) == (status, "")
    assert cause in done.stderr
    assert not (tmp_path / "study").exists()


def test_forms_of_the_reference(tmp_path):
    case = driftcell.Case(dimension=2, parameters={"c": 4}, diffusion=[2, 3], mesh={"resolution": 3})
    driftcell.solve(case, output=tmp_path)
    for text in ("2,3", "sqrt(c), max(1, 3)", "2,0;0,3", "[[2, 0], [0, 3]]", str(tmp_path)):
        np.testing.assert_allclose(read_reference(text, case.spec, 2), np.diag([2, 3]), atol=1e-12)
    np.testing.assert_array_equal(read_reference("5", case.spec, 2), 5 * np.eye(2))
    for text in ("1,2,3", "x", "0", "1/0", str(tmp_path / "missing.json"), str(tmp_path / "fields.h5")):
        with pytest.raises(driftcell.InputError, match=r"^reference"):
            read_reference(text, case.spec, 2)

"""The central estimate and the bounds on the tortuosity, as keys, as columns and in the table."""

import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell.results.report import with_bracket_keys
from driftcell.results.tables.bracket import bracketed
from driftcell.results.tables.run import result_table
from mesh.voxel_cases import drawn, image_case, solved
from support import command

SQUARE = np.pad(np.ones((2, 2), int), 1)
NECK = drawn("###### ..##.. ...... ..##..")  # blocked along y
WATER = {0: "solid", 1: {"diffusion": 2}}


def rows_of(report):
    """The words of each line, by label."""
    rows, label = {}, ""
    for line in result_table(report).text().splitlines()[1:]:
        label = line[:24].strip() or (label if line else "")
        rows.setdefault(label, []).append(line[24:].split())
    return rows


def test_the_centre_is_near_obnosovs_value_and_the_tortuosity_is_bracketed(tmp_path):
    result = solved(tmp_path, SQUARE, {0: {"diffusion": 2}, 1: "solid"}, {"refine": 2})
    tortuosity = 0.75 * np.sqrt(3)
    exact = 2 / tortuosity
    assert np.all(3 * abs(result.central_estimate - exact) < result.effective_diffusion.diagonal() - exact)
    assert_allclose(result.central_estimate**2, result.lower_bound * result.effective_diffusion.diagonal())
    for (low, high), bound in zip(result.tortuosity_bounds, result.lower_bound, strict=True):
        assert low < tortuosity < high == pytest.approx(2 / bound)


def test_an_older_result_has_both_keys(tmp_path):
    fresh = driftcell.solve(image_case(tmp_path, NECK, WATER), output=tmp_path / "out")
    assert fresh.central_estimate[1] == 0 and fresh.tortuosity_bounds[1] is None
    path = tmp_path / "out" / "result.json"
    stored = json.loads(path.read_text())
    del stored["central_estimate"], stored["tortuosity_bounds"]
    path.write_text(json.dumps(stored))
    assert driftcell.load(path.parent).to_dict() == json.loads(json.dumps(fresh.to_dict()))


def test_a_lower_bound_of_zero_leaves_one_end_open(tmp_path):
    report = with_bracket_keys(solved(tmp_path, NECK, WATER).to_dict() | {"lower_bound": [0.0, 0.0]})
    assert report["central_estimate"] == [0, 0]
    assert report["tortuosity_bounds"] == [[report["tortuosity"][0], None], None]
    rows = rows_of(report)
    assert rows["Effective diffusion"][0][:4] == ["x", "unknown", "0", "to"]
    assert rows["Tortuosity"][0][3:5] == ["or", "more"]


def test_printed_bounds_are_bounds_and_show_their_gap():
    random = np.random.default_rng(0)
    for low, gap in 10.0 ** random.uniform([-14, -7], [8, 2], (2000, 2)):
        high = low * (1 + gap)
        centre, bounds = bracketed(low, high)
        below, above = map(float, bounds.split(" to "))
        assert below <= low < high <= above and below < float(centre) < above
        assert above - below <= 1.2 * (high - low)


def test_the_table_of_a_channel(tmp_path):
    rows = rows_of(driftcell.solve(image_case(tmp_path, drawn("#### .... .... ...."), WATER)).to_dict())
    for label, exact, blocked in (
        ("Effective diffusion", 2, "0"),
        ("Effective conductivity", 1.5, "0"),
        ("Tortuosity", 1, "blocked"),
    ):
        axis, centre, low, _, high = rows[label][0][:5]
        assert axis == "x" and float(low) <= float(centre) == exact <= float(high) < float(low) + 1e-6
        assert rows[label][1] == ["y", blocked]
    assert float(rows["Porosity"][0][0]) == 0.75
    assert_allclose([[float(word) for word in row[:2]] for row in rows["Upper bound"]], [[2, 0], [0, 0]])


def test_with_fixed_ends_the_table_has_only_the_diagonal(tmp_path):
    report = solved(tmp_path, 1 - SQUARE, WATER).to_dict() | {"ends": "fixed"}
    rows = rows_of(report)
    assert rows["Ends"][0][0] == "fixed:" and not {"Upper bound", "Effective drift"} & set(rows)
    del report["lower_bound"]
    rows = rows_of(report | {"error_estimate": 1e-4})
    assert "Effective drift" not in rows
    for label in ("Effective diffusion", "Effective conductivity"):
        (row,) = rows[label]
        assert_allclose([float(word) for word in row[:2]], np.diag(report[label.lower().replace(" ", "_")]), rtol=1e-3)


def test_a_sweep_has_them_as_its_last_columns(tmp_path):
    case = tmp_path / "case.json"
    case.write_text(json.dumps(image_case(tmp_path, NECK, {0: "solid", 1: {"diffusion": "D"}}, parameters={"D": 1})))
    done = command("sweep", case, "--vary", "D=-1,1,3", "--output", tmp_path / "out", "--no-fields")
    assert done.returncode == 3 and "Central A11" in done.stdout, done.stderr
    failed, one, three = csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines())
    assert list(one)[-7:-4] == ["message", "central_estimate_1", "central_estimate_2"]
    assert float(three["central_estimate_1"]) == pytest.approx(3 * float(one["central_estimate_1"]))
    assert float(three["tortuosity_high_1"]) == pytest.approx(3 / float(three["lower_bound_1"]))
    assert three["tortuosity_low_2"] == failed["central_estimate_1"] == ""

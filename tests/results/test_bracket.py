"""The central value and the bounds on the tortuosity, as keys, as columns and in the table."""

import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell.base.bracket import central_value, largest_error, tortuosity_bounds
from driftcell.results.tables.bracket import bracketed
from driftcell.results.tables.run import result_table
from mesh.voxel_cases import drawn, image_case, noise, solved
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
    result = driftcell.solve(image_case(tmp_path, SQUARE, {0: {"diffusion": 2}, 1: "solid"}, {"refine": 2}))
    tortuosity = 0.75 * np.sqrt(3)
    exact = 2 / tortuosity
    central, upper = result.effective_diffusion.diagonal(), result.upper_bound.diagonal()
    assert np.all(3 * abs(central - exact) < upper - exact)
    assert_allclose(central**2, result.lower_bound * upper)
    assert_allclose(result.tortuosity, 2 / central)
    assert_allclose(result.effective_conductivity, 0.75 * result.effective_diffusion)
    assert result.error_estimate == pytest.approx(max(upper / central - 1), rel=0.05)
    for (low, high), bound in zip(result.tortuosity_bounds, result.lower_bound, strict=True):
        assert low < tortuosity < high == pytest.approx(2 / bound)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_central_matrix_keeps_blocked_directions_and_its_error_covers_all_between_the_bounds(rank):
    random = np.random.default_rng(rank)

    def between(least):
        turn = np.linalg.qr(random.normal(size=(rank, rank)))[0]
        return turn * random.uniform(least, 1, rank) @ turn.T

    for _ in range(100):
        root = random.normal(size=(3, rank)) * 10 ** random.uniform(-4, 1, (3, 1))
        gap_root = root @ np.linalg.cholesky(0.4 * between(0))
        upper, lower = root @ root.T, root @ root.T - gap_root @ gap_root.T
        central = central_value(lower.diagonal(), upper)
        scale = np.sqrt(np.outer(central.diagonal(), central.diagonal()))
        assert_allclose(central.diagonal() ** 2, lower.diagonal() * upper.diagonal())
        eigenvalues = np.linalg.eigvalsh(central / scale)
        assert eigenvalues[0] > -1e-12 and np.all(eigenvalues[: 3 - rank] < 1e-12)
        assert np.linalg.matrix_rank(np.hstack([central / scale, upper / scale]), 1e-7) <= rank
        error = (1 + 1e-9) * largest_error(central, lower, upper)
        for exact in (lower, upper, lower + gap_root @ between(0) @ gap_root.T):
            assert np.abs((central - exact) / scale).max() <= error
            assert np.linalg.norm(central - exact) <= error * np.linalg.norm(central)


def test_nothing_diffuses_across_oblique_walls(tmp_path):
    z, y, x = np.indices((6, 6, 6))
    image = np.where((x + y + z) % 6 < 2, 0, noise((6, 6, 6), 0, 0.1, fluids=2))
    result = solved(tmp_path, image, {**WATER, 2: {"diffusion": [9, 1, 3]}})
    assert np.ptp(result.lower_bound / result.upper_bound.diagonal()) > 0.005
    assert_allclose(result.effective_diffusion @ [1, 1, 1], 0, atol=1e-12)


def test_a_tolerance_and_a_study_give_the_values_of_plain_runs(tmp_path):
    case = image_case(tmp_path, 1 - SQUARE)
    plain = [driftcell.solve(case, refine=k).effective_diffusion for k in range(3)]
    refined = driftcell.solve(case, tolerance=0.02)
    for meshes in (refined.convergence["meshes"], driftcell.study(case, refine=[0, 1, 2]).meshes):
        assert_allclose([mesh["effective_diffusion"] for mesh in meshes], plain[: len(meshes)], atol=1e-9)
    assert refined.effective_diffusion.tolist() == refined.convergence["meshes"][-1]["effective_diffusion"]


def test_one_bound_is_called_so_beside_each_number(tmp_path, monkeypatch):
    monkeypatch.setattr("driftcell.discrete.voxels.generator._ALWAYS_BOUNDED", 0)
    case = image_case(tmp_path, NECK, {0: "solid", 1: {"diffusion": "D"}}, parameters={"D": 1})
    result = driftcell.solve(case, estimate=False)
    assert "lower_bound" not in result and "an upper bound" in repr(result)
    assert np.array_equal(result.effective_diffusion, result.upper_bound)
    rows = rows_of(result.to_dict())
    for label, side in (
        ("Effective diffusion", "lower)"),
        ("Effective conductivity", "lower)"),
        ("Tortuosity", "higher)"),
    ):
        assert any(row[:3] == ["(only", "one", "bound"] and row[-1] == side for row in rows[label])
    assert "only the upper bound" in str(driftcell.sweep(case, {"D": [1, 2]}, estimate=False))


def test_a_lower_bound_of_zero_leaves_one_end_open(tmp_path):
    assert central_value(np.zeros(2), np.diag([3.0, 0])).tolist() == [[1.5, 0], [0, 0]]
    ends = tortuosity_bounds([0, 0], [3, 0], [2, None])
    assert ends == [[2, None], None]
    report = solved(tmp_path, NECK, WATER).to_dict() | {"lower_bound": [0.0, 0.0], "tortuosity_bounds": ends}
    rows = rows_of(report)
    assert rows["Effective diffusion"][0][:4] == ["x", "unknown", "0", "to"]
    assert rows["Tortuosity"][0][3:5] == ["or", "more"]


def test_printed_bounds_are_bounds_and_show_their_gap():
    random = np.random.default_rng(0)
    for low, gap in 10.0 ** random.uniform([-14, -7], [8, 2], (2000, 2)):
        high = low * (1 + gap)
        centre, bounds = bracketed(low, np.sqrt(low * high), high)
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
    assert_allclose([[float(word) for word in row[:2]] for row in rows["Whole matrix"]], [[2, 0], [0, 0]])


def test_with_fixed_ends_the_table_has_only_the_diagonal(tmp_path):
    report = solved(tmp_path, 1 - SQUARE, WATER).to_dict() | {"ends": "fixed"}
    rows = rows_of(report)
    assert rows["Ends"][0][0] == "fixed" and not {"Whole matrix", "Effective drift"} & set(rows)
    del report["lower_bound"], report["upper_bound"]
    rows = rows_of(report | {"error_estimate": 1e-4})
    assert "Effective drift" not in rows
    for label in ("Effective diffusion", "Effective conductivity"):
        (row,) = rows[label]
        assert_allclose([float(word) for word in row[:2]], np.diag(report[label.lower().replace(" ", "_")]), rtol=1e-3)


def test_a_sweep_has_them_as_columns(tmp_path):
    case = tmp_path / "case.json"
    case.write_text(json.dumps(image_case(tmp_path, NECK, {0: "solid", 1: {"diffusion": "D"}}, parameters={"D": 1})))
    done = command("sweep", case, "--vary", "D=-1,1,3", "--output", tmp_path / "out", "--no-fields")
    assert done.returncode == 3 and "Ends: periodic" in done.stdout, done.stderr
    failed, one, three = csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines())
    assert list(one)[-6:] == ["tortuosity_high_2", "ends", "method", "mesh", "status", "message"]
    product = float(three["lower_bound_1"]) * float(three["upper_bound_11"])
    assert float(three["effective_diffusion_11"]) ** 2 == pytest.approx(product)
    assert float(three["tortuosity_high_1"]) == pytest.approx(3 / float(three["lower_bound_1"]))
    assert three["tortuosity_low_2"] == failed["upper_bound_11"] == ""


def test_a_run_and_a_sweep_show_a_scan_with_the_same_digits_and_bounds():
    stairs = np.array([[0, 1, 1, 0], [0, 0, 1, 1], [1, 0, 0, 1], [1, 1, 0, 0]]).repeat(4, 0).repeat(4, 1)
    materials = {0: {"diffusion": "D"}, 1: {"diffusion": "4*D"}}
    keys = {"form": "divergence", "parameters": {"D": 1e-9}, "materials": materials}
    case = keys | {"mesh": {"image": stairs, "ends": "periodic"}}
    result, sweep = driftcell.solve(case), driftcell.sweep(case, {"D": [1e-9]})
    rows = rows_of(result.to_dict())
    values, matrix = [row[1] for row in rows["Effective diffusion"][:2]], [row[:2] for row in rows["Whole matrix"]]
    assert [matrix[0][0], matrix[1][1]] == values and "  ".join(values) in str(sweep)
    assert_allclose(np.array(matrix, float), result.effective_diffusion, atol=5e-12)
    (bar,) = sweep.plot().axes[0].containers[0].lines[2]
    assert_allclose(bar.get_segments()[0][:, 1], [result.lower_bound[0], result.upper_bound[0, 0]])
    assert "b1" in str(sweep)
    assert "b1" not in str(driftcell.sweep(keys | {"mesh": {"image": stairs, "ends": "fixed"}}, {"D": [1]}))

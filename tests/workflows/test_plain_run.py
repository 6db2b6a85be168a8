"""A run that asks for no mesh refines with bounded work. One that asks for a mesh gets that very mesh."""

import json
import warnings

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from driftcell.parallel.runtime import start
from support import INPUT, command, script

WELLS = {"dimension": 2, "parameters": {"V": 1}, "diffusion": 1, "potential": "V*(cos(2*pi*x) + cos(2*pi*y))"}
THIRDS = {"dimension": 2, "form": "divergence", "diffusion": "where(x < 1/3, 1, 4)"}
# Ā is the geometric mean. The corners slow the convergence, and the more so the higher the contrast.
BOARD = {
    "dimension": 2,
    "form": "divergence",
    "parameters": {"k": 9},
    "diffusion": "where((x < 0.5) == (y < 0.5), 1, k)",
}
HARD_BOARD = BOARD | {"parameters": {"k": 1e4}}
LITTLE_WORK = 0.01


@pytest.fixture
def little_work(monkeypatch):
    start()
    monkeypatch.setattr("driftcell.accuracy.driver.PLAIN_RUN", LITTLE_WORK)


def error_of(result, exact):
    return np.abs(result.effective_diffusion.diagonal() / exact - 1).max()


@pytest.mark.parametrize(
    ("case", "basis", "exact"),
    [(WELLS, "fourier", 1 / i0(1) ** 2), (WELLS | {"basis": "p1"}, "p1", 1 / i0(1) ** 2), (THIRDS, "p1", [2, 3])],
)
def test_it_reaches_the_tolerance_and_stores_fields_on_the_default_grid(case, basis, exact, tmp_path):
    driftcell.solve(case, output=tmp_path)
    result = driftcell.load(tmp_path)
    assert error_of(result, exact) <= result.error_estimate <= result.tolerance == 1e-3
    assert result.basis == driftcell.check(case).basis == basis and not result.warnings
    assert min(result.resolution) >= 128 and result.grid("density").shape == tuple(result.resolution[::-1])
    x, y = np.moveaxis(result.grid("points"), -1, 0)
    if "potential" in case:
        density = np.exp(-np.cos(2 * np.pi * x) - np.cos(2 * np.pi * y)) / i0(1) ** 2
        np.testing.assert_allclose(result.grid("density"), density, rtol=1e-3)
    else:
        corrector = np.minimum(x, (1 - x) / 2)
        np.testing.assert_allclose(result.grid("corrector")[..., 0], corrector - 1 / 6, atol=1e-4)
    without = driftcell.solve(case, fields=False)
    np.testing.assert_array_equal(without.effective_diffusion, result.effective_diffusion)


def test_waves_in_time_are_stored_on_the_default_grid_at_each_time():
    case = {"dimension": 2, "cell": "2*pi", "period": "2*pi", "diffusion": 1, "drift": ["sin(y)*cos(t)", 0]}
    result = driftcell.solve(case)
    y = result.grid("points")[..., 1]
    assert result.basis == "fourier" and y.shape == (128, 128)
    corrector = np.sin(y) * (np.cos(0.7) - np.sin(0.7)) / 2
    np.testing.assert_allclose(result.grid("corrector", t=0.7)[..., 0], corrector, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "options", "tolerance"),
    [
        ({}, {}, 1e-3),
        ({"mesh": {"fit": False}}, {}, 1e-3),
        ({"tolerance": "1e-5*V"}, {}, 1e-5),
        ({"tolerance": 1e-5}, {"tolerance": 1e-4}, 1e-4),
        ({"tolerance": 1e-5, "mesh": {"resolution": 8}}, {}, 1e-5),
        ({"tolerance": 1e-5}, {"resolution": 8}, None),
        ({"mesh": {"resolution": 8}}, {}, None),
    ],
)
def test_options_come_before_keys_and_a_mesh_before_the_default(keys, options, tolerance):
    result = driftcell.solve(WELLS | keys, **options)
    assert (
        result.report.get("tolerance") == driftcell.check(WELLS | keys, **options).report.get("tolerance") == tolerance
    )
    assert result.error_estimate <= tolerance if tolerance else (result.basis, result.resolution) == ("p1", [8, 8])


@pytest.mark.parametrize("value", [0, 1, -1e-3, "tight", [1e-3]])
def test_a_bad_tolerance_is_refused(value):
    with pytest.raises(driftcell.InputError, match=r"^tolerance: "):
        driftcell.Case(WELLS | {"tolerance": value})


def test_what_keeps_to_one_mesh_or_to_elements():
    assert driftcell.solve(WELLS, estimate=False, fields=False).mesh == "128 x 128 cells"
    rocked = {"dimension": 1, "period": 1, "diffusion": 1, "drift": "sin(2*pi*(x - t))", "mesh": {"steps": 8}}
    assert driftcell.solve(rocked).mesh == "1024 cells, 8 steps"
    for option in ("-pc_type none", "-corrector_pc_type jacobi", "-pc_mg_levels 2"):
        assert driftcell.solve(WELLS | {"petsc": option}, fields=False).basis == "p1"


def test_a_mesh_file_is_refined_unless_it_says_how_often():
    case = {
        "mesh": {"file": INPUT / "discs-2d.msh"},
        "materials": {"matrix": {"diffusion": 1}, "disc": {"diffusion": 10}},
    }
    plain, given = driftcell.solve(case, fields=False), driftcell.solve(case, refine=0, fields=False)
    assert plain.error_estimate <= plain.tolerance and plain.refine > given.refine == 0 and "tolerance" not in given


def test_one_grid_follows_the_jumps_in_the_divergence_form_unless_that_is_turned_off():
    fitted, cut = (driftcell.solve(THIRDS | {"mesh": keys}, resolution=8) for keys in ({}, {"fit": False}))
    assert fitted.fitted and driftcell.check(THIRDS, resolution=8).fitted and "fitted" not in cut
    assert error_of(fitted, [2, 3]) < 1e-7 and error_of(cut, [2, 3]) > 1e-2
    assert "fitted" not in driftcell.solve(THIRDS, resolution=9)


def test_out_of_work_it_succeeds_within_ten_percent_and_says_how_to_go_on(little_work):
    with pytest.warns(driftcell.AccuracyWarning, match="To go on, give tolerance="):
        result = driftcell.solve(BOARD, fields=False)
    assert 1e-3 < result.error_estimate <= 0.1 and error_of(result, 3) <= result.error_estimate
    assert driftcell.solve(BOARD, tolerance=result.error_estimate / 2, fields=False).vertices > result.vertices


def test_further_off_it_fails_and_stores_its_best_value(little_work, tmp_path):
    with pytest.raises(driftcell.SolveError, match="To go on") as caught:
        driftcell.solve(HARD_BOARD, output=tmp_path / "run")
    stored = driftcell.load(tmp_path / "run")
    np.testing.assert_array_equal(stored.effective_diffusion, caught.value.result.effective_diffusion)
    assert stored.has_fields and driftcell.solve(HARD_BOARD, resolution=16).warnings

    sweep = driftcell.sweep(BOARD, {"k": [9, 1e4]}, output=tmp_path / "sweep", fields=False)
    assert [point["status"] for point in sweep.points] == ["done", "failed"]
    assert driftcell.load(tmp_path / "sweep/k=10000").effective_diffusion[0, 0] > 100

    # The second finds the stored cell run, which must not pass for a good one.
    for _ in range(2):
        with pytest.raises(driftcell.SolveError, match="To go on"):
            driftcell.macro(HARD_BOARD | {"macro": {"resolution": 8}}, output=tmp_path / "run")


def test_with_no_work_for_a_ladder_the_default_grid_gives_the_value(monkeypatch):
    start()
    monkeypatch.setattr("driftcell.accuracy.driver.PLAIN_RUN", 0.0)
    result = driftcell.solve(WELLS, basis="p1", fields=False)
    assert result.mesh == "128 x 128 cells" and error_of(result, 1 / i0(1) ** 2) <= result.error_estimate < 1e-3


ON_RANKS = f"""
import json, sys, warnings, driftcell
from driftcell.parallel.runtime import start
start()
from driftcell.accuracy import driver
warnings.simplefilter("ignore")
smooth = driftcell.solve({WELLS!r})
driver.PLAIN_RUN = {LITTLE_WORK}
board = driftcell.solve({BOARD!r}, fields=False)
if start().rank == 0:
    print(json.dumps([board.mesh, board.error_estimate, smooth.grid("corrector")[::9, ::7].tolist()]))
"""


def test_three_ranks_do_the_same_work_and_store_the_same_fields(little_work, monkeypatch):
    mesh, estimate, corrector = script(ON_RANKS, ranks=3)
    board = driftcell.solve(BOARD, fields=False)
    assert (mesh, estimate) == (board.mesh, pytest.approx(board.error_estimate, rel=1e-3))
    monkeypatch.undo()
    np.testing.assert_allclose(corrector, driftcell.solve(WELLS).grid("corrector")[::9, ::7], atol=1e-8)


def test_the_command_ends_with_status_3_without_an_estimate_unless_it_was_given_a_mesh(tmp_path):
    case = {"dimension": 1, "form": "divergence", "diffusion": "2 + sin(2*pi*x)", "petsc": {"ksp_rtol": 0.5}}
    (tmp_path / "case.yaml").write_text(json.dumps(case))
    plain = command("run", "case.yaml", "--output", "plain", "--json", cwd=tmp_path)
    assert plain.returncode == 3 and "To go on" in plain.stderr
    assert json.loads(plain.stdout) == json.loads((tmp_path / "plain/result.json").read_text())
    assert command("run", "case.yaml", "--resolution", 64, cwd=tmp_path).returncode == 0


def test_a_folder_answers_only_with_what_was_asked_for(tmp_path):
    def solved(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = driftcell.solve(WELLS, output=tmp_path, **options)
        return result.basis, result.report.get("tolerance"), any("was kept" in str(each.message) for each in caught)

    assert solved() == ("fourier", 1e-3, False)
    assert solved(resolution=128) == ("p1", None, False)
    assert solved(tolerance=0.05) == ("fourier", 0.05, False)
    assert solved() == ("fourier", 1e-3, False)
    assert all(solve["restored"] for solve in driftcell.solve(WELLS, output=tmp_path, resume=True).solves)
    assert solved(tolerance=1e-3) == ("fourier", 1e-3, False)
    assert solved() == ("fourier", 1e-3, True)


def test_a_plain_run_that_falls_short_leaves_a_better_result_in_place(little_work, tmp_path):
    better = driftcell.solve(BOARD, tolerance=2e-3, output=tmp_path)
    with pytest.warns(UserWarning, match="was kept"):
        assert driftcell.solve(BOARD, output=tmp_path).error_estimate == better.error_estimate


def test_a_sweep_keeps_its_points_until_the_tolerance_of_the_case_changes(tmp_path):
    def stamp(case):
        (point,) = driftcell.sweep(case, {"V": [1]}, output=tmp_path, fields=False).points
        assert point["error_estimate"] <= case.get("tolerance", 1e-3)
        return (tmp_path / "V=1/result.json").stat().st_mtime_ns

    assert stamp(WELLS) == stamp(WELLS) != stamp(WELLS | {"tolerance": 1e-9}) == stamp(WELLS | {"tolerance": 1e-9})


@pytest.mark.parametrize("cell", [WELLS, THIRDS])
def test_macro_refines_its_cell_and_reuses_no_run_on_one_mesh(cell, tmp_path):
    case = cell | {"macro": {"resolution": 24, "epsilon": 0.5}}
    on_mesh = driftcell.macro(case, resolution=128)
    driftcell.solve(case, resolution=128, output=tmp_path)
    first, second = (driftcell.macro(case, output=tmp_path) for _ in range(2))
    assert first.tolerance == 1e-3 and not first.reused_cell_run and second.reused_cell_run
    for result in (first, second):
        assert result.epsilon[0]["l2_difference"] == pytest.approx(on_mesh.epsilon[0]["l2_difference"], rel=0.02)


def test_an_error_of_petsc_leaves_as_our_own(monkeypatch):
    start()
    from petsc4py import PETSc

    monkeypatch.setattr(
        "driftcell.workflows.run.answer_in_parts", lambda *_: PETSc.KSP().create(PETSc.COMM_SELF).setType("no")
    )
    with pytest.raises(driftcell.SolveError, match="PETSc reported"):
        driftcell.solve(WELLS)
    with pytest.raises(driftcell.SolveError) as caught:
        driftcell.sweep(WELLS, {"V": [1, 2]}, basis="p1")  # so that each point has a run of its own
    assert ["PETSc reported" in point["message"] for point in caught.value.result.points] == [True, True]

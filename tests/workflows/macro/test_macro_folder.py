"""The command, the files it leaves, and the reuse of cell runs."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image

import driftcell
from support import command, contents

CASE = {
    "dimension": 2,
    "parameters": {"D": 1, "f": 1},
    "diffusion": "D",
    "drift": ["3*sin(2*pi*y)", "2*sin(2*pi*x)"],
    "mesh": {"resolution": 24},
    "macro": {"load": "f", "resolution": 24, "epsilon": [1, 0.2]},
}


def test_the_command_reuses_the_default_folder_on_other_ranks(tmp_path, stored):
    (tmp_path / "flow.yaml").write_text(yaml.safe_dump(CASE))
    first = command("macro", "flow.yaml", "--json", cwd=tmp_path)
    assert first.returncode == 0, first.stderr
    (default,) = (tmp_path / "out").iterdir()
    report, before = json.loads(first.stdout), contents(default)
    assert report == driftcell.load(default).to_dict()
    assert report["reused_cell_run"] is None

    options = ["-macro_ksp_type", "bcgs", "-macro_ksp_converged_reason", "-macro_ksp_tpye", "cg"]
    second = command("macro", "flow.yaml", "--output", "again", "--set", "f=2", *options, cwd=tmp_path, ranks=3)
    assert second.returncode == 0, second.stderr
    assert f"reused from out/{default.name}" in second.stdout
    assert "Linear macro_ solve converged" in second.stdout
    assert second.stderr.count("does not resolve epsilon = 0.2") == 1
    assert second.stderr.count("was not used") == second.stderr.count("-macro_ksp_tpye was not used") == 1
    assert contents(default) == before

    again = driftcell.load(tmp_path / "again")
    assert again.solver_options["macro_epsilon_1"]["ksp_type"] == "bcgs"
    assert again.density([[0.1, 0.2]]) == pytest.approx(1, abs=0.01)
    assert f"{again.epsilon[0]['l2_difference']:.3e}" in second.stdout
    for name in ("homogenized", "difference_1", "reconstruction_2"):
        np.testing.assert_allclose(stored(tmp_path / "again", name), 2 * stored(default, name), atol=1e-8)
    assert np.std(Image.open(tmp_path / "again" / "macro.png")) > 10


def test_a_finished_run_is_reused_and_an_earlier_macro_run_leaves_no_trace(tmp_path):
    cell = driftcell.solve(CASE, output=tmp_path)
    written = (tmp_path / "fields.h5").stat()
    first = driftcell.macro(CASE, output=tmp_path)
    second = driftcell.macro(CASE | {"macro": {"resolution": 16}}, output=tmp_path, overwrite=True)
    assert (tmp_path / "fields.h5").stat().st_mtime_ns == written.st_mtime_ns
    assert first.reused_cell_run == second.reused_cell_run == str(tmp_path)
    assert first.warnings and second.warnings == cell.warnings
    assert [(solve["name"], solve["restored"]) for solve in second.solves] == [
        *((solve["name"], True) for solve in cell.solves),
        ("macro_homogenized", False),
    ]
    assert driftcell.load(tmp_path).case["macro"] == {"resolution": 16}


@pytest.mark.filterwarnings("ignore:The result in .* was kept")
def test_a_run_to_a_tolerance_is_reused_on_the_mesh_that_it_chose(tmp_path):
    case = CASE | {"macro": {"resolution": 32, "epsilon": 0.5}}
    assert driftcell.solve(case, tolerance=1e-6, basis="p1", output=tmp_path).resolution != [24, 24]
    reused, fresh = driftcell.macro(case, output=tmp_path), driftcell.macro(case)
    assert reused.reused_cell_run
    assert reused.epsilon[0]["l2_difference"] == pytest.approx(fresh.epsilon[0]["l2_difference"], rel=0.03)


def test_a_damaged_or_loosely_solved_run_is_not_reused(tmp_path):
    case = CASE | {"macro": {"resolution": 8}}
    driftcell.solve(case | {"petsc": {"ksp_rtol": 0.01, "pc_type": "jacobi"}}, output=tmp_path, estimate=False)
    assert driftcell.macro(case, output=tmp_path).reused_cell_run is None
    (tmp_path / "fields.h5").write_bytes(b"lost")
    assert driftcell.macro(case, output=tmp_path, overwrite=True).reused_cell_run is None


def test_the_run_of_another_case_is_neither_used_nor_destroyed(tmp_path):
    case = driftcell.Case(CASE, macro={"resolution": 8})
    driftcell.solve(case.with_parameters(D=2), output=tmp_path, estimate=False)
    before = contents(tmp_path)
    with pytest.raises(driftcell.InputError, match="different case"):
        driftcell.macro(case, output=tmp_path)
    assert contents(tmp_path) == before
    assert driftcell.macro(case, output=tmp_path, overwrite=True).effective_diffusion[0, 0] < 1.5


def test_version_1_of_the_files_still_reads(tmp_path, stored):
    kept = Path(__file__).with_name("version-1")
    old = driftcell.load(kept)
    new = driftcell.macro(old.case, output=tmp_path)
    assert old.epsilon[0].keys() <= new.epsilon[0].keys()
    assert old.epsilon[0]["l2_difference"] == pytest.approx(new.epsilon[0]["l2_difference"])
    assert old.homogenized.keys() <= new.homogenized.keys()
    for name in ("homogenized", "oscillating_1", "difference_1", "reconstruction_1"):
        np.testing.assert_allclose(stored(tmp_path, name), stored(kept, name), atol=1e-8)


LINE = {
    "dimension": 1,
    "form": "divergence",
    "parameters": {"f": 1},
    "diffusion": "2 + cos(2*pi*x)",
    "mesh": {"resolution": 16},
    "macro": {"load": "f", "resolution": 16},
}


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"parameters": {"f": 2}}, "load"),
        ({"macro": {"resolution": 16, "boundary": lambda x: x[:, 0]}}, "boundary"),
        ({"macro": {"resolution": 16, "epsilon": 1}}, "epsilon"),
        ({"macro": {"resolution": 16, "box": 2}}, "box"),
        ({"macro": {"resolution": 8}}, "resolution"),
    ],
)
def test_another_macroscopic_problem_is_refused(tmp_path, change, key):
    driftcell.macro(LINE, output=tmp_path)
    assert driftcell.macro(LINE | {"macro": {"load": 1, "resolution": 16}}, output=tmp_path).reused_cell_run
    before = contents(tmp_path)
    with pytest.raises(driftcell.InputError, match=rf"differs in macro\.{key}\. .*overwrite=True"):
        driftcell.macro(LINE | change, output=tmp_path)
    assert contents(tmp_path) == before
    assert driftcell.macro(LINE | change, output=tmp_path, overwrite=True).reused_cell_run
    assert driftcell.macro(LINE | change, output=tmp_path).reused_cell_run


def test_a_problem_that_an_earlier_release_stored_is_told_by_its_text(tmp_path):
    report = driftcell.macro(LINE, output=tmp_path).to_dict()
    del report["homogenized"]["fingerprint"]
    (tmp_path / "result.json").write_text(json.dumps(report))
    with pytest.raises(driftcell.InputError, match="another macroscopic problem"):
        driftcell.macro(LINE | {"parameters": {"f": 2}}, output=tmp_path)
    assert driftcell.macro(LINE, output=tmp_path).reused_cell_run


def test_a_run_of_the_cell_spares_the_macroscopic_numbers(tmp_path):
    first, before = driftcell.macro(LINE, output=tmp_path), contents(tmp_path)
    with pytest.warns(UserWarning, match="was kept, since it has macroscopic numbers"):
        cell = driftcell.solve(LINE, output=tmp_path)
    assert "homogenized" not in cell and cell.density([[0.3]]) == first.density([[0.3]])
    for write in (
        lambda: driftcell.solve(LINE, output=tmp_path, tolerance=1e-6),
        lambda: driftcell.solve(LINE).save(tmp_path),
    ):
        with pytest.raises(driftcell.InputError, match=r"would be lost.*overwrite=True"):
            write()
    assert contents(tmp_path) == before
    driftcell.solve(LINE, output=tmp_path, overwrite=True)
    assert "homogenized" not in driftcell.load(tmp_path)

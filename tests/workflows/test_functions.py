"""check, study and sweep in Python, and what all the public functions share."""

import csv
import json
import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import driftcell
from support import INPUT, command, contents

BARRIER = driftcell.Case(
    dimension=1, parameters={"D": 1}, diffusion="D", potential="cos(2*pi*x)", mesh={"resolution": 64}
)
EXACT = 1 / np.i0(1) ** 2  # of Lifson and Jackson, for D = 1


def test_nothing_is_written_or_printed_and_each_answer_is_a_table(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    study, sweep = driftcell.study(BARRIER, reference=EXACT), driftcell.sweep(BARRIER, {"D": np.arange(1, 4)})
    assert [row["order"] for row in study.records()[2:]] == pytest.approx([2, 2], abs=0.05)
    for row in sweep.records():
        assert row["effective_diffusion_11"] == pytest.approx(row["D"] * EXACT, rel=row["error_estimate"])
    assert sweep.plot().axes[0].get_xlabel() == "D" and study.plot().axes[0].lines
    answers = {
        driftcell.check(BARRIER): "64 vertices",
        study: "16 cells",
        sweep: "1.24",
        driftcell.solve(BARRIER): "0.62",
    }
    for answer, words in answers.items():
        assert words in str(answer) and words in "".join(ElementTree.XML(answer._repr_html_()).itertext())
        assert pickle.loads(pickle.dumps(answer)).to_dict() == json.loads(json.dumps(answer.to_dict()))
        assert answer["name"] == answer.name == "case" and answer.folder is None
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_the_records_of_a_sweep_are_its_table_also_where_a_point_fails(tmp_path):
    with pytest.warns(driftcell.AccuracyWarning, match=r"D=-1 \(index 0\) failed"):
        stored = driftcell.sweep(BARRIER, {"D": [-1, "1/2"]}, output=tmp_path)
    failed, done = records = driftcell.sweep(BARRIER, {"D": (-1, 0.5)}).records()
    assert records == stored.records() and list(failed) == list(done)
    assert (failed["status"], failed["effective_diffusion_11"]) == ("failed", None)
    with (tmp_path / "sweep.csv").open() as file:
        assert list(csv.DictReader(file))[1] == {key: str(value) for key, value in done.items()}
    with pytest.raises(driftcell.SolveError, match="no result for 1 of the 1") as error:
        driftcell.sweep(BARRIER, {"D": [-1]})
    assert error.value.result.points[0]["status"] == "failed"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:3:7", [0, 0.5, 1, 1.5, 2, 2.5, 3]),
        ("-0.3:0.6:4, 5", [-0.3, 0, 0.3, 0.6, 5]),
        ("pi : max(0, -1) : 2", [np.pi, 0]),
        ("1e-3:1:4:log", [0.001, 0.01, 0.1, 1]),
        ("-8:-1:4:LOG", [-8, -4, -2, -1]),
    ],
)
def test_a_range_gives_the_values_that_one_would_type(text, values):
    case = driftcell.Case(dimension=1, parameters={"F": 0}, diffusion=1, drift="F", mesh={"resolution": 3})
    records = driftcell.sweep(case, {"F": text}, estimate=False).records()
    assert [row["F"] for row in records] == values == pytest.approx([row["effective_drift_1"] for row in records])


def test_refine_is_the_key_of_the_mesh(tmp_path):
    path = INPUT / "discs-2d.yaml"
    wanted = driftcell.solve(driftcell.Case(path, mesh={"file": INPUT / "discs-2d.msh", "refine": 0}), estimate=False)
    done = command("run", path, "--refine", 0, "--no-estimate", "--json", "--output", tmp_path)
    assert json.loads(done.stdout)["fingerprint"] == wanted.fingerprint
    assert driftcell.check(path, refine=0).vertices == wanted.vertices < driftcell.check(path).vertices


def test_the_cordes_delta_is_shown_where_the_scheme_rests_on_it():
    assert re.search(r"Cordes delta +0\.585 .*\n.*above 0\.168", str(driftcell.check(INPUT / "paper-b.yaml")))
    smooth = driftcell.check(INPUT / "paper-a.yaml")
    assert smooth.cordes_delta and "delta" not in str(smooth)


def test_progress_is_a_bar_on_standard_error(capfd):
    driftcell.sweep(BARRIER, {"D": [1, 2]}, progress=True)
    printed, shown = capfd.readouterr()
    assert not printed and re.search(r"100%\|.*D=2 \(2 of 2\): 64 cells", shown) and "\n" not in shown


def test_messages_name_keywords_and_no_flags(tmp_path):
    driftcell.solve(BARRIER, output=tmp_path, fields=False)
    for call, keyword in {
        lambda: driftcell.solve(BARRIER, resolution=8, output=tmp_path): "overwrite=True",
        lambda: driftcell.solve(BARRIER, output=tmp_path / "late", wall_time=1e-9): "resume=True",
        lambda: driftcell.load(tmp_path).plot(): "fields=True",
        lambda: driftcell.load(INPUT / "paper-a.yaml"): "driftcell.solve",
        lambda: driftcell.solve(BARRIER, refine=1): "resolution=N",
        lambda: driftcell.check(INPUT / "grains-3d.yaml", resolution=8): "refine=K",
        lambda: driftcell.study(BARRIER, refine=[0, 1]): "Give resolutions",
        lambda: driftcell.study(BARRIER, resolutions=[8, 16]): "or reference",
        lambda: driftcell.study(BARRIER, resolutions=[8.5]): "resolutions: expected",
        lambda: driftcell.sweep(BARRIER, {"D": [1]}, index=1): "index: counts",
        lambda: driftcell.sweep(BARRIER, {"D": [1]}, collect=True): "collect needs an output",
        lambda: driftcell.solve(BARRIER).export("a", format="b"): "format: there is no",
    }.items():
        with pytest.raises(driftcell.DriftcellError) as error:
            call()
        assert keyword in str(error.value) and " --" not in f" {error.value}"


def test_plot_of_what_is_no_run_gets_its_cure(tmp_path):
    driftcell.solve(BARRIER, output=tmp_path / "first")
    for path, cure in {
        tmp_path: f"runs inside it: {tmp_path / 'first'}.",
        tmp_path / "first" / "result.json": "Give the folder that it is in",
        INPUT / "paper-a.yaml": "solve it first with 'driftcell run",
    }.items():
        done = command("plot", path)
        assert done.returncode == 2 and cure in done.stderr


def test_a_sweep_knows_its_functions_by_their_values(tmp_path):
    def sweep(factor, **options):
        case = driftcell.Case(BARRIER, diffusion=lambda x, D: factor * D + 0 * x)
        records = driftcell.sweep(case, {"D": [1, 2]}, output=tmp_path, estimate=False, **options).records()
        return [row["effective_diffusion_11"] / EXACT for row in records]

    assert sweep(1) == sweep(1) == pytest.approx([1, 2], rel=1e-3)
    before = contents(tmp_path)
    with pytest.raises(driftcell.InputError, match="Python functions gave other values"):
        sweep(3)
    assert contents(tmp_path) == before
    assert sweep(3, overwrite=True, resume=True) == pytest.approx([3, 6], rel=1e-3)


def test_a_sweep_of_a_parameter_that_nothing_uses_warns():
    with pytest.warns(driftcell.AccuracyWarning, match="depend on D"):
        driftcell.sweep(driftcell.Case(BARRIER, diffusion=1), {"D": [1, 2]}, estimate=False)
    for key, value in (("cell", "D"), ("mesh", {"resolution": "8*D"}), ("period", "D")):
        case = driftcell.Case(BARRIER, diffusion=1, drift="t < 0.5" if key == "period" else 0, **{key: value})
        assert "depend on" not in str(driftcell.sweep(case, {"D": [1, 2]}, estimate=False))


def test_saved_macroscopic_numbers_never_stand_beside_other_fields(tmp_path):
    driftcell.macro(driftcell.Case(BARRIER, macro={"load": 1}), output=tmp_path).save(tmp_path)
    assert (tmp_path / "macro.h5").exists()
    other = driftcell.macro(driftcell.Case(BARRIER, macro={"load": 7}))
    with pytest.raises(driftcell.InputError, match=r"macroscopic results.*would be lost"):
        other.save(tmp_path)
    with pytest.warns(UserWarning, match="macroscopic box were not saved"):
        other.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("macro.*"))

"""What a user sees of `compute`: its refusals, the table, the files and the pictures, on any number of ranks."""

import json
import sys

import numpy as np
import pytest
import yaml

import driftcell
from quantities.dense import random_case
from support import command

RING = {"dimension": 1, "cell": "2*pi", "parameters": {"F": 0.8, "V": "cos(x)"}, "diffusion": 0.3, "drift": "F + V"}
PULSING = {**RING, "period": "2*pi", "drift": "sin(x - t)"}
CORDES = {**RING, "method": "cordes"}
SAMPLE = {"mesh": {"image": np.ones((4, 4), np.uint8), "ends": "fixed"}, "materials": {1: {"diffusion": 1}}}


@pytest.mark.parametrize(
    ("case", "compute", "cause"),
    [
        (RING, ["times"], "expected keys with values"),
        (RING, {"time": 1}, "Did you mean 'times'"),
        (RING, {"times": [1, 0]}, "must be positive"),
        (RING, {"times": "1:10"}, "is no range"),
        (RING, {"times": "x"}, "does not depend on position"),
        (RING, {"observables": "cos(x)"}, "expected keys with values"),
        (RING, {"observables": {"a.b": "cos(x)"}}, "is not a name"),
        (RING, {"observables": {"f": "cos(y)"}}, "compute.observables.f"),
        (RING, {"observables": {"f": "cos(1.3*x)"}}, "does not repeat"),
        (RING, {"observables": {"f": "log(cos(x))"}}, "not finite"),
        (RING, {"entropy_production": 2}, "true or false"),
        (RING, {"relaxation": 1.5}, "whole number"),
        (RING, {"relaxation": 51}, "at most 50"),
        (RING, {"front": {"direction": [1]}}, "give its growth rate"),
        (RING, {"front": {"growth": 0}}, "must be positive"),
        (RING, {"front": {"growth": 1, "direction": [0]}}, "must not be zero"),
        (RING, {"derivatives": ["G"]}, "no parameter 'G'"),
        (RING, {"derivatives": ["V"]}, "is a function"),
        (RING, {"derivatives": {"F": 1}}, "expected names"),
        (PULSING, {"times": 1}, "steady coefficients"),
        (PULSING, {"relaxation": 1}, "steady coefficients"),
        (CORDES, {"front": {"growth": 1}}, "no generator"),
        (CORDES, {"entropy_production": True}, "no generator"),
        (SAMPLE, {"relaxation": 1}, "needs a periodic cell"),
        (SAMPLE, {"front": {"growth": 1, "direction": [1, 0]}}, "needs a periodic cell"),
    ],
)
def test_refusals(case, compute, cause):
    with pytest.raises(driftcell.InputError, match=cause):
        driftcell.solve({**case, "compute": compute})


def test_without_slepc_only_the_rates_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(driftcell.InputError, match="python3-slepc4py"):
        driftcell.solve({**RING, "compute": {"relaxation": 1}})
    assert driftcell.solve({**RING, "compute": {"front": {"growth": 1}}}).front_speed > 0


def test_slepc_takes_its_options_from_the_case():
    result = driftcell.solve({**RING, "compute": {"relaxation": 1}, "petsc": "-eps_krylovschur_restart 0.4"})
    assert result.warnings == []
    with pytest.raises(driftcell.InputError, match="SLEPc refused"):
        driftcell.solve({**RING, "compute": {"relaxation": 1}, "petsc": "-eps_type none"})


def test_the_cordes_scheme_gives_the_means():
    asked = {"compute": {"observables": {"f": "sin(x)"}}}
    cordes, regular = driftcell.solve(CORDES | asked), driftcell.solve(RING | asked)
    assert cordes.observables == {"f": {"mean": pytest.approx(regular.observables["f"]["mean"], rel=1e-3)}}
    assert "no_variance" in [found["code"] for found in cordes.diagnostics]


def test_they_are_printed_stored_and_drawn(tmp_path):
    compute = {"times": "1:100:3:log", "relaxation": 2, "derivatives": "F", "observables": {"f": "V"}}
    result = driftcell.solve({**RING, "compute": compute}, output=tmp_path)
    assert result.times.tolist() == [1, 10, 100]
    for text in ("drift by F      1.039", "10   0.504", "+- 0.560", "f: mean "):
        assert text in str(result)
    loaded = driftcell.load(tmp_path)
    assert loaded.derivatives["F"]["effective_diffusion"].shape == (1, 1)
    (curve, *_), (rates, *_) = (loaded.plot(subject).axes[0].lines for subject in ("times", "rates"))
    assert curve.get_ydata() == pytest.approx(result.diffusion_at_times.ravel())
    assert rates.get_xydata() == pytest.approx(result.relaxation_rates)
    with pytest.raises(driftcell.InputError, match="compute"):  # the folder does not answer another question
        driftcell.solve({**RING, "compute": {**compute, "times": 5}}, output=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["fourier", "p1"])
def test_three_ranks_agree_with_one(basis, tmp_path):
    case = {**random_case(1, 2), "basis": basis, "mesh": {"resolution": 8}}
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(case))
    done = command("run", tmp_path / "case.yaml", "--json", "--no-estimate", "--output", tmp_path / "out", ranks=3)
    assert done.returncode == 0, done.stderr
    found, want = json.loads(done.stdout), driftcell.solve(case, estimate=False)
    for key in ("relaxation_rates", "diffusion_at_times", "front_speed", "entropy_production"):
        assert np.array(found[key]) == pytest.approx(want[key], rel=1e-4, abs=1e-5)
    slopes = want.derivatives["T"]["effective_diffusion"]
    assert np.array(found["derivatives"]["T"]["effective_diffusion"]) == pytest.approx(slopes, rel=1e-4)

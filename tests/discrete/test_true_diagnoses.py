"""A message names the real cause, and a cure that exists."""

import re

import pytest

import driftcell
from support import INPUT, command, relative_error

RUNNING = {"dimension": 1, "cell": "2*pi", "diffusion": 0.002, "drift": ["1.2 + sin(x)"]}


def failure(case, **options):
    with pytest.raises(driftcell.SolveError) as caught:
        driftcell.solve(case, **options)
    return str(caught.value)


def test_the_cordes_condition_is_blamed_where_there_is_no_drift():
    diffusion = [f"where({axis} < 0.5, 10, 1)" for axis in "xyz"]
    message = failure({"dimension": 3, "form": "nondivergence", "diffusion": diffusion}, resolution=8, method="cordes")
    assert "Cordes condition" in message
    assert "drift" not in message
    assert "resolution" not in message


def test_a_steep_diffusion_is_not_called_a_drift():
    case = {"dimension": 1, "form": "nondivergence", "diffusion": "exp(6*cos(2*pi*x))"}
    (warning,) = driftcell.solve(case, resolution=24, estimate=False).warnings
    assert "too coarse for the changes in the diffusion" in warning


def test_a_small_estimate_overrules_the_fear_of_a_coarse_mesh():
    assert [found["code"] for found in driftcell.solve(RUNNING, estimate=False).diagnostics] == ["coarse_mesh"]
    result = driftcell.solve(RUNNING, resolution=1024)
    assert relative_error(result.effective_diffusion, [[0.0088145882032]]) < result.error_estimate < 1e-4
    assert result.warnings == []


def test_a_resolution_is_advised_only_if_it_fits():
    def advice(n, speed):
        return failure(
            {"dimension": n, "diffusion": 1, "drift": [f"{speed}*sin(2*pi*x)"] + [0] * (n - 1)}, resolution=6
        )

    assert re.search(r"a resolution of \d+ should do", advice(1, 3000))
    message = advice(3, 3000)
    assert "is too large, since it needs more memory than a cluster has" in message
    assert "resolution" not in message


@pytest.mark.parametrize(
    ("words", "line"),
    [
        (["--no-estimate"], "no digit is certain: there is no error estimate"),
        (["--resolution", 6, "--set", "D=0.3"], None),
    ],
)
def test_the_table_says_when_no_digit_is_certain(tmp_path, words, line):
    table = command("run", INPUT / "cellular-2d.yaml", *words, cwd=tmp_path).stdout
    beside = table[table.index("Effective diffusion") : table.index("Effective drift")]
    assert line in beside if line else "no digit" not in table


def test_a_large_estimate_leaves_no_digit_either():
    from driftcell.results.tables.run import result_table

    report = driftcell.solve(INPUT / "cellular-2d.yaml", resolution=16).to_dict()
    assert "no digit is certain: the error may be 35%" in result_table(report | {"error_estimate": 0.35}).text()
    assert "no digit" not in result_table(report | {"error_estimate": 0.25}).text()

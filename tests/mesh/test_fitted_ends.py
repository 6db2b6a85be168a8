"""A `solid` between fixed ends."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from support import run


def case(solid, **keys):
    return {"dimension": 2, "diffusion": 1, "solid": solid, "mesh": {"ends": "fixed"}, **keys}


@pytest.mark.parametrize("solid", ["hypot({x} - 0.1, {y} - 0.9) < 0.4", "{y} > 0.3 + 0.5*{x}"])
def test_it_equals_the_mirrored_cell(solid):
    fixed = driftcell.solve(case(solid.format(x="x", y="y")))
    mirrored = driftcell.solve(case(solid.format(x="(1 - abs(x - 1))", y="(1 - abs(y - 1))"), cell=2, mesh={}))
    within = fixed.error_estimate + mirrored.error_estimate
    assert_allclose(fixed.effective_conductivity.diagonal(), mirrored.effective_conductivity.diagonal(), rtol=within)
    assert fixed.ends == "fixed"


@pytest.mark.parametrize("options", [{}, {"resolution": 24}])
@pytest.mark.parametrize(("solid", "cell"), [(0, 1), ("x > 2", 1), ("y > 1", [1, 2])])
def test_an_oblique_tensor_bends_the_solution_in_a_uniform_square(solid, cell, options):
    """By Keller's duality, the two conductances of a square have the determinant for their product."""
    result = driftcell.solve(case(solid, cell=cell, diffusion=[[2, 1], [1, 2]]), fields=False, **options)
    assert result.effective_diffusion[0, 0] == pytest.approx(np.sqrt(3), rel=result.error_estimate)
    assert result.error_estimate < 0.02


def test_a_graded_channel(tmp_path):
    """Nothing has to repeat. The flux is the same everywhere, so the concentration is a logarithm."""
    driftcell.solve(case("y > 0.6", diffusion="1 + x"), output=tmp_path)
    result = driftcell.load(tmp_path)
    assert_allclose(result.effective_conductivity, np.diag([0.6 / np.log(2), 0]), rtol=result.error_estimate)
    assert_allclose(result.concentration([[0, 0.1], [0.5, 0.3], [1, 0.5]]), np.log2([1, 1.5, 2]), atol=1e-4)


@pytest.mark.parametrize("depth", ["x", "(1 - x)"])
def test_a_thin_skin_on_an_end_is_not_overlooked(depth):
    """It has as much resistance as all the rest."""
    with pytest.raises(driftcell.SolveError, match="too narrow"):
        driftcell.solve(case(0, dimension=1, diffusion=f"1/(1 + 1e7*exp(-1e7*{depth}))"))


def test_a_sample_without_solid_has_no_exponent():
    keys = case("x > W", parameters={"W": 2}, mesh={"ends": "fixed", "resolution": [56, 4]})
    sweep = driftcell.sweep(keys, {"W": [2]})
    assert sweep.points[0]["porosity"] == 1 and "bruggeman" not in sweep.report


def test_a_pore_that_touches_the_ends_in_points_does_not_conduct():
    diamond = case("abs(x - 0.5) + abs(y - 0.5) > 0.5")
    assert not driftcell.solve(diamond, resolution=8, estimate=False).effective_diffusion.any()


def test_three_ranks_agree_with_one(tmp_path):
    keys = case("hypot(hypot(x-0.1, y-0.8), z-0.4) < 0.45", dimension=3, mesh={"ends": "fixed", "resolution": 9})
    (tmp_path / "case.json").write_text(json.dumps(keys))
    report = run(tmp_path / "case.json", tmp_path / "run", "--no-estimate", ranks=3)
    again = driftcell.solve(keys, output=tmp_path / "run", resume=True, estimate=False)
    assert all(solve["restored"] for solve in again.solves)
    assert_allclose(report["effective_diffusion"], driftcell.solve(keys, estimate=False).effective_diffusion, rtol=1e-8)

"""A diffusion that jumps in the nondivergence form is solved for the process that was written, or gets no estimate."""

import numpy as np
import pytest
from mpi4py import MPI

import driftcell
from accuracy.layered import layered_case
from driftcell.parallel.runtime import start

PACE = "where(t < 0.5, 3, 1)"
STEP = {"dimension": 1, "form": "nondivergence", "diffusion": "where(x < 0.3, 4, 1)"}
X = np.array([0.05, 0.29, 0.31, 0.6, 0.95])


def assert_within_estimate(result, exact):
    roots = np.sqrt(exact.diagonal())
    assert result.method == "regular"
    assert np.abs((result.effective_diffusion - exact) / np.outer(roots, roots)).max() < result.error_estimate < 1e-3


def test_oblique_layers_of_a_full_matrix_in_a_strong_drift():
    shape = [["2 + sin(2*pi*t)", "0.4*cos(2*pi*t)"], ["0.4*cos(2*pi*t)", "1"]]
    diffusion = [[f"{PACE}*({entry})" for entry in row] for row in shape]
    case, exact = layered_case(diffusion, ["20*sin(2*pi*t)", "5"], normal=(1, -1), breaks=[0.5])
    assert_within_estimate(driftcell.solve(case), exact)


def test_each_axis_may_have_its_own_jump():
    diffusion = [f"where({axis} < 0.5, 10, 1)" for axis in "xyz"]
    result = driftcell.solve({"dimension": 3, "form": "nondivergence", "diffusion": diffusion}, resolution=8)
    np.testing.assert_allclose(result.effective_diffusion, np.eye(3) * 20 / 11, atol=1e-7)
    np.testing.assert_allclose(result.density([0.6, 0.6, 0.49]), (20 / 11) ** 3 / 10)


def test_a_steady_jump_with_a_period():
    case = STEP | {"period": 0.5, "diffusion": "where(x < 0.3, 4, 1)*(1 + 0.5*sin(4*pi*t))"}
    assert_within_estimate(driftcell.solve(case), np.array([[1 / (0.3 / 4 + 0.7)]]))


@pytest.mark.parametrize(
    ("keys", "height"),
    [({"potential": "2*cos(2*pi*x)"}, 2), ({"drift": ["where(x < 0.3, 4, 1)*12*pi*sin(2*pi*x)"]}, 6)],
)
def test_the_density_is_boltzmanns_over_the_pace(keys, height, tmp_path):
    def unscaled(x):
        return np.exp(-height * np.cos(2 * np.pi * x)) / np.where(x < 0.3, 4, 1)

    driftcell.solve(STEP | keys, output=tmp_path)
    exact = unscaled(X) / unscaled((np.arange(10**5) + 0.5) / 10**5).mean()
    np.testing.assert_allclose(driftcell.load(tmp_path).density(X), exact, rtol=2e-3)


def test_the_fields_are_those_of_the_cordes_scheme():
    case = STEP | {"drift": ["1 + sin(2*pi*x)"], "source": ["cos(2*pi*x)"]}
    changed, cordes = (driftcell.solve(case, method=method, resolution=4000) for method in ("auto", "cordes"))
    for name in ("density", "current", "corrector", "source_solution"):
        found, expected = (getattr(result, name)(X) for result in (changed, cordes))
        np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max(), err_msg=name)


def test_means_and_solves_keep_the_users_clock():
    """With f = a cos(2πx), the mean is 0 and u = cos(2πx)/4π², so ⟨fu⟩ is the harmonic mean of a over 8π²."""
    start()
    from driftcell.discrete.problem import Problem
    from driftcell.formulas.expression import apply, coordinate
    from driftcell.linalg.observer import Observer

    problem = Problem.prepare(driftcell.Case(STEP, mesh={"resolution": 200}).spec, MPI.COMM_SELF)
    generator, a = problem.discretisation.build(problem.geometry, Observer()), problem.model.fluids[0].diffusion[0][0]
    f, harmonic = a * apply("cos", coordinate(0) * (2 * np.pi)), 1 / (0.3 / 4 + 0.7)
    assert generator.mean(a) == pytest.approx(harmonic)
    assert generator.mean(f, generator.solve("wave", f)) == pytest.approx(harmonic / (8 * np.pi**2), rel=1e-3)


def test_outside_the_cordes_condition_agreeing_meshes_give_no_estimate():
    """They agree on 1.0, where 0.599 is right."""
    case = {
        "dimension": 2,
        "form": "nondivergence",
        "method": "cordes",
        "diffusion": "where(mod(x + y, 1) < 0.5, 1.01, 1)",
        "potential": "2*cos(4*pi*(x + y))",
    }
    assert driftcell.solve(case, resolution=16).error_estimate is None
    with pytest.raises(driftcell.SolveError, match="outside the Cordes condition") as caught:
        driftcell.solve(case)
    assert caught.value.result.error_estimate is None

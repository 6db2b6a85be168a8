"""Derivatives of a model's terms by its parameters."""

import numpy as np
import pytest

import driftcell
from driftcell.formulas.expression import entries, evaluate
from driftcell.formulas.parameters import folded, parameter_derivative
from support import model_of

POINTS = np.random.default_rng(0).random((20, 3))
CASE = {
    "dimension": 2,
    "form": "divergence",
    "period": 1,
    "parameters": {"U": 0, "T": 0.5, "D": "2*T^2", "p": 2, "s": "sin(2*pi*x)", "bump": "exp(U*s + T)", "idle": 3},
    "noise": [["sqrt(2*D)*(2 + s)^p", "U*s"], [0, "where(y < 0.5, T, bump)"]],
    "drift": ["U*sin(2*pi*y) + sin(2*pi*t)", "U^2 + max(T, s)"],
    "potential": "cos(2*pi*(x + U*sin(2*pi*t)))/T",
}


def terms(model):
    (material,) = model.fluids
    return [*entries(material.diffusion), *material.full_drift]


def parametric(case):
    return case.spec.parametric_model(case.spec.mesh.unit_cell)


@pytest.mark.parametrize("name", ["U", "T", "D", "p", "idle"])
def test_derivatives_agree_with_differences(name):
    case, step = driftcell.Case(CASE), 1e-5
    changed = (case.with_parameters({name: case.parameters[name] + each}) for each in (step, -step))
    ahead, behind = (evaluate(terms(model_of(each)), POINTS) for each in changed)
    found = evaluate([parameter_derivative(term, name) for term in terms(parametric(case))], POINTS)
    np.testing.assert_allclose(found, (ahead - behind) / (2 * step), rtol=1e-6, atol=1e-7)
    assert found.any() == (name != "idle")


def test_folding_gives_the_terms_that_the_schemes_take():
    case = driftcell.Case(CASE)
    assert [*map(folded, parametric(case).fluids[0].drift)] == [*model_of(case).fluids[0].drift]


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": "where(x < a, 1, 2)"},
        {"diffusion": "2 + mod(x - b, 1)"},
        {"solid": "hypot(x - 0.5, y - 0.5) < b"},
        {"diffusion": lambda x, y, b: b + 0 * x},
    ],
)
def test_a_parameter_that_moves_a_step_or_enters_a_function_has_no_formula(keys):
    plane = {"dimension": 2, "form": "divergence", "diffusion": 1, "parameters": {"a": 0.1, "b": "2*a", "c": 1}}
    model = parametric(driftcell.Case(plane | keys))
    term = model.solid + model.fluids[0].diffusion[0][0]
    assert parameter_derivative(term, "a") is None
    assert parameter_derivative(term, "c").value == 0

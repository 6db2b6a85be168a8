"""The key `variables`: what it means, and the processes that are refused."""

import numpy as np
import pytest

import driftcell
import support
from driftcell.formulas.expression import evaluate
from driftcell.model.ergodicity import require_one_measure
from driftcell.model.soundness import check_coefficients
from driftcell.model.spikes import refuse_spikes
from driftcell.model.unit_cell import scattered_points
from driftcell.parallel.runtime import start

FRICTION = {"range": "real", "drift": "-v", "diffusion": 1}
WALLED = {"range": [0, 3], "diffusion": 1}
MASS = {"dimension": 1, "cell": "2*pi", "drift": "v", "variables": {"v": FRICTION}}
MOTOR = {"dimension": 1, "cell": "2*pi", "diffusion": 1, "variables": {"s": {"rates": [[0, 1], [2, 0]]}}}
PLANE = {"dimension": 2, "cell": "2*pi"}
IMAGE = {"mesh": {"image": np.ones((4, 4), int)}, "materials": {1: {"diffusion": 1}}}


def velocity(**keys):
    return MASS | {"variables": {"v": FRICTION | keys}}


def rates(matrix, **keys):
    return MOTOR | {"variables": {"s": {"rates": matrix}}} | keys


def unbounded(**drifts):
    """The last of them has noise."""
    variables = {name: {"range": "real", "drift": drift} for name, drift in drifts.items()}
    variables[[*drifts][-1]]["diffusion"] = 1
    return MASS | {"variables": variables}


def model_of(keys):
    return support.model_of(driftcell.Case(keys))


REFUSED = [
    (MASS | {"variables": {"x": FRICTION}}, "already names a coordinate"),
    (MASS | {"variables": {"t": FRICTION}}, "already names the time"),
    (MASS | {"variables": {"sin": FRICTION}}, "already names a function"),
    (MASS | {"parameters": {"v": 1}}, "already names a parameter"),
    (MASS | {"data": {"v": [1.0, 2, 3, 2]}}, "already names data"),
    (MASS | {"cell": "v"}, "must be a finite number"),
    (velocity(period=1), "exactly one of"),
    (velocity(range=[1, 0]), "must lie below"),
    (velocity(range=[0, "inf"]), "two walls or none"),
    (velocity(noise=1), "not both"),
    (rates([[0, 1]]), "square matrix"),
    (rates([[-1, 2], [1, -2]]), "transpose"),
    (MOTOR | {"variables": {"s": {"rates": [[0]], "drift": 1}}}, "only jump"),
    (MASS | {"dimension": 4, "drift": 0, "diffusion": 1}, "1 to 3 dimensions"),
    (MASS | {"variables": {name: {"period": 1, "diffusion": 1} for name in "abcduv"}}, "6 continuous axes"),
    (MASS | {"solid": "x < 1"}, "solid: it needs finite elements"),
    (MASS | {"basis": "p1"}, "basis: p1 means finite elements"),
    (IMAGE | {"variables": {"v": FRICTION}}, "image: it needs finite elements"),
    (MOTOR | {"period": 1, "drift": "sin(2*pi*t)", "basis": "p1"}, "a period in time"),
    (MOTOR | {"solid": "x < s"}, "may not depend on a variable"),
    (MOTOR | {"macro": {"box": 1}}, "macro: does not go with variables"),
    (MOTOR | {"source": 1}, "source: does not go with variables"),
    (MOTOR | {"method": "cordes"}, "method: does not go with variables"),
    (rates([[0, -1], [1, 0]]), "rate cannot be negative"),
    (rates([[0, "1 - 1.0001*sin(x)*sin(y)"], [1, 0]], **PLANE), "rate cannot be negative"),
    (rates([[0, "1/sin(x)^2"], [1, 0]]), "rates: is not finite"),
    (velocity(diffusion="100 + v"), "diffusion cannot be negative"),
    (velocity(drift="-sqrt(v)"), "drift: is not finite"),
    (MOTOR | {"diffusion": "1 - 2*s"}, "negative eigenvalue"),
    (MASS | {"potential": "cos(x)"}, "would have no effect"),
    (MASS | {"potential": "cos(x) + v^2/2"}, "would have no effect"),
    (MASS | {"potential": "cos(x - t)", "period": "2*pi"}, "would have no effect"),
    (MOTOR | {"potential": "s"}, "would have no effect"),
    (MOTOR | {"potential": "s*x"}, "sawtooth"),
    (velocity(drift="sin(x/3) - v"), "variables.v.drift: it does not repeat with the cell"),
    (MASS | {"drift": "cos(v)", "variables": {"v": {"period": 1, "noise": 1}}}, "'period: 2\\*pi' would fit"),
    (MASS | {"variables": {"v": {"period": 1, "noise": 1}}}, "end of the period of v"),
    (velocity(diffusion="2 + sin(v)"), "form: is missing"),
    (rates([[0, 1], [0, 0]]), "s = 0 is never reached from s = 1"),
    (rates([[0, "where(x > 7, 1, 0)"], [1, 0]]), "s = 1 is never reached from s = 0"),
    (MOTOR | {"variables": {"s": {"rates": [[0, "q"], [0, 0]]}, "q": {"rates": [[0, 1], [1, 0]]}}}, "never reached"),
    (rates([[0, "x < 1"], ["x < 1", 0]], diffusion="s == 0"), "neither moves nor jumps"),
    (rates([[0, 1], ["1 - sin(x)", 0]], diffusion="s == 0"), "gather there"),
    (velocity(drift="sin(x)"), "nothing confines v"),
    (velocity(drift=lambda x, v: np.sin(x) + 0 * v), "nothing confines v"),
    (unbounded(v="(2 + sin(x))*u", u="-(2 + sin(x))*v"), "nothing confines v and u"),
    (velocity(drift="v"), "nothing confines v"),
    (
        {
            "dimension": 1,
            "drift": ["v"],
            "variables": {
                "v": {"range": "real", "drift": "(2*s - 1)*v", "diffusion": 1},
                "s": {"rates": [[0, 1e-6], [1.5, 0]]},
            },
        },
        "no finite variance",
    ),
    (velocity(drift="2 - tanh(v)"), "nothing confines v"),
    (velocity(drift="v^3/1000 - v"), "nothing confines v"),
    (unbounded(v="u", u="-v"), "nothing confines v and u"),
    (unbounded(v="u - v", u="v - u"), "nothing confines v and u"),
    (velocity(diffusion=0), "does not spread"),
    (MASS | {"drift": "2 + sin(x)"}, "does not spread to x"),
    (MASS | PLANE | {"drift": ["v", 1]}, "does not spread to y"),
    (MASS | PLANE | {"drift": ["v", "2*v + 1"]}, "combination of x.* y"),
    (MASS | PLANE | {"drift": ["v*(2 + cos(y))", "v*(3 + sin(x))"]}, "across the streamlines"),
    (MOTOR | PLANE | {"noise": [[1], [1]], "diffusion": None}, "combination of x.* y"),
    (MOTOR | {"variables": {"a": {"period": 1, "drift": 1}}}, "does not spread to a"),
    (MOTOR | {"diffusion": 0, "drift": "2*s - 1 + 3*sin(x)"}, "trapped"),
    (velocity(drift="v - v^3", diffusion=None, noise="v"), "At v = 0"),
    (MOTOR | {"variables": {"h": {"range": [0, 1], "drift": "sin(x)"}}}, "0 at a wall"),
    (velocity(drift="sin(x) - v + 1e4*exp(-1e10*(x - 1)^2)"), "peak at y = .*too narrow"),
    (rates([[0, "2 + sin(t) + 1e5/(1 + 1e12*(t - 2)^2)"], [1, 0]], period="2*pi"), "t = .*too narrow"),
    (MASS | {"drift": "sin(v) + 1e3*(hypot(x - 1, v - 2) < 1e-3)", "variables": {"v": WALLED}}, "too narrow"),
    (MASS | {"drift": "v*sin(x - 0.1)"}, "At x = 0.1 "),
    (velocity(drift="0.377 - v", diffusion=None, noise="v - 0.377"), "At v = 0.377 "),
    (MOTOR | {"form": "divergence", "variables": {"h": {"range": [0, 1], "noise": "h - 0.3"}}}, "At h = 0.3 "),
    (MOTOR | {"diffusion": 0, "drift": "2*s - 1 - where(x < 1, 2, -0.5)"}, "jumps from 1.5 to -1"),
    (MOTOR | {"diffusion": "1 - s", "drift": "s*(x < 1)"}, "jumps from 1 to 0"),
    (MOTOR | {"diffusion": "1 - s", "drift": lambda x, s: s * np.where(x < 2, 1, -3)}, "jumps from 1 to -3"),
    (velocity(drift="1e3 - v") | {"drift": "v - where(x < 1, 999, 1001)"}, "gather on that step"),
]


@pytest.mark.parametrize(("keys", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_refusals_give_their_reason(keys, words):
    with pytest.raises(driftcell.InputError, match=words):
        driftcell.check(keys)


@pytest.mark.parametrize(
    "keys",
    [
        velocity(drift="0.5 - sign(v)"),
        velocity(drift="v - v^3"),
        velocity(drift=lambda v: -np.sign(v)),
        velocity(drift="-sinh(v)"),
        velocity(drift="-(0.5 + sin(x))*v"),
        velocity(drift="sin(x)") | {"potential": "cos(x) + v^2/2"},
        velocity(drift="1e3*sin(2e9*pi*x) - 1e12*v", diffusion=1e6) | {"cell": 1e-9},
        unbounded(v="sin(x) + u", u="-v - u"),
        unbounded(v="a - v", a="b - a", b="-b"),
        MASS | {"drift": "sign(v)"},
        MASS | {"drift": "v + 50*sin(x)"},
        MASS | {"drift": "v*sin(x - 0.1) + 0.01"},
        velocity(diffusion=1e-6) | {"drift": "v + where(x < 1, 1, 2)"},
        MOTOR | {"diffusion": 0, "drift": "(2*s - 1)*where(x < 1, 1, 4)"},
        MOTOR | {"diffusion": 1e-3, "drift": "2*s - 1 - where(x < 1, 2, -0.5)"},
        MASS | PLANE | {"drift": ["v", "v^2"]},
        MOTOR | PLANE | {"diffusion": 0, "drift": ["s*(2 + sin(y))", "1 - s"]},
        MASS | PLANE | {"drift": ["v", "sin(x)"]},
        PLANE | {"drift": ["cos(a)", "sin(a)"], "variables": {"a": {"period": "2*pi", "diffusion": 1}}},
        MOTOR | {"diffusion": 0, "drift": "2*s - 1 + 0.9*sin(x)"},
        MOTOR | {"diffusion": "s == 0", "variables": {"s": {"rates": [[0, "abs(x - 1) < 1e-6"], [1, 0]]}}},
        MOTOR | {"variables": MOTOR["variables"] | {"h": {"range": [0, 1], "drift": "s - h"}}},
        rates([[-1, 1], ["2 + sin(x)", "-2 - sin(x)"]]),
    ],
)
def test_processes_with_one_measure_pass(keys):
    model = model_of(keys)
    check_coefficients(model)
    require_one_measure(model)
    assert model.variables


@pytest.mark.parametrize(
    "formula",
    [
        "min((1/hypot(x - 3, y - 3))^12, 20)",
        "5/(1 + exp((hypot(x - 3, y - 3) - 1)/0.02))",
        "exp(10*(cos(x) + cos(y) + cos(v)))/1e13",
        "where(abs(x - 1) < 1e-6, 1e3, 0) + max(0, 1 - 1e6*abs(y - 2))",
        "log(v) + 1/v + sin(x)^2 + cos(x)^2",
    ],
)
def test_poles_that_are_cut_off_and_thin_pieces_are_no_spikes(formula):
    model = model_of(PLANE | {"diffusion": 1, "drift": [formula, 0], "variables": {"v": WALLED}})
    assert refuse_spikes(model) is None


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
def test_form_and_potential_act_along_a_variable_as_in_space(form):
    shared = {"cell": "2*pi", "period": 1, "form": form, "potential": "sin(x + y) + cos(y)*sin(2*pi*t)"}
    own = {"drift": "cos(x - y)", "diffusion": "2 + sin(y)"}
    plane = model_of(shared | {"dimension": 2, "diffusion": [1, own["diffusion"]], "drift": [0, own["drift"]]})
    line = model_of(shared | {"dimension": 1, "diffusion": 1, "variables": {"y": {"period": "2*pi"} | own}})
    points, material = scattered_points(plane.domain, 20), plane.material(0)
    found = evaluate([line.material(0).full_drift[0], line.drift_along(1), line.velocity_along(1)], points)
    np.testing.assert_allclose(found, evaluate([*material.full_drift, material.velocity[1]], points), atol=1e-13)


def test_a_python_function_gets_the_variables_that_it_names():
    variables = {"s": MOTOR["variables"]["s"], "v": FRICTION}
    keys = MASS | {"period": 1, "variables": variables}
    models = [model_of(keys | {"drift": each}) for each in ("v*cos(x) + t", lambda x, t, v: v * np.cos(x) + t)]
    points = scattered_points(models[0].domain, 20)
    np.testing.assert_allclose(*(evaluate(model.material(0).drift, points) for model in models))
    assert models[1].material(0).drift[0].axes == {0, 2, 3}


def test_the_fingerprint_tells_variables_apart():
    start()
    from driftcell.store.fingerprint import coefficient_digests

    cases = [rates([[0, a, b], [1, 0, 1], [1, 1, 0]]) for a, b in [(1, 0), (0, 1), (1, 1)]]
    cases += [MASS, velocity(drift="-2*v"), velocity(diffusion=2), velocity(range=[-4, 4]), velocity(range=[-4, 5])]
    assert len({str(coefficient_digests(model_of(case))) for case in cases}) == len(cases)

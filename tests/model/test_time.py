"""Time in formulas: its switches, its steps, and what is refused."""

import itertools
import re

import numpy as np
import pytest

import driftcell
from driftcell.mesh.steps import Steps
from driftcell.model.switches import find_switches
from support import model_of

CASE = {"dimension": 1, "cell": "2*pi", "period": 4, "form": "nondivergence", "diffusion": 1}


def solve(**keys):
    return driftcell.solve(CASE | {"mesh": {"resolution": 16, "steps": 8}} | keys, estimate=False, fields=False)


@pytest.mark.parametrize(
    ("drift", "switches"),
    [
        ("t < 2", [0, 2]),
        ("t < 0.3 or t > 3.9", [0.3, 3.9]),
        ("sign(sin(pi*t))", [0, 1, 2, 3]),
        ("mod(t, 2)*sin(x)", [0, 2]),
        ("heaviside(t - 1.234)", [0, 1.234]),
        ("1 < t < 1.000001", [1, 1.000001]),
        ("where(sin(x)*sin(pi*t/2) > 0, 1, 0)", [0, 2]),
        (lambda y, t: np.sin(y[:, 0]) * (t < 1.5), [0, 1.5]),
        ("mod(x - pi*t/2, 2*pi) < 1", []),
        ("sin(pi*t/2)*(sin(pi*t/2) < 1)", []),
        ("abs(sin(pi*t/4))*(t < 4)", []),
    ],
)
def test_switches_are_found(drift, switches):
    np.testing.assert_allclose(find_switches(model_of(driftcell.Case(CASE, drift=drift))), switches, atol=2e-9)


def test_steps_fill_the_period_and_end_on_random_switches():
    rng = np.random.default_rng(0)
    for _ in range(200):
        period, count = 10 ** rng.uniform(-6, 6), rng.integers(1, 6)
        switches, total = tuple(np.sort(period * rng.random(count) ** 3)), rng.integers(2 * count + 1, 60)
        steps = Steps.planned(period, switches, total, 1)
        assert len(steps) == total and min(steps.counts) > 0 and steps.shares.sum() == pytest.approx(1)
        assert (np.diff(steps.times) > 0).all() and 0 < steps.times[0] < steps.times[-1] < period
        turns = np.subtract.outer(steps.ends, switches) / period
        assert (np.abs(turns - turns.round()).min(axis=0) < 1e-14).all()
        assert (steps.implicitness(1e30) > 0.99).sum() == sum(min(2, each) for each in steps.counts)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "cordes"}, "method: cordes does not cover a period"),
        ({"source": "sin(x)"}, "source: does not go with a period"),
        ({"macro": {}}, "macro: does not go with a period"),
        ({"diffusion": "1 + (1 < x < 2)*(1 < t < 1.01)"}, "needs the Cordes scheme"),
        ({"potential": "(1 < x < 3)*sin(pi*t/2)"}, "must be continuous in space"),
        ({"potential": "cos(x) - x*sin(pi*t/2)"}, "rocking force as a drift"),
        ({"potential": "cos(x)*sqrt(t - 1)"}, "potential: is not finite at y = .*, t = "),
        ({"diffusion": "1 + cos(pi*t/2)"}, "not positive definite at y = .*, t = 2"),
        ({"drift": "t < 1", "basis": "fourier"}, "switch at t = 1"),
        ({"drift": "sign(sin(8*pi*t))"}, "switch 32 times .* at least 64"),
        ({"drift": "sign(sin(1e4*pi*t))"}, "more than 1000 times"),
        ({"drift": "1e8*(t < 1e-8)"}, "pulse at t = .* Make the pulse longer"),
        ({"drift": "sin(x) + 1e8*(t > 4 - 1e-8)"}, "pulse at t ="),
        ({"drift": "1e9*(0.3 < t < 0.3 + 1e-9)"}, "pulse at t = 0.3"),
        ({"diffusion": "1 + 1e12*(abs(t - 1) < 1e-12)"}, "pulse at t = 1"),
        ({"parameters": {"t": 1}}, "already names a coordinate"),
        ({"period": 0}, "period: must be positive"),
        ({"period": "t"}, "does not depend on position or time"),
        ({"period": [1, 2]}, "key cell"),
        ({"period": None}, "mesh.steps: .* need the key period"),
        ({"period": None, "mesh": {}, "drift": "sin(t)"}, "'period: 2\\*pi'"),
        ({"mesh": {"steps": 2}}, "at least 3"),
        ({"mesh": {"image": "any.tif", "ends": "fixed"}}, "mesh.ends: fixed is a steady experiment"),
    ],
)
def test_refusals_give_their_reason(keys, words):
    with pytest.raises(driftcell.InputError, match=words):
        solve(**keys)


def test_a_kick_of_any_length_is_followed_or_refused():
    for start, width in itertools.product((0, 1.3), 10.0 ** np.arange(-10, -3, 0.25)):
        try:
            drift = solve(drift=f"({start} <= t < {start} + {width})/{width}").effective_drift
        except driftcell.InputError:
            assert width < 4e-7
        else:
            assert drift == pytest.approx([1 / 4], rel=1e-5)


def test_without_a_period_t_is_a_free_name():
    assert solve(period=None, mesh={}, parameters={"t": 3}, drift="t").effective_drift == pytest.approx([3])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": "sin(x)*sin(t)"}, "'period: 2*pi' would fit"),
        ({"potential": "cos(x)*cos(t)"}, "potential: it does not repeat with the period"),
        ({"diffusion": "1 + exp(-t^2)"}, "from the end of the period to its start"),
        ({"drift": lambda x, t: np.sin(x) * np.sin(t)}, "'period: 2*pi' would fit"),
        ({"diffusion": "1 + t"}, None),
        ({"potential": "2*(x < 2) + sin(x)*sin(pi*t/2)"}, None),
        ({"drift": "sign(sin(t))"}, "'period: 2*pi' would fit"),
        ({"drift": "cos(x/2)*cos(x/3)*sin(pi*t/2)"}, "'cell: [12*pi]' would fit"),
        ({"drift": "sin(pi*t/4)"}, "'period: 8' would fit"),
        ({"drift": "mod(t, 3) < 1"}, "'period: 3' would fit"),
        ({"drift": "(t <= 0) + (t >= 4)*sin(x)"}, None),
        ({"drift": "mod(t, 4)/4"}, None),
        ({"drift": "sin(x - pi*t)"}, None),
        ({"diffusion": "where(t < 1, 2 + sin(x), 2 + cos(x))"}, None),
    ],
)
def test_a_formula_that_does_not_repeat_is_refused(keys, words):
    if words is None:
        assert not solve(**keys).warnings
    else:
        with pytest.raises(driftcell.InputError, match=re.escape(words)):
            solve(**keys)

"""Coefficients that no scheme covers are refused, naming the key and the point."""

import re

import numpy as np
import pytest

import driftcell
from driftcell import Case, InputError
from driftcell.model.unit_cell import UnitCell
from driftcell.model.validity import check_mesh_lines
from support import model_of


def refusal(**keys):
    with pytest.raises(InputError) as caught:
        driftcell.solve({"dimension": 2, "form": "nondivergence", **keys}, resolution=8, estimate=False)
    return str(caught.value)


def point_in(message):
    return [float(number) for number in re.search(r"y = \((.*?)\)", message)[1].split(",")]


@pytest.mark.parametrize(
    ("keys", "start", "at_fault"),
    [
        (
            {"diffusion": "cos(2*pi*x)"},
            "diffusion: is not positive definite",
            lambda x, y: np.cos(2 * np.pi * x) < 1e-4,
        ),
        ({"diffusion": [1, 0]}, "diffusion: is not positive definite", lambda x, y: True),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion: is not positive definite", lambda x, y: True),
        ({"diffusion": "sin(pi*y)^2"}, "diffusion: is not positive definite", lambda x, y: y in (0, 1)),
        (
            {"diffusion": "0.9999 + cos(2*pi*(x - 0.1))"},
            "diffusion: is not positive",
            lambda x, y: abs(x - 0.6) < 0.003,
        ),
        (
            {"diffusion": "(x - 0.31)^2 + (y - 0.43)^2"},
            "diffusion: is not positive",
            lambda x, y: np.hypot(x - 0.31, y - 0.43) < 1e-4,
        ),
        ({"diffusion": [[1, "x > 0.5"], [0, 2]]}, "diffusion: is not symmetric", lambda x, y: x > 0.5),
        ({"diffusion": "1 + sqrt(x - 0.5)"}, "diffusion: is not finite", lambda x, y: x < 0.5),
        ({"diffusion": "1/abs(x - 0.3)"}, "diffusion: is not finite", lambda x, y: x == 0.3),
        ({"diffusion": 1, "drift": ["log(0.5 - y)", 0]}, "drift: is not finite", lambda x, y: y > 0.5),
        ({"diffusion": 1, "drift": ["1/x", 0]}, "drift: is not finite", lambda x, y: x == 0),
        ({"diffusion": 1, "source": ["sqrt(-y)", 0]}, "source: is not finite", lambda x, y: y > 0),
        ({"diffusion": 1, "potential": "sqrt(cos(2*pi*x))"}, "potential: is not finite", lambda x, y: 0.25 < x < 0.75),
        ({"noise": [[1, 2, 3], [2, 4, 6]]}, "noise: A = σσᵀ/2 is not positive definite", lambda x, y: True),
        (
            {"noise": [1, "sin(2*pi*(x - 0.1))"]},
            "noise: A = σσᵀ/2 is not",
            lambda x, y: abs(np.sin(2 * np.pi * (x - 0.1))) < 1e-3,
        ),
        ({"noise": "sqrt(cos(2*pi*x))"}, "noise: ", lambda x, y: 0.25 <= x <= 0.75),
    ],
)
def test_the_key_and_the_point_are_named(keys, start, at_fault):
    message = refusal(**keys)
    assert message.startswith(start)
    assert at_fault(*point_in(message))
    assert "positive" not in message or "noise in every direction" in message


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": [1, 1e-14]},
        {"diffusion": "where(abs(x - 0.5) < 0.25, 1e-9, 1)", "form": "divergence"},
        {"diffusion": "1e-6 + sin(pi*x)^2"},
        {"diffusion": "exp(20*cos(2*pi*x))"},
        {"diffusion": [[1, "0.9999*sin(2*pi*x)"], ["0.9999*sin(2*pi*x)", 1]]},
        {"diffusion": "2 + sin(2*pi*(x - 0.5))/(2*pi*(x - 0.5))", "drift": ["abs(x - 0.5)/(x - 0.5)", 0]},
        {"noise": [["cos(2*pi*x)", "-sin(2*pi*x)"], ["sin(2*pi*x)", "cos(2*pi*x)"]]},
    ],
)
def test_hard_but_sound_coefficients_pass(keys):
    case = Case(dimension=2, **keys)
    assert check_mesh_lines(model_of(case).material(0)) is None


def test_the_cure_for_a_tilt_is_the_same_problem():
    message = refusal(cell=[2, 1], diffusion=[[2, 1], [1, 3]], potential="cos(pi*x) - 1.5*x")
    tilt, drift = re.search(r"take '(.*?)' out.*'drift: \[(.*?)\]'", message).groups()
    cured = {"potential": f"cos(pi*x) - 1.5*x - ({tilt})", "drift": drift.split(",")}
    by_hand = {"drift": ["2*(pi*sin(pi*x) + 1.5)", "pi*sin(pi*x) + 1.5"]}
    results = [
        driftcell.solve(
            {"dimension": 2, "cell": [2, 1], "diffusion": [[2, 1], [1, 3]], **keys}, resolution=[96, 4], estimate=False
        )
        for keys in (cured, by_hand)
    ]
    np.testing.assert_allclose(results[0].effective_drift, results[1].effective_drift, rtol=2e-3)


@pytest.mark.parametrize(
    "potential",
    ["-x", "1e-9*y", "1e4 + x", "10*cos(2*pi*x) - 1e-3*x", "x*sin(2*pi*y)", "x^2", "sin(6.28*x)", lambda p: -p[:, 1]],
)
def test_a_potential_must_be_periodic(potential):
    assert re.match("potential: it jumps .* drift", refusal(diffusion=1, potential=potential))


@pytest.mark.parametrize(
    "potential",
    ["(x - 0.5)^2", "1e6 + sin(2*pi*x)", "50*sin(40*pi*y)", "x - x + cos(2*pi*y)^2 + sin(2*pi*y)^2", "sqrt(x)*(1 - x)"],
)
def test_a_periodic_potential_passes(potential):
    assert Case(dimension=2, diffusion=1, potential=potential).to_mapping()["potential"] == potential


def test_a_tilt_is_refused_on_the_box_of_a_file_too():
    case = Case(form="divergence", mesh={"image": "a.npy"}, materials={0: {"noise": 2}, 1: "solid"}, potential="-y")
    with pytest.raises(InputError, match=r"potential: it jumps by 40 .*'drift: \[0, 2\]'"):
        case.spec.formulas(UnitCell((-5.0, 3.0), (10.0, 40.0)))


def test_a_first_diagonal_entry_of_zero_is_refused_beside_a_solid():
    # Only the quadrature points can tell there, and a pivot of zero makes the next one NaN.
    diffusion = ["1 - (abs(x - 0.2) < 0.1)*(abs(y - 0.2) < 0.1)", 1]
    message = refusal(diffusion=diffusion, form="divergence", solid="(x - 0.5)^2 + (y - 0.5)^2 < 0.01")
    assert message.startswith("diffusion: is not positive definite")

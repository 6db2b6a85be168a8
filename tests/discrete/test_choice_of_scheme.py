"""`method: auto`: a diffusion that jumps is never differentiated, and a plainly smooth one always is."""

from types import SimpleNamespace

import numpy as np
import pytest

import driftcell
from driftcell import Case, InputError
from driftcell.parallel.runtime import start
from support import model_of

PARAMETERS = {"s": "sin(2*pi*x + 1)", "r": "sqrt((x - 0.313)^2 + (y - 0.577)^2 + (z - 0.731)^2)"}


def chosen(diffusion, method="auto", **keys):
    start()
    from driftcell.discrete.choice import choose
    from driftcell.discrete.discretisation import Request
    from driftcell.linalg.options import SolverOptions
    from driftcell.mesh.uniform import UniformGeometry

    case = Case({"dimension": 3, "parameters": PARAMETERS, "diffusion": diffusion, **keys})
    model, options = model_of(case), SolverOptions(case.spec.petsc, case.spec.folder)
    geometry = UniformGeometry(model.unit_cell, case.spec.mesh.resolution)
    choice = choose(Request(model, geometry, options, switches=()), method, "auto")
    return SimpleNamespace(method=choice.elements.method, reason=choice.reason, changes_time=choice.changes_time)


def radius(y):
    return np.linalg.norm(y - [0.313, 0.577, 0.731], axis=1)


def along_y(function):
    return lambda p: np.stack([np.ones(len(p)), function(p), np.ones(len(p))], axis=1)


@pytest.mark.parametrize(
    "diffusion",
    [
        "1 + x",
        "1 + 0.001*z",
        "2 + sin(pi*x)*y",
        "2 + sin(6*x)",
        "1 + exp(-1e4*(x^2 + (y - 0.3)^2 + (z - 0.6)^2))",
        "2 + sign(s)",
        "2 + 0.001*sign(s)",
        "1 + mod(3*x, 1)",
        "2 + abs(s)/s",
        "2 + sqrt(s^2)*s^-1",
        "2 + arctan(tan(pi*x))",
        "2 + arctan(1/s)",
        "1 + 1/(1 + exp(1/s))",
        "1 + 0^max(s, 0)",
        "4 + arctan2(s, cos(2*pi*x + 1))",
        "2 + tanh(1e12*s)",
        "2 + tanh(500*s)",
        "1 + 0.005*tanh(1e5*s)",
        "1 + min(max(1e6*s, 0), 1)",
        "where(r < 0.002, 5, 1)",
        "2 + abs(r - 0.002)/(r - 0.002)",
        "2 + tanh(1e7*(r - 0.002))",
        "2 + arctan(1/(abs(x - 0.3) - 0.001))",
        "2 + tanh(1e7*(abs(x - 0.3) - 0.001))",
        "exp(12*cos(2*pi*x))*(1 + 0.5*abs(x - 0.5)/(x - 0.5)*sin(pi*x)^2)",
        "exp(-8*cos(2*pi*x))*(1 + x)",
        [1e7, "1 + y", "2 + s*cos(2*pi*z)"],
        [1e7, "2 + arctan(tan(pi*y))", "2 + s*cos(2*pi*z)"],
        [[2, "0.1*x", 0], ["0.1*x", 2, 0], [0, 0, 1]],
        along_y(lambda p: 1 + p[:, 2]),
        along_y(lambda p: np.where(radius(p) < 0.03, 5.0, 1.0)),
        along_y(lambda p: np.where(np.abs(p[:, 0] - 0.3) < 0.001, 0.01, 1.0)),
        lambda p: np.stack([1e7 + 0 * p[:, 0], 1 + (np.abs(p[:, 1] - 0.5) < 0.25), 1 + 0 * p[:, 0]], axis=1),
    ],
)
def test_a_jump_is_found(diffusion):
    if isinstance(diffusion, str):
        assert chosen(diffusion).changes_time
        diffusion = [[1, 0, 1e-9], [0, diffusion, 0], [1e-9, 0, 1]]
    with pytest.raises(
        InputError, match=r"method: regular needs a continuous diffusion .* y = \(.*\)\. Use method: auto"
    ):
        chosen(diffusion, "regular")


@pytest.mark.parametrize(
    "diffusion",
    [
        "2 + s",
        "1e-9*(2 + s)",
        "1e9 + s",
        "2 + sin(2*pi*20*x)*cos(2*pi*13*y)",
        "exp(10*s)",
        "1e-6 + s^2",
        "1/(1.05 + s)",
        "1/(2 + s*cos(2*pi*y) + 0.9*sin(2*pi*(x + z)))",
        "(2 + s)^cos(2*pi*y)",
        "2 + tan(s)",
        "2 + tanh(10*s)",
        "1 + exp(-400*r^2)",
        "1 + x*(1 - x)",
        "1 + abs(s)",
        "1 + max(s, 0, cos(2*pi*y))",
        "1 + max(0.2 - r, 0)",
        "1 + arcsin(sin(pi*x)^2)",
        "2 + s*sign(2 + s)",
        "1 + abs(mod(x, 1) - 0.5) + floor(y)",
        "where(s > 2, 5, 2 + s)",
        "2 + arctan2(s, 2)",
        "1/(12 + " + " + ".join(f"sin(2*pi*({k % 5}*x + {k % 3}*y - {k % 4}*z) + {k * k})/3" for k in range(40)) + ")",
        lambda p: 2 + np.sin(2 * np.pi * p).prod(axis=1),
        lambda p: 1 + np.abs(p - 0.5),
    ],
    ids=lambda diffusion: diffusion[:40] if isinstance(diffusion, str) else None,
)
def test_a_continuous_diffusion_is_differentiated(diffusion):
    choice = chosen(diffusion)
    assert choice.method == "regular" and not choice.changes_time, choice.reason


def test_units_do_not_matter():
    for side in (1e-9, 1e6):
        assert not chosen(f"{side}*(2 + sin(2*pi*x/{side}))", cell=side).changes_time
        assert chosen(f"{side}*(2 + arctan(tan(pi*x/{side})))", cell=side).changes_time


def test_doubt_is_told_from_certainty():
    tent = [1, "1 + where(x < 0.5, x, 1 - x)", 1]
    assert chosen(tent).method == "cordes"
    assert "may jump" in chosen(tent).reason
    assert chosen(tent, "regular").method == "regular"


@pytest.mark.parametrize(
    ("diffusion", "is_scalar"),
    [
        (["where(r < 0.2, 3, 1)", "where(r < 0.2, 0.3, 0.1)", "(2 + s)*(1 + 2*(r < 0.2))"], True),
        (
            [["2 + sign(s)", "0.2 + 0.1*sign(s)", 0], ["0.2 + 0.1*sign(s)", "4 + 2*sign(s)", 0], [0, 0, "2 + sign(s)"]],
            True,
        ),
        (["1 + floor(3*x)", "2 + 2*floor(3*x)", "1 + floor(3*x)"], True),
        (lambda p: np.where(radius(p) < 0.2, 5.0, 1.0)[:, None] * [1, 2, 3], True),
        (["where(r < 0.2, 3, 1)", "where(r < 0.2, 3.001, 1)", "where(r < 0.2, 3, 1)"], False),
        (["2 + sign(s)", "2 + sign(s)", "(2 + sign(s))*where(r < 0.002, 5, 1)"], False),
        (["2 + sign(s)", "2 + sign(s)", "(2 + sign(s))*(1 + y)"], False),
    ],
)
def test_only_a_common_factor_is_a_change_of_time(diffusion, is_scalar):
    assert chosen(diffusion).method == ("regular" if is_scalar else "cordes")


def test_only_the_diffusion_of_the_nondivergence_form_decides():
    assert chosen(1, drift=["sign(s)", "x", 0], potential="sign(s)").method == "regular"
    assert chosen("2 + sign(s)", form="divergence").method == "regular"
    with pytest.raises(InputError, match="method: cordes must differentiate"):
        chosen("2 + sign(s)", "cordes", form="divergence")
    with pytest.raises(InputError, match="potential: it jumps"):
        chosen(1, "cordes", potential="where(r < 0.002, 1, 0)")


@pytest.mark.parametrize("method", ["auto", "cordes"])
def test_a_jump_at_the_faces_gives_the_harmonic_mean(method):
    case = {"dimension": 1, "form": "nondivergence", "diffusion": "1 + x"}
    result = driftcell.solve(case, resolution=256, estimate=False, method=method)
    assert result.effective_diffusion[0, 0] == pytest.approx(1 / np.log(2), rel=1e-5)

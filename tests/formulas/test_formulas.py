"""The formula language, against Python's own arithmetic on NumPy arrays."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import erf

from driftcell import InputError
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import evaluate, nodes
from driftcell.formulas.intervals import bounds
from driftcell.formulas.operations import FUNCTIONS
from driftcell.formulas.parser import builtin_names, parse

POINTS = np.random.default_rng(1).uniform(0.02, 0.98, (40, 2))
X, Y = POINTS.T
SPECIAL = {"erf": erf, "min": np.minimum, "max": np.maximum, "heaviside": lambda a: np.heaviside(a, 0.5)}
NUMPY = {name: SPECIAL.get(name) or getattr(np, name) for name in FUNCTIONS} | {"x": X, "y": Y}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def read(text):
    return parse(text, builtin_names(2), "key")


def values(text):
    return evaluate([read(text)], POINTS)[:, 0]


def formulas(unary, binary, switches):
    """Text that Python reads too. Few brackets are put in, so that precedence is tested."""

    def grow(parts):
        shapes = ["{} + {}", "{} - {}", "{}*{}", "{}/{}", "-{}", "({})", "({})**2", "({})**3", "2.5**-{}", "x**{}"]
        shapes += [f"{name}({{}})" for name in unary] + [f"{name}({{}}, {{}})" for name in binary] + switches
        return st.builds(str.format, st.sampled_from(shapes), parts, parts, parts, parts)

    return st.recursive(
        st.sampled_from(["x", "y", "x", "y", "0.37", "1.9", "(x - 0.51)", "(7.1*y)"]), grow, max_leaves=14
    )


def named(arity, may_jump=(False, True)):
    return [name for name, function in FUNCTIONS.items() if function.arity == arity and function.may_jump in may_jump]


SWITCHES = ["where({} < {}, {}, {})", "where({} >= {}, {}, {})", "{} % 0.3"]
ANY = formulas(named(1), named(2), SWITCHES)


def read_if_defined(text):
    try:
        return read(text)
    except InputError as error:
        assert "not finite" in str(error)
        assume(False)


def by_numpy(text, shift=(0, 0)):
    with np.errstate(all="ignore"):
        return eval(text, NUMPY | {"x": X + shift[0], "y": Y + shift[1]}) + 0 * X


@seeded
@given(ANY)
def test_values_agree_with_numpy(text):
    expression = read_if_defined(text)
    assume(np.isfinite(evaluate(nodes([expression]), POINTS)).all())
    want = by_numpy(text)
    steady = np.isclose(by_numpy(text, (1e-13, 1e-13)), want, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(evaluate([expression], POINTS)[steady, 0], want[steady], rtol=1e-9, atol=1e-9)


@seeded
@given(ANY, st.sampled_from([0, 1]))
def test_derivatives_agree_with_differences(text, axis):
    expression = read_if_defined(text)
    with np.errstate(all="ignore"):
        wide, narrow = (
            (by_numpy(text, step) - by_numpy(text, -step)) / (2 * step[axis])
            for step in np.outer([1e-5, 1e-6], np.eye(2)[axis])
        )
        smooth = np.isclose(wide, narrow, rtol=1e-6, atol=1e-7) & (np.abs(by_numpy(text)) < 1e3)
    smooth &= (np.abs(evaluate(nodes([expression]), POINTS)) < 1e6).all(axis=1)
    got = evaluate([derivative(expression, axis, 1.0)], POINTS)[:, 0]
    np.testing.assert_allclose(got[smooth], narrow[smooth], rtol=1e-4, atol=1e-5)


@seeded
@given(ANY, st.sampled_from([0.01, 0.2]))
def test_bounds_hold_the_values(text, width):
    expression = read_if_defined(text)
    graph = nodes([expression])
    bound = bounds(graph, POINTS - width / 3, POINTS + width)[expression]
    inside = evaluate([expression], POINTS)[:, 0]
    defined = np.isfinite(evaluate(graph, POINTS)).all(axis=1)
    slack = 1e-9 * (1 + np.abs(np.where(defined, inside, 0)))
    assert ((bound.low - slack <= inside) & (inside <= bound.high + slack))[defined].all()


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2^-x*y", 2**-X * Y),
        ("2*x^2", 2 * X**2),
        ("1/2*x", X / 2),
        ("y1 − 2×y2·π", X - 2 * Y * np.pi),
        ("x² + y³", X**2 + Y**3),
        ("sin(x)²", np.sin(X) ** 2),
        ("2×10⁻³", 0.002),
        ("1e−3 + 1E+10", 1e10 + 1e-3),
        ("1d-3", 0.001),
        ("010", 10),
        ("1_000", 1000),
        ("½*y₂", Y / 2),
        ("√2*√(x)", np.sqrt(2 * X)),
        ("𝑥\u00a0+\u2009１", X + 1),
        ("np.sin(np.pi*x) + math.exp(y) + numpy.abs(x)", np.sin(np.pi * X) + np.exp(Y) + X),
        (
            "Sin(Pi*x) + COS(y) + ln(x) + ArcSin(x) + asin(y)",
            np.sin(np.pi * X) + np.cos(Y) + np.log(X) + np.arcsin(X) + np.arcsin(Y),
        ),
        ("e^x", np.exp(X)),
        ("x.*y./2 + x.^2", X * Y / 2 + X**2),
        ("0.2 < x ≤ 0.7", (X > 0.2) & (X <= 0.7)),
        ("0.7 > x > 0.2 > y", (X > 0.2) & (X < 0.7) & (Y < 0.2)),
        ("not x < 0.5 and y < 0.5 OR x > 0.9", (X >= 0.5) & (Y < 0.5) | (X > 0.9)),
        ("np.where((x < 0.5) & (y < 0.5), 1, 2)", np.where((X < 0.5) & (Y < 0.5), 1, 2)),
        ("(x < 0.5) + (y < 0.5)", 1.0 * (X < 0.5) + (Y < 0.5)),
        ("where(x<1,2,3)", 2),
        ("where(0 > 1, 1/0, x)", X),
        ("max(x, y, 0.5) + clip(x, 0.2, 0.4)", np.max([X, Y, 0 * X + 0.5], axis=0) + X.clip(0.2, 0.4)),
        ("sec(x) + csc(x) + cot(x)", (np.sin(X) + np.cos(X) + np.cos(X) ** 2) / np.sin(X) / np.cos(X)),
        ("sech(x) + coth(x)", 1 / np.cosh(X) + 1 / np.tanh(X)),
    ],
)
def test_spellings(text, want):
    np.testing.assert_allclose(values(text), want + 0 * X, rtol=1e-13)


def test_a_long_series_is_no_deep_one():
    terms = range(1, 3000)
    want = sum(np.sin(k * X) / k**2 for k in terms)
    np.testing.assert_allclose(values(" + ".join(f"sin({k}*x)/{k}^2" for k in terms)), want, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2pi", "Write '2*pi'"),
        ("2 x", "Write '2*x'"),
        ("1 + sin(2πx)cos(2 pi y)", "Write '1 + sin(2*pi*x)*cos(2*pi*y)'"),
        ("sin(πx)", "write 'sin(pi*x)'"),
        ("2(1 + x)", "Write '2*(1 + x)'"),
        ("x(1 - x)", "Write 'x*(1 - x)'"),
        ("sin x", "sin(x)"),
        ("sin²(x)", "sin(x)^2"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("x2", "Did you mean 'y2'"),
        ("z", "no such axis"),
        ("0.5 mm", "units"),
        ("1 000", "two numbers"),
        ("1:30", "ratio"),
        ("0,5", "Write 0.5"),
        ("2*(0,5 + x)", "Write 0.5"),
        ("max(x,0,5)", "Write 0.5"),
        ("where(x < 0,5, 1)", "Write 0.5"),
        ("where(x < 0,5, 1, 2)", "Write 0.5"),
        ("|x|", "abs("),
        ("1 if x < 0.5 else 2", "where("),
        ("where(x = 1, 1, 2)", "=="),
        ("sin(x", "not closed"),
        ("sin(x, y)", "takes 1 argument,"),
        ("1 +", "must follow"),
        ("", "no value"),
        ("9^9^9", "not finite"),
        ("1e999", "not finite"),
        ("x + 0*(1/0)", "not finite"),
        ("where(x < sqrt(-1), 1, 2)", "not finite"),
        pytest.param("(" * 5000 + "1" + ")" * 5000, "nested", id="brackets"),
        pytest.param("-" * 5000 + "1", "nested", id="signs"),
        pytest.param("x^" * 5000 + "1", "nested", id="powers"),
        pytest.param("sin(" * 5000, "nested", id="calls"),
        pytest.param("1+" * 60_000 + "1", "100,000 characters", id="length"),
    ],
)
def test_a_bad_formula_shows_its_cure(text, advice):
    with pytest.raises(InputError, match=r"^key: ") as caught:
        read(text)
    assert advice in str(caught.value)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "text",
    [
        "open('ran', 'w')",
        "__import__('os').mkdir('ran')",
        "x.__class__",
        "np.save('ran', 1)",
        "(lambda: 1)()",
        "[x][0]",
    ],
)
def test_python_is_not_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        read(text)
    assert not list(tmp_path.iterdir())


def test_every_function_has_a_derivative():
    for name, function in FUNCTIONS.items():
        shift = 1 if name == "arccosh" else 0
        text = f"{name}({', '.join([f'{shift} + x*y', 'y + 0.1*x', 'x'][: function.arity])})"
        want = (by_numpy(text, (1e-7, 0)) - by_numpy(text, (-1e-7, 0))) / 2e-7
        got = evaluate([derivative(read(text), 0, math.pi)], POINTS)[:, 0]
        np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-7, err_msg=name)

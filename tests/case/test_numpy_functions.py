"""A Case whose coefficients are NumPy functions."""

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from driftcell import Case, InputError


def solved(resolution=16, method=None, **keys):
    return driftcell.solve(Case({"form": "nondivergence"} | keys), resolution=resolution, method=method, estimate=False)


def matrix(points):
    s, c = np.sin(2 * np.pi * points[:, 0]), np.cos(2 * np.pi * points[:, 1])
    return np.array([[2 + s, 0.3 * c], [0.3 * c, 2 + s * c]]).transpose(2, 0, 1)


@pytest.mark.parametrize("method", ["auto", "cordes"])
def test_functions_agree_with_formulas(method):
    functions = solved(dimension=2, method=method, diffusion=matrix, drift=lambda p: np.cos(2 * np.pi * p[:, ::-1]))
    formulas = solved(
        dimension=2,
        method=method,
        parameters={"s": "sin(2*pi*x)", "c": "cos(2*pi*y)"},
        diffusion=[["2 + s", "0.3*c"], ["0.3*c", "2 + s*c"]],
        drift=["c", "cos(2*pi*x)"],
    )
    assert functions.method == formulas.method
    np.testing.assert_allclose(functions.effective_diffusion, formulas.effective_diffusion, atol=1e-7)


def test_noise_and_potential_give_the_formula_of_lifson_and_jackson():
    result = solved(
        512, dimension=1, noise=lambda p: np.tile([3, 4], (len(p), 1, 1)), potential=lambda p: np.cos(2 * np.pi * p)
    )
    assert result.effective_diffusion[0, 0] == pytest.approx(12.5 / i0(1) ** 2, rel=1e-4)


def test_a_function_is_called_only_in_the_cell_and_may_change_its_argument():
    def diffusion(y):
        assert ((y >= 0) & (y <= 1e-6)).all()
        y *= 2e6 * np.pi
        return 1e-9 * (2 + np.cos(y[:, 0]))

    result = solved(256, dimension=1, cell=1e-6, form="divergence", diffusion=diffusion)
    assert result.effective_diffusion[0, 0] == pytest.approx(1e-9 * np.sqrt(3), rel=1e-4, abs=0)


def test_arrays_and_constant_functions():
    A = np.array([[2, 0.5], [0.5, 1]])
    for diffusion in (A, lambda p: A):
        result = solved(np.int64(4), dimension=np.int32(2), diffusion=diffusion, drift=(np.float32(1), lambda p: 2))
        np.testing.assert_allclose(result.effective_diffusion, A, atol=1e-9)
        np.testing.assert_allclose(result.effective_drift, [1, 2])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: 2 + np.sin(2 * np.pi * p[0]), r"first coordinate is points\[:, 0\]"),
        (lambda p: np.where(p[0] < 0.01, 5, 1), r"first coordinate is points\[:, 0\]"),
        (lambda p: 1 + p[:, 0] / np.linalg.norm(p), "depends on the others"),
        (lambda p: [1 + p[:, 0], 1 + p[:, 1]], r"it gave \(2, 7\)"),
        (lambda p: np.exp(1j * p[:, 0]), "complex"),
        (lambda p: None, "failed"),
        (lambda points, size: size, "Write 'lambda x, y:'"),
        (lambda x, y: 1 + np.max([x, y]), "np.maximum"),
        (lambda x, y: np.where(np.max([abs(x - 0.5), abs(y - 0.5)]) < 0.2, 10, 1), "np.maximum"),
        (lambda x, y: (2 + np.sin(x)) * np.where(np.linalg.norm([x - 0.5, y - 0.5]) < 0.2, 10, 1), "np.hypot"),
        (lambda p: np.where(np.linalg.norm(p - 0.5) < 0.2, 10, 1), "np.hypot"),
        (lambda p: np.where(np.linalg.norm(p - 0.3) < 0.001, 10, 1), "np.hypot"),
        (lambda x, y: (2 + wave(x)) * np.where(np.linalg.norm([x - 0.5, y - 0.5]) < 0.01, 10, 1), "np.hypot"),
        (lambda x, y, z: x, "Write 'lambda x, y:'"),
        (lambda x, y, t: x, "Only a case with a period"),
        (lambda x, y: 1 if x < y else 2, "needs np.sin, np.where"),
    ],
)
def test_a_function_of_the_wrong_kind_is_refused(function, words):
    with pytest.raises(InputError, match=f"diffusion: .*{words}"):
        solved(dimension=2, diffusion=function)


def test_a_mapping_that_holds_itself_is_refused():
    drift = []
    drift.append(drift)
    with pytest.raises(InputError, match=r"drift: .* nested"):
        Case(dimension=1, diffusion=1, drift=drift)


def wave(x):
    return np.sin(2 * np.pi * x)


@pytest.mark.parametrize(
    ("dimension", "formulas", "functions"),
    [
        (2, {"diffusion": "2 + sin(2*pi*y)"}, {"diffusion": lambda y, x: 2 + wave(y)}),
        (2, {"drift": ["sin(2*pi*y)", 1]}, {"drift": lambda x, y: (wave(y), 1)}),
        (2, {"drift": ["sin(2*pi*y)", "sin(2*pi*x)"]}, {"drift": lambda x, y, /: np.array([wave(y), wave(x)])}),
        (2, {"drift": ["sin(2*pi*y)", "sin(2*pi*x)"]}, {"drift": lambda y1, y2: np.stack([wave(y2), wave(y1)], -1)}),
        (2, {"noise": [[2, "sin(2*pi*x)", 1], [0, 1, 3]]}, {"noise": lambda x, y, a=2: [[a, wave(x), 1], [0, 1, 3]]}),
        (3, {"potential": "sin(2*pi*x)*sin(2*pi*z)"}, {"potential": lambda x, z, Y=1: Y * wave(x) * wave(z)}),
        (2, {"diffusion": "2 + sin(2*pi*y)"}, {"diffusion": lambda X, Y: 2 + wave(Y)}),
        (1, {"diffusion": "3 + sin(2*pi*x)"}, {"diffusion": np.vectorize(lambda x, D: D + wave(x))}),
        (2, {"diffusion": "3 + sin(2*pi*y)"}, {"diffusion": lambda x, y, D=7: D + wave(y)}),
        (2, {"diffusion": "7 + sin(2*pi*y)"}, {"diffusion": lambda p, D=7: D + wave(p[:, 1])}),
        (2, {"diffusion": "3 + sin(2*pi*y)"}, {"period": 1, "diffusion": lambda p, D: D + wave(p[:, 1])}),
        (1, {"period": 1, "diffusion": "2 + sin(2*pi*t)"}, {"period": 1, "diffusion": lambda t: 2 + wave(t)}),
        (2, {"diffusion": "2 + sin(2*pi*x)"}, {"period": 1, "diffusion": lambda t, y, x: 2 + wave(x)}),
        (1, {"drift": ["sin(2*pi*x)"]}, {"drift": lambda x: [wave(x)]}),
        (1, {"drift": ["sin(2*pi*x)"]}, {"drift": lambda x: wave(x[:, 0])}),
        (1, {"noise": [[2, "sin(2*pi*x)"]]}, {"noise": lambda x: [[2, wave(x)]]}),
        (1, {"period": 1, "drift": ["sin(2*pi*(x - t))"]}, {"period": 1, "drift": lambda x, t: wave(x - t)}),
        (2, {"period": 1, "drift": ["sin(2*pi*(y - t))", 0]}, {"period": 1, "drift": lambda x, y, t: [wave(y - t), 0]}),
        (2, {"period": 1, "drift": ["sin(2*pi*y)", 0]}, {"period": 1, "drift": lambda x, y: [wave(y), 0]}),
    ],
)
def test_functions_of_the_coordinates_agree_with_formulas(dimension, formulas, functions):
    shared = {"dimension": dimension, "form": "divergence"} | ({} if "noise" in formulas else {"diffusion": 1})
    wanted, found = (solved(8, parameters={"D": 3}, **shared | keys) for keys in (formulas, functions))
    np.testing.assert_allclose(found.effective_diffusion, wanted.effective_diffusion, atol=1e-6)
    np.testing.assert_allclose(found.effective_drift, wanted.effective_drift, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 + wave(x),
        lambda y: 2 + wave(y[:, 0]),
        lambda X: 2 + wave(X),
        lambda z: 2 + wave(z),
        lambda x1: 2 + wave(x1),
        lambda x=0: 2 + wave(x),
        np.vectorize(lambda x: 2 + wave(x)),
        lambda y2, D: D + wave(y2),
        lambda x, t: 2 + wave(x),
        lambda t, x: 2 + wave(x),
    ],
)
@pytest.mark.parametrize("key", ["diffusion", "drift", "potential"])
def test_a_function_of_one_coordinate_is_ambiguous_in_the_plane(key, function):
    with pytest.raises(InputError, match=f"{key}: .* alone could mean .* 'lambda x, y, t:' .* 'lambda points, t:'"):
        Case({"dimension": 2, "period": 1, "parameters": {"D": 2}, "diffusion": 1, key: function})

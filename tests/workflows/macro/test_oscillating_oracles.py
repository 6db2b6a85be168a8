"""u_ε against solutions of the equation as it stands, which know nothing of its divergence form."""

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy import cos, exp, pi, sin
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import spsolve

import driftcell


def by_quadrature(a, b, f, ends, epsilon, x):
    """−a u'' − b u'/ε = f, by its integrating factor."""

    def integral(values):
        return cumulative_trapezoid(values, x, initial=0)

    y = x / epsilon
    factor = exp(integral(b(y) / a(y)) / epsilon)
    forced, free = -integral(integral(f(x) * factor / a(y)) / factor), integral(1 / factor)
    return ends[0] + forced + (ends[1] - ends[0] - forced[-1]) * free / free[-1]


def by_differences(A, b, f, g, epsilon, sides, cells):
    """−A:D²u − b·∇u/ε = f, by central differences."""
    x = np.meshgrid(*(np.linspace(0, s, c + 1) for s, c in zip(sides, cells, strict=True)), indexing="ij")
    y, n = [axis.ravel() / epsilon for axis in x], len(sides)

    def along(axis, stencil, power):
        factors = [sparse.identity(count + 1) for count in cells]
        factors[axis] = sparse.diags(stencil, [-1, 0, 1], (cells[axis] + 1,) * 2) * (cells[axis] / sides[axis]) ** power
        return sparse.kron(factors[0], factors[1] if n == 2 else sparse.kron(*factors[1:]))

    def times(values):
        return sparse.diags(np.broadcast_to(values, x[0].size).astype(float))

    first = [along(i, [-0.5, 0, 0.5], 1) for i in range(n)]
    generator = sum(
        times(A(*y)[i][j]) @ (along(i, [1.0, -2.0, 1.0], 2) if i == j else first[i] @ first[j])
        for i, j in np.ndindex(n, n)
    ) + sum(times(b(*y)[i] / epsilon) @ first[i] for i in range(n))
    inside = np.pad(np.ones(np.subtract(cells, 1), bool), 1).ravel()
    u = np.where(inside, 0, g(*x).ravel())
    load = np.broadcast_to(f(*x), x[0].shape).ravel() + generator @ u
    u[inside] = spsolve(-generator.tocsr()[inside][:, inside], load[inside], permc_spec="MMD_AT_PLUS_A")
    return u.reshape(x[0].shape)


def step(y):
    return np.where(y % 2 < 0.5, 1.0, 3.0)


LINES = {  # a case on a cell of length 2, then a and b of its nondivergence form
    "regular": (
        {"diffusion": "2 + cos(pi*x)", "drift": "(2 + cos(pi*x)) * (2*sin(pi*x) + cos(2*pi*x))"},
        lambda y: 2 + cos(pi * y),
        lambda y: (2 + cos(pi * y)) * (2 * sin(pi * y) + cos(2 * pi * y)),
    ),
    **{
        name: (
            {"diffusion": "where(x < 1/2, 1, 3)", "drift": "where(x < 1/2, 1, 3) * sin(pi*x)", "method": method},
            step,
            lambda y: step(y) * sin(pi * y),
        )
        for name, method in (("cordes", "cordes"), ("change of time", "auto"))
    },
    "divergence": (
        {"diffusion": "2 + cos(pi*x)", "form": "divergence"},
        lambda y: 2 + cos(pi * y),
        lambda y: -pi * sin(pi * y),
    ),
    "potential": (
        {"diffusion": "2 + sin(pi*x)", "potential": "4*cos(pi*x)"},
        lambda y: 2 + sin(pi * y),
        lambda y: (2 + sin(pi * y)) * 4 * pi * sin(pi * y),
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_one_dimension_agrees_with_quadrature(name, tmp_path, stored):
    keys, a, b = LINES[name]
    macro = {"box": 3, "load": "1 + x^2", "boundary": "2 - x", "resolution": 6000, "epsilon": [0.4, 0.13]}
    case = {"dimension": 1, "cell": 2, "form": "nondivergence", **keys, "macro": macro}
    result = driftcell.macro(case, output=tmp_path)
    assert result.method == ("cordes" if name == "cordes" else "regular")
    x, limit = np.linspace(0, 3, 600_001), stored(tmp_path, "homogenized")
    for k, row in enumerate(result.epsilon, 1):
        exact = by_quadrature(a, b, lambda x: 1 + x**2, (2, -1), row["epsilon"], x)[::100]
        assert np.abs(stored(tmp_path, f"oscillating_{k}") - exact).max() < 0.01 * np.abs(exact - limit).max()
        assert row["l2_difference"] == pytest.approx(np.sqrt(3 * np.mean((exact - limit) ** 2)), rel=0.01)


def diffusion(p, q):
    return [[1 + 0.4 * cos(pi * p + 2 * pi * q), 0.3 * cos(pi * p)], [0.3 * cos(pi * p), 1.2 + 0.5 * cos(2 * pi * q)]]


def flow(p, q):
    """Compressible, and with no mirror line. It is odd and the diffusion even, which centres it."""
    return [7 * sin(2 * pi * q) + 2 * sin(pi * p), 3 * sin(pi * p - 2 * pi * q) - 4 * sin(pi * p)]


PLANE = {
    "dimension": 2,
    "cell": [2, 1],
    "form": "nondivergence",
    "diffusion": [["1 + 0.4*cos(pi*x + 2*pi*y)", "0.3*cos(pi*x)"], ["0.3*cos(pi*x)", "1.2 + 0.5*cos(2*pi*y)"]],
    "drift": ["7*sin(2*pi*y) + 2*sin(pi*x)", "3*sin(pi*x - 2*pi*y) - 4*sin(pi*x)"],
    "mesh": {"resolution": [48, 40]},
    "macro": {
        "box": [1.5, 1],
        "load": "10*exp(x1 - x2)",
        "boundary": "x*y - y^2",
        "resolution": [108, 96],
        "epsilon": 0.37,
    },
}


@pytest.mark.parametrize(
    ("keys", "extra"),
    [
        ({}, lambda p, q: [0, 0]),
        (  # a drift mild enough for this scheme
            {
                "method": "cordes",
                "mesh": {"resolution": [96, 80]},
                "drift": [f"({entry})/5" for entry in PLANE["drift"]],
            },
            lambda p, q: [-0.8 * entry for entry in flow(p, q)],
        ),
        (
            {"form": "divergence"},
            lambda p, q: [-0.4 * pi * sin(pi * p + 2 * pi * q), -0.3 * pi * sin(pi * p) - pi * sin(2 * pi * q)],
        ),
        ({"potential": "cos(pi*x)"}, lambda p, q: [row[0] * pi * sin(pi * p) for row in diffusion(p, q)]),
    ],
    ids=["regular", "cordes", "divergence", "potential"],
)
def test_a_plane_flow_agrees_with_finite_differences(keys, extra, tmp_path, stored):
    driftcell.macro(PLANE | keys, output=tmp_path)

    def drift(p, q):
        return [own + more for own, more in zip(flow(p, q), extra(p, q), strict=True)]

    exact = by_differences(
        diffusion, drift, lambda x, y: 10 * exp(x - y), lambda x, y: x * y - y**2, 0.37, (1.5, 1), (108, 96)
    )
    error, distance = (np.linalg.norm(exact - stored(tmp_path, name)) for name in ("oscillating_1", "homogenized"))
    assert error < 0.025 * distance


def test_a_flow_in_space_agrees_with_finite_differences(tmp_path, stored):
    case = {
        "dimension": 3,
        "cell": "2*pi",
        "diffusion": 1,
        "drift": ["sin(z) + sin(x)/2", "sin(x + z)", "sin(y) - sin(x)"],
        "mesh": {"resolution": 16},
        "macro": {"box": [1, 1.1, 0.9], "load": 10, "boundary": "x - y*z", "resolution": 20, "epsilon": 0.17},
    }
    driftcell.macro(case, output=tmp_path)
    exact = by_differences(
        lambda *y: np.eye(3),
        lambda p, q, s: [sin(s) + sin(p) / 2, sin(p + s), sin(q) - sin(p)],
        lambda *x: 10,
        lambda x, y, z: x - y * z,
        0.17,
        (1, 1.1, 0.9),
        (20, 20, 20),
    )
    error, distance = (np.linalg.norm(exact - stored(tmp_path, name)) for name in ("oscillating_1", "homogenized"))
    assert error < 0.06 * distance

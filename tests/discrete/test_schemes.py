"""The schemes against a dense oracle and reference values."""

import numpy as np
import pytest

import driftcell
from discrete import oracle
from support import EXPECTED, INPUT, relative_error

TIGHT = {"ksp_rtol": 1e-12}


def solve(case, **options):
    return driftcell.solve(case, estimate=False, **options)


def random_medium(n):
    """Sides, and functions of points for A, b and V, with no symmetry to hide a swapped index."""
    rng = np.random.default_rng(n)
    sides = rng.uniform(0.7, 1.5, n)
    waves, phases = rng.integers(-1, 2, (n * n + n + 1, n)), rng.uniform(0, 6, n * n + n + 1)
    waves[:, 0] |= 1

    def modes(p):
        return np.sin(2 * np.pi * (p / sides) @ waves.T + phases)

    def diffusion(p):
        root = np.eye(n) + 0.3 / n * modes(p)[..., : n * n].reshape(*p.shape[:-1], n, n)
        return root @ root.swapaxes(-1, -2)

    return sides, diffusion, lambda p: 0.2 + 0.5 * modes(p)[..., n * n : -1], lambda p: 0.4 * modes(p)[..., -1]


RESOLUTIONS = [(7,), (5, 6), (3, 5, 4), (3, 3, 3, 3)]


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_regular_scheme_matches_the_dense_oracle(resolution):
    sides, diffusion, drift, potential = random_medium(len(resolution))
    keys = {"diffusion": diffusion, "drift": drift, "potential": potential, "form": "divergence", "petsc": TIGHT}
    result = solve(driftcell.Case(dimension=len(sides), cell=sides, **keys), resolution=resolution)
    effective, mean_drift = oracle.regular(sides, resolution, diffusion, drift, potential)
    assert relative_error(result.effective_diffusion, effective) < 1e-10
    assert relative_error(result.effective_drift, mean_drift) < 1e-10


@pytest.mark.parametrize("resolution", RESOLUTIONS)
def test_cordes_scheme_matches_the_dense_oracle(resolution):
    sides, diffusion, drift, _ = random_medium(len(resolution))
    case = driftcell.Case(
        dimension=len(sides), cell=sides, form="nondivergence", diffusion=diffusion, drift=drift, petsc=TIGHT
    )
    result = solve(case, resolution=resolution, method="cordes")
    effective, mean_drift = oracle.cordes(sides, resolution, diffusion, drift)
    assert relative_error(result.effective_diffusion, effective) < 1e-10
    assert relative_error(result.effective_drift, mean_drift) < 1e-10


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_case(name):
    expected, result = EXPECTED[name], solve(INPUT / f"{name}.yaml")
    assert relative_error(result.effective_diffusion, expected["effective_diffusion"]) < expected["tolerance"]
    assert result.effective_drift == pytest.approx(expected["effective_drift"], abs=5 * expected["tolerance"])
    assert result.method == expected["method"]
    assert result.warnings == []
    assert all(record["residual"] < 1.1e-7 for record in result.solves)


@pytest.mark.parametrize("method", ["regular", "cordes"])
def test_source_solution_converges_to_the_exact_one(method):
    points = np.random.default_rng(0).random((500, 2))
    exact = np.sin(2 * np.pi * points[:, 1])
    coarse, fine = (
        relative_error(solve(INPUT / "source-2d.yaml", method=method, resolution=count).source_solution(points), exact)
        for count in (32, 128)
    )
    order, bound = (2, 1e-3) if method == "regular" else (1, 3e-2)
    assert fine < bound
    assert np.log(coarse / fine) / np.log(4) > order - 0.2


def test_source_with_a_potential_and_a_density_that_is_not_uniform():
    # With b = −V′, u = sin 2πx solves −u″ + (bu)′ = F′ for F = bu − u′.
    source = "2*pi*sin(2*pi*x)^2 - 2*pi*cos(2*pi*x)"
    result = solve({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)", "source": [source]})
    points = np.linspace(0, 1, 50)[:, None]
    assert result.source_solution(points) == pytest.approx(np.sin(2 * np.pi * points[:, 0]), abs=1e-4)


@pytest.mark.parametrize("form", ["nondivergence", "divergence"])
def test_the_schemes_agree_where_both_apply(form):
    case = {"dimension": 2, "cell": [1, 2], "form": form, "parameters": {"p": "2*pi*x", "q": "pi*y"}}
    case["diffusion"] = [["2 + cos(p)*sin(q)", "0.3*sin(p + q)"], ["0.3*sin(p + q)", "1.5 + 0.4*cos(q)"]]
    case |= {"drift": ["0.3 + 0.5*sin(q)", "0.4*cos(p - q)"], "potential": "0.2*sin(p + q)"}
    regular, cordes = (solve(case, method=method, resolution=[64, 128]) for method in ("regular", "cordes"))
    assert relative_error(cordes.effective_diffusion, regular.effective_diffusion) < 2e-3
    assert relative_error(cordes.effective_drift, regular.effective_drift) < 1e-2


def test_outside_the_cordes_condition_it_runs_and_warns():
    case = {"dimension": 1, "form": "nondivergence", "diffusion": "where(x < 0.5, 1, 2)", "drift": [6]}
    result = solve(case, method="cordes")
    assert result.cordes_delta == pytest.approx(1 / 37)
    assert any("Cordes condition fails" in warning for warning in result.warnings)


def test_a_fault_between_the_vertices_is_named_with_its_point():
    with pytest.raises(driftcell.InputError, match=r"diffusion: is not positive definite at y = \(0\.3"):
        solve({"dimension": 2, "form": "divergence", "diffusion": "where(0.3 < x < 0.31, -1, 1)"})

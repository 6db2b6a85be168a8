"""The estimate against known errors, above all on media that are built to deceive it."""

import numpy as np
import pytest

import driftcell
from accuracy.layered import layered_case
from support import EXPECTED, INPUT, relative_error, run

DIVERGENCE = {"form": "divergence"}


def solved(case, exact, **keywords):
    """The true error, and the result."""
    result = driftcell.solve(case, **keywords)
    return relative_error(result.effective_diffusion, exact), result


def reference(name, **keys):
    case = driftcell.Case.from_file(INPUT / f"{name}.yaml").to_mapping()
    return case | keys, EXPECTED[name]["effective_diffusion"]


def composite(diffusion, exact):
    return {"dimension": 2, "diffusion": diffusion, **DIVERGENCE}, exact * np.eye(2)


def assert_no_estimate(result, cause):
    assert result.error_estimate is None
    assert [warning for warning in result.warnings if "no error estimate" in warning and cause in warning]


def test_the_quadrature_for_layers_gives_the_reference_values():
    diffusion = [["1 + arcsin(sin(pi*t)**2)", "sin(2*pi*t)/2"], ["sin(2*pi*t)/2", "2 + cos(pi*t)**2"]]
    _, exact = layered_case(diffusion, ["sign(sin(2*pi*t))"] * 2, (1, 0), [0.5])
    assert relative_error(exact, EXPECTED["paper-a"]["effective_diffusion"]) < 1e-8
    _, exact = layered_case("where(t < 0.25, 1, 3)", None, (1, 0), [0.25], **DIVERGENCE)
    np.testing.assert_allclose(exact, np.diag([2, 2.5]), atol=1e-10)


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_cases_at_their_own_resolution(name):
    error, result = solved(*reference(name))
    assert error <= result.error_estimate <= 10 * error
    assert result.warnings == []


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_cases_at_an_odd_resolution(name):
    case, exact = reference(name)
    error, result = solved(case, exact, resolution={1: 509, 2: 67, 3: 17, 4: 7}[len(exact)])
    assert error <= result.error_estimate <= 20 * error


def test_the_value_is_that_of_the_resolution_asked_for():
    case, _ = reference("cellular-2d")
    estimated, plain = (driftcell.solve(case, resolution=40, estimate=estimate) for estimate in (True, False))
    assert plain.error_estimate is None
    assert plain.warnings == []
    np.testing.assert_array_equal(estimated.effective_diffusion, plain.effective_diffusion)
    np.testing.assert_array_equal(estimated.corrector([[1, 2]]), plain.corrector([[1, 2]]))
    assert estimated.solves == plain.solves
    assert [mesh["mesh"] for mesh in estimated.convergence["meshes"]] == [f"{n} x {n} cells" for n in (13, 20, 40)]


LAYERS = {
    "jump at a third": ("where(t < 1/3, 1, 10)", None, [1 / 3]),
    "jump at an irrational place": ("where(t < sqrt(0.5), 1, 10)", None, [0.5**0.5]),
    "jump that all meshes move to the middle": ("where(t < 0.50001, 1, 10)", None, [0.50001]),
    "thin barrier": ("where(abs(t - 0.4) < 0.002, 0.05, 1)", None, [0.398, 0.402]),
    "narrow dip": ("1 - 0.9*exp(-((t - 0.43)/0.004)**2)", None, []),
    "one wave in each cell": ("2 + sin(128*pi*t)", None, []),
    "kink": ("1 + 3*abs(sin(pi*(t - 0.3141)))", None, [0.3141]),
    "jump in the drift only": (1, ["where(t < 0.5003, 4, -2)"], [0.5003]),
    "outside the Cordes condition": ("where(t < 0.5, 1, 3)", ["20*sin(2*pi*t)"], [0.5]),
}


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, form):
    diffusion, drift, breaks = LAYERS[name]
    case, exact = layered_case(diffusion, drift, (1,), breaks, form)
    for resolution in (37, 64):
        error, result = solved(case, exact, resolution=resolution)
        assert error <= result.error_estimate <= max(20 * error, 0.01)


@pytest.mark.parametrize(
    ("diffusion", "exact"),
    [
        ("where(x < 0.5006, 0.01, 1)", [1 / (50.06 + 0.4994), 0.005006 + 0.4994]),
        ("where(abs(x - 0.4) < 0.0005, 0.02, 1)", [1 / (0.999 + 0.05), 0.999 + 0.00002]),
        ("2 + 0.2*sin(512*pi*x)", [3.96**0.5, 2]),
    ],
)
def test_what_all_meshes_miss_alike(diffusion, exact):
    # The factor in y does nothing, but with it no far finer mesh is cheap.
    case = {"dimension": 2, "diffusion": f"({diffusion})*(1 + 1e-12*sin(2*pi*y))", **DIVERGENCE}
    error, result = solved(case | {"mesh": {"resolution": 256, "fit": False}}, np.diag(exact))
    values = [mesh["effective_diffusion"] for mesh in result.convergence["meshes"]]
    assert error > 1e-3
    assert relative_error(values[-1], values[-2]) < error / 10
    assert error <= result.error_estimate


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
@pytest.mark.parametrize("normal", [(1, 1), (1, -1), (1, 2)])
def test_oblique_layers(normal, form):
    case, exact = layered_case(["where(t < 0.3141, 1, 6)", 2], None, normal, [0.3141], form)
    error, result = solved(case, exact, resolution=61)
    assert error <= result.error_estimate < 0.25


@pytest.mark.parametrize("resolution", [(96, 12), (20, 75), (64, 3), (5, 5), (3, 3)])
def test_uneven_and_tiny_meshes(resolution):
    case, _ = reference("cellular-2d", parameters={"D": 1})
    error, result = solved(case, 1.117730417 * np.eye(2), resolution=resolution)
    assert error <= result.error_estimate <= 10 * error


@pytest.mark.parametrize(
    ("diffusion", "exact"),
    [
        ("where(hypot(x - 0.5, y - 0.5)^2 < 0.3/pi, 10, 1)", 1.65204),  # Perrins, McKenzie and McPhedran
        ("where((x - 0.5)*(y - 0.5) > 0, 10, 1)", 10**0.5),  # Dykhne
        ("where(sin(2*pi*x + 1)*sin(2*pi*y + 2) > 0, 10, 1)", 10**0.5),
        ("where(abs(x - 0.4321) < 0.25 and abs(y - 0.5) < 0.25, 1000, 1)", (3001 / 1003) ** 0.5),  # Obnosov
    ],
)
def test_composites(diffusion, exact):
    error, result = solved(*composite(diffusion, exact), resolution=100)
    assert error <= result.error_estimate <= 10 * error


@pytest.mark.parametrize("pattern", ["(x - 0.5)*(y - 0.5)", "sin(2*pi*x + 1)*sin(2*pi*y + 2)"])
def test_a_checkerboard_of_high_contrast_has_none(pattern):
    error, result = solved(*composite(f"where({pattern} > 0, 1e4, 1)", 100), resolution=100)
    assert error > 5
    assert_no_estimate(result, "far off")


def test_a_barrier_that_no_point_hits_has_none():
    case, exact = layered_case(
        "where(abs(t - 0.4) < 1e-7, 1e-6, 1)", None, (1,), [0.4 - 1e-7, 0.4 + 1e-7], "divergence"
    )
    error, result = solved(case | {"mesh": {"resolution": 1024, "fit": False}}, exact)
    assert error > 0.1
    assert_no_estimate(result, "narrow")


def test_the_regular_scheme_is_refused_on_a_jump():
    with pytest.raises(driftcell.InputError, match="regular needs a continuous diffusion"):
        solved(*reference("paper-b"), method="regular")


def test_a_function_is_judged_like_a_formula():
    case = {"dimension": 1, "diffusion": lambda y: np.where(y[:, 0] < 0.50001, 1.0, 10.0), **DIVERGENCE}
    error, result = solved(case, [[1 / (0.50001 + 0.049999)]], resolution=64)
    assert 1e-5 < error <= result.error_estimate <= 10 * error


@pytest.mark.parametrize(
    ("keys", "exact", "resolution"),
    [
        ({"diffusion": [1, 3], "drift": [1, 2]}, [1, 3], 3),
        ({"diffusion": "where(x < 1/3, 1, 4)", **DIVERGENCE}, [2, 3], 48),
        ({"diffusion": "where(x < 0.37, 1, 2)", **DIVERGENCE}, [1 / 0.685, 1.63], 100),
    ],
)
def test_an_exact_result_has_a_small_positive_estimate(keys, exact, resolution):
    error, result = solved({"dimension": 2, **keys}, np.diag(exact), resolution=resolution)
    assert error < result.error_estimate < 1e-6


@pytest.mark.parametrize("options", ["-ksp_rtol 3e-2", "-ksp_rtol 1e-3 -pc_type jacobi"])
@pytest.mark.parametrize("name", ["cellular-2d", "paper-a", "square-inclusion-2d"])
def test_a_loose_solver_is_covered(name, options):
    error, result = solved(*reference(name, petsc=options), resolution=64)
    assert error <= result.error_estimate


def test_strong_drift_that_coarse_meshes_cannot_follow():
    case, _ = reference("cellular-2d", parameters={"D": 0.01})
    for resolution in (40, 128):
        error, result = solved(case, 0.106934597 * np.eye(2), resolution=resolution)
        assert error <= result.error_estimate <= 20 * error
    assert result.warnings == []


def test_units_do_not_matter():
    def estimate(L, D):
        diffusion = f"{D}*where(hypot(x/{L} - 0.5, y/{L} - 0.5) < 0.3, 4, 1)"
        case = {"dimension": 2, "cell": L, "diffusion": diffusion, "drift": [f"{D / L}*sin(2*pi*y/{L})", 0]}
        return driftcell.solve(case | DIVERGENCE, resolution=90).error_estimate

    assert estimate(1e-6, 1e-9) == pytest.approx(estimate(1, 1), rel=1e-3)


def test_ranks_do_not_matter(tmp_path):
    case = tmp_path / "disc.yaml"
    case.write_text("{dimension: 2, form: divergence, diffusion: 'where(hypot(x - 0.5, y - 0.5) < 0.3, 20, 1)'}")
    alone, shared = driftcell.solve(case), run(case, tmp_path / "out", ranks=3)
    assert shared["error_estimate"] == pytest.approx(alone.error_estimate, rel=1e-4)


@pytest.mark.parametrize("refine", [0, 2])
def test_a_mesh_file_is_compared_with_its_own_levels(refine):
    case = driftcell.Case.from_file(INPUT / "discs-2d.yaml").to_mapping()
    meshes = [{"file": str(INPUT / "discs-2d.msh"), "refine": level} for level in (refine, 3)]
    result, finer = (driftcell.solve(case | {"mesh": mesh}) for mesh in meshes)
    change = relative_error(result.effective_diffusion, finer.effective_diffusion)
    assert change < result.error_estimate < 10 * change
    assert "curved" in result.convergence["note"]

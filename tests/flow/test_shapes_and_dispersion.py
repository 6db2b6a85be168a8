"""Flow past `solid` formulas, and dispersion in it, against closed forms and quadrature."""

import numpy as np
import pytest
import yaml
from scipy.integrate import cumulative_trapezoid, trapezoid

import driftcell
from flow.porous import blobs, error_by_entry, image_case
from support import run

WIDTH = 0.6
SLIT = {"dimension": 2, "diffusion": 1, "solid": f"y > {WIDTH}", "flow": {"velocity": [20, 0]}}


def assert_covered(result, exact, within):
    assert error_by_entry(result.permeability, np.array(exact)) < result.errors["permeability"] < within


def test_cylinders_have_the_drag_of_its_series():
    """Hasimoto's expansion for a dilute square array, whose next term is of the fourth order."""
    share = 0.05
    exact = (-np.log(share) / 2 - 0.738 + share - 0.887 * share**2 + 2.038 * share**3) / (4 * np.pi)
    case = {"dimension": 2, "diffusion": 1, "solid": f"hypot(x - 0.41, y - 0.53) < sqrt({share}/pi)", "flow": "stokes"}
    assert_covered(driftcell.solve(case | {"mesh": {"resolution": 32}}, fields=False), exact * np.eye(2), 0.05)


def test_an_oblique_slit_has_one_direction():
    case = SLIT | {"solid": "sin(2*pi*(x - y) + 0.3) > 0", "flow": "stokes", "mesh": {"resolution": 24}}
    assert_covered(driftcell.solve(case, fields=False), np.full((2, 2), 0.5 * 0.125 / 12 / 2), 0.05)


@pytest.mark.parametrize(("solid", "width"), [("abs(y - 0.37) < 1e-4", 1 - 2e-4), ("y < 1e-4", 1 - 1e-4)])
def test_a_wall_that_is_thinner_than_the_cells_holds_the_fluid(solid, width):
    result = driftcell.solve(SLIT | {"solid": solid, "flow": "stokes", "tolerance": 0.02}, fields=False)
    assert_covered(result, np.diag([width**3 / 12, 0]), 0.02)


def test_a_throat_that_is_narrower_than_the_cells_gives_no_number():
    case = SLIT | {"solid": "abs(x - 0.5) < 0.2 and abs(y - 0.4037) > 1e-4", "flow": "stokes"}
    with pytest.raises(driftcell.SolveError, match="too narrow"):
        driftcell.solve(case | {"mesh": {"resolution": 12}}, fields=False)


def test_fixed_ends_of_a_shape_are_its_mirror_image():
    disc = "hypot({} - 0.45, {} - 0.3) < 0.295"
    case = {"dimension": 2, "diffusion": 1, "flow": "stokes"}
    fixed = case | {"solid": disc.format("x", "y"), "mesh": {"resolution": 12, "ends": "fixed"}}
    mirrored = case | {"solid": disc.format("min(x, 2 - x)", "min(y, 2 - y)"), "cell": 2, "mesh": {"resolution": 24}}
    first, second = (driftcell.solve(each, fields=False, estimate=False).permeability for each in (fixed, mirrored))
    assert error_by_entry(first, second) < 1e-3


def test_taylor_dispersion_with_its_fields_and_derivatives():
    case = SLIT | {"parameters": {"U": 20, "D": 1}, "diffusion": "D", "flow": {"velocity": ["U", 0]}}
    result = driftcell.solve(case | {"compute": {"derivatives": ["U", "D"]}, "tolerance": 0.01})
    taylor = (20 * WIDTH) ** 2 / 210
    assert abs(result.effective_diffusion[0, 0] / (1 + taylor) - 1) < result.error_estimate
    np.testing.assert_allclose(result.effective_drift, [20, 0], atol=1e-9)
    slopes = [result.derivatives[name]["effective_diffusion"][0][0] for name in "UD"]
    np.testing.assert_allclose(slopes, [taylor / 10, 1 - taylor], rtol=0.01)
    np.testing.assert_allclose(result.velocity([[0.2, WIDTH / 2], [0.2, 0.8]]), [[30, 0], [0, 0]], atol=0.03)
    assert np.diff(result.pressure([[0, 0.2], [1, 0.2]]))[0] == pytest.approx(-12 * 20 / WIDTH**2, rel=1e-3)


def test_a_potential_and_a_further_drift_across_a_slit():
    case = SLIT | {
        "potential": "cos(2*pi*y)",
        "drift": ["3*sin(2*pi*y)", 0],
        "compute": {"observables": {"f": "cos(2*pi*y)"}},
    }
    result = driftcell.solve(case, fields=False)
    y = np.linspace(0, WIDTH, 4001)
    density, speed = np.exp(-np.cos(2 * np.pi * y)), 120 * y * (WIDTH - y) / WIDTH**2 + 3 * np.sin(2 * np.pi * y)
    density /= trapezoid(density, y)
    drift = trapezoid(density * speed, y)
    dispersion = 1 + trapezoid(cumulative_trapezoid(density * (speed - drift), y, initial=0) ** 2 / density, y)
    assert abs(result.effective_diffusion[0, 0] / dispersion - 1) < result.error_estimate
    assert abs(result.effective_drift[0] / drift - 1) < result.errors["effective_drift"]
    assert result.observables["f"]["mean"] == pytest.approx(trapezoid(density * np.cos(2 * np.pi * y), y), rel=1e-3)


PORES = blobs(np.random.default_rng(3), (12, 14), 0.8)


@pytest.mark.parametrize("case", [image_case(PORES), SLIT | {"solid": "hypot(x - 0.5, y - 0.45) < 0.3"}])
def test_nothing_leaks_into_the_density(case):
    """A faint potential makes the run solve for it."""
    mesh = case.get("mesh", {"resolution": 16})
    case = case | {"flow": {"velocity": [8, -3]}, "potential": "1e-9*sin(2*pi*x/cell_x)", "mesh": mesh}
    result = driftcell.solve(case | {"parameters": {"cell_x": 14 if "image" in mesh else 1}}, estimate=False)
    density = result.grid("density")
    np.testing.assert_allclose(density[density > 0], 1 / result.porosity, rtol=1e-6)
    np.testing.assert_allclose(result.effective_drift, [8, -3], rtol=1e-6)


def test_the_estimate_is_honest_on_coarse_voxels():
    case = image_case(PORES, {"velocity": [20, 5]})
    coarse = driftcell.solve(case | {"mesh": case["mesh"] | {"refine": 1}}, fields=False)
    fine = driftcell.solve(case, refine=4, fields=False, estimate=False)
    assert error_by_entry(coarse.effective_diffusion, fine.effective_diffusion) < coarse.error_estimate


def test_a_sweep_solves_the_flow_once(monkeypatch):
    from driftcell.flow import flows

    calls, find_flow = [], flows.find_flow
    monkeypatch.setattr(flows, "find_flow", lambda *words: calls.append(0) or find_flow(*words))
    case = image_case(PORES, {"velocity": ["U", 0]}) | {"parameters": {"U": 1, "D": 1}}
    case["materials"][0] = {"diffusion": "D"}
    points = driftcell.sweep(case, {"U": [0, 1, 2], "D": [1, 2]}, estimate=False).records()
    assert len(calls) == 1
    by_values = {(point["U"], point["D"]): point["effective_diffusion_11"] for point in points}
    assert by_values[2, 2] == pytest.approx(2 * by_values[1, 1])


def test_the_upwind_multigrid_agrees_with_a_direct_solver_on_three_ranks(tmp_path):
    case = image_case(blobs(np.random.default_rng(4), (16, 17, 18), 0.6), {"velocity": [5, 1, 0]})
    direct = driftcell.solve(case | {"petsc": "-pc_type lu"}, fields=False, estimate=False)
    np.save(tmp_path / "image.npy", case["mesh"]["image"])
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(case | {"mesh": case["mesh"] | {"image": "image.npy"}}))
    found = run(tmp_path / "case.yaml", tmp_path / "out", "--no-estimate", ranks=3)
    assert error_by_entry(np.array(found["effective_diffusion"]), direct.effective_diffusion) < 1e-5
    assert found["solver_options"]["corrector_1"]["pc_type"] == "python" and not found["notes"]


@pytest.mark.parametrize("speed", [1, 30])
def test_a_slit_of_one_voxel_has_taylors_dispersion(speed):
    """Its flow is a plug, and still is when the voxels are split once."""
    case = image_case(np.array([[0, 0], [1, 1]]), {"velocity": [speed, 0]})
    result = driftcell.solve(case, fields=False)
    assert abs(result.effective_diffusion[0, 0] / (1 + speed**2 / 210) - 1) < result.error_estimate < 0.1


@pytest.mark.parametrize(("ends", "y"), [("periodic", 0.3011), ("fixed", 0.3011), ("periodic", 0.25)])
def test_a_grain_that_only_the_fitted_mesh_sees_gives_no_number(ends, y):
    """It lowers the permeability by a fifth. At y = 0.25 it meets only the velocity across the slit."""
    case = SLIT | {"solid": f"y > 0.6 or (abs(x - 0.413) < 3e-4 and abs(y - {y}) < 3e-4)", "flow": "stokes"}
    with pytest.raises(driftcell.InputError, match="between the lines"):
        driftcell.solve(case | {"mesh": {"resolution": 16, "ends": ends}}, fields=False)


def test_no_velocity_is_forced_through_a_throat_that_the_flow_does_not_see():
    case = SLIT | {"solid": "sin(2*pi*(x - y)) > 0 and abs(y - 0.4037) > 3e-4", "mesh": {"resolution": 16}}
    with pytest.raises(driftcell.InputError, match="too narrow"):
        driftcell.solve(case, fields=False)

"""Runs on fitted meshes as a user sees them: estimates, tolerances, warnings and refusals."""

import math

import numpy as np
import pytest

import driftcell
from accuracy.shapes import shape_case, surface_case
from support import INPUT, relative_error, run

PLANE = {"dimension": 2, "form": "divergence", "diffusion": 1}
DISC = "(x - 0.5)^2 + (y - 0.5)^2 < 0.5/pi"
INSULATING, CONDUCTING = 0.32465447235, 2.4154673802  # by Rayleigh's method, for diffusions of 0 and 10 in it


def solve(case, **options):
    return driftcell.solve(case, **{"fields": False, **options})


def codes(entries):
    return [entry["code"] for entry in entries]


@pytest.mark.parametrize("seed", [0, 2, 4, 6, 9, 11, 13, 15, 17])
def test_the_estimate_covers_random_shapes_and_their_porosity(seed):
    result, finer = solve(shape_case(seed), resolution=32), solve(shape_case(seed), resolution=150, estimate=False)
    for key in {"effective_diffusion", "effective_conductivity"} & set(result.report):
        assert 1.05 * relative_error(getattr(result, key), getattr(finer, key)) < result.error_estimate < 0.05


@pytest.mark.parametrize(
    ("case", "key", "want"),
    [
        (PLANE | {"diffusion": f"where({DISC}, 10, 1)", "mesh": {"fit": True}}, "effective_diffusion", CONDUCTING),
        (PLANE | {"solid": DISC}, "effective_conductivity", INSULATING),
        (
            PLANE | {"solid": lambda p: ((p - 0.5) ** 2).sum(axis=1) < 0.5 / math.pi},
            "effective_conductivity",
            INSULATING,
        ),
        (INPUT / "hexagonal-discs-2d.yaml", "effective_diffusion", 2.3864667398),
    ],
)
def test_it_is_at_most_ten_times_the_error_on_discs(case, key, want):
    result, plain = solve(case, resolution=128), solve(case)
    error = relative_error(getattr(result, key), want * np.eye(2))
    assert error < result.error_estimate < min(10 * error, 5e-4)
    assert relative_error(getattr(plain, key), want * np.eye(2)) < plain.error_estimate < 5e-4
    assert plain.fitted and plain.warnings == plain.notes == []


@pytest.mark.parametrize("seed", [2000, 2002, 2007, 2013, 2019])
def test_random_surfaces_are_extrapolated_within_their_estimate(seed):
    case = surface_case(seed, 2)
    result = solve(case, tolerance=1e-3)
    fine, half = (solve(case, resolution=count, estimate=False) for count in (280, 140))
    assert result.report["convergence"]["extrapolated"]
    for key in {"effective_diffusion", "effective_conductivity", "porosity"} & set(result.report):
        limit = (4 * np.array(fine.report[key]) - half.report[key]) / 3
        assert relative_error(np.array(result.report[key]), limit) < result.error_estimate


def test_a_narrow_gap_does_not_pass_for_the_law():
    """The wave only makes the run three-dimensional. The value across the cylinders is by Rayleigh's method."""
    inside = "hypot(x - 0.5, y - 0.5) < 0.4753 + 1e-6*sin(2*pi*z)"
    result = solve(PLANE | {"dimension": 3, "diffusion": f"where({inside}, 0.108, 1)"}, tolerance=2e-3)
    assert abs(result.effective_diffusion[0, 0] / 0.24651386 - 1) < result.error_estimate


def test_the_porosity_is_extrapolated_too():
    result = solve(PLANE | {"solid": DISC}, tolerance=1e-3)
    on_its_mesh = solve(PLANE | {"solid": DISC}, resolution=result.resolution, estimate=False)
    assert result.open_porosity == result.porosity
    assert abs(result.porosity - 0.5) < abs(on_its_mesh.porosity - 0.5) / 3
    assert relative_error(result.effective_conductivity, INSULATING * np.eye(2)) < result.error_estimate / 3


@pytest.mark.parametrize(
    ("keys", "is_extrapolated"),
    [
        ({"solid": "hypot(x - 0.4, y - 0.4) < 0.25 or hypot(x - 0.6, y - 0.63) < 0.2"}, True),
        ({"solid": "hypot(x - 0.5, (y - 0.5)*1.7) < 0.56"}, True),
        ({"solid": "hypot(x - 0.5, y - 0.5) > 0.56"}, False),
        ({"solid": "hypot(x - 0.4, y - 0.4) < 0.3 and hypot(x - 0.6, y - 0.63) < 0.3"}, False),
        ({"diffusion": "where(hypot(x - 0.5, y - 0.5) < 0.56, 5, 1)"}, False),
        ({"solid": lambda p: np.abs(p - 0.5).sum(axis=1) < 0.3}, False),
    ],
)
def test_only_convex_corners_of_pores_are_extrapolated(keys, is_extrapolated):
    """At any other the order is lower, which the scatter of the values can hide."""
    convergence = solve(PLANE | keys, tolerance=0.01).report["convergence"]
    assert convergence["extrapolated"] == is_extrapolated
    assert any(each["mesh"].startswith("96 ") for each in convergence["meshes"]) == is_extrapolated


def test_a_gap_between_a_shape_and_its_copy_is_not_closed_silently():
    def discs(shift):
        return PLANE | {"solid": f"hypot(mod(x + {shift}, 1) - 0.5, y - 0.5) < 0.497"}

    assert "unseen_feature" in codes(solve(discs(0.3), resolution=128, estimate=False).diagnostics)
    shifted, centred = (solve(discs(shift), tolerance=0.03) for shift in (0.3, 0))
    assert relative_error(shifted.effective_diffusion, centred.effective_diffusion) < 0.03


def test_it_covers_checkerboards_wherever_their_corners_lie():
    rng = np.random.default_rng(0)
    boards = [f"sin(2*pi*(x + {a}))*sin(2*pi*(y + {b})) > 0" for a, b in rng.random((6, 2))]
    for board in [*boards, "abs(x - 0.5) + abs(y - 0.5) < 0.5", "(x < 0.5) == (y < 0.5)"]:
        contrast, mesh = rng.uniform(3, 12), {"fit": True, "resolution": int(rng.integers(30, 70))}
        result = solve(PLANE | {"diffusion": f"where({board}, {contrast}, 1)", "mesh": mesh})
        assert relative_error(result.effective_diffusion, contrast**0.5 * np.eye(2)) < result.error_estimate


def test_a_tolerance_fits_the_mesh_only_where_that_helps_and_is_allowed():
    disc = PLANE | {"diffusion": f"where({DISC}, 10, 1)"}
    result = solve(disc, tolerance=2e-4)
    assert result.fitted and relative_error(result.effective_diffusion, CONDUCTING * np.eye(2)) < 2e-4
    square = PLANE | {"diffusion": "where(x < 0.5 and y < 0.5, 3, 1)"}
    for case in (square, disc | {"mesh": {"fit": False}}, disc | {"form": "nondivergence", "method": "cordes"}):
        assert "fitted" not in solve(case, tolerance=0.1).report


@pytest.mark.slow
def test_a_tolerance_holds_on_random_layers():
    rng = np.random.default_rng(0)
    for width, inside in zip(rng.uniform(0.01, 0.9, 8), 10 ** rng.uniform(-2, 2, 8), strict=True):
        diffusion = f"where(x < {width}, {inside}, 1)/(2 + sin(2*pi*x))"
        resistance = 2 * width + (1 - math.cos(math.tau * width)) / math.tau
        result = solve(PLANE | {"dimension": 1, "diffusion": diffusion}, tolerance=1e-6)
        assert (
            abs(result.effective_diffusion[0, 0] * (resistance / inside + 2 - resistance) - 1) < result.error_estimate
        )


def test_a_mesh_that_was_asked_for_is_fitted_where_jumps_cut_it_unless_that_is_turned_off():
    disc = PLANE | {"diffusion": f"where({DISC}, 10, 1)"}
    assert solve(disc, resolution=12).fitted
    assert solve(disc | {"mesh": {"fit": False}}, resolution=12).vertices == 12**2
    assert solve(PLANE | {"diffusion": "1 + (x < 0.5)"}, resolution=12).vertices == 12**2


def test_a_wall_is_either_tight_or_reported():
    for wall in ("abs(x - 0.52) < 1e-5", "mod(x + 0.01, 0.5) < 1e-5", "cos(2*pi*(x - 0.52)) > 0.9999"):
        result = solve(PLANE | {"solid": wall}, resolution=16)
        assert result.tortuosity == [None, pytest.approx(1)]
        assert codes(result.diagnostics) == [] and codes(result.notes) == ["closed_direction"]
    hidden = PLANE | {"solid": "cos(2*pi*(x - 0.52)) > 0.998 + 1e-5*cos(2*pi*y)"}
    result = solve(hidden, resolution=16)
    assert "unseen_feature" in codes(result.diagnostics) and (result.error_estimate or 1) >= 1
    assert solve(hidden, tolerance=0.01).tortuosity[0] is None


def test_a_throat_that_the_mesh_closes_gives_no_exact_zero():
    beside_throat = "cos(2*pi*(y - 0.52)) < 0.9999 + 1e-5*cos(2*pi*x)"
    result = solve(PLANE | {"solid": f"{beside_throat} and (x - 0.5)^2 + (y - 0.5)^2 > 0.1"}, resolution=16)
    assert "unseen_feature" in codes(result.diagnostics) and result.error_estimate != 0


def test_flow_between_plates_has_the_dispersion_of_taylor_and_aris():
    """Its formula does not repeat, but only in the solid."""
    result = solve(PLANE | {"solid": "abs(y - 0.45) > 0.3", "drift": ["100*(y - 0.15)*(0.75 - y)", 0]}, tolerance=1e-3)
    assert abs(result.effective_diffusion[0, 0] - (1 + (6 * 0.6) ** 2 / 210)) < result.error_estimate
    assert not result.diagnostics and codes(result.notes) == ["closed_direction"]


def test_solid_in_an_oblique_cell_with_a_period():
    """A slanted channel under an oscillating shear, whose Taylor dispersion has a closed form."""
    along, across = np.array([0.6, 0.8]), "(0.8*x - 0.6*y)"
    shear = f"20*cos(pi*({across} - 0.1)/0.5)*cos(2*pi*t)"
    case = PLANE | {"cell": [[1, 0], along], "period": 1, "solid": f"not 0.1 < {across} < 0.6"}
    result = solve(case | {"drift": [f"{part}*{shear}" for part in along], "mesh": {"resolution": [48, 6]}})
    rate = (math.pi / 0.5) ** 2
    exact = (1 + 100 * rate / (rate**2 + math.tau**2)) * np.outer(along, along)
    assert relative_error(result.effective_diffusion, exact) < result.error_estimate < 0.02


def test_a_run_with_solid_resumes_on_other_ranks_and_loads(tmp_path):
    case = INPUT / "wavy-channel-2d.yaml"
    first = driftcell.solve(case, resolution=24, output=tmp_path)
    again = run(case, tmp_path, "--resolution", 24, "--resume", ranks=3)
    assert again["fitted"] and all(each["restored"] for each in again["solves"])
    points = [[3, 3.2], [3, 1]]
    np.testing.assert_allclose(driftcell.load(tmp_path).density(points), [first.density(points)[0], 0], rtol=1e-6)
    with pytest.raises(driftcell.InputError, match="coefficients: solid"):
        driftcell.solve(first.case | {"solid": "abs(y - pi) > 2 + cos(x)"}, output=tmp_path)


def test_a_solid_that_does_not_fit_the_cell_is_refused():
    with pytest.raises(driftcell.InputError, match=r"'cell: \[2\*pi, 6\]' would fit"):
        solve(PLANE | {"cell": 6, "solid": "abs(y - 3) > 1.5 + cos(x)"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"form": "nondivergence"}, "solid needs form: divergence"),
        ({"method": "cordes"}, "cordes does not cover solid"),
        ({"basis": "fourier"}, "fourier does not go with solid"),
        ({"dimension": 4}, "only in 1 to 3 dimensions"),
        ({"mesh": {"fit": False}}, "solid needs a fitted mesh"),
        ({"mesh": {"fit": 2}}, "must be true or false"),
        ({"mesh": {"image": "any.tif"}}, "name the solid under materials"),
        ({"solid": "x - 0.5"}, "must be a test"),
        ({"solid": "x == 0.5 and y < 0.3"}, "needs a thickness"),
        ({"solid": "abs(x - 0.5) <= 0"}, "needs a thickness"),
        ({"solid": "x < 0.3 + sin(t)/10", "period": "2*pi"}, "may not depend on t"),
        ({"solid": "V > 0", "data": {"V": {"values": np.eye(4), "interpolation": "nearest"}}}, "mesh.image"),
        ({"potential": "5*x"}, r"'drift: \[-5, 0\]'"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(driftcell.InputError, match=words):
        solve(PLANE | {"solid": "y < 0.3"} | keys)

"""Strong drift, high barriers and meshes that are too coarse: the right answer, or a clear sign."""

import re

import numpy as np
import pytest

import driftcell
from support import INPUT


def solve(case, **options):
    return driftcell.solve(case, estimate=False, **options)


def washboard_diffusion(potential, force):
    """Reimann's quadrature for a tilted periodic potential of period 1, with unit diffusion."""
    x = (np.arange(2000) + 0.5) / 2000
    tilted = lambda s: potential(s) - force * s  # noqa: E731
    behind = np.exp(tilted(x)[:, None] - tilted(x[:, None] - x)).mean(axis=1)
    ahead = np.exp(tilted(x[:, None] + x) - tilted(x)[:, None]).mean(axis=1)
    return (behind**2 * ahead).mean() / behind.mean() ** 3


def two_wells(x, height=15):
    return height * np.cos(4 * np.pi * x) + 2 * np.sin(2 * np.pi * x + 1)


@pytest.mark.parametrize(
    ("name", "diffusion", "resolution", "reference", "tolerance"),
    [
        ("cellular-2d", 0.01, 256, 0.106934597, 1e-3),
        ("cellular-2d", 0.001, 512, 0.03371465, 2e-3),
        ("abc-3d", 0.1, 64, 3.885286, 2e-3),
    ],
)
@pytest.mark.slow
def test_strong_drift_needs_no_options(name, diffusion, resolution, reference, tolerance):
    case = driftcell.Case.from_file(INPUT / f"{name}.yaml").with_parameters(D=diffusion)
    result = driftcell.solve(case, resolution=resolution)
    assert abs(result.effective_diffusion[0, 0] / reference - 1) < min(tolerance, result.error_estimate)
    assert result.warnings == []


@pytest.mark.parametrize("force", [0, 3])
@pytest.mark.parametrize(
    ("formula", "potential"),
    [("15*cos(2*pi*x)", lambda x: 15 * np.cos(2 * np.pi * x)), ("15*cos(4*pi*x) + 2*sin(2*pi*x + 1)", two_wells)],
)
def test_barriers_of_30_kT(formula, potential, force):
    exact = washboard_diffusion(potential, force)
    line = solve({"dimension": 1, "diffusion": 1, "drift": [force], "potential": f"1000 + {formula}"})
    assert line.effective_diffusion[0, 0] / exact == pytest.approx(1, abs=3e-4)
    plane = {"dimension": 2, "diffusion": 1, "drift": [force, 0], "potential": f"{formula} + 15*cos(2*pi*y)"}
    assert solve(plane, resolution=[256, 64]).effective_diffusion[0, 0] / exact == pytest.approx(1, abs=5e-3)


def test_wells_beyond_double_precision_are_flagged():
    try:
        case = {"dimension": 1, "diffusion": 1, "potential": "22*cos(4*pi*x) + 2*sin(2*pi*x + 1)"}
        message = " ".join(solve(case).warnings)
    except driftcell.SolveError as error:
        message = str(error)
    assert "round-off" in message


def test_a_value_below_round_off_is_flagged():
    assert "is round-off" in " ".join(solve({"dimension": 1, "diffusion": 1, "potential": "50*cos(2*pi*x)"}).warnings)


@pytest.mark.parametrize("height", [100, 1000])
def test_an_obstacle_of_any_height_is_a_wall(height):
    # Obnosov's formula for an insulating square that fills a quarter of the cell, per particle.
    potential = f"{height}*(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25)"
    result = solve({"dimension": 2, "diffusion": 1, "potential": potential})
    assert result.effective_diffusion[0, 0] == pytest.approx(3**-0.5 / 0.75, rel=2e-3)
    assert result.warnings == []


def test_a_steep_slope_where_no_particle_goes_draws_no_warning():
    case = {"dimension": 2, "diffusion": 1, "potential": "100*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.01)"}
    assert solve(case).warnings == []


def test_a_zero_source_behind_a_barrier_has_the_solution_zero():
    result = solve({"dimension": 1, "diffusion": 1, "potential": "10*cos(2*pi*x)", "source": [0]})
    assert not result.source_solution([[0.3]]).any()


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-7])
def test_a_very_thin_cell_gives_the_right_value_or_none(width):
    diffusion = f"(2 + sin(2*pi*y))*(2 + sin(2*pi*x/{width}))"
    try:
        result = solve(
            {"dimension": 2, "cell": [width, 1], "form": "divergence", "diffusion": diffusion}, resolution=64
        )
    except driftcell.SolveError:
        assert width < 1e-5
    else:
        assert np.diag(result.effective_diffusion) == pytest.approx([2 * 3**0.5] * 2, rel=1e-3)


def test_layers_with_a_contrast_of_1e10_give_their_harmonic_mean():
    case = {"dimension": 2, "form": "divergence", "diffusion": "where(x < 0.125 or 0.25 < x < 0.625, 1e10, 1)"}
    assert solve(case, resolution=64).effective_diffusion[0, 0] == pytest.approx(2, rel=1e-8)


def test_round_off_does_not_spoil_a_very_fine_mesh():
    result = solve({"dimension": 1, "diffusion": 1, "drift": ["2*pi*sin(2*pi*x)"]}, resolution=100_000)
    assert result.effective_diffusion[0, 0] == pytest.approx(np.i0(1) ** -2, rel=1e-8)


@pytest.mark.parametrize(
    ("case", "resolution", "exact"),
    [
        (driftcell.Case.from_file(INPUT / "cellular-2d.yaml").with_parameters(D=0.01), 12, 0.106934597),
        (INPUT / "tilted-1d.yaml", 4, 0.5375254324),
        (INPUT / "barrier-2d.yaml", 8, 0.0002212161566),
        ({"dimension": 1, "diffusion": 1, "drift": ["20*pi*sin(2*pi*x)"]}, 16, np.i0(10) ** -2.0),
        ({"dimension": 1, "diffusion": 1, "drift": ["20*pi*sin(2*pi*x)"]}, 128, np.i0(10) ** -2.0),
    ],
)
def test_a_mesh_too_coarse_for_the_drift_names_one_that_would_do(case, resolution, exact):
    try:
        message = " ".join(solve(case, resolution=resolution).warnings)
    except driftcell.SolveError as error:
        message = str(error)
    better = solve(case, resolution=int(re.search(r"a resolution of (\d+)", message)[1]))
    assert better.warnings == []
    assert better.effective_diffusion[0, 0] / exact == pytest.approx(1, abs=0.05)


def test_more_robust_settings_are_tried_and_reported_but_never_over_the_users():
    # Point smoothing fails on diffusion that is this anisotropic, yet within the reach of the first recipe.
    case = {"dimension": 2, "form": "divergence", "diffusion": ["(2 + sin(20*pi*x)*sin(2*pi*y))/1600", 1]}
    case["mesh"] = {"resolution": 256}
    rescued, direct = solve(case), solve(case | {"petsc": "-pc_type lu"})
    assert {note["code"] for note in rescued.notes} == {"solver_fallback"}
    assert rescued.warnings == []
    assert rescued.effective_diffusion == pytest.approx(direct.effective_diffusion, rel=1e-7, abs=1e-12)
    with pytest.raises(driftcell.SolveError, match="corrector_1"):
        solve(case | {"petsc": "-ksp_max_it 40"})

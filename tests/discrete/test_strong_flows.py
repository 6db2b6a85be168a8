"""The preconditioners of the Fourier basis for a strong flow of a few waves, against LSQR without any."""

import json

import numpy as np
import pytest

import driftcell
from support import relative_error, run


def flow(seed, dimension, diffusion):
    """Shears along each axis with random strengths and phases, a stream, and a little compression."""
    random, names = np.random.default_rng(seed), "xyz"[:dimension]

    def wave(name, size):
        return f"{size * random.uniform(0.5, 1)}*sin({name} + {random.uniform(0, 6)})"

    drift = [
        " + ".join([str(random.uniform(0, 0.1)), *(wave(other, diffusion if other == own else 1) for other in names)])
        for own in names
    ]
    return {"dimension": dimension, "cell": "2*pi", "diffusion": diffusion, "drift": drift}


def solve(case, points, petsc=""):
    return driftcell.solve(case | {"petsc": petsc}, basis="fourier", resolution=points, estimate=False, fields=False)


def iterations(result):
    return sum(record["iterations"] for record in result.solves)


@pytest.mark.parametrize("seed", range(3))
def test_a_plane_is_factorised(seed):
    case, points = flow(seed, 2, 0.002), [48, 45]
    factorised, plain = solve(case, points), solve(case, points, "-ksp_type lsqr -pc_type none -ksp_max_it 100000")
    assert factorised.solver_options["corrector_1"]["ksp_type"] == "fgmres" and iterations(factorised) <= 9
    assert relative_error(factorised.effective_diffusion, plain.effective_diffusion) < 1e-8


@pytest.mark.parametrize(
    "drift",
    [
        ["-sin(x)*cos(y) + 0.3*cos(x)*sin(y)", "cos(x)*sin(y) - 0.3*sin(x)*cos(y)"],  # symmetric about the origin
        ["cos(y) + 0.01*cos(x)", "0.7*cos(x)"],  # about another point, and compressible
        ["-sin(x + 1)*cos(y)", "cos(x + 1)*sin(y)"],  # about none that is tried
        ["sin(2*y)", "sin(x)"],  # its waves wrap around the grid
    ],
)
def test_only_the_modes_that_are_reached_need_factors(drift):
    case, points = {"dimension": 2, "cell": "2*pi", "diffusion": 0.001, "drift": drift}, [32, 27]
    factorised, plain = solve(case, points), solve(case, points, "-ksp_type lsqr -pc_type none -ksp_max_it 100000")
    assert factorised.solver_options["corrector_1"]["ksp_type"] == "fgmres" and iterations(factorised) <= 12
    assert relative_error(factorised.effective_diffusion, plain.effective_diffusion) < 1e-8


@pytest.mark.parametrize(("dimension", "points", "share"), [(2, 96, 0.5), (3, 24, 1.05)])
def test_the_longest_waves_are_deflated(dimension, points, share):
    case = flow(0, dimension, 0.02)
    deflated, plain = solve(case, points), solve(case, points, "-pc_type none")
    assert deflated.solver_options["corrector_1"]["pc_type"] == "python"
    assert iterations(deflated) < share * iterations(plain)
    assert relative_error(deflated.effective_diffusion, plain.effective_diffusion) < 1e-9


@pytest.mark.parametrize("ripple", ["0", "0.1/(2 + sin(y))"])  # a few waves, and many
def test_a_flow_that_changes_in_time_is_balanced(ripple):
    drift = [f"cos(y) + cos(t)*sin(y) + {ripple}", "cos(x) + cos(t)*sin(x)"]
    case = {"dimension": 2, "cell": "2*pi", "period": "2*pi", "diffusion": 0.01, "drift": drift, "mesh": {"steps": 8}}
    balanced, plain = solve(case, 8), solve(case, 8, "-ksp_type gmres -ksp_gmres_restart 700 -pc_type none")
    assert balanced.solver_options["corrector_1"]["ksp_type"] == "lsqr"
    assert iterations(balanced) < 1500  # without the balance, each of the two solves takes more
    assert relative_error(balanced.effective_diffusion, plain.effective_diffusion) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0.002, 0.02])
def test_both_do_as_well_on_three_ranks(tmp_path, diffusion):
    case = flow(1, 2, diffusion)
    (tmp_path / "case.json").write_text(json.dumps(case))
    words = "--basis", "fourier", "--resolution", 64, "--no-estimate", "--no-fields"
    one, three = solve(case, 64), run(tmp_path / "case.json", tmp_path / "out", *words, ranks=3)
    assert relative_error(three["effective_diffusion"], one.effective_diffusion) < 1e-9
    assert sum(record["iterations"] for record in three["solves"]) < 1.1 * iterations(one) + 3

"""With P1 elements, a tolerance is met in truth, or the run says that it is not."""

import json

import numpy as np
import pytest

import driftcell
from accuracy.layered import layered_case
from driftcell.case.goal import Goal
from driftcell.linalg.observer import Observer
from driftcell.parallel.runtime import start
from support import EXPECTED, INPUT, command, relative_error, run

DISC = {"dimension": 2, "form": "divergence", "diffusion": "where(hypot(x - 0.5, y - 0.5)^2 < 0.3/pi, 10, 1)"}
CELLULAR = INPUT / "cellular-2d.yaml"


def assert_within(case, exact, tolerance):
    result = driftcell.solve(case, tolerance=tolerance, basis="p1")
    assert relative_error(result.effective_diffusion, exact) <= result.error_estimate <= tolerance
    return result


def shortfall(case, exact, tolerance):
    with pytest.raises(driftcell.SolveError, match="was not reached") as caught:
        driftcell.solve(case, tolerance=tolerance, basis="p1")
    result = caught.value.result
    assert relative_error(result.effective_diffusion, exact) <= result.error_estimate
    assert result.error_estimate > tolerance
    return str(caught.value), result


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        *((name, 1e-6) for name in ("smooth-3d", "abc-3d", "cellular-2d", "paper-a", "paper-b", "jumps-3d")),
        *((name, 1e-4) for name in ("smooth-4d", "barrier-2d", "square-inclusion-2d", "tilted-1d")),
    ],
)
def test_reference_cases(name, tolerance):
    result = assert_within(INPUT / f"{name}.yaml", EXPECTED[name]["effective_diffusion"], tolerance)
    assert result.convergence["extrapolated"]
    assert result.warnings == []
    np.testing.assert_allclose(result.effective_drift, EXPECTED[name]["effective_drift"], atol=5 * tolerance)


@pytest.mark.parametrize(
    ("diffusion", "breaks", "tolerance"),
    [
        ("where(t < 1/3, 1, 5 + t)", [1 / 3], 1e-7),
        ("where(t < 0.37, 1, 5 + t)", [0.37], 1e-7),
        ("where(t < sqrt(0.5), 1, 5 + t)", [0.5**0.5], 1e-4),
        ("where(t < 0.5002, 1, 5)", [0.5002], 1e-4),
        ("2 + sin(2*pi*t) + 0.1*sin(192*pi*t)", [], 1e-5),
        ("1 - 0.9*exp(-((t - 0.43)/0.002)**2)", [], 1e-5),
        ("1 + 3*abs(sin(pi*(t - 0.3141)))", [0.3141], 1e-6),
    ],
)
def test_layers_that_the_first_meshes_get_wrong(diffusion, breaks, tolerance):
    assert_within(*layered_case(diffusion, None, (1, 0), breaks, "divergence"), tolerance)


def test_the_order_at_a_corner_is_observed():
    case = {"dimension": 2, "form": "divergence", "diffusion": "where((x - 0.5)*(y - 0.5) > 0, 10, 1)"}
    result = assert_within(case, 10**0.5 * np.eye(2), 3e-3)
    assert result.convergence["order"] == pytest.approx(8 / np.pi * np.arctan(10**-0.5), abs=0.1)


def test_an_order_that_is_still_falling_is_not_relied_on():
    case = {"dimension": 2, "form": "divergence", "diffusion": "where((x - 0.5)*(y - 0.5) > 0, 100, 1)"}
    shortfall(case, 10 * np.eye(2), 1e-6)


def test_a_flow_without_divergence_reaches_a_tight_tolerance():
    assert driftcell.solve(CELLULAR, tolerance=1e-9, basis="p1").error_estimate < 1e-9


@pytest.mark.parametrize("fit", [False, True])
def test_a_curved_jump_is_extrapolated_only_on_meshes_that_follow_it(fit):
    result = assert_within(DISC | {"mesh": {"fit": fit}}, 1.65204 * np.eye(2), 0.03)
    assert result.convergence["extrapolated"] == fit


def test_meshes_too_coarse_for_the_drift_are_passed_over():
    case, exact = layered_case(1, ["40*sin(2*pi*t) + 10"])
    with pytest.raises(driftcell.SolveError):
        driftcell.solve(case, resolution=8)
    assert_within(case, exact, 1e-4)


def test_a_mesh_file_is_refined():
    loose, tight = (
        driftcell.solve(INPUT / "discs-2d.yaml", tolerance=tolerance, basis="p1") for tolerance in (3e-3, 3e-4)
    )
    assert relative_error(loose.effective_diffusion, tight.effective_diffusion) < loose.error_estimate < 3e-3
    assert tight.error_estimate < 3e-4


def test_a_hopeless_order_is_noticed_early():
    message, result = shortfall(DISC, 1.65204 * np.eye(2), 1e-8)
    assert "memory" in message
    assert result.vertices < 300_000


def test_round_off_is_noticed():
    message, result = shortfall(
        {"dimension": 1, "diffusion": "2 + sin(2*pi*x)", "form": "divergence"}, [[3**0.5]], 1e-15
    )
    assert "round-off" in message
    assert result.error_estimate < 1e-9


def test_no_mesh_is_begun_that_the_time_does_not_allow():
    comm = start(None)  # PETSc must start before the modules below load
    from driftcell.accuracy.driver import find_answer
    from driftcell.discrete.problem import Problem

    problem = Problem.prepare(driftcell.Case.from_file(CELLULAR).spec.with_options(basis="p1"), comm)
    answer = find_answer(problem, Observer(), Goal(1e-6), deadline=0.0)
    assert "time allowed" in answer.shortfall
    assert answer.generator.geometry.resolution == (8, 8)


def test_a_loose_solver_is_named():
    case = driftcell.Case.from_file(CELLULAR).to_mapping() | {"petsc": "-ksp_rtol 1e-4"}
    assert "-ksp_rtol" in shortfall(case, EXPECTED["cellular-2d"]["effective_diffusion"], 1e-6)[0]


def test_a_tolerance_needs_the_estimate():
    with pytest.raises(driftcell.InputError, match="tolerance"):
        driftcell.solve(CELLULAR, tolerance=1e-3, estimate=False)


def test_a_solver_that_always_fails_ends_the_search():
    case = driftcell.Case.from_file(CELLULAR).to_mapping() | {"petsc": "-ksp_max_it 1 -pc_type jacobi"}
    with pytest.raises(driftcell.SolveError, match="corrector_1"):
        driftcell.solve(case, tolerance=1e-3)


def test_the_command_gives_its_best_value_with_status_3(tmp_path):
    done = command("run", INPUT / "paper-a.yaml", "--tolerance", 1e-15, "--output", tmp_path, "--json", ranks=2)
    assert done.returncode == 3
    assert "tolerance 1e-15 was not reached" in done.stderr
    result = json.loads(done.stdout)
    assert relative_error(result["effective_diffusion"], EXPECTED["paper-a"]["effective_diffusion"]) < 1e-8
    assert 1e-15 < result["error_estimate"] < 1e-8


def test_it_resumes_on_other_ranks(tmp_path):
    first = driftcell.solve(CELLULAR, tolerance=1e-5, basis="p1", output=tmp_path)
    (tmp_path / "result.json").unlink()
    again = run(CELLULAR, tmp_path, "--tolerance", 1e-5, "--basis", "p1", "--resume", ranks=3)
    assert again["resolution"] == first.resolution
    assert all(solve["restored"] for solve in again["solves"] if solve["iterations"])
    assert relative_error(again["effective_diffusion"], first.effective_diffusion) < 1e-11


@pytest.mark.slow
def test_close_meshes_do_not_pass_for_converged_where_the_error_turns():
    """Discs that nearly touch. The values rise up to 96 cells, and then fall slowly."""
    case = DISC | {"diffusion": "where(hypot(x - 0.5, y - 0.5) < sqrt(0.78/pi), 1000, 1)"}
    assert_within(case, 33.784 * np.eye(2), 1e-3)

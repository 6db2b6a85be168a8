"""The graph of the voxels against the assembled matrix and closed forms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell.parallel.runtime import start
from mesh.voxel_cases import blobs, image_case, noise, random_case
from support import command

ASSEMBLED = {"pc_type": "lu"}
LARGE = (60, 58, 62)  # beyond the size up to which all digits are computed


def solvers(result):
    return {options["ksp_type"] for options in result.solver_options.values()}


def bounds(result):
    return np.stack([result.lower_bound, result.upper_bound.diagonal()])


@pytest.mark.parametrize("seed", range(18))
def test_the_graph_gives_the_values_and_fields_of_the_assembled_matrix(tmp_path, seed):
    case = random_case(tmp_path, seed)
    graph, assembled = driftcell.solve(case), driftcell.solve(case | {"petsc": ASSEMBLED})
    assert solvers(graph) <= {"python"} and "python" not in solvers(assembled)
    assert_allclose(graph.upper_bound, assembled.upper_bound, rtol=1e-9, atol=1e-19)
    assert_allclose(graph.lower_bound, assembled.lower_bound, rtol=1e-6)
    assert (graph.vertices, graph.warnings, graph.notes) == (assembled.vertices, assembled.warnings, [])
    assert (graph.porosity, graph.open_porosity) == pytest.approx((assembled.porosity, assembled.open_porosity))
    points = np.random.default_rng(seed).random((50, graph.dimension)) * graph.cell
    assert_allclose(graph.density(points), assembled.density(points))
    assert_allclose(graph.corrector(points), assembled.corrector(points), atol=1e-4 * max(graph.cell))


@pytest.mark.parametrize("seed", range(6))
def test_fixed_ends_are_the_mirrored_cell(tmp_path, seed):
    """The voxels' centres have its symmetry, so the lower bounds are equal. Kuhn's simplices do not."""
    image = noise([(9, 12), (5, 6, 4)][seed % 2], seed, 0.25, fluids=2)
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": [7, 2, 4][: image.ndim]}}
    fixed, mirrored = (
        driftcell.solve(image_case(tmp_path, image, materials, mesh)) for mesh in ({"ends": "fixed"}, {"mirror": True})
    )
    assert_allclose(fixed.lower_bound, mirrored.lower_bound, rtol=1e-7)
    assert np.all(fixed.lower_bound <= mirrored.upper_bound.diagonal())


def test_the_bounds_of_fixed_ends_close_for_full_tensors(tmp_path):
    materials = {0: "solid", 1: {"diffusion": [[2, 1], [1, 3]]}, 2: {"diffusion": [[5, -2], [-2, 2]]}}
    image = noise((4, 5), 1, 0.15, fluids=2)
    coarse, fine = (
        bounds(driftcell.solve(image_case(tmp_path, image, materials, {"ends": "fixed", "refine": k}))) for k in (1, 4)
    )
    assert np.all(coarse[0] < fine[0]) and np.all(fine[0] < fine[1]) and np.all(fine[1] < coarse[1])
    assert np.all(np.ptp(fine, axis=0) < np.ptp(coarse, axis=0) / 8)


@pytest.mark.parametrize(
    ("image", "other", "mesh"),
    [
        (blobs(LARGE, 0.3), "solid", {}),
        (blobs(LARGE, 0.5), {"diffusion": 30}, {"ends": "fixed", "spacing": [1, 1, 3]}),
        (blobs(LARGE, 0.1), {"diffusion": 1e-6}, {}),
        (blobs((470, 450), 0.6), {"diffusion": 1e-6}, {"ends": "fixed"}),
    ],
)
def test_a_large_image_stops_on_the_error_of_its_energy(tmp_path, image, other, mesh):
    case = image_case(tmp_path, image, {0: other, 1: {"diffusion": 1}}, mesh)
    quick, exact = (driftcell.solve(case | {"petsc": petsc}, fields=False) for petsc in ({}, {"ksp_rtol": 1e-9}))
    lower, upper = bounds(quick) / bounds(exact) - 1
    assert np.all(np.abs(lower) < 1e-4) and np.all((upper > -1e-12) & (upper < 3e-6))
    assert max(solve["iterations"] for solve in quick.solves) < 40
    assert solvers(quick) == {"python"} and "loose_solve" not in str(quick.diagnostics)


def test_large_layers_are_solved_until_the_bounds_meet(tmp_path):
    row = noise(LARGE[-1], 0, 0, fluids=2)
    case = image_case(tmp_path, np.broadcast_to(row, LARGE), {1: {"diffusion": 1}, 2: {"diffusion": 7}})
    values = np.where(row == 1, 1, 7)
    exact = [1 / np.mean(1 / values), values.mean(), values.mean()]
    assert_allclose(bounds(driftcell.solve(case, fields=False)), [exact, exact], rtol=1e-9)


def test_one_throat_is_found_beside_a_large_volume(tmp_path):
    """Ā is a small difference of large energies here, which single precision alone would lose."""
    image = np.ones((300, 700), np.uint8)
    image[1:, 100:400] = 0
    case = image_case(tmp_path, image, mesh={"mirror": False})
    quick, exact = (driftcell.solve(case | {"petsc": petsc}, fields=False) for petsc in ({}, {"ksp_rtol": 1e-10}))
    assert_allclose(quick.upper_bound[0, 0], exact.upper_bound[0, 0], rtol=3e-6)
    assert_allclose(quick.effective_conductivity[0, 0], 700 / 300 / 300, rtol=0.03)


@pytest.mark.parametrize("ends", ["periodic", "fixed"])
@pytest.mark.parametrize("rtol", [0.9, 0.1])
def test_the_bounds_hold_wherever_the_solver_stops(tmp_path, rtol, ends):
    """Along a straight channel the resistances add, so only a balanced flux stays below their sum."""
    row, diffusions = noise(3000, 0, 0, fluids=3), np.array([1, 7, 5000])
    materials = {0: "solid", **{k + 1: {"diffusion": value} for k, value in enumerate(diffusions)}}
    case = image_case(tmp_path, [row, 0 * row], materials, {"ends": ends}, petsc={"ksp_rtol": rtol})
    result, exact = driftcell.solve(case, fields=False), 1 / np.mean(1 / diffusions[row - 1])
    assert solvers(result) == {"python"} and "loose_solve" in str(result.diagnostics)
    assert result.upper_bound[0, 0] > (1 + 1e-6) * exact
    assert_allclose(result.lower_bound[0], exact, rtol=1e-9)


def test_a_stopped_scan_resumes_in_all_directions_and_either_solver_takes_over(tmp_path):
    case, output = image_case(tmp_path, blobs(LARGE, 0.4)), tmp_path / "out"
    with pytest.raises(driftcell.Stopped, match="after 1 iteration"):
        driftcell.solve(case, output=output, wall_time=1e-9, fields=False)
    assert len(list(output.glob("checkpoints/*corrector*"))) == 3
    resumed, again = (driftcell.solve(case, output=output, resume=True, fields=False) for _ in range(2))
    assert_allclose(bounds(resumed), bounds(driftcell.solve(case, fields=False)), rtol=1e-4)
    assert not any(solve["restored"] for solve in resumed.solves) and all(solve["restored"] for solve in again.solves)
    assert_allclose(bounds(again), bounds(resumed), rtol=1e-12)

    small, output = image_case(tmp_path, noise((9, 8), 2, 0.4)), tmp_path / "small"
    first = driftcell.solve(small, output=output)
    second = driftcell.solve(small | {"petsc": ASSEMBLED}, output=output, resume=True)
    assert all(solve["restored"] for solve in second.solves[1:])
    points = np.random.default_rng(0).random((40, 2)) * [8, 9]
    assert_allclose(second.corrector(points), first.corrector(points), atol=1e-12)


def test_the_assembled_matrix_takes_over_from_a_solve_that_stalls(tmp_path, monkeypatch):
    case = image_case(tmp_path, blobs((60, 50), 0.7))
    expected = driftcell.solve(case)
    monkeypatch.setattr("driftcell.discrete.voxels.solver._PATIENCE", 4)
    result = driftcell.solve(case)
    assert [note["code"] for note in result.notes] == ["solver_fallback"] * 2
    assert_allclose(bounds(result), bounds(expected), rtol=1e-7)


def test_petscs_monitors_and_log_see_the_solve(tmp_path):
    (path := tmp_path / "case.json").write_text(json.dumps(image_case(tmp_path, blobs((60, 50), 0.7))))
    options = "-ksp_monitor", "-ksp_view", "-ksp_converged_reason", "-log_view", "-corrector_ksp_rtol", "1e-6"
    done = command("run", path, "--output", tmp_path / "out", *options, ranks=3)
    assert done.returncode == 0 and "not used" not in done.stderr
    for text in ("3 KSP Residual norm", "graph of the voxels", "relative=1e-06", "CONVERGED_RTOL", "\nKSPSolve"):
        assert text in done.stdout
    solves = json.loads((tmp_path / "out/result.json").read_text())["solves"][1:]
    assert all(1e-8 < solve["residual"] <= 1e-6 for solve in solves)


def test_a_scan_that_fits_only_without_its_fields_says_so(tmp_path, monkeypatch):
    start()
    from driftcell.fem import capacity

    monkeypatch.setattr(capacity, "available_memory", lambda _: capacity.BYTES_PER_RANK + 155 * 512**2)
    case = image_case(tmp_path, np.ones((512, 512), np.uint8))
    with pytest.raises(driftcell.InputError, match="It fits without its fields: add fields=False"):
        driftcell.solve(case)


def test_electrodes_do_not_slow_the_solver_at_a_high_contrast(tmp_path):
    materials = {0: {"diffusion": 2e-7}, 1: {"diffusion": 1}}
    periodic, fixed = (
        driftcell.solve(image_case(tmp_path, noise((150, 150), 0, 0.5), materials, {"ends": ends}), fields=False)
        for ends in ("periodic", "fixed")
    )
    most = [max(solve["iterations"] for solve in result.solves) for result in (periodic, fixed)]
    assert most[1] <= 1.5 * most[0] and not fixed.notes

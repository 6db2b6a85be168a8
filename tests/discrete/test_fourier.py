"""The Fourier basis against closed forms and against P1 elements, with which it shares no discretisation."""

import json

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from accuracy.families import Line, product_case
from accuracy.smooth_media import general
from discrete.awkward_runs import few_waves
from support import EXPECTED, INPUT, command, relative_error

CELLULAR = INPUT / "cellular-2d.yaml"


def fourier(case, **options):
    return driftcell.solve(case, basis="fourier", **options)


def points_in(dimension, count=200):
    return np.random.default_rng(dimension).uniform(-1, 2, (count, dimension))


def codes(entries):
    return [entry["code"] for entry in entries]


@pytest.mark.parametrize(("dimension", "seed"), [(1, 0), (1, 1), (1, 2), *((2, seed) for seed in range(6)), (3, 1)])
@pytest.mark.slow
def test_the_two_bases_agree_on_a_random_medium(dimension, seed):
    case, points = general(seed, dimension, highest=1 if dimension == 3 else 2), points_in(dimension)
    cells = {1: 2048, 2: 192, 3: 32}[dimension]
    exact, linear = fourier(case, tolerance=1e-7 if dimension < 3 else 1e-5), driftcell.solve(case, resolution=cells)
    assert (exact.basis, linear.basis) == ("fourier", "p1") and exact.warnings == []
    assert relative_error(linear.effective_diffusion, exact.effective_diffusion) <= linear.error_estimate
    assert np.linalg.norm(linear.effective_drift - exact.effective_drift) <= linear.convergence["drift_error"]
    for name in ("density", "corrector", "source_solution"):
        assert relative_error(getattr(linear, name)(points), getattr(exact, name)(points)) < 100 / cells**2, name
    assert relative_error(linear.corrector_gradient(points), exact.corrector_gradient(points)) < 12 / cells
    currents = [
        result.fields.locate(points).values(result.fields.arrays["fields/current"]) for result in (linear, exact)
    ]
    assert relative_error(*currents) < 300 / cells**2


def test_the_two_bases_agree_in_four_dimensions():
    result = fourier(INPUT / "smooth-4d.yaml", resolution=8, estimate=False)
    linear = driftcell.solve(INPUT / "smooth-4d.yaml", resolution=10, estimate=False)
    assert relative_error(result.effective_diffusion, EXPECTED["smooth-4d"]["effective_diffusion"]) < 1e-6
    assert relative_error(linear.density(points_in(4)), result.density(points_in(4))) < 0.02


@pytest.mark.parametrize("resolution", [47, 48])
@pytest.mark.parametrize("as_function", [False, True])
def test_the_fields_have_the_accuracy_of_the_basis_between_the_points(tmp_path, resolution, as_function):
    """In the nondivergence form r is the multiple of exp(−V)/a with mean 1; in the other, 1 + χ' is one of 1/a."""
    x = points_in(2)
    a, side = 2 + np.sin(x[:, 1]), 2 * np.pi
    diffusion = (lambda p: 2 + np.sin(p[:, 1])) if as_function else "2 + sin(y)"
    case = {"dimension": 2, "cell": [3, side], "diffusion": diffusion, "form": "divergence"}
    fourier(case | {"potential": "cos(2*pi*x/3)"}, resolution=resolution, output=tmp_path)
    result = driftcell.load(tmp_path)
    np.testing.assert_allclose(result.density(x), np.exp(-np.cos(side * x[:, 0] / 3)) / i0(1), atol=1e-12)
    result = fourier(case, resolution=resolution)
    np.testing.assert_allclose(result.corrector_gradient(x)[:, 1, 1], 3**0.5 / a - 1, atol=1e-11)
    result = fourier(case | {"form": "nondivergence"}, resolution=resolution)
    np.testing.assert_allclose(result.density(x), 3**0.5 / a, atol=1e-9 if as_function else 1e-11)


def test_points_on_a_grid_get_the_same_values_as_scattered_ones():
    result = fourier(general(1, 3, highest=1), resolution=[8, 9, 10], estimate=False)
    grid = np.stack(np.meshgrid([0.1, 0.5, 0.7], [0.3], np.linspace(0, 1, 7)), axis=-1).reshape(-1, 3)
    mixed = np.concatenate([grid, points_in(3)])
    for function in (result.density, result.corrector, result.corrector_gradient):
        np.testing.assert_allclose(function(grid), function(mixed)[: len(grid)], atol=1e-13)
    vertices = result.fields.arrays["mesh/points"]
    np.testing.assert_allclose(result.density(vertices), result.fields.arrays["fields/density"], atol=1e-13)


def test_a_tolerance_gives_the_density_as_many_digits():
    x, case = points_in(1), {"dimension": 1, "diffusion": 1, "drift": "4*pi*sin(2*pi*x)"}
    result = driftcell.solve(case, tolerance=1e-10)
    np.testing.assert_allclose(result.density(x), np.exp(-2 * np.cos(2 * np.pi * x[:, 0])) / i0(2), atol=1e-9)


@pytest.mark.parametrize("height", [1, 4, 8])
def test_barriers(height):
    case = {"dimension": 2, "diffusion": 1, "potential": f"{height}*cos(2*pi*x) + sin(4*pi*y)"}
    result = fourier(case, tolerance=1e-9)
    assert relative_error(result.effective_diffusion, np.diag(i0([height, 1]) ** -2)) <= result.error_estimate <= 1e-9


def test_a_homogeneous_medium():
    result = driftcell.solve({"dimension": 2, "diffusion": [[2, 1], [1, 3]], "drift": [50, -1]}, tolerance=1e-12)
    assert (
        relative_error(result.effective_diffusion, [[2, 1], [1, 3]])
        < 1e-14
        > relative_error(result.effective_drift, [50, -1])
    )


def test_the_preconditioner_of_a_potential_saves_most_iterations():
    case = {"dimension": 2, "diffusion": 1, "potential": "3*cos(2*pi*x) + 2*sin(2*pi*(x + y))"}
    ours, plain = (
        fourier(case | {"petsc": text}, resolution=40, estimate=False)
        for text in ("", "-pc_type none -ksp_max_it 9999")
    )
    assert 4 * ours.solves[1]["iterations"] < plain.solves[1]["iterations"]


def test_a_tilt_that_removes_the_barriers():
    case, diffusion, drift = product_case(Line("1", "50", "7*cos(2*pi*t)"))
    result, linear = fourier(case, tolerance=1e-8), driftcell.solve(case, resolution=8192)
    assert result.fields.attributes["reweighted"]
    assert (
        relative_error(result.effective_diffusion, diffusion) < 1e-8
        and relative_error(result.effective_drift, drift) < 1e-8
    )
    assert relative_error(result.density(points_in(1)), linear.density(points_in(1))) < 1e-4


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e-12), (1e5, 1e8)])
def test_the_grid_for_a_tolerance_does_not_depend_on_the_units(length, time):
    def scaled(length, time):
        wave = f"{length / time}*5*sin(2*pi*(x + 2*y)/{length})"
        diffusion = f"{length**2 / time}*(2 + sin(2*pi*x/{length}))"
        return {
            "dimension": 2,
            "form": "divergence",
            "cell": length,
            "diffusion": diffusion,
            "drift": [wave, length / time],
        }

    plain, other = (fourier(scaled(*units), tolerance=1e-9, fields=False) for units in ((1, 1), (length, time)))
    assert other.resolution == plain.resolution
    assert relative_error(other.effective_diffusion * time / length**2, plain.effective_diffusion) < 1e-10


def test_each_axis_gets_the_points_that_it_needs():
    case = {"dimension": 3, "form": "divergence", "diffusion": ["1.05 + sin(2*pi*x)", 1, "8 + sin(2*pi*z)"]}
    result = driftcell.solve(case, tolerance=1e-8, fields=False)
    assert relative_error(result.effective_diffusion, np.diag([0.1025**0.5, 1, 63**0.5])) < 1e-8
    x, y, z = result.resolution
    assert x > 3 * z > 3 * y == 9 and result.vertices == x * y * z


def test_a_grid_starts_from_the_solution_before():
    refined = driftcell.solve(CELLULAR, tolerance=1e-9)
    rtol = refined.solver_options["corrector_1"]["ksp_rtol"]
    case = driftcell.Case.from_file(CELLULAR).to_mapping() | {"petsc": f"-ksp_rtol {rtol}"}
    cold = fourier(case, resolution=refined.resolution, estimate=False)
    assert refined.solves[1]["iterations"] < 0.7 * cold.solves[1]["iterations"]


@pytest.mark.parametrize(
    "options", ["-ksp_type gmres", "-ksp_type lsqr", "-ksp_type bcgsl", "-ksp_type cgne -pc_type none"]
)
def test_the_krylov_method_comes_from_the_options(tmp_path, options):
    case = general(0, 2, highest=1)
    result = fourier(case | {"petsc": f"{options} -ksp_view :{tmp_path}/view"}, resolution=20, estimate=False)
    default = fourier(case, resolution=20, estimate=False)
    assert relative_error(result.effective_diffusion, default.effective_diffusion) < 1e-10 and result.warnings == []
    assert f"type: {options.split()[1]}" in (tmp_path / "view").read_text()


@pytest.mark.parametrize("shape", [[12], [9, 8], [4, 7], [6, 3, 5], [7, 8, 4]])
def test_a_few_waves_give_the_same_as_a_sparse_matrix(shape):
    """LSQR takes that matrix, and the solver would refuse its answer if the transforms did not confirm it."""
    sparse, transformed = (
        fourier(few_waves(shape) | {"petsc": f"-ksp_type {kind}"}, resolution=shape, estimate=False)
        for kind in ("lsqr", "gmres")
    )
    assert relative_error(sparse.effective_diffusion, transformed.effective_diffusion) < 1e-10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": "where(x < 0.3, 1, 2)"}, "the diffusion jumps"),
        ({"diffusion": "where(hypot(x - 0.4, y - 0.3) < 0.002, 1, 2)"}, "the diffusion jumps"),
        ({"diffusion": "1 + x"}, "the diffusion jumps"),
        ({"drift": ["sign(sin(2*pi*y))", 0]}, "the drift jumps"),
        ({"potential": "where(abs(x - 0.5) < 0.2, 1, 0)"}, "the potential jumps"),
        ({"source": [0, "heaviside(x - 0.5)"]}, "the source jumps"),
        ({"method": "cordes"}, "regular scheme"),
        ({"petsc": "-corrector_pc_type gamg"}, "-pc_type needs an assembled matrix"),
        ({"petsc": "-mat_type sell"}, "-mat_type needs an assembled matrix"),
    ],
)
def test_what_the_basis_cannot_do_is_refused_and_is_not_chosen(changes, message):
    case = {"dimension": 2, "form": "divergence", "diffusion": "2 + sin(2*pi*x)", **changes}
    with pytest.raises(driftcell.InputError, match=f"{message}.*basis: p1"):
        driftcell.solve(case | {"basis": "fourier"})
    assert driftcell.solve(case, tolerance=0.05).basis == "p1"


@pytest.mark.parametrize("name", ["discs-2d", "grains-3d"])
def test_a_mesh_file_or_an_image_is_refused(tmp_path, name):
    done = command("run", INPUT / f"{name}.yaml", "--basis", "fourier", "--output", tmp_path / "out")
    assert done.returncode == 2 and "not a mesh file or an image" in done.stderr and not (tmp_path / "out").exists()


def test_p1_stays_the_default_and_can_be_asked_for(tmp_path):
    assert driftcell.solve(CELLULAR, resolution=16).basis == "p1"
    chosen, linear = driftcell.solve(CELLULAR, tolerance=1e-4), driftcell.solve(CELLULAR, tolerance=1e-4, basis="p1")
    assert (chosen.basis, chosen.notes, linear.basis, linear.notes) == ("fourier", [], "p1", [])
    printed = command("run", CELLULAR, "--tolerance", 1e-4, "--output", tmp_path).stdout
    assert "fourier (the coefficients are smooth; --basis p1" in printed


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (Line(diffusion="1 + abs(sin(pi*t))"), "does not fall fast enough"),
        (Line(potential="15*cos(2*pi*t)"), "too high"),
        (Line(drift="1", potential="8*cos(6*pi*t)"), "too high"),
        (Line(drift="80*sin(2*pi*t)"), "too high"),
    ],
)
def test_a_tolerance_goes_back_to_p1_and_says_why(line, reason):
    case, diffusion, _ = product_case(line)
    result = driftcell.solve(case, tolerance=1e-4)
    assert result.basis == "p1" and relative_error(result.effective_diffusion, diffusion) < 1e-4
    assert any(reason in note["text"] for note in result.notes if note["code"] == "basis_fallback"), result.notes


def test_too_few_points_are_reported_even_without_an_estimate():
    case = driftcell.Case.from_file(CELLULAR).with_parameters(D=0.005)
    assert "coarse_mesh" in codes(fourier(case, resolution=16, estimate=False).diagnostics)


def test_a_folder_keeps_the_bases_of_two_plain_runs_apart(tmp_path):
    driftcell.solve(CELLULAR, resolution=16, output=tmp_path, basis="p1")
    assert all(
        solve["restored"] for solve in driftcell.solve(CELLULAR, resolution=16, output=tmp_path, resume=True).solves
    )
    with pytest.raises(driftcell.InputError, match="basis"):
        fourier(CELLULAR, resolution=16, output=tmp_path)


def test_study_sweep_plot_and_export(tmp_path):
    words = "--basis", "fourier", "--json", "--resolutions", "8,16,24,32,48", "--output", tmp_path / "study"
    study = json.loads(command("study", CELLULAR, *words).stdout)
    errors, exact = [mesh["error"] for mesh in study["meshes"]], EXPECTED["cellular-2d"]["effective_diffusion"]
    assert study["basis"] == "fourier" and errors[2] < 1e-2 * errors[1] < 1e-4 * errors[0]
    assert relative_error(study["reference"], exact) < 1e-8 > study["reference_error"]

    words = "--vary", "D=1,0.1", "--tolerance", 1e-8, "--output", tmp_path / "sweep"
    assert command("sweep", CELLULAR, *words).returncode == 0
    point = json.loads((tmp_path / "sweep" / "sweep.json").read_text())["points"][1]
    assert point["basis"] == "fourier" and relative_error(point["effective_diffusion"], exact) < 1e-8

    folder = tmp_path / "sweep" / point["folder"]
    assert command("plot", folder).returncode == 0 and (folder / "density.png").stat().st_size > 10_000
    assert command("export", folder, tmp_path / "fields.npz").returncode == 0
    with np.load(tmp_path / "fields.npz") as stored:
        np.testing.assert_allclose(stored["corrector"], driftcell.load(folder).corrector(stored["points"]), atol=1e-12)


def test_macro_takes_the_effective_diffusion_of_a_fourier_run(tmp_path):
    case = {"dimension": 2, "form": "divergence", "diffusion": "2 + sin(2*pi*x)", "drift": ["sin(2*pi*y)", 0]}
    case |= {"mesh": {"resolution": 32}, "macro": {"load": 1, "epsilon": [0.25], "resolution": 64}}
    cell = driftcell.solve(case, tolerance=1e-3, output=tmp_path)
    reused, forced = driftcell.macro(case, output=tmp_path), driftcell.macro(case, basis="fourier")
    assert reused.reused_cell_run and np.array_equal(reused.effective_diffusion, cell.effective_diffusion)
    assert driftcell.load(tmp_path).basis == forced.basis == "fourier"
    expected = driftcell.macro(case).epsilon[0]["l2_difference"]
    assert [result.epsilon[0]["l2_difference"] for result in (reused, forced)] == pytest.approx(
        [expected] * 2, rel=0.02
    )

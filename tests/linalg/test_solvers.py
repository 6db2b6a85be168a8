"""PETSc's options, and the default solver on every mesh."""

import json
import re

import pytest

import driftcell
from support import INPUT, command, relative_error, run

SCHEMES = ["paper-a", "paper-b"]


def solve(name, petsc="", **options):
    keys = driftcell.Case.from_file(INPUT / f"{name}.yaml").to_mapping()
    return driftcell.solve(driftcell.Case.from_mapping(keys | {"petsc": petsc}), estimate=False, **options)


def most_iterations(result):
    return max(record["iterations"] for record in result.solves)


@pytest.mark.parametrize("name", [*SCHEMES, "smooth-3d", "jumps-3d", "tilted-1d"])
@pytest.mark.parametrize(
    "options",
    [
        "-pc_type gamg",
        "-pc_type hypre",
        "-ksp_type bcgs",
        "-pc_type bjacobi",
        "-pc_type lu",
        "-pc_type lu -ksp_type preonly",
        "-ksp_type gmres -ksp_pc_side left",
    ],
)
def test_solvers_agree(name, options):
    resolution = 9 if "3d" in name else 40
    default = solve(name, resolution=resolution)
    from driftcell.parallel.petsc import has_package

    if "hypre" in options and not has_package("hypre"):
        pytest.skip("this PETSc has no hypre")
    other = solve(name, options, resolution=resolution)
    assert relative_error(other.effective_diffusion, default.effective_diffusion) < 1e-7
    assert other.warnings == default.warnings


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("options", ["", "-pc_type gamg"])
def test_every_resolution_converges_in_2d(name, options):
    for resolution in range(5, 41):
        result = solve(name, options, resolution=resolution)
        assert most_iterations(result) <= 40 and result.warnings == [], resolution


@pytest.mark.parametrize(("name", "largest_cube"), [("smooth-3d", 40), ("jumps-3d", 20)])
@pytest.mark.slow
def test_every_resolution_converges_in_3d(name, largest_cube):
    # Beyond its largest cube, each count up to 40 is tried on one axis.
    for count in range(5, 41):
        cells = [count] * 3 if count <= largest_cube else [[count, 9, 14], [14, count, 9], [9, 14, count]][count % 3]
        result = solve(name, resolution=cells)
        assert most_iterations(result) <= 30 and result.warnings == [], cells


@pytest.mark.parametrize("name", [*SCHEMES, "smooth-3d", "jumps-3d"])
def test_a_tight_tolerance_only_takes_a_few_more_iterations(name):
    result = solve(name, "-ksp_rtol 1e-12", resolution=24 if "3d" in name else 64)
    assert most_iterations(result) <= 25 and result.warnings == []


@pytest.mark.parametrize("name", ["smooth-3d", "jumps-3d"])
@pytest.mark.slow
def test_iterations_grow_by_at_most_half_from_16_to_64_cubed(name):
    assert most_iterations(solve(name, resolution=64)) <= 1.5 * most_iterations(solve(name, resolution=16))


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("options", ["-ksp_max_it 2", "-ksp_atol 1e10", "-ksp_type preonly -pc_type jacobi"])
def test_a_solve_that_has_not_converged_gives_no_result(name, options):
    with pytest.raises(driftcell.SolveError, match="the solve 'measure' failed"):
        solve(name, options)


def test_a_failed_solve_ends_with_status_3_and_one_message(tmp_path):
    done = command("run", INPUT / "paper-a.yaml", "--output", tmp_path, "-corrector_ksp_max_it", 2, ranks=2)
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.count("the solve 'corrector_1' failed") == 1
    assert not (tmp_path / "result.json").exists()


@pytest.mark.parametrize("options", ["-pc_type gamgg", "-ksp_type nothing", "-ksp_rtol small", "-ksp_max_it many"])
def test_a_bad_value_of_an_option_is_bad_input(options):
    with pytest.raises(driftcell.InputError, match=options.split()[1]):
        solve("paper-a", options, resolution=8)


def test_a_loose_tolerance_and_a_misspelt_option_are_reported():
    warnings = " ".join(solve("paper-a", "-measure_ksp_rtol 1e-3 -ksp_rtoll 1e-9").warnings)
    assert "'measure' stopped at a relative residual" in warnings
    assert "-ksp_rtoll was not used" in warnings and "'-ksp_rtol'" in warnings


def test_precedence_and_prefixes(tmp_path):
    case, options = tmp_path / "case.yaml", tmp_path / "my options"
    petsc = "petsc: {ksp_rtol: 1e-5, measure_ksp_type: bcgs, pc_type: bjacobi, ksp_max_it: 777}\n"
    case.write_text((INPUT / "paper-a.yaml").read_text() + petsc)
    options.write_text("-corrector_pc_type gamg\n")
    environment = {"PETSC_OPTIONS": "-measure_ksp_rtol 1e-6 -ksp_type gmres"}
    words = "--no-estimate", "-ksp_rtol", "1e-10", "-options_file", options
    result = run(case, tmp_path / "out", *words, env=environment)
    used = {
        name: [settings[key] for key in ("ksp_rtol", "ksp_type", "pc_type", "ksp_max_it")]
        for name, settings in result["solver_options"].items()
    }
    assert used["measure"] == ["1e-10", "gmres", "bjacobi", "777"]
    assert used["corrector_2"] == ["1e-10", "gmres", "gamg", "777"]
    assert all(record["residual"] <= 1e-10 for record in result["solves"])
    assert result["warnings"] == []


@pytest.mark.parametrize("name", SCHEMES)
def test_petsc_can_view_and_profile_beside_json(name, tmp_path):
    words = "--json", "--no-estimate", "-ksp_monitor", "-ksp_view", "-log_view"
    done = command("run", INPUT / f"{name}.yaml", "--output", tmp_path, *words)
    assert json.loads(done.stdout)["warnings"] == []
    for text in ("KSP Residual norm", "multigrid on stencils", "Correctors", "CellKernels"):
        assert text in done.stderr
    assert re.search(r"^SolverSetUp +1 ", re.split(r"Event Stage \d+: Correctors", done.stderr)[1], re.MULTILINE)


def test_help_lists_our_options_and_petscs():
    done = command("run", "-help")
    assert done.returncode == 0
    assert "--resolution" in done.stdout and "-ksp_rtol" in done.stdout

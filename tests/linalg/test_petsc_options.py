"""Option strings as PETSc's users write them: types, viewers, level counts, and stopping under any method."""

import json
import re
import sys

import numpy as np
import pytest

import driftcell
from store.runs import CASE, case_file, uninterrupted
from support import INPUT, command, execute, relative_error, run, script

MEDIA = {"paper-a": 20, "paper-b": 20, "barrier-2d": 24, "discs-2d": None, "grains-3d": None}


def solve(name, petsc="", **options):
    keys = driftcell.Case.from_file(INPUT / f"{name}.yaml").to_mapping()
    for key in {"file", "image"} & set(keys.get("mesh", ())):
        keys["mesh"][key] = str(INPUT / keys["mesh"][key])
    return driftcell.solve(keys | {"petsc": petsc}, **{"resolution": MEDIA[name], "estimate": False, **options})


@pytest.mark.parametrize("name", ["paper-a", "paper-b", "barrier-2d", "discs-2d"])
@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("-mat_type sell", "seqsell"),
        ("-mat_type baij -pc_type lu", "seqbaij"),
        ("-dm_mat_type aijperm -pc_type gamg", "seqaijperm"),
        ("-dm_mat_type sell -corrector_mat_type aijcrl", "seqaijcrl"),
        ("-vec_type mpi", "seqaij"),
    ],
)
def test_matrices_have_the_type_that_is_asked_for(tmp_path, name, options, shown):
    result = solve(name, f"{options} -ksp_view :{tmp_path}/view")
    assert relative_error(result.effective_diffusion, solve(name).effective_diffusion) < 1e-7
    assert result.warnings == [] and result.notes == []
    assert f"type: {shown}" in (tmp_path / "view").read_text() or (name, shown) == ("paper-b", "seqbaij")


def test_vectors_have_the_type_that_is_asked_for(tmp_path):
    solve("paper-a", f"-dm_vec_type mpi -ksp_view_rhs :{tmp_path}/view -ksp_view_solution :{tmp_path}/view")
    assert re.findall(r"type: (\w+)", (tmp_path / "view").read_text()) == ["mpi"] * 6


def test_a_type_takes_a_scan_to_the_assembled_matrix(tmp_path):
    result = solve("grains-3d", f"-mat_type sell -ksp_view :{tmp_path}/view", estimate=True, fields=False)
    default = solve("grains-3d", estimate=True, fields=False)
    assert "type: seqsell" in (tmp_path / "view").read_text() and result.warnings == default.warnings
    assert relative_error(result.effective_diffusion, default.effective_diffusion) < 1e-7
    assert relative_error(result.lower_bound, default.lower_bound) < 1e-6


def test_half_a_matrix_serves_only_a_symmetric_system():
    want = solve("discs-2d").effective_diffusion
    assert relative_error(solve("discs-2d", "-mat_type sbaij").effective_diffusion, want) < 1e-7
    with pytest.raises(driftcell.InputError, match="not symmetric"):
        solve("paper-a", "-mat_type sbaij")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-mat_type nothing", "-mat_type nothing"),
        ("-vec_type nothing", "-vec_type nothing"),
        ("-petscpartitioner_type nothing", "-petscpartitioner_type"),
        ("-pc_type gamg -pc_mg_levels 0", "whole number"),
        ("-dm_view vtk:mesh.vtu", "Result.export"),
        ("-ksp_monitor ::ascii_info_detail", "plain text"),
        ("-ksp_monitor :no/such/folder/log", "cannot write to no/such/folder/log"),
    ],
)
def test_what_petsc_cannot_do_is_bad_input(options, message):
    with pytest.raises(driftcell.InputError, match=message):
        solve("discs-2d", options)


@pytest.mark.parametrize(("method", "ranks"), [("regular", 1), ("cordes", 1), ("regular", 3)])
@pytest.mark.parametrize("count", [1, 2, 3, 30])
@pytest.mark.slow
def test_multigrid_has_as_many_levels_as_are_asked_for(tmp_path, method, ranks, count):
    words = "--method", method, "--resolution", 80, "--no-estimate", "--no-fields", "--json"
    options = "-pc_mg_levels", count, "-ksp_view", f":{tmp_path}/view"
    report = run(case_file(tmp_path, form="nondivergence"), tmp_path / "out", *words, *options, ranks=ranks)
    assert set(re.findall(r"levels=(\d+)", (tmp_path / "view").read_text())) == {str(min(count, 3))}  # 80, 40 and 20
    want = driftcell.solve(CASE, method=method, resolution=80, estimate=False).effective_diffusion
    assert relative_error(report["effective_diffusion"], want) < 1e-7 and report["warnings"] == []


def test_the_level_count_is_a_limit_for_gamg(tmp_path):
    result = solve("paper-a", f"-pc_type gamg -pc_mg_levels 2 -ksp_view :{tmp_path}/view", resolution=100)
    assert set(re.findall(r"levels=(\d+)", (tmp_path / "view").read_text())) == {"2"} and result.warnings == []


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_partitioner_divides_a_mesh_file(tmp_path, ranks):
    words = "--no-estimate", "-petscpartitioner_type", "simple", "-petscpartitioner_view", "-dm_view"
    done = command("run", INPUT / "discs-2d.yaml", "--output", tmp_path, *words, "-mat_type", "sell", ranks=ranks)
    assert done.returncode == 0 and "warning" not in done.stderr and "type: simple" in done.stdout
    assert len(re.search(r"2-cells per rank:(.*)", done.stdout)[1].split()) == ranks
    got, want = driftcell.load(tmp_path), solve("discs-2d")
    points = np.random.default_rng(0).random((50, 2))
    assert relative_error(got.effective_diffusion, want.effective_diffusion) < 1e-7
    np.testing.assert_allclose(got.corrector(points), want.corrector(points), atol=1e-6)


SHARED_VERTICES = """
import json, sys
from driftcell.parallel.runtime import start
comm = start(None)
import driftcell
from petsc4py import PETSc
from driftcell.mesh.sources import open_geometry
from driftcell.parallel.petsc import has_package

geometry, shared = open_geometry(driftcell.Case.from_file(sys.argv[1]).spec.mesh, comm), {}
for kind in ["simple", *filter(has_package, ["parmetis", "ptscotch"])]:
    PETSc.Options().setValue("petscpartitioner_type", kind)
    plex = geometry.build(comm).plex
    shared[kind] = comm.allreduce(plex.vertex_count) - plex.total
if comm.rank == 0:
    print(json.dumps(shared))
"""


def test_a_graph_partitioner_cuts_less_than_the_order_of_the_file_does():
    shared = script(SHARED_VERTICES, INPUT / "discs-2d.yaml", ranks=3)
    simple = shared.pop("simple")
    if not shared:
        pytest.skip("this PETSc has no graph partitioner")
    assert all(0 < count < 0.8 * simple for count in shared.values()), (simple, shared)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
@pytest.mark.parametrize("layout", ["", "ascii_info_detail"])
def test_the_plex_can_be_viewed(tmp_path, dimension, layout):
    keys = {"dimension": dimension, "diffusion": 1, "petsc": f"-dm_view :{tmp_path}/view:{layout}"}
    assert driftcell.solve(keys, resolution=3, estimate=False).warnings == []
    assert f"in {dimension} dimension" in (tmp_path / "view").read_text()


@pytest.mark.parametrize("option", ["-ksp_initial_guess_nonzero", "-petscpartitioner_type simple"])
def test_an_option_without_effect_is_explained_and_not_called_misspelt(option):
    (warning,) = solve("paper-a", option).warnings
    assert f"{option.split()[0]} was not used: " in warning and "misspelt" not in warning


@pytest.mark.parametrize(("source", "ranks"), [("command", 1), ("command", 2), ("environment", 1), ("case", 1)])
def test_a_viewer_file_holds_every_solve_of_one_run(tmp_path, source, ranks):
    log, matrices = tmp_path / "my -log file", tmp_path / "my matrices"
    options = {
        "-ksp_monitor": f":{log}",
        "-ksp_converged_reason": f"ascii:{log}",
        "-ksp_view_mat": f"binary:{matrices}",
    }
    text = " ".join(f'{name} "{value}"' for name, value in options.items())
    case = case_file(tmp_path, **({"petsc": text} if source == "case" else {}))
    words = [word for pair in options.items() for word in pair] if source == "command" else []
    log.write_text("an earlier run\n")
    matrices.write_bytes(b"an earlier run")
    environment = {"PETSC_OPTIONS": text} if source == "environment" else {}
    report = run(case, tmp_path / "out", "--no-estimate", *words, ranks=ranks, env=environment)
    lines = log.read_text()
    assert re.findall(r"Linear (\w+)_ solve converged", lines) == ["measure"] * 2 + ["corrector"] * 2
    assert lines.count("KSP Residual norm") == sum(entry["iterations"] + 1 for entry in report["solves"])
    assert "earlier" not in lines and report["petsc_options"]["ksp_monitor"] == f":{log}"
    assert np.count_nonzero(np.fromfile(matrices, ">i4") == 1211216) == 4  # the header of a matrix
    assert not (tmp_path / "my").exists()


def test_a_sweep_shares_a_viewer_file_and_another_call_replaces_it(tmp_path):
    log = tmp_path / "log"
    words = "--vary", "push=1,2", "--no-estimate", "--output", tmp_path / "out", "-measure_ksp_converged_reason"
    assert command("sweep", case_file(tmp_path), *words, f":{log}").returncode == 0
    assert log.read_text().count("converged") == 4
    for mode, count in [("", 2), ("", 2), ("::append", 4)]:
        driftcell.solve(CASE | {"petsc": f"-measure_ksp_converged_reason :{log}{mode}"}, estimate=False)
        assert log.read_text().count("converged") == count


@pytest.mark.parametrize("name", ["paper-a", "paper-b", "discs-2d"])
@pytest.mark.parametrize("preconditioner", ["", "-pc_type gamg"])
def test_an_absolute_tolerance_ends_the_solves_and_is_reported(name, preconditioner):
    result = solve(name, f"-ksp_atol 1e-3 {preconditioner}")
    assert 1e-6 < max(entry["residual"] for entry in result.solves) <= 1e-3
    assert "loose_solve" in [found["code"] for found in result.diagnostics]


@pytest.mark.parametrize("name", ["paper-a", "paper-b", "discs-2d"])
@pytest.mark.parametrize("options", ["-ksp_type bcgsl", "-ksp_type lgmres", "-ksp_error_if_not_converged"])
def test_other_methods_agree(name, options):
    result = solve(name, options)
    assert relative_error(result.effective_diffusion, solve(name).effective_diffusion) < 1e-7 and not result.warnings


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("options", ["-ksp_type lgmres", "-ksp_type bcgsl", "-ksp_error_if_not_converged"])
def test_the_wall_time_stops_any_method_with_status_75(tmp_path, options, ranks):
    words = "--output", tmp_path / "out", "--no-estimate", "--wall-time", "1e-6", "-pc_type", "jacobi"
    done = command("run", case_file(tmp_path), *words, *options.split(), ranks=ranks)
    assert done.returncode == 75 and "stopped at the wall time in the solve 'measure'" in done.stderr, done.stderr
    resumed = driftcell.solve(CASE, output=tmp_path / "out", resume=True, estimate=False)
    assert relative_error(resumed.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7


def test_a_program_can_go_on_after_a_solve_was_stopped_inside_petsc():
    for _ in range(2):
        with pytest.raises(driftcell.Stopped):
            driftcell.solve(CASE | {"petsc": "-ksp_type lgmres -pc_type jacobi"}, wall_time=1e-6)
    result = driftcell.solve(CASE, estimate=False)
    assert relative_error(result.effective_diffusion, uninterrupted().effective_diffusion) < 1e-12


INTERRUPTED = """
import importlib, json, os, signal, sys
from driftcell.parallel.runtime import start
start(None)
from driftcell_cli.main import main

module, owner, name, calls = json.loads(sys.argv.pop(1))
owner = getattr(importlib.import_module(f"driftcell.{module}"), owner)
method, left = getattr(owner, name), iter(range(calls, -10**9, -1))

def interrupted(*arguments, **keywords):
    if next(left) == 0:
        os.kill(os.getpid(), signal.SIGINT)
    return method(*arguments, **keywords)

signal.signal(signal.SIGINT, signal.default_int_handler)
setattr(owner, name, interrupted)
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("paper-a", ["linalg.stencil.operator", "Stencil", "apply", 0]),  # the true residual
        ("paper-a", ["linalg.stencil.operator", "Stencil", "apply", 3]),  # inside the KSP
        ("paper-a", ["linalg.stencil.multigrid", "StencilMultigrid", "apply", 2]),
        ("paper-a", ["linalg.krylov", "Krylov", "_monitor", 2]),
        ("paper-b", ["discrete.p1.cordes_system", "_ByComponent", "apply", 2]),
        ("grains-3d", ["linalg.graph.multigrid", "ConjugateGradients", "step", 2]),
    ],
)
def test_ctrl_c_inside_a_callback_ends_the_run(tmp_path, name, place):
    words = json.dumps(place), "run", INPUT / f"{name}.yaml", "--output", tmp_path
    done = execute([sys.executable, "-c", INTERRUPTED, *words])
    assert done.returncode == 130 and "driftcell: error: interrupted." in done.stderr, done.stderr
    assert not (tmp_path / "result.json").exists()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("--basis fourier -ksp_max_it 2", 3),
        ("--basis fourier --wall-time 1e-6", 75),
        ("--basis fourier --wall-time 1e-6 -ksp_type lgmres", 75),
        ("--wall-time 1e-6", 75),
    ],
)
@pytest.mark.slow
def test_a_solve_that_ends_early_leaves_nothing_to_crash_at_exit(tmp_path, options, status, ranks):
    done = command(
        "run", INPUT / "cellular-2d.yaml", "--resolution", 24, "--output", tmp_path, *options.split(), ranks=ranks
    )
    assert done.returncode == status, done.stderr


def test_a_method_that_fails_inside_multigrid_is_bad_input(tmp_path):
    done = command("run", INPUT / "paper-a.yaml", "--output", tmp_path, "-ksp_type", "ibcgs")
    assert done.returncode == 2 and "transpose of SOR" in done.stderr


KEPT_ERROR = """
import sys, driftcell
try:
    driftcell.solve(sys.argv[1], basis="fourier", resolution=24, wall_time=1e-6)
except driftcell.Stopped as error:
    kept = error
print("true")
"""


def test_a_program_may_keep_the_error_until_it_ends():
    assert script(KEPT_ERROR, INPUT / "cellular-2d.yaml")


FINALISED = """
import json, sys, driftcell
from mpi4py import MPI
driftcell.solve(sys.argv[1], estimate=False, comm=MPI.COMM_WORLD.Dup() if sys.argv[2] == "own" else None)
from petsc4py import PETSc
rank = MPI.COMM_WORLD.rank
PETSc._finalize()
MPI.Finalize()  # raises where MPICH finds requests of objects that were never freed
if rank == 0:
    print(json.dumps(MPI.Is_finalized()))
"""


@pytest.mark.parametrize("communicator", ["world", "own"])
def test_nothing_of_petsc_is_left_when_mpi_ends(communicator):
    """Otherwise MPICH's launcher takes the first rank that ends for a crash, and kills the others."""
    assert script(FINALISED, INPUT / "paper-a.yaml", communicator, ranks=2)

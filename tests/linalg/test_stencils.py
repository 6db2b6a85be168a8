"""Stencils against the assembled matrix: their entries, their answers, and their iterations on many ranks."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell.parallel.runtime import start
from support import INPUT, relative_error, run, script

SOLVE_ALL = """
import json, sys, driftcell
from mpi4py import MPI
results = [driftcell.solve(case, estimate=False, fields=False).to_dict() for case in json.loads(sys.argv[1])]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
"""


def random_case(seed):
    """Every dimension and scheme, odd resolutions, stretched cells and any units."""
    random, n = np.random.default_rng(seed), 1 + seed % 4
    cells = random.integers(3, [3000, 90, 24, 9][n - 1], n)
    length, unit = 10.0 ** random.integers(-9, 9, 2)
    sides = length * random.uniform(1, 3, n)

    def wave():
        phase = " + ".join(f"{random.integers(k == 0, 2)}*y{k + 1}/{float(side)!r}" for k, side in enumerate(sides))
        return f"sin(2*pi*({phase} + {random.random():.2f}))"

    A = [[f"{unit}*(2 + {wave()}/2)" if i == j else 0 for j in range(n)] for i in range(n)]
    if n > 1 and seed % 3:
        A[0][1] = A[1][0] = f"{unit}*{wave()}/3"
    case = {"dimension": n, "cell": sides.tolist(), "diffusion": A, "mesh": {"resolution": cells.tolist()}}
    if seed % 5:
        case["drift"] = [f"{unit / length}*{wave()}/2" for _ in range(n)]
    return case | {"form": "divergence", "method": "cordes" if seed % 7 < 2 else "regular"}


def preconditioners(result):
    return {options["pc_type"] for options in result.solver_options.values()}


@pytest.mark.parametrize("seed", range(28))
def test_both_paths_give_one_answer(seed):
    case = random_case(seed)
    stencil, assembled = (driftcell.solve(case | {"petsc": petsc}, estimate=False) for petsc in ("", "-pc_type mg"))
    assert preconditioners(stencil) <= {"python"} and preconditioners(assembled) <= {"mg"}
    assert (stencil.warnings, stencil.notes) == (assembled.warnings, [])
    assert relative_error(stencil.effective_diffusion, assembled.effective_diffusion) < 1e-7
    assert [solve["name"] for solve in stencil.solves] == [solve["name"] for solve in assembled.solves]
    assert max(solve["residual"] for solve in stencil.solves) < 1e-7
    points = np.random.default_rng(seed).random((20, stencil.dimension)) * stencil.cell
    assert_allclose(stencil.density(points), assembled.density(points), rtol=1e-5)
    assert_allclose(stencil.corrector(points), assembled.corrector(points), atol=1e-6 * max(stencil.cell))


@pytest.mark.parametrize("seed", range(8))
def test_a_stencil_is_the_sparse_matrix(seed):
    comm = start()
    from driftcell import _kernels
    from driftcell.discrete.problem import Problem
    from driftcell.fem.space import Space

    problem = Problem.prepare(driftcell.Case(random_case(seed) | {"method": "cordes"}).spec, comm)
    space, material, random = Space(problem.geometry.build(comm)), problem.model.fluids[0], np.random.default_rng(seed)
    n, terms = space.dimension, (material.diffusion, material.full_drift, material.gamma)

    def cordes(stencil):
        local = space.local_matrix(n, stencil)
        space.run(_kernels.cordes_system, lambda _: terms, local.target, space.local_zeros(n + 2, n), np.zeros(n + 1))
        return space.assemble(local)

    for build in (cordes, lambda stencil: space.advection_diffusion(lambda _: terms, stencil)):
        stencil, sparse = build(True), build(False)
        factors = random.uniform(1, 2, space.plex.total).repeat(sparse.components)
        diagonal = sparse.diagonal() * random.uniform(1, 2, sparse.rows)
        for operator in (stencil, sparse):
            operator.rescale(factors)
            operator.set_diagonal(diagonal)
        assert_allclose(stencil.diagonal(), diagonal)
        x, y = sparse.mat.createVecs()
        x.setArray(random.normal(size=sparse.rows))
        for ours, theirs in (
            (stencil.apply, sparse.apply),
            (stencil.apply_transpose, sparse.apply_transpose),
            (stencil.assembled().mult, sparse.apply),
        ):
            ours(x, y)
            product = y.array_r.copy()
            theirs(x, y)
            assert relative_error(product, y.array_r) < 1e-13


@pytest.mark.parametrize("ranks", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_nothing_depends_on_the_ranks(ranks):
    cases = [random_case(seed) for seed in range(30, 42)]
    for name, cells in (("smooth-3d", 45), ("jumps-3d", 3), ("paper-a", 257), ("paper-b", 3)):
        cases.append(driftcell.Case.from_file(INPUT / f"{name}.yaml").to_mapping() | {"mesh": {"resolution": cells}})
    for case, parallel in zip(cases, script(SOLVE_ALL, json.dumps(cases), ranks=ranks), strict=True):
        serial = driftcell.solve(case, estimate=False, fields=False)
        assert relative_error(parallel["effective_diffusion"], serial.effective_diffusion) < 1e-7
        assert parallel["notes"] == serial.notes
        most = [max(solve["iterations"] for solve in solves) for solves in (parallel["solves"], serial.solves)]
        assert most[0] <= 1.3 * most[1] + 4


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, "python"),
        ({"petsc": "-ksp_type bcgs -ksp_rtol 1e-10"}, "python"),
        ({"petsc": "-mg_levels_ksp_max_it 2"}, "mg"),
        ({"petsc": "-ksp_type dgmres"}, "mg"),
        ({"petsc": "-pc_type gamg"}, "gamg"),
        ({"drift": [60, "sin(2*pi*x)"]}, "mg"),
        ({"diffusion": "exp(4*sin(2*pi*x)*sin(2*pi*y))"}, "gamg"),
    ],
)
def test_options_and_hard_media_get_the_assembled_matrix(keys, expected):
    case = {"dimension": 2, "form": "divergence", "diffusion": "2 + sin(2*pi*x)*sin(2*pi*y)", "drift": [1, 0]}
    assert preconditioners(driftcell.solve(case | keys, resolution=48, estimate=False)) == {expected}


def test_a_stop_saves_every_corrector(tmp_path):
    case = {"dimension": 3, "form": "divergence", "diffusion": "2 + sin(2*pi*x)*sin(2*pi*y)*sin(2*pi*z)"}
    (path := tmp_path / "case.json").write_text(json.dumps(case))
    for _ in range(2):  # the first run gets as far as the measure
        with pytest.raises(driftcell.Stopped):
            driftcell.solve(path, output=tmp_path / "out", resume=True, wall_time=1e-9, estimate=False)
    assert len(list(tmp_path.glob("out/checkpoints/*corrector*"))) == 3
    resumed = run(path, tmp_path / "out", "--resume", "--no-estimate", ranks=3)
    whole = driftcell.solve(path, estimate=False)
    assert relative_error(resumed["effective_diffusion"], whole.effective_diffusion) < 1e-10


@pytest.mark.parametrize("method", ["gmres", "bcgs"])
def test_a_method_that_single_precision_defeats_gets_the_assembled_matrix(method):
    wells = {"dimension": 2, "drift": ["30*sin(2*pi*x + 0.25)", "30*sin(2*pi*y + 0.29)"], "mesh": {"resolution": 33}}
    line = {"dimension": 1, "potential": "3*sin(2*pi*x + 0.44)", "mesh": {"resolution": 4000}}
    for keys in (wells, line):
        case = {"form": "divergence", "diffusion": 1, **keys}
        result, direct = (
            driftcell.solve(case | {"petsc": petsc}, estimate=False) for petsc in (f"-ksp_type {method}", "-pc_type lu")
        )
        assert relative_error(result.effective_diffusion, direct.effective_diffusion) < 1e-6
        assert {options["ksp_type"] for options in result.solver_options.values()} == {method}

"""The same numbers on any number of ranks, and a fair share for each."""

import functools
import math

import numpy as np
import pytest

from driftcell.mesh.partition import Partition
from driftcell.simplicial.numbering import open_grid
from support import INPUT, command, relative_error, script

SOLVE_ALL = """
import json, sys
import numpy as np
from mpi4py import MPI
import driftcell

def solved(name, resolution, method=None, petsc=""):
    keys = driftcell.Case.from_file(f"{sys.argv[1]}/{name}.yaml").to_mapping() | {"petsc": "-ksp_rtol 1e-11 " + petsc}
    result = driftcell.solve(keys, resolution=resolution, method=method, estimate=False)
    points = np.random.default_rng(0).random((20, result.dimension))
    fields = [result.density(points), result.corrector_gradient(points)]
    return [part.tolist() for part in (result.effective_diffusion, *fields)]

cases = [
    ("tilted-1d", 101), ("paper-a", 3), ("paper-a", (47, 29)), ("paper-b", 4), ("paper-b", 23), ("barrier-2d", 37),
    ("cellular-2d", 43), ("smooth-3d", (4, 3, 4)), ("smooth-3d", 13), ("jumps-3d", 7), ("smooth-4d", (3, 4, 5, 3)),
    ("smooth-4d", 3, "cordes"), ("paper-a", 19, None, "-pc_type lu"), ("paper-b", 19, None, "-pc_type lu"),
    ("paper-a", 25, None, "-pc_type gamg"), ("paper-b", 25, None, "-pc_type gamg"),
]
results = {str(case): solved(*case) for case in cases}
keys = {"dimension": 1, "form": "nondivergence", "diffusion": "2 + sin(2*pi*x)", "drift": [1]}
line = driftcell.solve(keys, resolution=3, estimate=False)
keys = driftcell.Case.from_file(f"{sys.argv[1]}/cellular-2d.yaml").with_parameters(D=0.004)
results["few levels"] = [driftcell.solve(keys, resolution=96, estimate=False).effective_diffusion.tolist()]
results["idle ranks"] = [line.effective_diffusion.tolist()]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
"""


@functools.cache
def solved_on(ranks):
    return script(SOLVE_ALL, INPUT, ranks=ranks)


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.slow), 3, pytest.param(5, marks=pytest.mark.slow)])
def test_results_do_not_depend_on_the_rank_count(ranks):
    for case, (diffusion, *fields) in solved_on(ranks).items():
        assert relative_error(diffusion, solved_on(1)[case][0]) < 1e-8, case
        for field, serial in zip(fields, solved_on(1)[case][1:], strict=True):
            assert relative_error(field, serial) < 1e-6, case


def test_a_fault_that_only_one_rank_sees_ends_all_with_one_message(tmp_path):
    case = tmp_path / "case.yaml"
    case.write_text("dimension: 2\ndiffusion: 1\ndrift: [0, sqrt(0.9 - y)]\nmesh: {resolution: 30}\n")
    done = command("run", case, "--output", tmp_path / "out", ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("drift: is not finite at y = (") == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize("ranks", [1, 2, 6, 8, 27, 61, 512])
@pytest.mark.parametrize("shape", [(40,), (3, 3), (31, 57), (48, 48, 48), (5, 9, 7, 8)])
def test_a_partition_numbers_every_vertex_once(shape, ranks):
    partition = Partition.balanced(shape, np.ones(len(shape)), ranks)
    numbers = [partition.global_numbers(open_grid(partition.owned(rank))).ravel() for rank in range(ranks)]
    assert np.array_equal(np.concatenate(numbers), np.arange(math.prod(shape)))


@pytest.mark.parametrize(("ranks", "parts"), [(8, (2, 2, 2)), (27, (3, 3, 3)), (4096, (16, 16, 16))])
def test_a_cube_is_cut_in_all_directions(ranks, parts):
    assert Partition.balanced((1024,) * 3, np.ones(3), ranks).parts == parts


def test_kernels_give_the_same_without_avx2():
    baseline = script(SOLVE_ALL, INPUT, env={"DRIFTCELL_NO_AVX2": "1"})
    for case, (diffusion, *_) in baseline.items():
        assert relative_error(diffusion, solved_on(1)[case][0]) < 1e-9, case

"""Faults on one rank, a fair share for each rank, and the kernels for other processors."""

import json
import math

import numpy as np
import pytest

from discrete.awkward_runs import grids
from driftcell.mesh.partition import Partition
from driftcell.simplicial.numbering import open_grid
from support import command, relative_error, script

SOLVE_ALL = """
import json, sys, driftcell
results = [driftcell.solve(case, estimate=False, **options) for case, options, *_ in json.loads(sys.argv[1])]
print(json.dumps([result.effective_diffusion.tolist() for result in results]))
"""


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


def test_kernels_give_the_same_without_avx2(tmp_path):
    runs = grids(tmp_path)
    for run, baseline in zip(runs, script(SOLVE_ALL, json.dumps(runs), env={"DRIFTCELL_NO_AVX2": "1"}), strict=True):
        assert relative_error(baseline, run.solve(None).effective_diffusion) < 1e-9, run

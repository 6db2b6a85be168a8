"""Nothing about an image depends on the number of ranks."""

import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from mesh.voxel_cases import drawn, image_case, noise
from support import script

SOLVE_ALL = """
import json, sys, driftcell
from mpi4py import MPI
outcomes = []
for k, case in enumerate(json.loads(sys.argv[1])):
    try:
        outcomes.append(driftcell.solve(case, output=f"{sys.argv[2]}/{k}").to_dict())
    except driftcell.InputError as error:
        outcomes.append(MPI.COMM_WORLD.allgather(str(error)))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(outcomes))
"""


def cases(folder):
    mixed = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": [3, 500, 20]}}
    one_sided = noise((12, 5), 1, 0.2) * (np.arange(12) < 3)[:, None]  # some ranks have only solid
    return [
        image_case(folder, noise((6, 7, 6), 0, 0.45, fluids=2), mixed, {"spacing": [1, 2, 1]}),
        image_case(folder, noise((1, 9, 8), 1, 0.3), mesh={"mirror": [True, False, False]}),
        image_case(folder, one_sided),
        image_case(folder, [[1], [0]]),  # fewer voxels than ranks
        image_case(folder, noise((8, 7), 2, 0, fluids=2), {1: {"diffusion": 1}, 2: {"diffusion": 4}}),
        image_case(folder, drawn("..#### #..#.# ##..## ###..# #.##.. .####."), mesh={"refine": 1}),
        image_case(folder, noise((7, 7), 4, 0.35), {0: "solid", 1: {"diffusion": 1, "drift": [0.2, 0]}}, {"refine": 1}),
    ]


@pytest.mark.parametrize("ranks", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_results_and_fields_are_those_of_one_rank(tmp_path, ranks):
    good, bad = cases(tmp_path), image_case(tmp_path, [[1, 1], [1, 9]])
    *results, refusals = script(SOLVE_ALL, json.dumps([*good, bad]), tmp_path, ranks=ranks)
    assert len(refusals) == ranks
    assert all("label 9 has no material" in refusal for refusal in refusals)
    for k, (case, result) in enumerate(zip(good, results, strict=True)):
        expected = driftcell.solve(case, output=tmp_path / f"serial-{k}").to_dict()
        for key in {"effective_diffusion", "effective_drift", "open_porosity", "lower_bound"} & set(expected):
            assert_allclose(result[key], expected[key], rtol=1e-7, atol=1e-8, err_msg=f"{key} of case {k}")
        assert (result["warnings"], result["fingerprint"]) == (expected["warnings"], expected["fingerprint"])
        with h5py.File(tmp_path / f"{k}/fields.h5") as file, h5py.File(tmp_path / f"serial-{k}/fields.h5") as serial:
            for name in (f"{group}/{name}" for group in ("mesh", "fields") for name in serial[group]):
                assert_allclose(file[name], serial[name], atol=1e-4, err_msg=f"{name} of case {k}")


def test_currents_balance_and_checkpoints_carry_across_ranks(tmp_path):
    row = noise(60, 0, 0, fluids=2)
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 9}}
    loose = image_case(tmp_path, [row, 0 * row], materials, petsc={"ksp_rtol": 0.3, "pc_type": "jacobi"})
    porous = image_case(tmp_path, noise((20, 24, 28), 0, 0.4))
    inexact, parallel = script(SOLVE_ALL, json.dumps([loose, porous]), tmp_path, ranks=3)
    assert_allclose(inexact["lower_bound"][0], 1 / np.mean(np.where(row == 1, 1, 1 / 9)), rtol=1e-9)

    (tmp_path / "1/result.json").unlink()
    resumed = driftcell.solve(porous, output=tmp_path / "1", resume=True)
    assert all(solve["restored"] for solve in resumed.solves[1:])
    assert_allclose(resumed.lower_bound, parallel["lower_bound"], rtol=1e-8)

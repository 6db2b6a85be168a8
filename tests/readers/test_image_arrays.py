"""An array of the calling program as the image."""

import numpy as np
import pytest

import driftcell
from support import script

MATERIALS = {0: "solid", 1: {"diffusion": 2}}


def case(image, materials=MATERIALS, **mesh):
    return driftcell.Case(form="divergence", mesh={"image": image, **mesh}, materials=materials)


@pytest.mark.parametrize("seed", range(8))
def test_an_array_is_the_same_case_as_its_file(tmp_path, seed):
    random = np.random.default_rng(seed)
    shape, dtype = random.integers(5, 9, 2 + seed % 2), ("bool", "int64", ">i2", "float32")[seed // 2]
    labels = (random.random(shape) < 0.8).astype(dtype).T[::-1]  # neither contiguous nor forwards
    materials = MATERIALS
    if dtype[-2:] in ("64", "i2"):
        labels, materials = labels * 328 - 200, {-200: "solid", 128: {"diffusion": 2}}
    if dtype == "float32":
        materials = dict(zip(np.unique(labels), MATERIALS.values(), strict=True))
    np.save(tmp_path / "scan.npy", labels)
    mesh = {"spacing": random.uniform(1, 2, len(shape)), "ends": "fixed", "crop": [[1, side] for side in shape]}
    given = case(labels, materials, **mesh)
    labels[...] = 0  # the case has its own copy
    driftcell.solve(case(tmp_path / "scan.npy", materials, **mesh), output=tmp_path / "run")
    stored, found = driftcell.load(tmp_path / "run"), driftcell.solve(given, output=tmp_path / "run")
    assert (found.fingerprint["mesh"], found.tortuosity) == (stored.fingerprint["mesh"], stored.tortuosity)
    assert driftcell.load(tmp_path / "run").grid("density").shape == tuple(shape[::-1])


@pytest.mark.parametrize(
    ("image", "mesh", "message"),
    [
        (np.full((4, 4), 0.5), {}, "not segmented"),
        (np.ones((2, 2, 2, 2), int), {}, "4 axes"),
        (np.ones((0, 3)), {}, "is empty"),
        (np.array([["a"]]), {}, "array of whole numbers"),
        ([[1], [1, 0]], {}, "array of whole numbers"),
        (np.ma.masked_equal([[1, 0]], 0), {}, "masked"),
        (np.ones((4, 4), int), {"shape": [4, 4], "dtype": "uint8"}, "is for a file"),
        (np.ones((4, 4), int), {"spacing": "file"}, "an array does not give the size"),
        (np.full((4, 4), 7), {}, "label 7 has no material"),
    ],
)
def test_a_bad_array_is_refused(image, mesh, message):
    with pytest.raises(driftcell.InputError, match=f"^mesh.*{message}"):
        driftcell.solve(case(image, **mesh))


def test_a_sweep_notices_another_array(tmp_path):
    def sweep(labels):
        keys = case(labels).to_mapping() | {"parameters": {"D": 1}, "materials": {0: "solid", 1: {"diffusion": "D"}}}
        return driftcell.sweep(keys, {"D": [1]}, output=tmp_path, fields=False)

    sweep(np.ones((4, 4), int))
    with pytest.raises(driftcell.InputError, match=r"differs in mesh\.image.*overwrite=True"):
        sweep(1 - np.eye(4, dtype=int))


ON_RANKS = """
import json, numpy as np, driftcell
from mpi4py import MPI
world = MPI.COMM_WORLD

def case(seed):
    labels = np.random.default_rng(seed).random((6, 7, 8)) < 0.8
    return {"form": "divergence", "mesh": {"image": labels}, "materials": {False: "solid", True: {"diffusion": 1}}}

together, alone = driftcell.solve(case(0)), driftcell.solve(case(0), comm=MPI.COMM_SELF)
np.testing.assert_allclose(together.grid("corrector"), alone.grid("corrector"), atol=1e-5)
np.testing.assert_array_equal(driftcell.load(together.save("run")).grid("current"), together.grid("current"))
together.export("run.xdmf")
refusals = []
line = {"dimension": 1, "parameters": {"D": 1}, "diffusion": "D"}
for differing in (
    lambda: driftcell.solve(case(world.rank)),
    lambda: driftcell.solve(line | {"diffusion": 1 + world.rank}),
    lambda: driftcell.sweep(line, {"D": [1 + world.rank]}),
    lambda: driftcell.solve(line | {"diffusion": lambda x: 1 + world.rank + 0 * x}),
):
    try:
        differing()
    except driftcell.InputError as error:
        refusals.append(str(error).split(", but")[0])
refusals = world.gather(refusals)
if world.rank == 0:
    print(json.dumps(refusals))
"""


def test_ranks_share_one_array_and_may_all_save_the_result(tmp_path):
    refusals = [f"{key}: the ranks were given different values" for key in ("mesh", "diffusion", "vary")]
    refusals.append("the case: a Python function gives different values on different ranks")
    assert script(ON_RANKS, ranks=3, cwd=tmp_path) == [refusals] * 3

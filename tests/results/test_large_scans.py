"""A large scan stores only its materials and correctors. All that is derived from them equals what a mesh gives."""

import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import driftcell
from support import script

NAMES = ("density", "current", "corrector", "corrector_gradient", "concentration", "flux")
THRESHOLD = "driftcell.discrete.voxels.generator._FEW_VOXELS"
PORES = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 3}}
PHASES = {0: {"diffusion": 0.2}, 1: {"diffusion": 1}, 2: {"diffusion": 3}}
ASSEMBLED = {0: "solid", 1: {"diffusion": "2 + cos(x)"}, 2: {"diffusion": 3}}
KINDS = [
    ((7, 6, 5), {"ends": "periodic", "spacing": [1, 0.5, 2]}, PORES),
    ((5, 6, 7), {"ends": "fixed"}, PORES),
    ((4, 3, 5), {"mirror": [True, False, False], "refine": 1}, PORES),
    ((5, 4, 6), {"ends": "periodic"}, PHASES),
    ((9, 8), {"ends": "periodic", "spacing": [2, 1]}, PORES),
    ((8, 9), {"ends": "fixed"}, ASSEMBLED),
    ((1, 6, 7), {"ends": "periodic"}, PORES),
    ((100, 4, 3), {"ends": "fixed"}, PHASES),  # three ranks cut it into slabs
]


def case_of(folder, k):
    """Noise has many points at which pores touch without being joined."""
    shape, keys, materials = KINDS[k]
    np.save(folder / f"{k}.npy", np.random.default_rng(k).choice(3, shape, p=[0.35, 0.35, 0.3]))
    return {"dimension": len(shape), "mesh": {"image": str(folder / f"{k}.npy"), **keys}, "materials": materials}


@pytest.fixture(scope="module", params=range(len(KINDS)))
def pair(request, tmp_path_factory):
    """The same run with a mesh and without."""
    folder = tmp_path_factory.mktemp("scan")
    case = case_of(folder, request.param)
    meshed = driftcell.solve(case, estimate=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(THRESHOLD, 0)
        driftcell.solve(case, estimate=False, output=folder / "run")
    return meshed, driftcell.load(folder / "run")


def test_points_and_grids(pair):
    meshed, compact = pair
    assert (meshed.fields.attributes["format_version"], compact.fields.attributes["format_version"]) == (1, 2)
    points = np.random.default_rng(0).random((500, meshed.dimension)) * meshed.cell
    points[:2] = np.outer([0, 1], meshed.cell)
    for name in NAMES:
        assert_allclose(getattr(compact, name)(points), getattr(meshed, name)(points), atol=1e-10, err_msg=name)
        assert_allclose(compact.grid(name), meshed.grid(name), atol=1e-10, err_msg=name)


def test_exports(pair, tmp_path):
    want, got = (np.load(*result.export(tmp_path / f"{k}.npz")) for k, result in enumerate(pair))
    assert set(got) == set(want)
    for name in set(want) - {"material_labels"}:
        assert_allclose(got[name], want[name], atol=1e-10, err_msg=name)
    want, got = (tifffile.imread(*result.export(tmp_path / f"{k}.tif")) for k, result in enumerate(pair))
    assert_allclose(got, want, atol=1e-6)


def test_vtk_reads_the_stored_file(pair):
    meshed, compact = pair
    reader = vtkXdmfReader()
    reader.SetFileName(str(compact.folder / "fields.xdmf"))
    reader.Update()
    image, n = reader.GetOutputDataObject(0), meshed.dimension
    assert_allclose(image.GetBounds()[1 : 2 * n : 2], meshed.cell)
    with h5py.File(compact.folder / "fields.h5") as file:
        assert_array_equal(vtk_to_numpy(image.GetCellData().GetArray("material")), file["voxels/material"][...].ravel())
        split = file["split/points"][...]
    points = np.array([image.GetPoint(k)[:n] for k in range(image.GetNumberOfPoints())])
    inside = np.setdiff1d(np.flatnonzero((points < np.multiply(meshed.cell, 0.999)).all(axis=1)), split)
    want = meshed.corrector(points[inside])
    in_pores = ~np.isnan(want[:, 0])
    data = image.GetPointData()
    at_points = {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}
    assert {len(values) for values in at_points.values()} == {len(points)}
    assert_allclose(at_points[f"corrector_{n}"][inside][in_pores], want[in_pores, -1], atol=1e-9)
    assert_allclose(at_points["density"][inside][in_pores], 1 / meshed.porosity)
    assert not at_points["current" if n == 3 else "current_y2"][inside][in_pores].any()


def test_it_is_saved_pickled_and_drawn(tmp_path, monkeypatch):
    meshed = driftcell.solve(case_of(tmp_path, 0))
    monkeypatch.setattr(THRESHOLD, 0)
    compact = driftcell.solve(case_of(tmp_path, 0))
    for other in (driftcell.load(compact.save(tmp_path / "copy")), pickle.loads(pickle.dumps(compact))):
        assert_array_equal(other.grid("corrector"), compact.grid("corrector"))
    want, got = ([axes.images[0].get_array() for axes in each.plot().axes if axes.images] for each in (meshed, compact))
    assert_allclose(np.concatenate(got, axis=None), np.concatenate(want, axis=None), atol=1e-9)


ON_RANKS = """
import json, sys
from mpi4py import MPI
import driftcell
from driftcell.parallel.runtime import start

start()
from driftcell.discrete.voxels import generator

generator._FEW_VOXELS = 0
restored = []
for k, case in enumerate(json.loads(sys.argv[1])):
    driftcell.solve(case, estimate=False, output=f"{sys.argv[2]}/three-{k}")
    again = driftcell.solve(case, estimate=False, output=f"{sys.argv[2]}/one-{k}", resume=True)
    restored += [solve["restored"] for solve in again.solves]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(restored))
"""


@pytest.mark.slow
def test_three_ranks_store_the_same_and_restore_from_it(tmp_path, monkeypatch):
    cases = [case_of(tmp_path, k) for k in range(len(KINDS))]
    driftcell.solve(cases[0])  # starts PETSc
    monkeypatch.setattr(THRESHOLD, 0)
    alone = [driftcell.solve(case, estimate=False, output=tmp_path / f"one-{k}") for k, case in enumerate(cases)]
    assert all(script(ON_RANKS, json.dumps(cases), tmp_path, ranks=3))
    for k, want in enumerate(alone):
        got = driftcell.load(tmp_path / f"three-{k}").fields.arrays.stored
        for name, values in want.fields.arrays.stored.items():
            assert_allclose(got[name], values, atol=1e-5, err_msg=f"{k} {name}")


@pytest.mark.parametrize("materials", [PORES, PHASES], ids=["pores", "phases"])
def test_the_folder_of_a_real_one_is_small_and_resumes(tmp_path, materials):
    z, y, x = np.indices((60, 60, 60)) * 2 * np.pi / 20
    image = np.digitize(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x), [0, 0.7])
    case = driftcell.Case(mesh={"image": image}, materials=materials)
    first = driftcell.solve(case, output=tmp_path)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) < 16 * image.size
    again = driftcell.solve(case, output=tmp_path, resume=True)
    assert all(solve["restored"] for solve in again.solves)
    assert_allclose(again.effective_diffusion, first.effective_diffusion, atol=1e-7)


def test_the_sample_of_version_2_gives_what_a_run_gives_today(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version-2") / "large-scan", tmp_path / "run")
    stored, fresh = driftcell.load(folder), driftcell.solve(folder / "case.yaml")
    assert stored.fields.attributes["format_version"] == 2
    for name in NAMES:
        assert_allclose(stored.grid(name), fresh.grid(name), atol=1e-6, err_msg=name)
    assert all(solve["restored"] for solve in driftcell.solve(folder / "case.yaml", output=folder, resume=True).solves)

"""fields-pieces.xdmf, read by VTK as the ranks of a parallel viewer read it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import driftcell
from support import export

PIECES = "fields-pieces.xdmf"


@pytest.fixture
def small_pieces(monkeypatch):
    driftcell.solve({"dimension": 1, "diffusion": 1})  # starts PETSc
    monkeypatch.setattr("driftcell.store.xdmf._PIECE_CELLS", 4)
    monkeypatch.setattr("driftcell.store.xdmf._PIECE_LAYERS", 1)


def grid(*resolution):
    keys = {"form": "nondivergence", "diffusion": "2 + sin(2*pi*(x + y))"}
    return keys | {"dimension": len(resolution), "mesh": {"resolution": resolution}}


def read(path, rank, ranks):
    """The blocks that one rank gets, by their numbers, and the bytes that it reads for them."""

    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    reader, before = vtkXdmfReader(), bytes_read()
    reader.SetFileName(str(path))
    reader.UpdatePiece(rank, ranks, 0)
    output = reader.GetOutputDataObject(0)
    blocks = {k: output.GetBlock(k) for k in range(output.GetNumberOfBlocks()) if output.GetBlock(k)}
    return blocks, bytes_read() - before


def assert_pieces_make_the_whole(folder, ranks, group="/"):
    shares = [read(folder / PIECES, rank, ranks)[0] for rank in range(ranks)]
    assert all(shares)
    blocks = [block for _, block in sorted(item for share in shares for item in share.items())]

    def at_corners(values_of):
        return np.concatenate(
            [vtk_to_numpy(values_of(b))[vtk_to_numpy(b.GetCells().GetConnectivityArray())] for b in blocks]
        )

    with h5py.File(folder / "fields.h5") as file:
        mesh, corners = file[group]["mesh"], file[group]["mesh/cells"][...].ravel()
        np.testing.assert_array_equal(at_corners(lambda b: b.GetPoints().GetData()), mesh["points"][...][corners])
        for name, values in file[group]["fields"].items():
            found = at_corners(lambda b, name=name: b.GetPointData().GetArray(name))
            np.testing.assert_array_equal(found, values[...][corners])
        if "materials" in mesh:
            found = np.concatenate([vtk_to_numpy(b.GetCellData().GetArray("material")) for b in blocks])
            np.testing.assert_array_equal(found, mesh["materials"])


def test_each_rank_reads_only_its_share_of_a_large_grid(tmp_path):
    driftcell.solve(grid(600, 501), estimate=False, output=tmp_path)
    assert_pieces_make_the_whole(tmp_path, 3)
    for rank in range(3):
        assert read(tmp_path / PIECES, rank, 3)[1] < 0.36 * (tmp_path / "fields.h5").stat().st_size


@pytest.mark.parametrize("resolution", [(5, 7), (5, 4, 7), (4, 3, 5, 3)])
def test_the_pieces_of_a_grid(small_pieces, tmp_path, resolution):
    driftcell.solve(grid(*resolution), estimate=False, output=tmp_path)
    assert_pieces_make_the_whole(tmp_path, 3, "slice" if len(resolution) == 4 else "/")


@pytest.mark.parametrize("keys", [{"mirror": False}, {"mirror": True, "refine": 1}, {"ends": "fixed"}])
@pytest.mark.parametrize("shape", [(9, 8), (7, 6, 5)])
def test_the_pieces_of_an_image_with_solid(small_pieces, tmp_path, shape, keys):
    """Pores that touch at a corner have a point each there, and pieces end in the middle of a layer."""
    np.save(tmp_path / "scan.npy", np.random.default_rng(1).choice(3, shape, p=[0.25, 0.4, 0.35]))
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 3}}
    case = {"form": "divergence", "mesh": {"image": tmp_path / "scan.npy", **keys}, "materials": materials}
    driftcell.solve(case, estimate=False, output=tmp_path / "run")
    assert_pieces_make_the_whole(tmp_path / "run", 2)


@pytest.mark.parametrize(("case", "fields"), [(grid(5, 7), False), ({"dimension": 1, "diffusion": 1}, True)])
def test_the_pieces_go_with_their_fields(small_pieces, tmp_path, case, fields):
    driftcell.solve(grid(5, 7), estimate=False, output=tmp_path)
    with pytest.raises(driftcell.InputError, match="a run's own file"):
        export(tmp_path, tmp_path / PIECES)
    assert (tmp_path / PIECES).exists()
    driftcell.solve(case, estimate=False, output=tmp_path, fields=fields, overwrite=fields)
    assert not (tmp_path / PIECES).exists()

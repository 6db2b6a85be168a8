"""Exported files and fields.xdmf, read back by meshio, VTK and Gmsh."""

import itertools
import json
import math
import shutil

import meshio
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader, vtkTecplotReader
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

import driftcell
from driftcell.results.export_formats import FORMATS
from driftcell.results.writing.manifest import MANIFEST_FILE
from support import command, contents, export, script

READERS = {".xdmf": vtkXdmfReader, ".vtu": vtkXMLUnstructuredGridReader, ".vtk": vtkUnstructuredGridReader}
READERS |= {".dat": vtkTecplotReader, ".obj": vtkOBJReader, ".ply": vtkPLYReader, ".stl": vtkSTLReader}
SIMPLEX = {1: "line", 2: "triangle", 3: "tetra"}


def read_with_vtk(path):
    """Points, point data and the signed size of each cell."""
    reader, sizes = READERS[path.suffix](), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    while grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(0)
    sizes.SetInputData(grid)
    sizes.Update()
    grid = sizes.GetOutputDataObject(0)
    data = grid.GetPointData()
    arrays = {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}
    size = sum(vtk_to_numpy(grid.GetCellData().GetArray(name)) for name in ("Length", "Area", "Volume"))
    return vtk_to_numpy(grid.GetPoints().GetData()), arrays, size


def read_with_gmsh(path):
    """As `read_with_vtk`. Gmsh keeps an error for the rest of its process, so it gets its own."""
    source = """
import gmsh, json, sys
gmsh.initialize(readConfigFiles=False)
gmsh.open(sys.argv[1])
mesh = gmsh.model.mesh
names = {tag: gmsh.view.option.getString(tag, "Name") for tag in gmsh.view.getTags()}
arrays = {name: [row.tolist() for row in gmsh.view.getModelData(tag, 0)[2]] for tag, name in names.items()}
sizes = mesh.getElementQualities(mesh.getElements()[1][0], "volume")
print(json.dumps([mesh.getNodes()[1].reshape(-1, 3).tolist(), arrays, sizes.tolist()]))
"""
    points, arrays, sizes = script(source, path)
    return np.array(points), {name: np.array(values) for name, values in arrays.items()}, np.array(sizes)


def in_cell(points, n):
    return np.pad(points, ((0, 0), (0, 4 - points.shape[1])))[:, :n]


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["fields.xdmf", "a b.xdmf", "a.vtu", "a.vtk"])
def test_vtk_and_meshio_see_the_unwrapped_cell(grids, tmp_path, n, name):
    result, path = driftcell.load(grids[n]), grids[n] / name
    if name != "fields.xdmf":
        path = tmp_path / name
        assert bool(export(grids[n], path).warnings) == (n == 4)
    points, arrays, sizes = read_with_vtk(path)
    cells = math.prod(result.resolution[:3])
    np.testing.assert_allclose(sizes, np.full(cells, math.prod(result.cell[:3]) / cells), rtol=1e-5)

    mesh = meshio.read(path)
    np.testing.assert_allclose(points, mesh.points, rtol=1e-6)
    names = {"density", "current", *(f"{f}_{j + 1}" for f in ("corrector", "corrector_gradient") for j in range(n))}
    assert names <= arrays.keys() == mesh.point_data.keys()
    for key, values in arrays.items():
        np.testing.assert_array_equal(values, mesh.point_data[key].reshape(values.shape))
    at = in_cell(mesh.points, n)
    np.testing.assert_allclose(arrays["density"], result.density(at), rtol=1e-7)
    np.testing.assert_allclose(arrays[f"corrector_{n}"], result.corrector(at)[:, -1], atol=1e-12 * result.cell[0])
    assert arrays["current"].shape == (len(points), 3)


def test_a_4d_slice_is_the_same_from_three_ranks(grids, tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(driftcell.load(grids[4]).case))
    done = command("run", tmp_path / "case.json", "--no-estimate", "--output", tmp_path / "run", ranks=3)
    assert done.returncode == 0, done.stderr
    one, three = (meshio.read(folder / "fields.xdmf") for folder in (grids[4], tmp_path / "run"))
    np.testing.assert_array_equal(one.points, three.points)
    np.testing.assert_array_equal(one.cells[0].data, three.cells[0].data)
    for name, values in one.point_data.items():
        np.testing.assert_allclose(three.point_data[name], values, atol=1e-5 * np.abs(values).max())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("name", sorted(FORMATS.keys() - {"npz", "vti", "tiff"}))
def test_another_program_finds_the_whole_mesh_in_every_format(grids, tmp_path, n, name):
    format = FORMATS[name]
    path = tmp_path / f"mesh{format.extensions[0]}"
    if SIMPLEX[n] not in format.cells:
        with pytest.raises(driftcell.InputError, match="cannot hold the cells"):
            export(grids[n], path, name)
        assert not list(tmp_path.iterdir())
        return
    exported, stored = export(grids[n], path, name), meshio.read(grids[n] / "fields.xdmf")
    assert sorted(exported.files) == sorted(path for path in tmp_path.iterdir() if path.name != MANIFEST_FILE)
    assert any("only the mesh" in text for text in exported.warnings) == (not format.fields)

    _, arrays, sizes = (read_with_vtk if path.suffix in READERS else read_with_gmsh)(path)
    np.testing.assert_allclose(sizes, math.prod(driftcell.load(grids[n]).cell) / len(sizes), rtol=1e-4)
    if format.fields:
        np.testing.assert_allclose(arrays["density"].ravel(), stored.point_data["density"], rtol=1e-6)
        current = arrays["current"][:, 0] if format.fields == "vectors" else arrays["current_y1"]
        np.testing.assert_allclose(current, stored.point_data["current"][:, 0], rtol=1e-6)


def scan():
    labels = np.random.default_rng(0).choice(3, (3, 4, 5), p=[0.2, 0.4, 0.4])
    materials = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 3}}
    mesh = {"image": labels, "spacing": [1, 2, 3], "ends": "fixed"}
    return driftcell.solve({"form": "divergence", "mesh": mesh, "materials": materials}), labels


@pytest.mark.parametrize("kind", [1, 2, 3, "scan", "fourier"])
def test_an_image_holds_the_fields_at_the_centres_of_its_cells(grids, tmp_path, kind):
    if kind == "fourier":
        result = driftcell.solve({"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", "1"]}, tolerance=1e-8)
        assert result.fields.is_series
    else:
        result, labels = scan() if kind == "scan" else (driftcell.load(grids[kind]), None)
    n, reader = len(result.cell), vtkXMLImageDataReader()
    reader.SetFileName(str(*result.export(tmp_path / "a.vti")))
    reader.Update()
    image, data = reader.GetOutput(), reader.GetOutput().GetCellData()
    centres = np.array(
        [np.reshape(image.GetCell(k).GetBounds(), (3, 2)).mean(axis=1) for k in range(data.GetNumberOfTuples())]
    )
    arrays = {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}
    np.testing.assert_allclose(image.GetBounds()[1::2][:n], result.cell)
    np.testing.assert_allclose(arrays["density"], result.density(centres[:, :n]), rtol=1e-7)
    gradient = arrays["corrector_gradient_1"].reshape(len(centres), -1)[:, :n]
    # It is the mean over the simplices, which all meet at the centre.
    inside = np.array([*itertools.permutations(np.arange(n) * 1e-9)]) * image.GetSpacing()[:n]
    np.testing.assert_allclose(
        gradient, result.corrector_gradient(centres[:, None, :n] + inside).mean(axis=1)[:, 0], atol=1e-7
    )
    if kind == "scan":
        np.testing.assert_array_equal(arrays["material"], np.where(labels, labels, -1).ravel())

    with Image.open(*result.export(tmp_path / "a.tif")) as file:
        pages = np.array([np.array(page) for page in ImageSequence.Iterator(file)])
        pixels = tifffile.xml2dict(file.seek(0) or file.tag_v2[270])["OME"]["Image"]["Pixels"]
    channels = dict(zip([each["Name"] for each in pixels["Channel"]], pages.reshape(-1, len(centres)), strict=True))
    np.testing.assert_allclose(channels[f"corrector_{n}"], arrays[f"corrector_{n}"], rtol=1e-6)
    assert (pixels["SizeX"], pixels["PhysicalSizeX"]) == (image.GetExtent()[1], image.GetSpacing()[0])


def test_an_image_is_refused_where_there_is_no_such_grid(grids, tmp_path):
    with pytest.raises(driftcell.InputError, match="only a grid or an image"):
        export(grids[4], tmp_path / "a.vti")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("n", [1, 4])
def test_npz_holds_every_dimension(grids, tmp_path, n):
    assert export(grids[n], tmp_path / "a.NPZ").warnings == []
    result, arrays = driftcell.load(grids[n]), np.load(tmp_path / "a.NPZ", allow_pickle=False)
    points = arrays["points"]
    assert arrays["format_version"] == 2
    assert points.shape == arrays["current"].shape == (np.prod(np.add(result.resolution, 1)), n)
    assert arrays["corrector_gradient"].shape == (len(points), n, n)
    np.testing.assert_array_equal(arrays["effective_diffusion"], result.effective_diffusion)
    np.testing.assert_allclose(arrays["corrector"], result.corrector(points), atol=1e-12 * result.cell[0])
    # The mean of the current is the effective drift.
    once = (points < 0.999 * arrays["sides"]).all(axis=1)
    np.testing.assert_allclose(arrays["current"][once].mean(axis=0), result.effective_drift, rtol=1e-8)


@pytest.mark.parametrize(
    ("target", "format", "message"),
    [
        ("run/fields.xdmf", None, "a run's own file"),
        ("run/fields.xmf", None, "fields.h5, a run's own file"),
        ("link/../run/fields.xmf", None, "a run's own file"),
        ("link/result.json", "vtu", "a run's own file"),
        ("scan.xdmf", None, "scan.h5 is in the way"),
        ("a:b.xdmf", None, "colon"),
        ("a.docx", None, r"These hold the fields: \.vtu"),
        ("a.vtu", "vtuu", "Did you mean 'vtu'"),
        ("scan.h5/a.vtu", None, "cannot write"),
        ("run", "vtu", "it is a folder"),
    ],
)
def test_a_bad_target_is_refused_and_nothing_changes(grids, tmp_path, target, format, message):
    shutil.copytree(grids[2], tmp_path / "run")
    (tmp_path / "link").symlink_to(tmp_path / "run")
    (tmp_path / "scan.h5").write_text("the user's own")
    before = contents(tmp_path)
    with pytest.raises(driftcell.InputError, match=message):
        export(tmp_path / "run", tmp_path / target, format)
    assert contents(tmp_path) == before


def test_the_export_of_another_case_is_replaced_only_on_request(grids, tmp_path):
    assert export(grids[1], tmp_path / "fields.xdmf").files == [tmp_path / "fields.xdmf", tmp_path / "fields.h5"]
    assert command("export", grids[2], tmp_path / "fields.xdmf").returncode == 2
    assert command("export", grids[2], tmp_path / "fields.xdmf", "--overwrite").returncode == 0
    assert meshio.read(tmp_path / "fields.xdmf").cells[0].type == "quad"


def test_under_a_launcher_one_rank_acts(grids, tmp_path):
    done = command("export", grids[2], tmp_path / "a.vtu", ranks=3)
    assert (done.returncode, done.stdout.splitlines()) == (0, [str(tmp_path / "a.vtu")]), done.stderr
    done = command("export", tmp_path, tmp_path / "b.vtu", ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("holds no finished run") == 1

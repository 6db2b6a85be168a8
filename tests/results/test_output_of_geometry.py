"""Export and pictures for an image with solid, and for a mesh file with a hole."""

import meshio
import numpy as np
import pytest

import driftcell
from driftcell.results.pictures.figure import save
from support import export

LABELS = np.full((4, 5), 7)
LABELS[1:3, 1:3], LABELS[:, 4] = 9, 8
MATERIALS = {9: "solid", 7: {"diffusion": 1}, 8: {"diffusion": 5}}


def image(folder):
    np.save(folder / "scan.npy", LABELS)
    return {"image": folder / "scan.npy", "mirror": False}


def mesh_file(folder):
    """Two triangles to a pixel, turning opposite ways."""
    points = np.mgrid[:5, :6][::-1].reshape(2, -1).T.astype(float)
    first = np.arange(30).reshape(5, 6)[:4, :5].ravel()
    triangles = (first[:, None, None] + [[0, 1, 7], [0, 6, 7]]).reshape(-1, 3)
    mesh = meshio.Mesh(points, [("triangle", triangles)], cell_data={"medit:ref": [LABELS.repeat(2)]})
    mesh.write(folder / "cell.mesh")
    return {"file": folder / "cell.mesh"}


@pytest.fixture(scope="module", params=[image, mesh_file])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("geometry")
    case = {"form": "divergence", "mesh": request.param(folder), "materials": MATERIALS}
    driftcell.solve(case, estimate=False, output=folder / "run")
    case["mesh"].get("image", case["mesh"].get("file")).unlink()  # a run folder is complete without it
    return folder / "run"


@pytest.mark.parametrize("name", ["fields.xdmf", "a.vtu"])
def test_cells_cover_the_pores_and_name_their_material(folder, tmp_path, name):
    mesh = meshio.read(folder / name if name == "fields.xdmf" else export(folder, tmp_path / name).files[0])
    corners = mesh.points[mesh.cells[0].data]
    x, y = corners[..., 0], corners[..., 1]
    areas = (x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)).sum(axis=1) / 2
    assert (np.abs(areas) if name == "fields.xdmf" else areas).sum() == pytest.approx(16)
    labels = np.array(list(MATERIALS))[mesh.cell_data["material"][0]]
    np.testing.assert_array_equal(labels, LABELS[y.mean(axis=1).astype(int), x.mean(axis=1).astype(int)])
    np.testing.assert_allclose(mesh.point_data["density"], 20 / 16)


def test_npz_gives_the_labels(folder, tmp_path):
    arrays = np.load(export(folder, tmp_path / "a.npz").files[0])
    assert set(arrays["material_labels"][arrays["material"]]) == {"7", "8"}


def test_solid_has_no_density_and_is_not_drawn(folder, tmp_path):
    result = driftcell.load(folder)
    np.testing.assert_allclose(result.density([[1.5, 2.5], [0.5, 0.5]]), [0, 20 / 16])
    assert np.isnan(result.corrector([[1.5, 2.5]])).all()
    figure = result.plot()
    hidden = np.ma.getmaskarray(figure.axes[0].images[0].get_array())
    rows, columns = hidden.shape
    np.testing.assert_array_equal(hidden, np.kron(LABELS == 9, np.ones((rows // 4, columns // 5))))
    save(figure, tmp_path / "all.png", dpi=30)

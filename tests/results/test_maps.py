"""The concentration and the flux: against closed forms, against the effective conductivity, and in exports."""

import meshio
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import driftcell
from results.test_output_of_geometry import MATERIALS, mesh_file

POINTS = np.random.default_rng(0).random((50, 2)) * 3 - 1


@pytest.mark.parametrize(("basis", "resolution", "within"), [("fourier", 48, 1e-6), ("p1", [256, 4], 2e-2)])
def test_layers_with_a_potential(basis, resolution, within):
    """Across layers the flux is uniform. Along them it is the local diffusion times the local share of particles."""
    keys = {"dimension": 2, "form": "divergence", "diffusion": "2 + sin(2*pi*x)", "potential": "cos(2*pi*x)/2"}
    result = driftcell.solve(keys, basis=basis, resolution=resolution, estimate=False)
    (x, y), line = POINTS.T, np.arange(200) * 2 * np.pi / 200
    mean = np.exp(-np.cos(line) / 2).mean()
    r = np.exp(-np.cos(2 * np.pi * x) / 2) / mean
    across = 1 / (mean * np.mean(np.exp(np.cos(line) / 2) / (2 + np.sin(line))))
    assert_allclose(result.flux(POINTS), [[-across, 0]] * len(x), rtol=within, atol=1e-8)
    assert_allclose(result.grid("flux", axis="x")[..., 0], -across, rtol=within)
    assert_allclose(result.flux(POINTS, axis=1)[:, 1], -r * (2 + np.sin(2 * np.pi * x)), rtol=within)
    assert_allclose(result.concentration(POINTS, axis="y"), r * y, rtol=within, atol=1e-8)
    assert_allclose(result.concentration(np.add(POINTS, [1, 0])) - result.concentration(POINTS), r, rtol=within)
    assert_allclose(result.grid("concentration"), result.concentration(result.grid("points")), atol=1e-9)


def cases(folder):
    image = np.random.default_rng(1).choice([7, 8, 9], (5, 6, 7), p=[0.4, 0.35, 0.25])
    waves = {"dimension": 2, "form": "divergence", "diffusion": [["3 + sin(2*pi*(x + y))", 1], [1, 2]]}
    return {
        "scan": {"mesh": {"image": image, "ends": "periodic", "spacing": [1, 2, 0.5]}, "materials": MATERIALS},
        "fixed": {"mesh": {"image": image[0], "ends": "fixed"}, "materials": MATERIALS},
        "file": {"mesh": mesh_file(folder), "materials": MATERIALS},
        "shape": {"dimension": 2, "diffusion": 1, "solid": "hypot(x - 0.5, y - 0.4) < 0.3", "mesh": {"resolution": 16}},
        "waves": waves | {"basis": "fourier", "mesh": {"resolution": [24, 21]}},
        "oblique": waves | {"cell": [[1, 0], [1, 1]], "basis": "fourier", "mesh": {"resolution": 32}},
        "line": {"dimension": 1, "form": "divergence", "diffusion": "1 + (x < 0.25)", "mesh": {"resolution": 8}},
    }


@pytest.mark.parametrize("name", ["scan", "fixed", "file", "shape", "waves", "oblique", "line"])
def test_the_exported_flux_adds_up_to_the_conductivity(tmp_path, name):
    driftcell.solve(cases(tmp_path)[name], estimate=False, output=tmp_path / "run")
    result = driftcell.load(tmp_path / "run")
    n, keys = result.dimension, result.to_dict()
    arrays = np.load(*result.export(tmp_path / "a.npz"))
    corners = arrays["points"][arrays["cells"]]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) if corners.shape[1] == n + 1 else None
    mean = np.average(arrays["flux"], axis=0, weights=volumes)  # over the pores
    want = np.array(keys.get("upper_bound", keys["effective_diffusion"]))
    assert_allclose(-mean.diagonal(), want.diagonal(), atol=1e-6)
    if name != "fixed":
        assert_allclose(-mean, want, atol=1e-6)
    mesh = meshio.read(*result.export(tmp_path / "a.vtu"))
    assert_allclose(mesh.cell_data[f"flux_{n}"][0][:, :n], arrays["flux"][:, -1])
    assert_allclose(mesh.point_data["concentration_1"], arrays["points"][:, 0] + arrays["corrector"][:, 0], atol=1e-9)


def test_between_fixed_ends(tmp_path):
    """Layers in series beside a wall: the concentration is linear in each, and the flux is the same in both."""
    image = np.array([[7, 7, 8, 8, 8], [7, 7, 8, 8, 8], [9, 9, 9, 9, 9], [9, 9, 9, 9, 9]])
    result = driftcell.solve({"mesh": {"image": image, "ends": "fixed"}, "materials": MATERIALS})
    flux = 5 / (2 / 1 + 3 / 5)
    rise = np.cumsum([0, flux, flux, flux / 5, flux / 5, flux / 5])
    assert_allclose(result.grid("concentration"), [rise] * 3 + [[np.nan] * 6] * 2, atol=1e-7)
    assert_allclose(result.grid("flux")[..., 0], [[-flux] * 6] * 3 + [[0] * 6] * 2, atol=1e-7)
    assert_allclose(result.flux([[0.3, 0.2], [4.5, 1.9], [1, 3]]), [[-flux, 0], [-flux, 0], [0, 0]], atol=1e-7)
    with tifffile.TiffFile(*result.export(tmp_path / "a.tif")) as file:
        names = [each["Name"] for each in tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]]
        channels = dict(zip(names, file.asarray(), strict=True))
    assert_allclose(channels["flux_1_y1"], np.where(image == 9, 0, -flux), atol=1e-6)
    assert_allclose(channels["concentration_1"], np.where(image == 9, np.nan, (rise[1:] + rise[:-1]) / 2), atol=1e-6)


def test_refusals(tmp_path):
    stirred = driftcell.solve({"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 0]}, resolution=8)
    with pytest.raises(driftcell.InputError, match="no concentration"):
        stirred.grid("concentration")
    assert "flux" not in np.load(*stirred.export(tmp_path / "a.npz"))
    case = {"dimension": 1, "form": "divergence", "diffusion": lambda points: 2 + np.sin(2 * np.pi * points[:, 0])}
    result = driftcell.solve(case, output=tmp_path / "run")
    assert_allclose(result.flux([[0.3]]), -np.sqrt(3), rtol=1e-2)
    with pytest.raises(driftcell.InputError, match="does not store Python functions"):
        driftcell.load(result.folder).flux([[0.3]])
    for axis in (1, -1, "y", None, 0.0):
        with pytest.raises(driftcell.InputError, match="axis must be one of x,"):
            result.flux([[0.3]], axis=axis)
    with pytest.raises(driftcell.InputError, match="take an axis"):
        result.grid("density", axis=0)
